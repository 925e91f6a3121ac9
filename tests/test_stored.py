"""Files in each stored format keep opening. Add to tests/stored; never regenerate what is there."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxcc
from tests.conftest import ROOT

STORED = ROOT / "tests" / "stored"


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
