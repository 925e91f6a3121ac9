"""What R and ArviZ find in a saved stock, read without jaxcc and checked against SciPy."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from scipy import stats

import jaxcc
from jaxcc.population.dirichlet.compositions import Composition
from jaxcc.population.fit.posterior import PopulationFit
from jaxcc.runtime.settings import computing
from tests.population.lognormal_oracle import joint_nll
from tests.population.test_lognormal_density import awkward_model

STORED = Path(__file__).parents[1] / "stored" / "assessment-1"


@pytest.fixture(scope="module")
def sampled():
    model = jaxcc.Assessment.read(STORED / "model.toml").model
    bare = jaxcc.load_fit(STORED / "sampled.nc")
    return PopulationFit(
        bare.posterior, bare.latents, bare.data, model.replace(units=("1000s", "t"))
    )


def opened(path):
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        return tree.load()


@pytest.mark.thorough
def test_a_failed_fit_says_so_in_its_table(example, tmp_path):
    stock = dataclasses.replace(example.model.stock, units=("thousands", "tonnes"))
    with pytest.warns(jaxcc.JaxccWarning):
        fit = dataclasses.replace(example.model, stock=stock).fit(max_iterations=1)
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert set(file["status"].asstr()) == {"max_iterations"}
        assert set(file["message"].asstr()) == {fit.message}
        assert file["year"][:].tolist() == list(range(1995, 2026))
    tree = opened(tmp_path / "fit.nc")
    assert tree.attrs["status"] == "max_iterations"
    units = [tree[name].attrs["units"] for name in ("ssb", "recruits_upper", "fbar_se")]
    assert units == ["tonnes", "thousands", "per year"]
    assert jaxcc.load_fit(tmp_path / "fit.nc").status == "max_iterations"


def test_a_posterior_has_its_status_units_years_and_ages(sampled, tmp_path):
    sampled.save(tmp_path / "fit.nc")
    jaxcc.load_fit(tmp_path / "fit.nc").save(tmp_path / "again.nc")  # without its model
    lines = (STORED / "stock" / "cn.dat").read_text().splitlines()
    year, age = (int(lines[i].split()[0]) for i in (2, 3))
    for tree in map(opened, tmp_path.iterdir()):
        assert tree.attrs["status"] == tree["posterior"].attrs["status"] == "not_converged"
        assert set(tree["summary/message"].values) == {sampled.message}
        assert tree["summary/ssb"].attrs["units"] == tree["posterior/ssb"].attrs["units"] == "t"
        caught = tree["observed_data/catch"].sel(year=year + 1, age=age + 2)
        assert caught == float(lines[6].split()[2])
        assert "log_likelihood" not in tree


def loo_of(path):
    import arviz

    return arviz.loo(arviz.from_netcdf(path), pointwise=True)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")  # ArviZ rightly doubts 20 draws
def test_the_dirichlet_models_log_likelihood(cli, sampled, tmp_path):
    words = ("assess", STORED / "model.toml", "--load", STORED / "sampled.nc", "--log-likelihood")
    assert "--save" in cli(*words).stderr
    assert cli(*words, "--save", tmp_path / "fit.nc").exit_code == 0
    terms = opened(tmp_path / "fit.nc")["log_likelihood/data"]
    count = sum(np.isfinite(x).sum() for x in sampled.data.values())
    assert np.isfinite(loo_of(tmp_path / "fit.nc").loo_i).sum() == terms.shape[2] == count

    # One draw's fitted values are its medians.
    last = {name: x[:, -1:, -1:] for name, x in sampled.posterior.draws.items()}
    latents = {name: x[-1:, -1:] for name, x in sampled.latents.items()}
    one = dataclasses.replace(
        sampled, posterior=sampled.posterior.with_draws(last), latents=latents
    )
    one.__dict__["diagnostics"] = sampled.diagnostics
    rows = one.fitted("catch")
    ages = rows["age"] - sampled.model.classes.first
    sd = one["catch.sd.value"][0][np.array([0, 1, 1, 2])[ages]]
    ours = terms.isel(chain=-1, draw=-1, observation=terms["fleet"].values == "catch")
    assert (ours["year"].values == rows["year"]).all()
    assert (ours["age"].values == rows["age"]).all()
    np.testing.assert_allclose(ours, stats.lognorm.logpdf(rows["observed"], sd, 0, rows["fitted"]))


def made_up(model, sampled, draws, latents):
    """Return a fit with these draws, in one chain of 20, and an old fit's statistics."""
    one = {name: x.reshape(1, 1, -1) for name, x in sampled.posterior.statistics.items()}
    yearly = ("ssb", "fbar", "recruits", "abundance", "catch")
    noise = np.random.default_rng(1).random((1, 1, 20, len(model.years)))
    posterior = sampled.posterior.with_draws(
        dict.fromkeys(yearly, noise) | {name: x[None, None] for name, x in draws.items()},
        statistics=one,
        dims=dict.fromkeys(yearly, ("year",)),
        coords={"year": np.asarray(model.years)},
    )
    return PopulationFit(posterior, {k: x[None] for k, x in latents.items()}, model.data, model)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
