"""A model that jaxcc has never seen gets every analysis, from its contract and one entry."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcc
from jaxcc.population import registry
from tests.population.stocks import survey, table, tuning, write

pytestmark = pytest.mark.thorough
YEARS, M, WEIGHT = 40, 0.2, np.array([0.3, 1.5])


def simulated():
    rng = np.random.default_rng(2)
    F = np.exp(np.log(0.4) + np.cumsum(rng.normal(0, 0.15, YEARS)))[:, None] * [[0.5, 1]]
    N = np.c_[rng.lognormal(np.log(1000), 0.5, YEARS), np.full(YEARS, 1500.0)]
    for t in range(1, YEARS):
        N[t, 1] = N[t - 1] @ np.exp(-F[t - 1] - M) * rng.lognormal(0, 0.05)
    catch = N * F / (F + M) * -np.expm1(-F - M)
    return N, *(x * rng.lognormal(0, 0.1, N.shape) for x in (catch, N * [[0.02, 0.01]]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    catch, index = (x[:, [0, 1, 1]] * [1, 0.5, 0.5] for x in simulated()[1:])
    weight = WEIGHT[[0, 1, 1]]
    span = {"ages": (1, 3), "years": (1981, 2020)}
    constants = {"cw": weight, "sw": weight, "nm": M, "mo": [0, 1, 1], "pf": 0, "pm": 0}
    files = {k: table(x, code, **span) for code, (k, x) in enumerate(constants.items(), 3)}
    files |= {"cn": table(catch, **span), "survey": tuning(survey(index, "Trawl", (1, 3), 1981))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(registry.MODELS, "toy", registry.Entry("a toy", "tests.population.toy_model"))
        yield write(tmp_path_factory.mktemp("toy"), **files)


@pytest.fixture(scope="module")
def fit(folder):
    return jaxcc.Assessment.read(folder, model="toy", fbar=(2, 2)).model.fit()


def test_its_fit_recovers_the_stock(fit):
    frame, truth = fit.to_frame(), simulated()[0][:, 1] * WEIGHT[1]
    assert fit.status == "converged"
    assert ((frame.ssb_lower < truth) & (truth < frame.ssb_upper)).mean() > 0.8
    assert fit["sd_data"] == pytest.approx(0.1, rel=0.3)


def test_a_peel_is_the_fit_without_the_last_year(fit):
    early = {name: np.r_[x[:-1], np.nan * x[-1:]] for name, x in fit.model.data.items()}
    alone = dataclasses.replace(fit.model, observed=early).fit()
    rho = fit.retrospective(1, replicates=0).to_frame().set_index("quantity").rho
    assert rho["ssb"] == pytest.approx(alone["ssb"][-2] / fit["ssb"][-2] - 1, abs=1e-3)


def test_its_residuals_are_standard(fit):
    for process in (False, True):
        residuals = fit.residuals(process=process, seed=1).to_frame().residual.dropna()
        assert len(residuals) > 100
        assert abs(residuals.mean()) < 0.25
        assert residuals.std() == pytest.approx(1, abs=0.2)


def test_its_self_test_finds_little_bias(fit):
    frame = fit.self_test(30, seed=1).to_frame()
    assert frame.query("quantity == 'ssb'").bias.abs().max() < 0.15


@pytest.mark.parametrize("recruitment", ["model", "recent", "hockey-stick"])
def test_its_catch_options_meet_their_targets(fit, recruitment):
    targets = {"F": [0, 0.3], "catch": [500]}
    frame = fit.catch_options(targets, recruitment=recruitment, draws=200, seed=1).to_frame()
    assert_allclose(frame.fbar[:2], [0, 0.3], atol=1e-6)
    assert_allclose(frame.catch[[0, 2]], [0, 500], atol=0.5)
    assert frame.ssb_next[0] > frame.ssb_next[1]


def test_the_command_fits_reports_saves_and_loads_it(cli, fit, folder, tmp_path):
    report, saved, toml = (tmp_path / name for name in ("toy.html", "toy.nc", "toy.toml"))
    stock = ("assess", folder, "--model", "toy", "--fbar", "2-2")
    done = cli(*stock, "--json", "--report", report, "--save", saved)
    assert_allclose([row["ssb"] for row in done.rows], fit["ssb"], rtol=1e-5)
    assert report.read_text().count("<img") >= 3
    assert cli(*stock, "--write-model", toml).exit_code == 0
    assert "[toy]" in toml.read_text()
    again = cli("assess", toml, "--load", saved, "--show", "ages", "--json")
    assert len(again.rows) == 2 * YEARS
    assert again.stderr.startswith("Read catches")
