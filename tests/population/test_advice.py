"""Tables at age, reference points and catch options, against SAM and plain NumPy."""

import dataclasses
import runpy

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import jaxcc
from jaxcc import Assessment, DataError, JaxccWarning, PopulationFit
from jaxcc.population import parts
from tests.conftest import ROOT
from tests.population import oracle

slow = pytest.mark.slow


def test_numbers_and_f_at_age_are_sam_s(cod, sam):
    table, expected = cod.at_age(), sam["nscod"]
    for name in ("N", "F"):
        found = table.pivot(index="year", columns="age", values=name)
        np.testing.assert_allclose(found, expected[name], 3e-4)
    first = table.query("age == 1")
    np.testing.assert_allclose(first["N_upper"], cod.to_frame()["recruits_upper"], 1e-8)
    np.testing.assert_allclose(
        table.query("2 <= age <= 4").groupby("year")["selectivity"].mean(), 1
    )


def test_fitted_values_follow_baranov_and_the_survey_s_timing(example):
    ages = example.at_age()
    N, F = (ages[name].to_numpy().reshape(31, 6) for name in ("N", "F"))
    catch, autumn = (example.fitted(name) for name in ("catch", "Autumn"))
    expected = N * F / (F + 0.25) * (1 - np.exp(-F - 0.25))
    np.testing.assert_allclose(catch["fitted"], expected[:-1].ravel())
    np.testing.assert_allclose(catch["observed"], example.data["catch"][:-1].ravel())
    q = example["Autumn.catchability[1]"]
    np.testing.assert_allclose(
        autumn.query("age == 1")["fitted"], (q * N * np.exp(-0.8 * (F + 0.25)))[8:-1, 0]
    )


def test_the_plot_has_units_ages_and_the_observed_catch(example):
    panels = {axes.get_title(): axes for axes in example.plot().axes}
    assert panels["Recruits at age 1"].get_ylabel() == "thousands"
    assert panels["Spawning biomass"].get_ylabel() == "tonnes"
    assert "Mean F, ages 3-5" in panels
    caught = (example.data["catch"] * example.model.stock.catch_weight).sum(1)
    np.testing.assert_allclose(panels["Catch in weight"].lines[1].get_ydata(), caught)


def pattern_of(fit, last, years):
    F = (
        fit.at_age()
        .pivot(index="year", columns="age", values="F")
        .loc[last - years + 1 : last]
        .mean()
    )
    low, high = fit.model.stock.fbar
    return (F / F.loc[low:high].mean()).to_numpy()


def per_recruit(F, pattern, M, catch_weight, spawning_weight):
    """Follow one cohort for 400 years, with the last age's rates from then on."""
    alive, caught, spawned = 1.0, 0.0, 0.0
    for age in np.minimum(np.arange(400), len(pattern) - 1):
        Z = M[age] + F * pattern[age]
        caught += alive * F * pattern[age] / Z * (1 - np.exp(-Z)) * catch_weight[age]
        spawned += alive * spawning_weight[age]
        alive *= np.exp(-Z)
    return caught, spawned


def textbook_points(curves):
    def slope(F):
        return (curves(F + 1e-6)[0] - curves(F - 1e-6)[0]) / 2e-6

    rules = {"F0.1": lambda F: slope(F) - 0.1 * slope(0), "Fmax": slope}
    rules["F35%"] = lambda F: curves(F)[1] - 0.35 * curves(0)[1]
    return {name: optimize.brentq(rule, 0, 1) for name, rule in rules.items()}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The last ten years")
def test_cod_s_points_per_recruit_are_numpy_s(cod):
    stock, recent = cod.model.stock, np.s_[-6:-1]
    M, cw, sw, mature = (
        x[recent].mean(0) for x in (stock.M, stock.catch_weight, stock.stock_weight, stock.maturity)
    )
    pattern = pattern_of(cod, 2014, 5)
    expected = textbook_points(lambda F: per_recruit(F, pattern, M, cw, sw * mature))
    table = (
        cod.reference_points(spr=0.35, draws=100, years=40, seed=1).to_frame().set_index("point")
    )
    assert table["F"].drop("Fmsy").to_dict() == pytest.approx(expected, rel=2e-4)
    assert ((table["F_lower"] < table["F"]) & (table["F"] < table["F_upper"])).all()


