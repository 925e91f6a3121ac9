"""Griffith et al.'s Table 3: survival estimates when survival varies from year to year."""

from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import unknown
from jaxcc.runtime.programs import stored
from jaxcc.studies.estimators import SurvivalEstimator
from jaxcc.studies.study import Study

FISH, AGES = 100, 50
# true_S, sigma, then the printed mean, the sds of the two estimators, and the mean standard error.
_TABLE_3 = (
    (0.6, 0.0, 0.59, 0.049, 0.049, 0.026),
    (0.6, 0.05, 0.59, 0.049, 0.049, 0.026),
    (0.6, 0.25, 0.59, 0.055, 0.055, 0.026),
    (0.75, 0.0, 0.74, 0.032, 0.032, 0.013),
    (0.75, 0.05, 0.74, 0.032, 0.033, 0.013),
    (0.75, 0.25, 0.74, 0.036, 0.036, 0.013),
    (0.9, 0.0, 0.90, 0.012, 0.012, 0.003),
    (0.9, 0.05, 0.90, 0.012, 0.012, 0.003),
    (0.9, 0.25, 0.89, 0.013, 0.013, 0.004),
)
_METHODS = ("chapman-robson", "bayes")


def shifted(survival: Array, effect: Array) -> Array:
    """Move a survival rate on the logit scale."""
    return survival / (survival + (1 - survival) * jnp.exp(-effect))


def follow_cohort(key: PRNGKeyArray, alive: Float[Array, " ages"]) -> Float[Array, " ages"]:
    """Count a cohort's survivors at each age, given the chance of living to it.

    Each fish draws its lifetime once, which is the same as thinning by a binomial at every age and
    far quicker on a CPU.
    """
    # Splitting keeps both words of each hash, where `bits` would fold them into one.
    shock = jax.random.key_data(jax.random.split(key, FISH // 2)).ravel()
    # Whole vectors of ages need no remainder loop.
    needed = jnp.pad((alive * 2.0**32).astype(jnp.uint32), (0, -len(alive) % 16))
    shock, needed = stored((shock, needed))
    lives = [(shock[i] < needed).astype(jnp.int32) for i in range(FISH)]
    counts = stored(sum(lives[1:], lives[0]))
    return jnp.asarray(counts[: len(alive)], alive.dtype)


def count_independently(key: PRNGKeyArray, alive: Float[Array, " ages"]) -> Float[Array, " ages"]:
    """Draw each age's count from a cohort of its own."""
    return jax.random.binomial(key, FISH, alive, dtype=alive.dtype)


DESIGNS = {"cohort": follow_cohort, "independent": count_independently}


def simulate(key: PRNGKeyArray, scenario: dict[str, Any]) -> Float[Array, " ages"]:
    """Draw the catches at ages 1 to 50, with a fresh logit-normal survival rate for each age."""
    first, second = jax.random.split(key)
    # Single precision is ample for a random effect, and the barriers let each stage vectorise.
    effects = stored(jax.random.normal(first, (AGES,), jnp.float32))
    alive = stored(shifted(scenario["true_S"], scenario["sigma"] * effects))
    for reach in (
        1,
        2,
        4,
        8,
        16,
        32,
    ):  # a running product by doubling, which beats cumprod on a CPU
        alive = stored(alive * jnp.pad(alive[:-reach], (reach, 0), constant_values=1))
    return DESIGNS[scenario["design"]](second, alive)


def study(design: str = "cohort") -> Study:
    """Build the study: 9 scenarios of 10,000 curves.

    Args:
        design: "cohort" follows one cohort of 100, which gives the printed table. "independent"
            draws each age's count separately, as the paper's text describes.
    """
    if design not in DESIGNS:
        raise unknown("design", design, DESIGNS)
    printed = [
        (S, sigma, method, mean, sd, se)
        for S, sigma, mean, *sds, se in _TABLE_3
        for method, sd in zip(_METHODS, sds, strict=True)
    ]
    columns = ["true_S", "sigma", "estimator", "printed_mean", "printed_sd", "printed_mean_se"]
    return Study(
        {"true_S": [0.6, 0.75, 0.9], "sigma": [0.0, 0.05, 0.25], "design": design},
        simulate,
        {method: SurvivalEstimator(method, limits=False) for method in _METHODS},
        parameter="S",
        replicates=10_000,
        chunk_size=10_000,  # these are so quick that smaller chunks spend a fifth on their overhead
        name="survival-bias",
        published=pd.DataFrame(printed, columns=columns),
    )
