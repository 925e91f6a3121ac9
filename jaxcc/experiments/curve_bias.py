"""Bias and coverage of Z for every catch-curve estimator, when their assumptions fail."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.catchcurve import curve
from jaxcc.catchcurve.model import CatchCurve
from jaxcc.errors import DataError, whole_number
from jaxcc.likelihoods import dirichlet
from jaxcc.studies.estimators import SurvivalEstimator
from jaxcc.studies.study import Study
from jaxcc.survival.kernels import KERNELS

FIRST_AGE, FULL_AGE, PLUS_AGE, OLDEST = 1, 7, 24, 96
ANOMALIES, HEIGHTS, SPREAD = (5, 10), (2.0, 3.0), 0.7
BETA_K, ALPHA, EFFECTIVE_SIZE = 0.1, 3.0, 200.0
DESIGN = (
    f"With selectivity = 1, selection goes from {BETA_K} at age {FIRST_AGE} to 1 at {FULL_AGE}.",
    f"With anomalies = 1, ages {ANOMALIES[0]} and {ANOMALIES[1]} hold strong year classes, "
    f"{1 + HEIGHTS[0]:g} and {1 + HEIGHTS[1]:g} times the usual.",
    f"With overdispersion = 1, fish are drawn from Dirichlet proportions with n = "
    f"{EFFECTIVE_SIZE:g}.",
    "The survival methods start one age past the peak. The compositional cases fit mortality alone "
    "(case-1), with selectivity (case-2), with anomalies (case-3) or with both (case-4), and are "
    "told the true ages of full selectivity and of the anomalies.",
)


def simulate(key: PRNGKeyArray, scenario: dict[str, Any]) -> Float[Array, " ages"]:
    """Draw counts at age. `selectivity`, `anomalies` and `overdispersion` are each 0 or 1."""
    first, second = jax.random.split(key)
    ages = jnp.arange(FIRST_AGE, OLDEST + 1, dtype=scenario["true_Z"].dtype)
    beta_k = jnp.where(scenario["selectivity"], BETA_K, 1).astype(ages.dtype)
    weights = curve.survival(ages, scenario["true_Z"], FIRST_AGE)
    weights *= curve.selectivity(ages, beta_k, ALPHA, FIRST_AGE, FULL_AGE)
    weights *= curve.recruitment(
        ages, scenario["anomalies"] * jnp.array(HEIGHTS), SPREAD, jnp.array(ANOMALIES)
    )
    expected = weights / weights.sum()
    shares = jnp.where(
        scenario["overdispersion"], dirichlet.sample(first, expected, EFFECTIVE_SIZE), expected
    )
    return jax.random.multinomial(second, scenario["fish"], shares, dtype=ages.dtype)


def study(true_z: float = 0.25, fish: int = 500, likelihood: str = "dirichlet") -> Study:
    """Build the study: 8 scenarios of 1,000 curves, crossing the three departures.

    The survival methods start one age past the peak. The compositional cases use every age, and
    are told the true ages of full selectivity and of the anomalies.

    Args:
        true_z: the true total mortality, from 0.15 to 0.5, the range that the fixed ages suit.
        fish: the number of fish aged.
        likelihood: the likelihood of the compositional cases.
    """
    if not 0.15 <= true_z <= 0.5:
        raise DataError(
            f"Z must lie from 0.15 to 0.5 in this study, not {true_z}: write your own for other "
            "fish."
        )
    estimators: dict[str, Any] = {
        name: SurvivalEstimator(name, "peak-plus-one") for name in KERNELS
    }
    for case in (1, 2, 3, 4):
        estimators[f"case-{case}"] = CatchCurve(
            first_age=FIRST_AGE,
            plus_age=PLUS_AGE,
            full_selectivity_age=FULL_AGE,
            anomalies=ANOMALIES,
            likelihood=likelihood,
            case=case,
            bounds={"n": (10, 1e5)} if likelihood == "dirichlet" else None,
        )
    switches = dict.fromkeys(("selectivity", "anomalies", "overdispersion"), (0, 1))
    return Study(
        {"true_Z": float(true_z), "fish": whole_number("fish", fish, 20, 10**7), **switches},
        simulate,
        estimators,
        ages=range(FIRST_AGE, OLDEST + 1),
        chunk_size=250,
        name="curve-bias",
    )
