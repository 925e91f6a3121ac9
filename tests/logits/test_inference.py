"""The logit models' pure fits, gradients, profiles, bootstraps, posteriors and rankings."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcc
from jaxcc import BinomialGLM

RNG = np.random.default_rng(1)
X, AREA, TRIALS = np.linspace(10, 50, 24), np.tile(["north", "south"], 12), np.full(24, 30.0)
Y = RNG.binomial(30, special.expit((X - 28) / 6 + 0.6 * RNG.normal(size=(20, 24)))).astype(float)


def table(y=Y[0]):
    return pd.DataFrame({"length": X, "area": AREA, "successes": y, "trials": TRIALS})


def nll(a, b, y=Y[0]):
    return -stats.binom.logpmf(y, 30, special.expit(a + b * X)).sum()


@pytest.fixture(scope="module")
def fit():
    return BinomialGLM("length").fit(table())


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "traced"),
    [
        (BinomialGLM("poly(length, 2) + area"), {}),
        (BinomialGLM("length + I(length**2)", penalty="firth"), {"length": X}),
    ],
)
def test_estimate_takes_factors_traced_covariates_and_a_penalty(x64, model, traced):
    def pure(y, traced):
        return model.estimate({**table().to_dict("series"), **traced, "successes": y})

    y = np.r_[Y, 31 + Y[:1]]
    found = jax.jit(jax.vmap(pure, (0, None)))(y, traced)
    assert list(found.status) == [0] * 20 + [jaxcc.Status.INVALID_DATA]
    for i in (0, 19):
        want = model.fit(table(y[i])).to_frame()
        assert list(want.column) == list(found.parameters)
        np.testing.assert_allclose([found.values[c][i] for c in want.column], want.estimate, 1e-5)
        np.testing.assert_allclose([found.se[c][i] for c in want.column], want.se, 1e-5)


@pytest.mark.thorough
def test_the_gradient_matches_finite_differences_and_separation_is_flagged(x64):
    def outputs(y):
        found = BinomialGLM("length").estimate({"length": X, "successes": y, "trials": TRIALS})
        return jnp.stack([found.length, found.length_se, found.nll]), found.status

    y, step, run = (
        Y[0].clip(1, 29),
        1e-3 * RNG.normal(size=24),
        jax.jit(jax.jacrev(outputs, has_aux=True)),
    )
    pure = jax.jit(outputs)
    np.testing.assert_allclose(run(y)[0] @ step, (pure(y + step)[0] - pure(y - step)[0]) / 2, 1e-4)
    least = optimize.minimize(lambda x: nll(*x, y), [-4, 0.15], method="Nelder-Mead", tol=1e-10)
    assert pure(y)[0][2] == pytest.approx(least.fun)
    (_, se, _), status = pure(30.0 * (X > 30))
    assert (status, np.isnan(se)) == (jaxcc.Status.SINGULAR, True)


def test_profile_limits_are_where_the_scaled_deviance_crosses(fit):
    row, least = fit.profile_interval("length").iloc[0], nll(*fit.to_frame().estimate)
    assert fit.scale > 1.5
    for b in (row.lower, row.upper):
        rise = optimize.minimize_scalar(lambda a, b=b: nll(a, b), (-6, -4)).fun - least
        assert 2 * rise / fit.scale == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_the_bootstrap_has_the_dispersed_standard_errors(fit):
    result = fit.bootstrap(1000, seed=1)
    np.testing.assert_allclose(result.summary().sd, fit.to_frame().se, rtol=0.1)
    assert result.to_frame().length_se.mean() == pytest.approx(fit.to_frame().se[1], rel=0.05)


@pytest.mark.slow
def test_the_posterior_is_close_to_the_normal_approximation(fit):
    got, want = fit.sample(seed=1).to_frame(), fit.to_frame()
    np.testing.assert_allclose(got["mean"], want.estimate, rtol=0.03)
    np.testing.assert_allclose(got.sd, want.se, rtol=0.08)


def test_compare_gives_aic_or_quasi_aic(fit):
    plain = [BinomialGLM(text, dispersion=1).fit(table()) for text in ("1", "length")]
    want = 2 * nll(*fit.to_frame().estimate)
    assert jaxcc.compare(plain).to_frame().aic[0] == pytest.approx(want + 4)
    ranking = jaxcc.compare([plain[0], fit])
    assert ranking.to_frame().aic[0] == pytest.approx(want / fit.scale + 6)
    assert ranking.best() is fit
    assert "quasi-AIC" in repr(ranking)
    with pytest.raises(jaxcc.DataError, match="other fish"):
        jaxcc.compare([fit, BinomialGLM("length").fit(table(Y[1]))])


def test_length_models_rank_by_the_deviance_of_their_own_test(lengths, hauls):
    small = jaxcc.LengthModel("poly(length, 2)").fit(hauls)
    ranked = jaxcc.compare([small, lengths]).to_frame().sort_values("model")
    assert -2 * np.diff(ranked.nll) == pytest.approx(lengths.compare(small).deviance[0])


def test_an_ordinal_fit_refits_its_own_counts(x64, key):
    found = jax.jit(key.estimate)(key.samples.summed)
    want = key.coefficients().dropna(subset="estimate")
    names = "age " + want.age.astype(str) + ": " + want.column
    np.testing.assert_allclose([found.values[name] for name in names], want.estimate, 1e-5)
    np.testing.assert_allclose([found.se[name] for name in names], want.se, 1e-5)
    np.testing.assert_allclose(found.proportions.sum(1), 1)


def test_a_glm_is_a_study_estimator():
    model, arrays = BinomialGLM("length"), table().to_dict("series")
    arrays = {name: arrays[name].to_numpy() for name in ("length", "successes", "trials")}
    study = jaxcc.Study(
        {"Intercept": -4.0, "length": [0.15]},
        lambda key, p: model.draw(key, p, arrays),
        {"glm": model},
    )
    assert study.run(1000, seed=1).summary().coverage.between(0.93, 0.98).all()