@pytest.mark.thorough
def test_fmsy_and_risk_are_those_of_the_true_curve_in_numpy(example):
    stock, rng = example.model.stock, np.random.default_rng(1)
    pattern, weight = pattern_of(example, 2024, 5), stock.stock_weight[0]
    F = np.arange(0.1, 1.3, 0.01)[:, None, None]
    N, Z = np.tile(example.at_age()["N"][-6:], (len(F), 300, 1)), 0.25 + F * pattern
    catches, below = [], []
    for _ in range(100):
        ssb = N @ (weight * stock.maturity[0])
        catches.append(N * F * pattern / Z * (1 - np.exp(-Z)) @ weight)
        below.append(ssb < 40_000)
        left, recruits = N * np.exp(-Z), (80_000 * ssb / (ssb + 20_000))[..., None]
        N = np.concatenate([recruits, left[..., :-2], left[..., -2:].sum(2, keepdims=True)], 2)
        N *= rng.lognormal(0, [0.4, *[0.12] * 5], (300, 6))
    catch, risk = np.median(np.mean(catches[50:], 0), 1), np.mean(below[50:], (0, 2))
    found = example.reference_points(recruitment="beverton-holt", blim=40_000, draws=300, seed=1)
    table = found.to_frame().set_index("point")
    best, safe = F.ravel()[catch.argmax()], np.interp(0.05, risk, F.ravel())
    assert table.loc["Fmsy", "F_lower"] < best < table.loc["Fmsy", "F_upper"]
    assert table.loc["Fmsy", "F"] == pytest.approx(best, rel=0.12)
    assert table.loc["Fmsy", "catch"] == pytest.approx(catch.max(), rel=0.12)
    assert table.loc["Fp05", "F"] == pytest.approx(safe, rel=0.12)
    assert len(found.plot().axes) == 6


TARGETS = {"F": [0, 0.4], "multiple": 0.5, "catch": [30_000, 1e7], "ssb": [150_000, 1e6, 1]}


@pytest.mark.thorough
def test_forecasts_meet_their_targets_or_say_that_they_cannot(example):
    found = example.catch_options(TARGETS, interim={"catch": 45_000}, blim=140_000, seed=1)
    rows = found.to_frame().set_index("option")
    interim = found.yearly.query("year == 2025").iloc[0]
    assert interim[["catch_lower", "catch_upper"]].tolist() == pytest.approx([45_000] * 2)
    assert interim["ssb"] == pytest.approx(example["ssb"][-1], rel=0.02)
    assert set(rows["year"]) == {2026}
    assert "spawning biomass below 140000 tonnes" in repr(found)
    assert "fbar is the mean F, ages 3-5." in found.notes
    assert rows.loc["F = 0", "catch_upper"] == 0
    assert rows.loc["F = 0.4", ["fbar_lower", "fbar_upper"]].tolist() == pytest.approx([0.4] * 2)
    assert rows.loc["0.5 x F", "fbar"] == pytest.approx(interim["fbar"] / 2)
    assert rows.loc["catch = 30000", ["catch_lower", "catch_upper"]].tolist() == pytest.approx(
        [3e4] * 2
    )
    assert rows.loc["ssb = 150000", "ssb_next"] == pytest.approx(150_000, rel=1e-6)
    assert list(rows["reached"]) == [True] * 4 + [False, True, False, False]
    assert ((rows["message"] != "") == ~rows["reached"]).all()
    assert rows.loc["ssb = 1000000", "fbar"] == 0
    assert rows.sort_values("fbar")["risk"].is_monotonic_increasing
    with pytest.warns(JaxccWarning, match="interim catch of 10000000 is out of reach in 100%"):
        assert not example.catch_options({"F": 0}, interim={"catch": 1e7})["reached"][0]
    most = rows.loc["catch = 10000000", "catch"]  # the median that the highest F takes
    assert not example.catch_options({"catch": 0.95 * most}, seed=1)["reached"][0]


def changed(fit, **changes):
    stock = dataclasses.replace(fit.model.stock, **changes)
    return dataclasses.replace(fit.model, stock=stock).fit()


