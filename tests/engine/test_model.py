"""What a user's model gets from the contract, against closed forms and SciPy."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcc
from examples.growth import Growth, simulated_fish
from jaxcc import Log, Parameter
from jaxcc.inference.results.bootstrap import percentile_limits
from tests.conftest import ROOT

LAKES = [simulated_fish(111, 60, 1), simulated_fish(240, 75, 2), simulated_fish(37, 50, 3)]
NAMES = ["Linf", "K", "t0", "sd"]


class Normal(jaxcc.Model):
    def __init__(self, shift=0.0, lower=-np.inf):
        self.shift, self.lower = shift, lower

    def table(self):
        return [Parameter("mu", self.lower), Parameter("sd", 0, transform=Log())]

    def nll(self, p, data):
        return -jax.scipy.stats.norm.logpdf(data["x"], p["mu"] + self.shift, p["sd"]).sum()

    def draw(self, key, p, data):
        return {"x": p["mu"] + self.shift + p["sd"] * jax.random.normal(key, data["x"].shape)}


class Centred(jaxcc.Model):
    """Its rows are not independent, so padding would change the mean."""

    def table(self):
        return [Parameter("a"), Parameter("b")]

    def line(self, p, data):
        return p["a"] + p["b"] * (data["age"] - data["age"].mean())

    def nll(self, p, data):
        return 0.5 * (data["length"] - self.line(p, data)) ** 2

    def draw(self, key, p, data):
        return {"length": self.line(p, data) + jax.random.normal(key, data["age"].shape)}


@pytest.fixture(scope="module")
def fit():
    return Growth().fit(LAKES)


def scipy_growth(fish, K=None):
    def errors(x):
        return fish.length - x[0] * -np.expm1(-(K or x[1]) * (fish.age - x[2]))

    found = optimize.least_squares(errors, [60, 0.3, 0], xtol=1e-14, ftol=1e-14)
    sd = np.sqrt(np.mean(found.fun**2))
    return [*found.x, sd], -stats.norm.logpdf(found.fun, 0, sd).sum()


def test_data_sets_of_unequal_size_match_scipy(fit):
    for fish, (_, row) in zip(LAKES, fit.to_frame().iterrows(), strict=True):
        values, nll = scipy_growth(fish)
        np.testing.assert_allclose(row[NAMES].astype(float), values, rtol=1e-5)
        assert (row.status, row.observations) == ("converged", len(fish))
        assert row.aicc == pytest.approx(2 * nll + 8 + 40 / (len(fish) - 5), abs=1e-7)
        assert row.sd_se == pytest.approx(row.sd / np.sqrt(2 * len(fish)), rel=1e-5)


def test_one_table_is_one_data_set_and_groups_are_a_batch(fit):
    alone = Growth().fit(LAKES[1].assign(lake="south"))
    assert alone.parameters() == pytest.approx(fit.parameters(1), rel=1e-6)
    grouped = Growth().fit(pd.concat(LAKES, keys=list("abc"), names=["lake"]).groupby("lake"))
    assert grouped.parameters("c") == pytest.approx(fit.parameters(2), rel=1e-9)


@pytest.mark.thorough
def test_profile_limits_are_where_scipys_deviance_crosses(fit):
    row = fit.profile_interval("K").iloc[0]
    for limit in (row.lower, row.upper):
        rise = scipy_growth(LAKES[0], limit)[1] - scipy_growth(LAKES[0])[1]
        assert 2 * rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


@pytest.mark.thorough
def test_the_bootstrap_refits_what_simulate_returns(fit):
    result = fit.bootstrap(400, seed=1)
    refits = result.to_frame().query("sample == '2'")
    for fish, (_, row) in zip(fit.simulate(3, seed=1, sample=2), refits.iterrows(), strict=False):
        assert fish.age.equals(LAKES[2].age.astype(fish.age.dtype))
        assert row.nll == pytest.approx(scipy_growth(fish)[1], abs=1e-7)
    sd = result.summary().query("parameter == 'Linf'").sd
    np.testing.assert_allclose(sd, fit.to_frame().Linf_se, rtol=0.15)


@pytest.mark.thorough
def test_rows_that_depend_on_each_other_are_not_padded():
    whole = [fish.assign(length=fish.length.round().astype(int)) for fish in LAKES]
    fit = Centred().fit(whole)
    np.testing.assert_allclose(fit.to_frame().a, [fish.length.mean() for fish in whole], rtol=1e-7)
    assert "3 sizes" in fit.notes[0]
    summary = fit.bootstrap(600, seed=1).summary().query("parameter == 'a'")
    np.testing.assert_allclose(summary.sd, [len(fish) ** -0.5 for fish in LAKES], rtol=0.12)
    assert (summary.bias.abs() < 4 * summary.bias_se).all()


def test_a_changed_model_is_traced_again_and_an_equal_one_compiles_nothing(compilations):
    x, model = {"x": np.arange(10.0)}, Normal()
    first = model.fit(x)
    model.shift = 1.0
    assert (first.parameters()["mu"], first.model.shift) == (pytest.approx(4.5), 0)
    assert model.fit(x).parameters()["mu"] == pytest.approx(3.5)
    compilations.clear()
    assert Normal(1.0).fit({"x": x["x"] + 2}).parameters()["mu"] == pytest.approx(5.5)
    assert not compilations


def test_a_posterior_under_flat_priors_is_students_t():
    x = np.random.default_rng(1).normal(300, 20, 12)
    posterior = Normal().sample({"x": x}, seed=1, draws=2000)
    want = stats.t(10, x.mean(), x.std() / np.sqrt(10))
    np.testing.assert_allclose(
        np.quantile(posterior["mu"], [0.1, 0.5, 0.9]), want.ppf([0.1, 0.5, 0.9]), atol=0.6
    )
    assert np.median(posterior["sd"] ** 2) == pytest.approx(
        stats.invgamma(5, 0, 6 * x.var()).median(), rel=0.05
    )


def test_compare_ranks_by_aicc_and_refuses_other_data():
    x = {"x": np.arange(10.0)}
    ranking = jaxcc.compare([Normal(lower=6.0).fit(x), Normal().fit(x)])
    table = ranking.to_frame()
    assert list(table.model) == [1, 0]
    assert table.delta_aicc[1] == pytest.approx(10 * np.log(1 + 1.5**2 / 8.25))
    assert ranking.best().model.lower == -np.inf
    assert "Normal(shift=0.0, lower=6.0)" in repr(ranking)
    assert ranking.plot().axes
    with pytest.raises(jaxcc.DataError, match="other samples, rows or values"):
        jaxcc.compare([Normal().fit(x), Normal().fit({"x": x["x"] + 1})])


@pytest.mark.thorough
def test_a_saved_batch_is_refitted_only_with_its_own_model(fit, tmp_path):
    fit.save(path := tmp_path / "growth.fit")
    bare, whole = jaxcc.load_fit(path), jaxcc.load_fit(path, Growth())
    for loaded in (bare, whole):
        pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame(), check_exact=True)
    assert list(jaxcc.compare([bare, fit]).to_frame().weight) == [0.5] * 6
    assert whole.bootstrap(400, seed=1).summary().equals(fit.bootstrap(400, seed=1).summary())
    with pytest.raises(jaxcc.DataError, match="needs the model"):
        bare.bootstrap(5)

    class Other(Growth):
        def mean(self, p, data):
            return 1.01 * super().mean(p, data)

    with pytest.raises(jaxcc.DataError, match="another model"):
        jaxcc.load_fit(path, Other())
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(jaxcc.DataError, match="damaged"):
        jaxcc.load_fit(path)


@pytest.mark.thorough
def test_a_model_is_a_study_estimator():
    def simulate(key, scenario):
        return {"x": scenario["mu"] + 2 * jax.random.normal(key, (9,))}

    estimators = {"model": Normal(), "mean": lambda data: {"mu": data["x"].mean()}}
    rows = jaxcc.Study({"mu": [1.0, 5.0]}, simulate, estimators).run(200, seed=1).to_frame()
    mu = rows.query("parameter == 'mu'").pivot(index=["scenario", "replicate"], columns="estimator")
    np.testing.assert_allclose(mu["estimate", "model"], mu["estimate", "mean"], atol=1e-4)
    assert set(rows.parameter) == {"mu", "sd"}


def test_a_missing_value_is_named_and_an_empty_data_set_is_invalid():
    holed = LAKES[1].assign(length=LAKES[1].length.mask(LAKES[1].index == 6))
    with pytest.warns(jaxcc.JaxccWarning, match="2 of 3 fits"):
        got = Growth().fit([LAKES[0], holed, LAKES[0][:0]]).to_frame()
    assert list(got.status) == ["converged", "invalid_data", "invalid_data"]
    assert "length (row 7)" in got.message[1]
    with pytest.raises(jaxcc.DataError, match="missing values"):
        Growth().fit(holed)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Growth().fit(LAKES[0].drop(columns="age")), "asks for 'age', but the data have"),
        (lambda: Growth().fit(LAKES[0].astype({"age": str})), "other than numbers"),
        (lambda: Growth().fit([LAKES[0], LAKES[1][["age"]]]), "sample '1' lacks it"),
        (lambda: Growth().fit("fish.csv"), "read_table"),
        (lambda: Growth().fit(LAKES, samples=["a"]), "label of its own"),
        (lambda: Growth().fit(LAKES, start={"k": 1}), "Unknown parameter in start"),
        (lambda: jaxcc.Model().fit(LAKES), "needs a table"),
        (lambda: jax.jit(Growth().fit)({"age": jnp.ones(3)}), "use model.estimate"),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        call()


def test_estimate_under_nested_vmaps_gives_the_closed_form(x64):
    x = np.random.default_rng(2).normal(3, 2, (2, 5, 20))
    found = jax.jit(jax.vmap(jax.vmap(Normal().estimate)))({"x": x})
    np.testing.assert_allclose(found.values["mu"], x.mean(-1), atol=1e-5)
    np.testing.assert_allclose(found.se["mu"], x.std(-1) / 20**0.5, rtol=1e-5)
    np.testing.assert_allclose(found.nll, 10 * (1 + np.log(2 * np.pi * x.var(-1))))
    assert found.ok.all()


@pytest.mark.thorough
@pytest.mark.parametrize("lower", [-np.inf, 4.0])
def test_derivatives_are_those_of_the_closed_form(x64, lower):
    def exact(x, shift):
        mu = jnp.maximum(x.mean() - shift, lower)
        sd = jnp.sqrt(jnp.mean((x - shift - mu) ** 2))
        return jnp.stack([mu, sd, sd / 40**0.5, 10 * (1 + jnp.log(2 * jnp.pi * sd**2))])

    def fitted(x, shift):
        found = Normal(shift, lower).estimate({"x": x})
        return jnp.stack([found.values["mu"], found.sd, found.sd_se, found.nll])

    x = np.random.default_rng(3).normal(3, 2, 20)
    got, want = (jax.jit(jax.jacrev(f, (0, 1)))(x, 0.5) for f in (fitted, exact))
    for a, b in zip(got, want, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_a_failed_member_does_not_spoil_the_gradient_of_what_a_batch_shares(x64):
    x = np.random.default_rng(4).normal(size=(3, 8))
    x[1, 0] = np.nan

    def total(offset):
        found = jax.vmap(lambda row: Normal().estimate({"x": row + offset}))(x)
        return jnp.where(found.ok, found.values["mu"], 0).sum()

    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(2)


@pytest.mark.thorough
def test_a_setting_of_the_model_can_be_mapped_over(x64):
    found = jax.vmap(lambda shift: Normal(shift).estimate({"x": np.arange(10.0)}))(jnp.arange(3.0))
    np.testing.assert_allclose(found.values["mu"], [4.5, 3.5, 2.5], atol=1e-5)


@pytest.mark.thorough
def test_minimize_takes_the_rows_of_one_sample_as_one_data_set():
    model, fish = Growth(), LAKES[0]
    columns = {name: fish[name].to_numpy() for name in fish}
    for nll, data in ((lambda p, d: model.nll(p, d).sum(), columns), (model.nll, fish)):
        found = jaxcc.minimize(nll, model.table(), data)
        np.testing.assert_allclose(found.values, [scipy_growth(fish)[0]], rtol=1e-5)
    with pytest.warns(jaxcc.JaxccWarning, match="Each of the 111 rows"):
        jaxcc.minimize(lambda p, x: (p["mu"] - x) ** 2, [Parameter("mu")], columns["length"])


@pytest.mark.parametrize(
    ("nll", "data", "cause"),
    [
        (lambda p, k: jnp.sum(p["m"] - k * jnp.log(p["m"])), np.arange(1.0, 6), "together"),
        (
            lambda p, d: ((d[0] - d[1].sum(-1) * p["m"]) ** 2).sum(),
            (np.ones(9), np.ones((9, 2))),
            "Each",
        ),
        (lambda p, row: (row[0] - p["m"]) ** 2, pd.DataFrame({"x": np.ones(9)}), "Each"),
    ],
)
def test_minimize_warns_where_its_data_could_be_one_set_or_a_batch(nll, data, cause):
    with pytest.raises(jaxcc.JaxccWarning, match=cause):
        jaxcc.minimize(nll, [Parameter("m", 0.01, 100)], data)


class Recruits(jaxcc.Model):
    """It has large, unbounded parameters, and a penalty that a poor start's misfit would hide."""

    def table(self):
        return [Parameter("a", 0), Parameter("b", 0), Parameter("sd", 0, transform=Log())]

    def nll(self, p, data):
        mean = p["a"] * data["S"] / (p["b"] + data["S"])
        penalty = 0.5 * (jnp.log(p["b"] / 1e5) / 0.2) ** 2
        return penalty - jax.scipy.stats.norm.logpdf(data["R"], mean, p["sd"]).sum()

    def start(self, data):
        return {"a": data["R"].max(), "b": data["S"].mean(), "sd": data["R"].std() / 1e7}


