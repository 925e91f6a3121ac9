"""Files in each stored format keep opening. Add to tests/stored; never regenerate what is there.

A folder that ends in -1 was written by jaxcc 0.1.0, and one that ends in -2 by 0.2.0, from
simulated data. Each table beside a file is what that release gave for it. Use only public names.
"""

import io
import shutil

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcc
from tests.conftest import ROOT
from tests.contract.families import Lakes

STORED = ROOT / "tests" / "stored"
FITS = sorted(path.stem for path in (STORED / "fits-2").glob("*.fit"))


def assert_as_stored(table, path, rtol=1e-7):
    """Compare every column that the release gave, except for sentences, which may be reworded."""
    written = pd.read_csv(path).drop(columns=["message", "note"], errors="ignore")
    found = pd.read_csv(io.StringIO(table.to_csv(index=False)))[written.columns]
    pd.testing.assert_frame_equal(found, written, check_dtype=False, rtol=rtol, atol=1e-10)


class Growth(jaxcc.Model):
    def table(self):
        return [jaxcc.Parameter("Linf", 10, 200), jaxcc.Parameter("K", 0.01, 2)]

    def nll(self, p, data):
        return 0.5 * (data["length"] - p["Linf"] * (1 - jnp.exp(-p["K"] * data["age"]))) ** 2


def profile(parameter, value):
    return lambda fit: fit.profile(parameter, [value])


def predicted(fit):
    return fit.predict([20, 25], {"area": "north"})


MODELS = {"own": Growth(), "latent": Lakes()}
# What is done with each fit once it is loaded. The release's answer is in NAME-used.csv.
USES = {
    "own": profile("K", 0.25),
    "latent": profile("between", 4.0),
    "mortality": lambda fit: fit.profile("Z", [0.5], sample="2021"),
    "mortality-hauls": lambda fit: fit.fitted(),
    "mortality-joint": lambda fit: fit.strengths(),
    "mortality-lengths": lambda fit: fit.regression(),
    "curve": profile("Z", 0.2),
    "curve-with-anomalies": lambda fit: fit.fitted(),
    "multiyear": lambda fit: fit.models(),
    "weighting": lambda fit: fit.residuals(seed=1).head(20),
    "weighting-stock-synthesis": lambda fit: fit.tuning(seed=1, replicates=20),
    "glm": lambda fit: fit.anova(),
    "lengths": lambda fit: fit.coefficients(),
    "key": predicted,
    "classic-key": lambda fit: fit.predict([20, 25]),
    "separate-keys": predicted,
    "separate-classic-keys": predicted,
    "curve-of-composition": lambda fit: fit.fitted(),
}
COMPILING = ("own", "latent", "mortality", "curve")


def test_a_study_folder_of_format_1():
    result = jaxcc.load_study(STORED / "study-1")
    written = pd.read_csv(STORED / "study-1" / "summary.csv")
    np.testing.assert_allclose(result.summary()[["mean", "sd"]], written[["mean", "sd"]])
    assert (result.seed, len(result.to_frame())) == (1, 8)


def test_a_posterior_of_format_1():
    posterior = jaxcc.load_posterior(STORED / "posterior-1.nc")
    np.testing.assert_allclose(posterior.select(2004)["Z"], np.arange(16, 32) / 100)
    assert list(posterior.draws_frame("p").columns[3:5]) == ["p[1]", "p[2]"]
    assert posterior.notes == ("Made-up numbers.",)


@pytest.mark.parametrize(
    "name", ["growth", "curve", "survival", "multiyear", "weighting", "glm", "lengths", "key"]
)
def test_a_fit_of_format_1(name):
    fit = jaxcc.load_fit(STORED / "fits-1" / f"{name}.fit")
    written = pd.read_csv(STORED / "fits-1" / f"{name}.csv").select_dtypes("float").dropna(axis=1)
    assert isinstance(fit, jaxcc.Fit)
    assert fit.version == "0.1.0"
    assert written.size > 3
    np.testing.assert_allclose(fit.to_frame()[written.columns].head(3).astype(float), written, 1e-7)
    assert fit.plot().axes