@pytest.mark.thorough
def test_where_fishing_precedes_spawning_the_advice_year_s_spawners_can_be_the_target(example):
    assert not example.catch_options(seed=1).fished_first
    fit = changed(example, F_before_spawning=np.full((31, 6), 0.6))
    found = fit.catch_options({"ssb_now": 120_000, "F": 0}, blim=120_000, seed=1)
    assert found.brief().loc[0, ["ssb", "risk_now"]].tolist() == pytest.approx([120_000, 0.5])
    assert found["ssb"][1] > 140_000


@pytest.mark.thorough
def test_the_interim_year_follows_the_data_unless_it_is_named(example):
    catch = example.data["catch"].copy()
    catch[-1] = catch[-2]
    fit = changed(example, catch=catch)
    assert set(fit.catch_options(seed=1)["year"]) == {2027}
    yearly = fit.catch_options(interim_year=2025, seed=1).yearly
    assert yearly["catch"][0] == pytest.approx(catch[-1] @ fit.model.stock.catch_weight[-1], 1e-5)
    catch[-2:] = np.nan
    notes = changed(example, catch=catch).catch_options(seed=1).notes
    assert "year, 2025," in notes[0]
    assert "2021-2023" in notes[1]


@pytest.mark.thorough
def test_a_closed_fishery_can_be_reopened_and_its_peels_do_not_dilute_rho(example):
    closed = example.years >= 2022
    fit = changed(
        example, catch=np.where(closed[:, None], np.nan, example.data["catch"]), closed=closed
    )
    with pytest.raises(DataError, match="every multiple of its F is 0"):
        fit.catch_options()
    assert fit.catch_options({"F": 0.2}, seed=1)["fbar"][0] == pytest.approx(0.2)
    assert list(fit.retrospective(5, replicates=0)["peels"]) == [5, 2, 5]


@pytest.mark.thorough
def test_recent_recruits_far_from_the_curve_are_warned_of(example):
    born = example.years[:, None] - np.arange(6)
    poor = {name: x * np.where(born >= 2016, 0.15, 1) for name, x in example.data.items()}
    with pytest.warns(JaxccWarning, match="of what the curve gives"):
        example.model.with_data(poor).fit().reference_points(recruit_years=(1996, 2015), draws=50)


def test_a_forecast_is_a_plain_one_from_the_same_draws(example):
    draws, rng, stock = example._draws(4000, 5), np.random.default_rng(1), example.model.stock
    N, F = np.exp(draws["states"][..., :6]), np.exp(draws["states"][..., [6, 7, 8, 9, 10, 10]])
    pattern, weight = F[:, -4:-1].mean(1), stock.stock_weight[0]
    pattern /= pattern[:, 2:5].mean(1, keepdims=True)
    sd, fish = draws["values"][:, [list(example.values).index("survival.sd")]], N[:, -1]
    for fbar in (F[:, -2, 2:5].mean(1, keepdims=True), 0.6):
        Z = 0.25 + fbar * pattern
        catch, left = fish * (Z - 0.25) / Z * (1 - np.exp(-Z)) @ weight, fish * np.exp(-Z)
        older = np.c_[left[:, :-2], left[:, -2:].sum(1)] * np.exp(sd * rng.normal(size=(4000, 5)))
        fish = np.c_[N[np.arange(4000), rng.integers(20, 30, 4000), 0], older]
    ssb = fish @ (weight * stock.maturity[0])
    row = example.catch_options({"F": 0.6}, blim=120_000, draws=4000, seed=5).to_frame().iloc[0]
    for name, values in (("catch", catch), ("ssb_next", ssb)):
        ours = row[[f"{name}_lower", name, f"{name}_upper"]].astype(float)
        np.testing.assert_allclose(ours, np.quantile(values, [0.025, 0.5, 0.975]), 0.02)
    assert row["risk"] == pytest.approx((ssb < 120_000).mean(), abs=0.03)


class Known(PopulationFit):
    """A posterior of two equal draws, for a model whose only prior is its scale's."""

    status, message = "converged", ""

    def __getitem__(self, name):
        return self.model.simulate(2, parameters={"scale": 1.0}, seed=1).yearly[name]

    @property
    def years(self):
        return self.model.years

    def unknowns(self, draws=None):
        return {"scale": np.ones(2)}


