"""The pure fit of a catch curve, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcc
from examples import closed_loop
from tests.catchcurve.conftest import TRUTH, example_3

pytestmark = pytest.mark.filterwarnings("ignore:.*(reached no optimum|cannot be used)")


def counts(replicates, fish, seed):
    p = example_3().simulate(TRUTH, replicates, seed=seed).values
    return np.random.default_rng(seed).multinomial(fish, p).astype(float)


def fitted(model, values, **options):
    return model.fit(jaxcc.Compositions(values, [*range(5, 28), "28+"]), **options).to_frame()


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"likelihood": "multinomial", "anomalies": ()}, marks=pytest.mark.slow)],
)
def test_vmap_gives_fits_answers_and_statuses(x64, options):
    model, values = example_3(**options), np.r_[counts(50, 400, 1), counts(20, 7, 2)]
    values[3], values[4, 2], values[5, 9:] = 0, -1, 0
    found, want = jax.jit(jax.vmap(model.estimate))(values), fitted(model, values)
    assert [jaxcc.Status(code).label for code in found.status.tolist()] == list(want.status)
    assert want.status.nunique() > 2
    np.testing.assert_allclose(found.nll, want.nll, atol=1e-7)
    np.testing.assert_allclose(found.values["Z"], want.Z, atol=1e-6)
    np.testing.assert_allclose(found.se["Z"], want.Z_se, rtol=1e-3)
    known = want.Z_se.notna().to_numpy()
    for name in ("Z_lower", "Z_upper", "df"):
        np.testing.assert_allclose(found[name][known], want[name][known], rtol=1e-3, atol=1e-5)
    assert list(found.parameters) == [name for name in want if f"{name}_se" in want]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("likelihood", "bounds"),
    [
        pytest.param("dirichlet", None, marks=pytest.mark.slow),
        ("logistic-normal", {"sigma": (0.9, 3)}),
        pytest.param("multinomial", None, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_finite_differences(x64, likelihood, bounds):
    model = jaxcc.CatchCurve(first_age=12, plus_age=28, likelihood=likelihood, bounds=bounds)
    values = counts(1, 431, 3)[0, 7:] + 1

    def outputs(values):
        found = model.estimate(values)
        return jnp.stack([found.values["Z"], found.se["Z"], found.nll]), found.status

    slopes, status = jax.jit(jax.jacrev(outputs, has_aux=True))(values)
    assert status == (jaxcc.Status.AT_BOUND if bounds else jaxcc.Status.CONVERGED)
    table = jaxcc.Compositions(
        np.r_[values + 0.01 * np.eye(17), values - 0.01 * np.eye(17)],
        [*range(12, 28), "28+"],
        sample_size=np.repeat(values.sum() + np.array([0.01, -0.01]), 17),
    )
    up, down = model.fit(table).to_frame()[["Z", "Z_se", "nll"]].to_numpy().reshape(2, 17, 3)
    want = ((up - down) / 0.02).T
    assert (np.abs(slopes - want).max(1) < 1e-3 * np.abs(want).max(1)).all()


@pytest.mark.slow
def test_the_gradient_of_case_4_with_a_curve_parameter_at_its_bound(x64):
    model, values = example_3(bounds={"alpha": (2, 2.5)}), counts(1, 2003, 4)[0]
    found = jax.jit(jax.vmap(model.estimate))(
        np.r_[values + 0.05 * np.eye(24), values - 0.05 * np.eye(24)]
    )
    assert found.details["at_bound"][:, 2].all()
    slopes = jax.jit(jax.jacrev(lambda values: model.estimate(values)[:2]))(values)
    for got, each in zip(slopes, (found.Z, found.Z_se), strict=True):
        want = (each[:24] - each[24:]) / 0.1
        np.testing.assert_allclose(got, want, atol=2e-3 * np.abs(want).max())


@pytest.mark.thorough
def test_the_closed_loop_reaches_its_target_and_each_estimate_is_fits(x64):
    keys = jax.random.split(jax.random.key(1), 40)
    F, estimated, ok = closed_loop.closed_loop(keys)
    assert ok.all()
    assert np.median(F[:, -1]) == pytest.approx(closed_loop.TARGET, abs=0.04)
    numbers = np.exp(-0.7 * np.arange(15))
    key = jax.random.split(jax.random.split(keys[7], 30)[0])[0]
    sample = np.asarray(jax.random.multinomial(key, 400, numbers / numbers.sum()))
    fit = closed_loop.model.fit(jaxcc.Compositions(sample, range(1, 16)))
    assert estimated[7, 0] + 0.2 == pytest.approx(fit.parameters()["Z"])


@pytest.mark.thorough
def test_nll_and_draw_keep_the_contract(x64):
    model, values = example_3(), counts(1, 400, 5)[0]
    row = fitted(model, values).iloc[0]
    p = {name: row[name] for name in TRUTH}
    assert model.nll(p, values) == pytest.approx(row.nll)
    drawn = jax.vmap(model.draw, (0, None, None))(
        jax.random.split(jax.random.key(1), 2000), p, values
    )
    np.testing.assert_allclose(drawn.mean(0), 400 * model.components(p).proportion, rtol=0.1)


def test_a_warm_start_needs_one_search(fit):
    again = fit.model.fit(fit.data, start=fit.parameters())
    assert (again.options["starts"], again.parameters()) == (1, pytest.approx(fit.parameters()))
    assert again.solution.iterations[0] < 8


def test_a_saved_fit_keeps_its_model_and_can_be_bootstrapped(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jaxcc.load_fit(tmp_path / "fit")
    assert loaded.model == fit.model
    got, want = (one.bootstrap(9, seed=1).summary() for one in (loaded, fit))
    pd.testing.assert_frame_equal(got, want, check_exact=True)


@pytest.mark.parametrize(
    ("model", "values", "cause"),
    [
        (example_3(), np.ones(23), "23 counts for the 24 ages"),
        (example_3(), np.ones((2, 24)), "use jax.vmap"),
        (jaxcc.CatchCurve(), np.ones(9), "first_age"),
        (example_3(anomalies={"a": (11,)}), np.ones(24), "one set of anomalies"),
    ],
)
def test_bad_calls(model, values, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        model.estimate(values)