@pytest.mark.thorough
def test_large_parameters_and_a_penalty_match_scipy(x64):
    rng, S = np.random.default_rng(6), np.linspace(2e4, 4e5, 40)
    data, unit = {"S": S, "R": rng.normal(3e8 * S / (1.6e5 + S), 2e7)}, np.array([1e8, 1e5, 1e7])

    def nll(x):
        return Recruits().nll(dict(zip(("a", "b", "sd"), x * unit, strict=True)), data)

    want = optimize.minimize(jax.jit(nll), [3, 1.5, 2], method="Nelder-Mead", tol=1e-10)
    se = np.sqrt(np.linalg.inv(jax.jit(jax.hessian(nll))(want.x)).diagonal()) * unit
    fit = Recruits().fit(data, start={"sd": 1e7})
    np.testing.assert_allclose(fit.solution.values[0], want.x * unit, rtol=1e-5)
    np.testing.assert_allclose(fit.solution.standard_errors[0], se, rtol=1e-4)


def test_float32_keeps_tiny_parameters_off_their_bounds_and_whole_numbers_from_overflow():
    class Weight(jaxcc.Model):
        def table(self):
            return [Parameter("c", 0, 1, start=3e-6)]

        def nll(self, p, data):
            return 50 * jnp.log(p["c"] * data["mm"] ** 3 / data["grams"]) ** 2

    mm = np.arange(600, 1600, 50)
    found = jax.jit(Weight().estimate)({"mm": mm, "grams": 1e-6 * mm**3.0})
    assert (found.status, found.values["c"]) == (0, pytest.approx(1e-6, rel=1e-3))


def test_a_failed_year_does_not_spoil_the_starts_of_the_next(x64):
    def year(start, x):
        found = Normal().estimate({"x": x}, start=start)
        return found.values, found.ok

    x = np.random.default_rng(7).normal(size=(3, 8))
    x[1, 0] = np.nan
    assert list(jax.lax.scan(year, {"mu": 0.0, "sd": 1.0}, x)[1]) == [True, False, True]


def test_a_further_replicate_falls_within_the_percentile_limits_at_their_level():
    lower, upper = percentile_limits(np.random.default_rng(5).random((100, 20_000)), 0.95)
    assert (upper - lower).mean() == pytest.approx(0.95, abs=1e-3)


@pytest.mark.thorough
def test_plots(fit):
    assert [axes.get_xlabel() for axes in fit.plot(0).axes] == NAMES
    assert len(fit.plot().axes) == 4


@pytest.mark.thorough
def test_the_growth_example_runs(capsys):
    runpy.run_path(str(ROOT / "examples" / "growth.py"), run_name="__main__")
    assert "south" in capsys.readouterr().out