def test_the_lognormal_models_terms_are_each_datum_given_the_rest(sampled, tmp_path):
    """Leaving a datum out changes SciPy's joint density by its term, with correlated ages too."""
    model, rng = awkward_model(2, "ricker", "equal"), np.random.default_rng(1)
    values = rng.uniform(0.2, 0.8, (20, len(model.objective.table)))
    values[:, model.objective.structure.curve[1]] = 1e5
    states = np.concatenate([rng.normal(10, 1, (20, 8, 6)), rng.normal(-1, 0.5, (20, 8, 3))], 2)
    steps = states.reshape(20, -1, 9 * model.objective.structure.reach)
    made_up(model, sampled, {}, {"values": values, "states": steps}).save(
        tmp_path / "fit.nc", log_likelihood=True
    )
    terms = opened(tmp_path / "fit.nc")["log_likelihood/data"][0, 3]
    count = sum(np.isfinite(x).sum() for x in model.data.values())
    assert np.isfinite(loo_of(tmp_path / "fit.nc").loo_i).sum() == terms.size == count
    whole = joint_nll(model, values[3], states[3])
    for term in terms:
        x = model.data[term["fleet"].item()]
        at = (int(term["year"]) - 1990, *([int(term["age"]) - 2] if x.ndim > 1 else []))
        datum, x[at] = x[at], np.nan
        expected = joint_nll(model, values[3], states[3]) - whole - np.log(datum)
        x[at] = datum
        assert float(term) == pytest.approx(expected, abs=1e-4)


@pytest.mark.thorough
def test_a_composition_has_a_term_for_each_row(sampled):
    shares = np.tile([0.4, 0.3, 0.2, 0.1], (len(sampled.years), 1))
    shares[2] = np.nan
    part = Composition(shares, "dirichlet", 30.0, selectivity=1.0)
    model = sampled.model.replace(observations={**sampled.model.observations, "age": part})
    fit = dataclasses.replace(sampled, model=model, data=model.data)
    tree = fit.to_datatree(log_likelihood=True)
    assert tree["observed_data/age"].dims == ("year", "age_")
    terms = tree["log_likelihood/data"]
    ours = terms.isel(chain=0, draw=0, observation=terms["fleet"].values == "age")
    assert ours["year"].values.tolist() == np.delete(sampled.years, 2).tolist()
    first = {name: x[0] for name, x in fit.unknowns().items()}
    with computing():
        N = np.delete(model.history(model.data, first)["N"], 2, 0)
    expected = [stats.dirichlet.logpdf(shares[0], 30 * n / n.sum()) for n in N]
    np.testing.assert_allclose(ours, expected)