MOVES, AREA_F = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.1, 0.7])
WEIGHT, MATURE = np.array([0.1, 0.6, 1.5, 2.5]), np.array([0, 0.5, 1, 1])
SELECTED = np.array([0.5, 1, 1, 1])


@pytest.fixture(scope="module")
def two_areas():
    catch = parts.Catch(np.r_[np.ones(5), np.nan], 0.1)
    model = jaxcc.PopulationModel(
        years=range(2001, 2007), classes=parts.Ages(1, 4), areas=("inshore", "offshore"),
        seasons=(0.5, 0.5), movement=MOVES, scale=dist.LogNormal(0.0, 1.0), M=0.2, fbar=(2, 4),
        initial=[[100, 50, 20, 10], [900, 700, 500, 900]], weight=WEIGHT, maturity=MATURE,
        recruitment=parts.Recruitment(3.0, [500, 1e-9]), observations={"catch": catch},
        fleets={"trawl": parts.Fleet(np.tile(AREA_F, (6, 1)), SELECTED)},
    )  # fmt: skip
    return Known(None, {}, model.data, model)


def settled(multiplier, curve):
    """Run the two-area stock until it is steady, and return its catch, spawners and mean F."""
    fish, F, eggs = np.ones((2, 4)), multiplier * AREA_F[:, None] * SELECTED / 2, 1e3
    for _ in range(300):
        fish[0, 0] += curve(eggs)
        catch = fbar = 0
        for season in range(2):
            fish = MOVES.T @ fish
            if season == 0:
                eggs, ssb = fish[0] @ (WEIGHT * MATURE), fish.sum(0) @ (WEIGHT * MATURE)
            catch += (fish * F / (F + 0.1) * (1 - np.exp(-F - 0.1)) @ WEIGHT).sum()
            fbar += ((F * fish).sum(0) / fish.sum(0))[1:].mean()
            fish = fish * np.exp(-F - 0.1)
        fish = np.array([oracle.older(row) for row in fish])
    return catch, ssb, fbar


@pytest.mark.thorough
def test_with_areas_and_seasons_a_projection_keeps_to_its_f(two_areas):
    found = two_areas.project([0.6, 0.1, 0.6, 0.9], seed=1).to_frame()
    np.testing.assert_allclose(found["fbar"], [0.6, 0.1, 0.6, 0.9], 1e-9)
    # An interim year at the fitted F is the fitted year again.
    interim = {"F": two_areas["fbar"][0, -1]}
    options = two_areas.catch_options({"catch": 150}, interim=interim, average=1, seed=1)
    for name in ("ssb", "recruits", "catch"):
        assert options.yearly[name][0] == pytest.approx(two_areas[name][0, -1])
    assert options["catch"][0] == pytest.approx(150)


@pytest.mark.thorough
def test_with_areas_and_seasons_the_points_are_numpy_s(two_areas):
    table = two_areas.reference_points(spr=0.35, seed=1).to_frame().set_index("point")["F"]
    grid = np.linspace(0, 3, 151)
    catch, ssb, fbar = np.transpose([settled(x, lambda eggs: 1) for x in grid])
    slope = np.gradient(catch, fbar, edge_order=2)
    assert table["F35%"] == pytest.approx(np.interp(-0.35, -ssb / ssb[0], fbar), rel=2e-3)
    assert table["Fmax"] == pytest.approx(np.interp(0, -slope[:100], fbar[:100]), rel=5e-3)
    assert table["F0.1"] == pytest.approx(
        np.interp(-0.1, -slope[:100] / slope[0], fbar[:100]), rel=1e-2
    )

    def curve(eggs):
        return oracle.CURVES["beverton-holt"](3 * eggs, 500, 1)

    best = optimize.minimize_scalar(lambda x: -settled(x, curve)[0], bounds=(0, 3)).x
    assert table["Fmsy"] == pytest.approx(settled(best, curve)[2], rel=2e-3)


