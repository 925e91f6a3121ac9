"""Fits of the lognormal model: against SAM and simulated truth, and all that follows from one."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc import Assessment, DataError, JaxccWarning
from jaxcc.population.fit.estimate import fit_stock
from tests.population import oracle
from tests.population.lognormal_oracle import plain_model, simulated_stock

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    [
        "nscod",
        *(
            pytest.param(name, marks=slow)
            for name in ("yellowtail", "gb_haddock", "blue_whiting", "arctic_cod", "ns_herring")
        ),
    ],
)
def test_default_starts_give_sam_s_fit(real_model, sam, name):
    fit, expected = real_model(name).fit(), sam[name]
    frame = fit.to_frame()
    assert (fit.status, fit.options["starts"]) == ("converged", 1)
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-5)
    assert list(frame["year"]) == expected["years"]
    for quantity in ("ssb", "fbar", "recruits"):
        value, lower, upper = np.transpose(expected[quantity])
        np.testing.assert_allclose(frame[quantity], value, 2e-4)
        width = np.log(frame[f"{quantity}_upper"] / frame[f"{quantity}_lower"])
        np.testing.assert_allclose(width / 1.959964, np.log(upper / lower) / 2, 1e-3)
    ours = fit.parameters().query("parameter.str.contains('catchability')")
    theirs = pd.DataFrame(expected["parameters"]).query("name == 'logFpar'")
    np.testing.assert_allclose(np.log(ours["estimate"]), theirs["estimate"], atol=2e-4)
    np.testing.assert_allclose(ours["se"] / ours["estimate"], theirs["se"], 1e-3)


@pytest.mark.thorough
def test_the_command_saves_loads_checks_and_projects(reference, cod, cli, tmp_path):
    words = ["assess", reference("data/lowestoft/nscod"), "--model", "lognormal", "--fbar", "2-4"]
    rows = cli(*words, "--save", tmp_path / "cod.nc", "--json").rows
    assert [row["ssb"] for row in rows] == pytest.approx(cod["ssb"])
    assert (rows[0]["nll"], rows[0]["status"]) == (pytest.approx(cod.nll), "converged")
    pd.testing.assert_frame_equal(
        jaxcc.load_fit(tmp_path / "cod.nc").parameters(), cod.parameters()
    )

    words += ["--load", tmp_path / "cod.nc"]
    result = cli(
        *words, "--project", "0.3,0", "--check", "--seed", 1, "--plot", tmp_path / "a.png", "--json"
    )
    assert [row["fbar"] for row in result.rows[-2:]] == pytest.approx([0.3, 0])
    assert "IBTS_Q1_gam" in result.stderr
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert "fishing.correlation" in cli(*words, "--show", "parameters").stdout
    assert "another model" in cli(*words, "--fbar", "2-5").stderr
    assert "Did you mean" in cli(*words, "--method", "mcm").stderr


def test_draws_from_the_fit_have_its_standard_errors_and_project_by_its_equations(cod):
    draws, stock = cod._draws(4000, 1), cod.model.stock
    N, F = np.exp(draws["states"][..., :6]), np.exp(draws["states"][..., [6, 7, 8, 9, 10, 10]])
    ssb = (N * stock.maturity * stock.stock_weight).sum(2)
    np.testing.assert_allclose(np.log(ssb).std(0), cod.se["ssb"] / cod["ssb"], 0.06)

    future = cod.project(0.3, 1, draws=4000, seed=1).yearly
    left = N[:, -1] * np.exp(-F[:, -1] - stock.M[-1])
    numbers = np.c_[N[:, -1, 0], left[:, :-2], left[:, -2:].sum(1)]
    sd = np.r_[cod["recruitment.sd"], [cod["survival.sd"]] * 5]
    expected = numbers * np.exp(sd**2 / 2) @ (stock.maturity * stock.stock_weight)[-1]
    assert future["ssb"].mean() == pytest.approx(expected.mean(), rel=0.02)
    assert np.log(future["recruits"][:, 0] / N[:, -1, 0]).std() == pytest.approx(sd[0], rel=0.06)


@pytest.mark.thorough
def test_a_refit_is_the_cold_fit_of_the_same_data(cod):
    sets = cod.simulate(3, seed=1)
    sets[1]["IBTS_Q3_gam"][-6:] = np.nan
    sets[2]["IBTS_Q3_gam"][-3, -1] = 5.0  # an age that it does not cover
    with pytest.warns(JaxccWarning, match="1 of 3 refits"):
        refits = cod.refit(sets)
    assert refits.status[2] == jaxcc.Status.INVALID_DATA
    for i in range(2):
        cold = cod.model.with_data(sets[i]).fit()
        assert refits.nll[i] == pytest.approx(cold.nll, abs=1e-6)
        np.testing.assert_allclose(refits.values["ssb"][i], cold["ssb"], 1e-3)
    with pytest.raises(DataError, match="different data"):
        jaxcc.compare([cod, cold])
    assert jaxcc.compare([cod, cod]).to_frame()["aic"][0] == pytest.approx(2 * cod.nll + 28)


@pytest.mark.thorough
def test_a_bootstrap_is_a_study_that_resumes(cod, tmp_path):
    first = cod.bootstrap(20, seed=1, out=tmp_path)
    longer = cod.bootstrap(40, out=tmp_path)
    assert longer.reused >= 20
    pd.testing.assert_frame_equal(longer.to_frame().query("replicate < 20"), first.to_frame())
    row = longer.summary().set_index("parameter").loc["ssb[2014]"]
    assert row["truth"] == pytest.approx(cod["ssb"][-2])
    assert row["lower"] < row["truth"] < row["upper"]
    assert 0.3 < row["sd"] / cod.se["ssb"][-2] < 1.2
    assert row["log_rmse"] == pytest.approx(row["rmse"] / row["truth"], rel=0.2)
    assert len(longer.plot().axes) == 5
    with pytest.raises(DataError, match="other settings"):
        cod.bootstrap(40, process=True, out=tmp_path)


@slow
def test_with_new_states_the_limits_hold_their_own_truth(cod):
    table = cod.bootstrap(200, process=True, standard_errors=True, seed=1).summary()
    table = table.set_index("parameter")
    assert table.filter(like="ssb[", axis=0)["coverage"].mean() == pytest.approx(0.95, abs=0.025)
    assert abs(table.loc["survival.sd", "bias"]) < 0.01
    assert table["failures"].max() == 0


@slow
def test_a_bootstrap_runs_on_dask(cod):
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        there = cod.bootstrap(8, seed=1, client=client).to_frame()
    pd.testing.assert_frame_equal(there, cod.bootstrap(8, seed=1).to_frame())


@slow
@pytest.mark.parametrize(
    "shape",
    [{"years": 12, "ages": 4, "first_age": 0}, {"years": 45, "ages": 14, "first_age": 3}],
    ids=["short", "long"],
)
def test_the_starts_serve_stocks_of_other_sizes_units_and_ages(shape):
    rng, inside = np.random.default_rng(1), []
    for seed in range(12):
        M = rng.uniform(0.5, 4) / shape["ages"]
        stock, ssb, _ = simulated_stock(
            seed, **shape, size=10 ** rng.uniform(0, 12), M=M, F=M * rng.uniform(0.5, 3),
            unit=10 ** rng.uniform(-6, 3),
        )  # fmt: skip
        fit, best = (fit_stock(plain_model(stock), n, 500) for n in (1, 8))
        assert fit.ok
        assert fit.nll < best.nll + 1e-3
        frame = fit.to_frame()
        inside.append(((frame["ssb_lower"] < ssb) & (ssb < frame["ssb_upper"])).mean())
    assert np.mean(inside) > 0.8


@slow
def test_the_gradient_of_the_pure_fit_matches_finite_differences():
    model = plain_model(simulated_stock(3, years=15, ages=4)[0])
    fit, nudge = model.fit(), np.zeros((15, 4))
    nudge[-2, 1] = 1

    def ssb(shift):
        data = model.data | {"catch": model.data["catch"] * jax.numpy.exp(shift * nudge)}
        return model.estimate(data, start=fit).values["ssb"][-1]

    with jax.enable_x64(True):
        # A positive shift would put the correlation on its bound, where the slope changes.
        down, up = jax.jit(jax.vmap(ssb))(np.array([-0.04, -0.01]))
        slope = jax.jit(jax.grad(ssb))(-0.025)
    assert float(slope) == pytest.approx((float(up) - float(down)) / 0.03, rel=0.02)


@slow
@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
def test_a_curve_and_a_biomass_index_recover_a_stock_from_its_files(tmp_path):
    ssb, _ = oracle.write_stock(tmp_path / "stock", years=range(1990, 2020))
    (tmp_path / "m.toml").write_text(
        'folder = "stock"\nmodel = "lognormal"\n[recruitment]\nform = "beverton-holt"\n'
    )
    fit = Assessment.read(tmp_path / "m.toml").model.fit()
    assert fit.ok
    assert np.abs(np.log(fit["ssb"] / ssb)).mean() < 0.15
    assert float(fit["recruitment.sd"]) == pytest.approx(0.6, abs=0.2)


@slow
def test_the_posterior_is_near_the_fit_and_loads_back(cod, tmp_path):
    posterior = cod.model.sample(seed=1)
    ours, sampled = cod.to_frame(), posterior.to_frame()
    np.testing.assert_allclose(sampled["ssb"], ours["ssb"], 0.04)
    np.testing.assert_allclose(np.log(posterior["ssb"]).std(0), cod.se["ssb"] / cod["ssb"], 0.2)
    assert list(posterior.parameters()["parameter"]) == list(cod.parameters()["parameter"])
    posterior.save(tmp_path / "cod.nc")
    again = jaxcc.load_fit(tmp_path / "cod.nc", cod.model)
    assert again.project(0.3, 2, seed=1).to_frame()["fbar"][1] == pytest.approx(0.3)
    other = dataclasses.replace(cod.model.stock, M=1.1 * cod.model.stock.M)
    with pytest.raises(DataError, match="another model"):
        jaxcc.load_fit(tmp_path / "cod.nc", dataclasses.replace(cod.model, stock=other))


@slow
@pytest.mark.parametrize("name", ["celtic_herring", "plaice", "nscod_2016", "saithe"])
def test_real_folders_without_a_configuration_are_fitted_as_they_lie(reference, cli, name):
    result = cli("assess", reference(f"data/stocks/{name}"), "--model", "lognormal", "--json")
    assert result.rows[0]["status"] == "converged"
    assert "--plus-age" not in result.stderr


def test_a_search_that_stops_early_says_so_first(cod):
    with pytest.warns(JaxccWarning, match="reached no optimum"):
        fit = cod.model.fit(max_iterations=2)
    assert repr(fit).startswith("The fit reached no optimum")
    assert fit.to_frame()["ssb_lower"].isna().all()
    with pytest.raises(DataError, match="reached its optimum"):
        fit.bootstrap(10)
