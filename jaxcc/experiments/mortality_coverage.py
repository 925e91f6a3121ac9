"""How often each estimator's limits hold the true Z, when recruitment varies."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.catchcurve.model import CatchCurve
from jaxcc.errors import unknown
from jaxcc.mortality.model import Mortality
from jaxcc.studies.estimators import SurvivalEstimator
from jaxcc.studies.study import Study
from jaxcc.survival.kernels import KERNELS

AGES = np.arange(1.0, 61)
# A logistic curve, then two shapes that `Mortality` does not fit: a parabola, and a knife edge.
_SELECTIVITIES = ((1, 5), (0, 5), (0, 2))
_STRESSES = (
    ("autocorrelation", 0.0),
    ("autocorrelation", 0.5),
    ("ageing_cv", 0.1),
    ("trend", 0.05),
)


def simulate(key: PRNGKeyArray, scenario: dict[str, Any]) -> Float[Array, " ages"]:
    """Draw a sample of ages 1 to 60. A `trend` is the yearly rise in log recruitment."""
    first, second = jax.random.split(key)
    age, full = jnp.asarray(AGES), scenario["full_age"]
    early = (full - age) / (full - 1)
    logistic = jax.nn.sigmoid(np.log(19) * (1 - 2 * early))
    selected = jnp.where(scenario["logistic"] > 0, logistic, 1 - jnp.maximum(early, 0) ** 2)
    logs = jax.random.normal(first, age.shape)
    if "autocorrelation" in scenario:
        rho = scenario["autocorrelation"]
        later = jax.lax.scan(
            lambda u, z: (rho * u + jnp.sqrt(1 - rho**2) * z,) * 2, logs[0], logs[1:]
        )
        logs = jnp.concatenate([logs[:1], later[1]])
    slope = scenario["Z"] + scenario.get("trend", 0)
    shares = selected * jnp.exp(scenario["sigma"] * logs - slope * age)
    if "ageing_cv" in scenario:
        edges = jnp.concatenate([jnp.array([-jnp.inf]), age[1:] - 0.5, jnp.array([jnp.inf])])
        below = ndtr((edges[:, None] - age[None]) / (1e-6 + scenario["ageing_cv"] * age[None]))
        shares = (jnp.diff(below, axis=0) * shares[None]).sum(1)
    return jax.random.multinomial(second, scenario["fish"], shares / shares.sum(), dtype=age.dtype)


def _scenarios(design: str) -> list[dict[str, float]]:
    if design == "main":
        grid = itertools.product(_SELECTIVITIES, (0.1, 0.2, 0.4, 0.8), (0.0, 0.5, 1.0), (200, 1000))
        names = ("logistic", "full_age", "Z", "sigma", "fish")
        return [dict(zip(names, (*shape, *rest), strict=True)) for shape, *rest in grid]
    usual = {"logistic": 1, "full_age": 5, "sigma": 0.5, "fish": 500}
    calm = {name: 0.0 for name, _ in _STRESSES}
    return [{"Z": Z, **usual, **calm, k: v} for k, v in _STRESSES for Z in (0.1, 0.3, 0.8)]


def study(design: str = "main", methods: Sequence[str] | None = None) -> Study:
    """Build the study, of 1,000 samples for each scenario.

    Args:
        design: "main" crosses Z, the sd of log recruitment, the number of fish and three shapes
            of selectivity. "stress" breaks an assumption of `Mortality`, one at a time.
        methods: the estimators to run. The default is every one that jaxcc has. The survival
            methods start one age past the peak, and `fit` is told that age 5 is fully selected.
    """
    if design not in ("main", "stress"):
        raise unknown("design", design, ("main", "stress"))
    every: dict[str, Any] = {
        "mortality": Mortality(),
        "mortality-autocorrelated": Mortality(autocorrelated=True),
        **{name: SurvivalEstimator(name, "peak-plus-one") for name in KERNELS},
    }
    for likelihood in ("dirichlet", "logistic-normal", "multinomial"):
        every[f"fit-{likelihood}"] = CatchCurve(
            first_age=1, plus_age=60, full_selectivity_age=5, likelihood=likelihood
        )
    for name in methods or ():
        if name not in every:
            raise unknown("method", name, every)
    usual = [name for name in every if design == "stress" or name != "mortality-autocorrelated"]
    return Study(
        _scenarios(design),
        simulate,
        {name: every[name] for name in methods or usual},
        ages=range(1, 61),
        width=125,
        chunk_size=1000,
        name="mortality-coverage",
    )