@pytest.mark.thorough
def test_the_bayesian_model_can_take_its_recruits_from_chosen_years(two_areas):
    chosen = {"recruitment": "recent", "recruit_years": (2003, 2003)}
    recruits = two_areas["recruits"][0, 2]
    with pytest.warns(JaxccWarning, match="ignore the spawning biomass"):
        table = two_areas.reference_points(**chosen, seed=1).to_frame().set_index("point")
    best = optimize.minimize_scalar(lambda x: -settled(x, lambda _: recruits)[0], bounds=(0, 3))
    assert table.loc["Fmsy", "catch"] == pytest.approx(-best.fun, rel=2e-3)
    assert table.loc["Fmsy", "F"] == pytest.approx(table.loc["Fmax", "F"], rel=1e-2)


def test_a_yield_that_never_falls_has_no_fmax_and_says_so(example):
    stock = dataclasses.replace(example.model.stock, catch_weight=np.ones((31, 6)))
    flat = dataclasses.replace(example, model=dataclasses.replace(example.model, stock=stock))
    table = flat.reference_points(draws=20, years=20, seed=1).to_frame().set_index("point")
    assert np.isnan(table.loc["Fmax", "F"])
    assert table.loc["Fmax", "message"].startswith("There is no Fmax")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("--show ages", "year age N F N_lower F_upper"),
        ("--show selectivity", "year age selectivity selectivity_lower"),
        ("--show fitted --fleet Spring", "fleet year age observed fitted"),
        ("--show reference-points --blim 40000 --replicates 50", "point F F_lower risk"),
        ("--target F=0,0.3 --target catch=30000 --interim F=0.3", "catch fbar ssb_next reached"),
    ],
)
def test_each_table_has_rows_whole_tonnes_and_a_plot(assess, tmp_path, words, keys):
    result = assess(*words.split(), "--plot", tmp_path / "a.png", "--output", tmp_path / "a.csv")
    assert set(keys.split()) <= set((tmp_path / "a.csv").read_text().split("\n")[0].split(","))
    assert "e+0" not in result.stdout
    assert len(result.stdout.splitlines()) > 4
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--target catch=42,500", "write thousands without one"),
        ("--target tac=4", "Unknown kind of target 'tac'"),
        ("--target F=40000", "For tonnes, use catch"),
        ("--target F=-1", "must be 0 or more"),
        ("--show options --interim F=0.1,0.2", "takes one F"),
        ("--show options --recruit-years 1900-2000", "--recruit-years must be"),
        ("--show reference-points --spr 40", "give 0.4 for F40%"),
        ("--show reference-points --recruitment model", "no long-term level"),
        ("--show reference-points --recruit-years 2020-2024", "at least 8 years"),
        ("--show options --interim F=0", "every multiple of its F is 0"),
        ("--show options --interim-year 2024", "--interim-year must be 2025"),
        ("--blim 1000", "--blim is only for --show reference-points, options"),
    ],
)
def test_bad_requests_are_refused(assess, words, message):
    result = assess(*words.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_units_are_a_setting_and_the_example_overwrites_nothing(example_folder, tmp_path):
    text = f'folder = "{example_folder.as_posix()}"\nmodel = "lognormal"\nunits = ["fish", "kg"]\n'
    (tmp_path / "m.toml").write_text(text)
    assert Assessment.read(tmp_path / "m.toml").model.labels.unit("ssb") == "kg"
    (tmp_path / "cn.dat").write_text("mine")
    with pytest.raises(DataError, match="holds other data"):
        jaxcc.example_stock(tmp_path)
    assert (tmp_path / "cn.dat").read_text() == "mine"


@slow
def test_the_strategy_evaluation_tracks_its_stock_unless_catchability_creeps(
    example_folder, example
):
    assert example.model.extended(19).fit().nll == pytest.approx(example.nll, abs=1e-6)
    build = runpy.run_path(str(ROOT / "examples" / "strategy_evaluation.py"))["strategy_study"]
    table = (
        build(example_folder).run(20, seed=1).summary().set_index(["creep", "parameter"])["mean"]
    )
    assert abs(table[0, "error in ssb"]) < 0.04
    assert table[0.03, "error in ssb"] > 0.06
    assert table[0.03, "last ssb"] < table[0, "last ssb"]
    assert table[:, "failed assessments"].max() < 0.2
