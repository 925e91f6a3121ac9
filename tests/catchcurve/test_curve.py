"""The curve against brute force, and its written-out derivatives against automatic ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcc
from jaxcc.catchcurve.curve import geometric_tail
from jaxcc.catchcurve.problem import set_up
from jaxcc.catchcurve.samples import group_samples
from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.parameters import convert
from tests.catchcurve import oracle
from tests.catchcurve.conftest import TRUTH, example_3


@pytest.mark.parametrize("last_age", [28, 40, 200, 1000])
def test_proportions_match_a_sum_over_every_age(last_age):
    generator, model = np.random.default_rng(last_age), example_3(last_age=last_age)
    for Z in (0, 1e-9, 1e-4, 0.019, 0.3, 5):
        p = {name: generator.uniform(*oracle.BOUNDS[name.rstrip("12")]) for name in TRUTH} | {
            "Z": Z
        }
        want = oracle.proportions(p, 5, 28, 20, (11, 19), last_age)
        np.testing.assert_allclose(model.components(p).proportion, want, rtol=1e-9)


def test_figure_1_components():
    model = jaxcc.CatchCurve(
        first_age=5, plus_age=40, full_selectivity_age=20, anomalies=(10, 18, 30)
    )
    p = {"Z": 0.1, "beta_k": 0.5, "alpha": 3, "tau": 1.5, "rho1": 2, "rho2": 6, "rho3": 5}
    table = model.components(p).set_index("age")
    assert table.survival[15] == pytest.approx(np.exp(-1))
    assert list(table.selectivity[[5, 10, 20]]) == pytest.approx([0.5, 1 - 0.5 * (2 / 3) ** 3, 1])
    assert list(table.recruitment[[10, 18, 30]]) == pytest.approx([3, 7, 6], abs=1e-5)
    np.testing.assert_allclose(table.survival_only, oracle.proportions({"Z": 0.1}, 5, 40))


def test_a_spread_beyond_the_usual_bound_is_summed_far_enough():
    p = {**TRUTH, "Z": 0.02, "tau": 25}
    want = oracle.proportions(p, 5, 28, 20, (11, 19))
    np.testing.assert_allclose(example_3().components(p).proportion, want, rtol=1e-9)


@pytest.mark.parametrize("Z", [0, 1e-7, 1e-4, 0.0199, 0.0201, 1, 5])
def test_geometric_tail(x64, Z):
    x = np.arange(24, 196)
    want = [((-x) ** k * np.exp(-Z * x)).sum() for k in range(3)]
    np.testing.assert_allclose(
        geometric_tail(jnp.float64(Z), 24, jnp.float64(196)), want, rtol=1e-10
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"likelihood": "logistic-normal", "anomalies": (7, 11.5, 26), "last_age": 45},
        {"likelihood": "multinomial", "anomalies": (), "full_selectivity_age": 40},
        {"anomalies": (), "full_selectivity_age": None},
        {"spread_per_anomaly": True, "estimate_anomaly_ages": True, "anomalies": (11, 26)},
        {"estimate_anomaly_ages": True, "full_selectivity_age": None},
        {"spread_per_anomaly": True, "likelihood": "logistic-normal"},
    ],
    ids=str,
)
def test_written_out_derivatives_equal_automatic_ones(simulated, x64, options):
    model = example_3(**options)
    problem = set_up(model, group_samples(model, simulated)).problem
    values = np.random.default_rng(1).uniform(problem.lower, problem.upper)
    values[:, 0] = [1e-3, 0.02, 0.1, 0.3, 1.5]
    x = convert(problem.objective.transforms, "to_working", values).T
    inputs = (
        problem.objective,
        x,
        jax.tree.map(np.transpose, problem.data),
        (problem.lower < problem.upper).T,
    )
    got = jax.jit(Objective.free_derivatives)(*inputs)
    value, gradient, hessian = jax.jit(Objective.derivatives)(*inputs[:3])
    free = inputs[3]
    for ours, want in zip(
        got, (value, gradient * free, hessian * free[None] * free[:, None]), strict=True
    ):
        np.testing.assert_allclose(ours, want, rtol=1e-7, atol=1e-7)
