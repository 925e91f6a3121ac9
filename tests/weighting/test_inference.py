"""The composition likelihoods' pure fits, gradients, profiles, bootstraps and rankings."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcc
from jaxcc import CompositionSet, Weighting
from tests.weighting.test_fit import printed_nll

slow = pytest.mark.slow
RNG = np.random.default_rng(1)
EXPECTED, N = RNG.dirichlet(np.full(8, 9.0), 10), RNG.integers(40, 200, 10).astype(float)
ARRAYS = {"observed": EXPECTED, "expected": EXPECTED, "n": N}


def drawn(count, seed=1):
    law = Weighting("LN2").at(CompositionSet.from_arrays(**ARRAYS), "LN2", sigma=0.5, phi=0.3)
    return law.simulate(count, seed=seed)


@pytest.fixture(scope="module")
def data():
    return CompositionSet.from_arrays(drawn(1)[0], EXPECTED, N)


@pytest.fixture(scope="module")
def fit(data):
    return Weighting().fit(data)


SEXES = {"sexes": list("ffffmmmm"), "bins": [1, 2, 3, 4] * 2}
GAPS = {"mask": RNG.random(EXPECTED.shape) > 0.1}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options", "more"),
    [
        ("LN3m", {}, {}),
        ("LN1", {}, GAPS),
        ("multinomial", {}, {}),
        pytest.param("dirichlet", {}, GAPS, marks=slow),
        pytest.param("LN3", {"sigma_by_bin": True}, SEXES | GAPS, marks=slow),
        pytest.param("LN2", {"sexes": "separable", "process_error": True}, SEXES, marks=slow),
        pytest.param("DM-linear", {}, {}, marks=slow),
    ],
)
def test_estimate_gives_fits_answers_for_each_likelihood_with_gaps_and_sexes(
    x64, name, options, more
):
    model, observed = Weighting(name, **options), drawn(30)
    shared = {key: value for key, value in more.items() if key != "mask"}
    masks = {"mask": np.broadcast_to(more["mask"], observed.shape)} if "mask" in more else {}
    pure = jax.jit(jax.vmap(lambda own: model.estimate({**ARRAYS, **shared, **own})))
    found = pure({"observed": observed, **masks})
    with jax.numpy_rank_promotion("allow"):
        want = model.fit([CompositionSet.from_arrays(y, EXPECTED, N, **more) for y in observed])
    want = want.to_frame()
    np.testing.assert_array_equal(found.status, [jaxcc.Status[s.upper()] for s in want.status])
    np.testing.assert_allclose(found.nll, want.nll, atol=1e-7)
    for parameter in model.parameters(name):
        np.testing.assert_allclose(found.values[parameter], want[parameter], 1e-4, 1e-5)
        np.testing.assert_allclose(found.se[parameter], want[f"{parameter}_se"], 1e-3)


@slow
def test_the_gradient_matches_finite_differences(x64, data):
    def outputs(observed):
        found = Weighting("LN3").estimate({**ARRAYS, "observed": observed})
        return jax.numpy.stack([found.sigma, found.phi1, found.phi1_se, found.nll])

    step = 1e-4 * data.observed * np.random.default_rng(2).normal(size=EXPECTED.shape)
    up, down = map(jax.jit(outputs), (data.observed + step, data.observed - step))
    slopes = jax.jit(jax.jacrev(outputs))(data.observed)
    np.testing.assert_allclose(np.sum(np.asarray(slopes) * step, (1, 2)), (up - down) / 2, 1e-3)


def test_a_zero_gives_a_status_and_several_likelihoods_an_error(x64, data):
    holed = {**ARRAYS, "observed": np.where(GAPS["mask"], data.observed, 0)}
    found = jax.jit(Weighting("LN1").estimate)(holed)
    assert found.status == jaxcc.Status.INVALID_DATA
    assert np.isnan(found.sigma)
    with pytest.raises(jaxcc.DataError, match="one likelihood"):
        Weighting().estimate(holed)


def test_nll_is_the_printed_likelihood_and_draw_has_its_variance(x64, data):
    model, p = Weighting("LN3"), {"sigma": 0.7, "phi1": 0.4, "phi2": -0.2}
    assert jax.jit(lambda p: model.nll(p, data))(p) == pytest.approx(printed_nll(data, p))
    keys = jax.random.split(jax.random.key(1), 2000)
    ours = jax.jit(jax.vmap(lambda key: model.draw(key, p, ARRAYS)["observed"]))(keys)
    law = model.at(data, "LN3", **p).simulate(2000, seed=2)
    np.testing.assert_allclose(np.log(ours).std(0), np.log(law).std(0), rtol=0.1)


def test_profile_limits_are_where_the_printed_likelihood_crosses(data, fit):
    row, least = (
        fit.profile_interval("sigma", likelihood="LN2").iloc[0],
        fit.select(None, "LN2").nll,
    )
    for sigma in (row.lower, row.upper):
        found = optimize.minimize_scalar(
            lambda phi, sigma=sigma: printed_nll(data, {"sigma": sigma, "phi": phi}),
            bounds=(-0.9, 0.99),
        )
        assert 2 * (found.fun - least) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_the_bootstrap_of_sigma_is_scaled_chi(fit):
    refits, sigma = (
        fit.bootstrap(1000, seed=1, likelihood="LN1"),
        fit.of("LN1").parameters()["sigma"],
    )
    assert stats.kstest(70 * (refits.to_frame().sigma / sigma) ** 2, "chi2", (70,)).pvalue > 0.01
    again = Weighting("LN1").fit(fit.of("LN1").simulate(3, seed=1)).to_frame()
    np.testing.assert_allclose(again.sigma, refits.to_frame().sigma[:3])


@slow
def test_the_posterior_of_sigma_is_inverse_gamma(data, fit):
    draws = Weighting("LN1").sample(data, seed=1)["sigma"] ** 2
    want = stats.invgamma(34.5, 0, 35 * fit.of("LN1").parameters()["sigma"] ** 2)
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9]), want.ppf([0.1, 0.5, 0.9]), 0.02)


def test_compare_agrees_with_the_fits_own_ranking(data, fit):
    ranked, own = jaxcc.compare([fit], "aic").to_frame(), fit.to_frame().sort_values("rank")
    assert list(ranked.likelihood) == list(own.likelihood)
    np.testing.assert_allclose(ranked.weight, own.weight)
    other = dataclasses.replace(data, observed=drawn(1, seed=2)[0])
    with pytest.raises(jaxcc.DataError, match="other observed values"):
        jaxcc.compare([fit, Weighting("LN1").fit(other)])


def test_a_saved_fit_of_several_likelihoods_keeps_its_ranks_and_residuals(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jaxcc.load_fit(tmp_path / "fit")
    for table in (lambda f: f.to_frame(), lambda f: f.residuals(seed=1)):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)


@pytest.mark.thorough
def test_a_likelihood_is_a_study_estimator():
    model = Weighting("LN1")
    study = jaxcc.Study(
        {"sigma": [0.3, 0.9]}, lambda key, p: model.draw(key, p, ARRAYS), {"LN1": model}
    )
    summary = study.run(500, seed=1).summary()
    np.testing.assert_allclose(
        summary["mean"], np.array([0.3, 0.9]) * stats.chi(70).mean() / 70**0.5, 0.012
    )