@pytest.mark.parametrize("name", FITS)
def test_a_fit_from_the_second_release(name, tmp_path):
    fit = jaxcc.load_fit(STORED / "fits-2" / f"{name}.fit")
    assert_as_stored(fit.to_frame(), STORED / "fits-2" / f"{name}.csv")
    fit.save(tmp_path / "again.fit")
    again = jaxcc.load_fit(tmp_path / "again.fit")
    assert (type(again), again.version) == (type(fit), "0.2.0")
    assert_as_stored(again.to_frame(), STORED / "fits-2" / f"{name}.csv")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.thorough] * (name in COMPILING)) for name in USES],
)
def test_a_fit_from_the_second_release_is_used_further(name):
    fit = jaxcc.load_fit(STORED / "fits-2" / f"{name}.fit", MODELS.get(name))
    assert_as_stored(USES[name](fit), STORED / "fits-2" / f"{name}-used.csv", 1e-5)


def test_every_public_kind_of_fit_is_stored():
    kinds = {getattr(jaxcc, name) for name in jaxcc.__all__ if name[0].isupper()}
    kinds = {kind for kind in kinds if isinstance(kind, type) and issubclass(kind, jaxcc.Fit)}
    files = [*STORED.glob("fits-*/*.fit"), *STORED.glob("assessment-2/lognormal-*.nc")]
    stored = [jaxcc.load_fit(path) for path in files]
    assert not [kind for kind in kinds if not any(isinstance(fit, kind) for fit in stored)]


@pytest.mark.parametrize("path", sorted(STORED.glob("posteriors-2/*.nc")), ids=lambda p: p.stem)
def test_a_posterior_from_the_second_release(path, tmp_path):
    """Each is one short chain, which has not converged."""
    posterior = jaxcc.load_posterior(path)
    assert (posterior.version, posterior.seed) == ("0.2.0", 1)
    assert_as_stored(posterior.to_frame(), path.with_suffix(".csv"))
    posterior.save(tmp_path / "again.nc")
    assert jaxcc.load_posterior(tmp_path / "again.nc").draws_frame().equals(posterior.draws_frame())


def test_a_population_fit_and_its_model_from_the_first_release():
    """That release wrote the model file, drew 20 times from it, and saved the fit and tables."""
    folder = STORED / "assessment-1"
    fit = jaxcc.Assessment.read(folder / "model.toml").load_fit(folder / "sampled.nc")
    assert (fit.version, fit.seed, fit.options["warmup"]) == ("0.1.0", 2, 30)
    for name, table in (("years", fit.to_frame()), ("parameters", fit.parameters())):
        written = pd.read_csv(folder / f"sampled-{name}.csv")
        assert table.iloc[:, 0].tolist() == written.iloc[:, 0].tolist()
        numbers = written.select_dtypes("float")
        np.testing.assert_allclose(table[numbers.columns], numbers, 1e-9)
    assert fit.plot().axes


@pytest.mark.thorough
@pytest.mark.filterwarnings("default::jaxcc.errors.JaxccWarning")
def test_a_population_fit_from_the_first_release_can_be_checked():
    folder = STORED / "assessment-1"
    fit = jaxcc.Assessment.read(folder / "model.toml").load_fit(folder / "sampled.nc")
    assert len(fit.check(10, seed=1).to_frame())


@pytest.mark.filterwarnings("ignore:.*estimates failed")
@pytest.mark.parametrize(
    "name",
    [
        "survival-bias",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("model-selection", "curve-bias", "composition-bias", "length-bootstrap")
        ),
    ],
)
def test_a_built_in_studys_folder_from_the_first_release_is_extended(name, tmp_path):
    folder = shutil.copytree(STORED / "built-in-1" / name, tmp_path / name)
    study = jaxcc.builtin_study(name)
    with pytest.warns(jaxcc.JaxccWarning) as caught:
        result = study.run(3, out=folder)
    assert any("was begun with jaxcc 0.1.0, and is being" in str(w.message) for w in caught)
    assert jaxcc.load_study(folder).version == "0.1.0"
    assert result.reused == 2 * len(study.scenarios)
    np.testing.assert_allclose(
        result.summary()["mean"], study.run(3, seed=1).summary()["mean"], 1e-6
    )
