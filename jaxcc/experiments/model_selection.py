"""Griffith et al.'s Table 4: choosing between pooled and random-effects survival by DIC."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import unknown
from jaxcc.experiments.survival_bias import AGES, DESIGNS, shifted
from jaxcc.studies.outputs import Estimate
from jaxcc.studies.study import Study
from jaxcc.survival.random_effects import pooled, random_effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult

YEARS = 6
EFFECTS = ("logit", "beta")
# true_S, sigma, the printed mean DIC of the pooled model and focused DIC of the random-effects
# model, and how often focused DIC and DIC chose the pooled model.
_TABLE_4 = (
    (0.8, 0.0, 100.4, 93.5, 0.48, 0.04),
    (0.8, 0.05, 103.5, 93.6, 0.44, 0.03),
    (0.8, 0.1, 111.7, 94.1, 0.38, 0.03),
    (0.8, 0.2, 165.8, 95.9, 0.21, 0.01),
    (0.6, 0.0, 71.8, 72.2, 0.63, 0.18),
    (0.6, 0.05, 75.1, 72.9, 0.54, 0.12),
    (0.6, 0.1, 82.6, 74.1, 0.39, 0.08),
    (0.6, 0.2, 124.3, 77.4, 0.15, 0.03),
)


def simulate(key: PRNGKeyArray, scenario: dict[str, Any]) -> Float[Array, "years ages"]:
    """Draw six catch curves, each with a survival rate of its own."""
    first, second = jax.random.split(key)
    S, sigma = scenario["true_S"], scenario["sigma"]
    if scenario["effects"] == "logit":
        rates = shifted(S, sigma * jax.random.normal(first, (YEARS,), S.dtype))
    else:
        tau = S * (1 - S) / jnp.where(sigma > 0, sigma, 0.1) ** 2 - 1
        rates = jnp.where(
            sigma > 0, jax.random.beta(first, tau * S, tau * (1 - S), (YEARS,), S.dtype), S
        )
    alive = rates[:, None] ** jnp.arange(1, AGES + 1, dtype=S.dtype)[None]
    return jax.vmap(DESIGNS[scenario["design"]])(jax.random.split(second, YEARS), alive)


def criteria(counts: Float[Array, "years ages"]) -> dict[tuple[str, str], Estimate]:
    """Fit both models, and report each criterion with whether it chose that model."""
    N, T = counts.sum(1), counts @ jnp.arange(AGES, dtype=counts.dtype)
    fits = {"pooled": pooled(N, T), "random-effects": random_effects(N, T)}
    status = jnp.maximum(*(fit.status for fit in fits.values()))
    found = {}
    for name, size in (("dic", "pD"), ("focused_dic", "focused_pD")):
        simple = getattr(fits["pooled"], name) <= getattr(fits["random-effects"], name)
        for (model, fit), chosen in zip(fits.items(), (simple, ~simple), strict=True):
            found[model, name] = Estimate(getattr(fit, name), status=status, selected=chosen)
        found["random-effects", size] = Estimate(
            getattr(fits["random-effects"], size), status=status
        )
    return found


def study(effects: str = "logit", design: str = "cohort") -> Study:
    """Build the study: 8 scenarios of 1,000 six-year data sets.

    Args:
        effects: "logit" makes sigma the sd of the years' logits, which comes nearest to the printed
            table. "beta" makes it the sd of Beta-distributed rates, as the paper's text describes.
        design: "cohort" or "independent", as in survival-bias.
    """
    for what, given, choices in (
        ("kind of effects", effects, EFFECTS),
        ("design", design, DESIGNS),
    ):
        if given not in choices:
            raise unknown(what, given, choices)
    printed = []
    for S, sigma, dic, focused, by_focused, by_dic in _TABLE_4:
        printed += [
            (S, sigma, "pooled", "dic", dic, by_dic),
            (S, sigma, "pooled", "focused_dic", dic, by_focused),
            (S, sigma, "random-effects", "focused_dic", focused, round(1 - by_focused, 2)),
            (S, sigma, "random-effects", "focused_pD", 2.3, None),
        ]
    columns = [
        "true_S",
        "sigma",
        "estimator",
        "parameter",
        "printed_mean",
        "printed_selection_rate",
    ]
    return Study(
        {
            "true_S": [0.8, 0.6],
            "sigma": [0.0, 0.05, 0.1, 0.2],
            "effects": effects,
            "design": design,
        },
        simulate,
        {"criteria": criteria},
        chunk_size=500,
        name="model-selection",
        published=pd.DataFrame(printed, columns=columns),
    )


def plot(result: "StudyResult") -> "Figure":
    """Draw how often each criterion chose the pooled model."""
    from jaxcc.studies.result import plot_summary

    rows = result.summary().query("estimator == 'pooled'")
    rows = rows.assign(estimator=rows["parameter"], parameter="Choice of the pooled model")
    return plot_summary(rows, result.settings, ["selection_rate"], None, result.options["level"])
