"""Effective sample sizes: the multinomial n that an assessment's residuals deserve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.sets import CompositionSet, with_fleet_names
from jaxcc.errors import DataError, confidence_level, whole_number
from jaxcc.runtime.keys import resolve_seed
from jaxcc.weighting import francis
from jaxcc.weighting.inputs import Data, as_sets

_COLUMNS = [
    "dataset", "years", "mean_n", "francis_multiplier", "francis_lower", "francis_upper",
    "pennington_n", "pennington_lower", "pennington_upper", "mcallister_ianelli_n",
    "mcallister_ianelli_arithmetic_n", "mcallister_ianelli_multiplier", "ratio", "samples",
    "assessment_likelihood", "mean_adjusted_n", "francis_seasons_combined", "francis_fleet",
    "level", "seed", "status", "message",
]  # fmt: skip


def mcallister_ianelli(sets: Sequence[CompositionSet]) -> dict[str, float]:
    """Return the means over samples of sum E(1 - E) / sum (O - E)**2, and of the sample sizes."""
    spread = np.concatenate([(s.expected * (1 - s.expected)).sum(1) for s in sets])
    squares = np.concatenate([((s.observed - s.expected) ** 2).sum(1) for s in sets])
    size = np.concatenate([s.effective_n for s in sets]).mean()
    with np.errstate(all="ignore"):  # a perfect fit is worth infinitely many
        each = (spread / squares)[spread > 0]
        harmonic, arithmetic = len(each) / (1 / each).sum(), each.sum() / len(each)
    return {
        "samples": len(spread),
        "mean_n": size,
        "mcallister_ianelli_n": harmonic,
        "mcallister_ianelli_arithmetic_n": arithmetic,
        "mcallister_ianelli_multiplier": harmonic / size,
    }


def _sizes(data: CompositionSet, replicates: int, seed: int, level: float) -> dict[str, Any]:
    if data.problem:
        return {"status": "invalid_data", "message": data.problem}
    found = francis.estimate([data], "samples", replicates, seed, level)
    found |= mcallister_ianelli([data])
    for ours, theirs in (("n", "multiplier"), ("lower", "lower"), ("upper", "upper")):
        found[f"pennington_{ours}"] = found[f"francis_{theirs}"] * found["mean_n"]
    years = len({sample.year for sample in data.samples})
    return found | {
        "years": years,
        "ratio": found["mcallister_ianelli_n"] / found["pennington_n"],
        "assessment_likelihood": data.likelihood,
        "mean_adjusted_n": data.n.mean(),
        "francis_seasons_combined": found["francis_multiplier"]
        if years == len(data.years)
        else francis.multiplier(francis.mean_points([data], "combined")),
        "status": "ok",
    }


def effective_sample_sizes(
    data: Data, *, replicates: int = 2000, seed: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Estimate each data set's effective sample size, from its proportions as they were given.

    - `mean_n` is the mean sample size, or the mean effective one where the assessment used a
      Dirichlet-multinomial.
    - `francis_multiplier` is the factor on n by Francis's (2011) method TA1.8, with each sample as
      a point. The sexes of a joint composition are summed.
    - `pennington_n` is `mean_n` times that factor. Both have `_lower` and `_upper` limits, which
      resample the points.
    - `francis_seasons_combined` is the factor with one point a year. `francis_fleet` is that over
      all the fleet's sets of this kind, as in `tuning`.
    - `mcallister_ianelli_n` is the harmonic mean over years of `sum(E * (1 - E)) / sum((O -
      E)**2)`, for observed O and expected E.
    - `ratio` is that over `pennington_n`. Well above 1, it shows that correlations between bins
      matter.

    Args:
        data: a file, a long DataFrame, or one or more `CompositionSet`s.
        replicates: how many resamples of the points the limits come from.
        seed: the random seed. The default draws a new one.
        level: the level of the limits, such as 0.95 for 95%.

    Returns:
        A row for each data set, with the columns above.
    """
    sets, seed, level = as_sets(data), resolve_seed(seed), confidence_level(level)
    replicates = whole_number("replicates", replicates, 2, 1_000_000)
    if len(sets) == 1 and sets[0].problem:
        raise DataError(f"{sets[0].name}: {sets[0].problem}")
    rows = {
        item.name: {"dataset": item.name, "level": level, "seed": seed}
        | _sizes(item, replicates, seed, level)
        for item in sets
    }
    for group in francis.by_fleet(sets).values():
        if not any(item.problem for item in group):
            pooled = (
                francis.multiplier(francis.mean_points(group, "combined"))
                if len(group) > 1
                else rows[group[0].name]["francis_seasons_combined"]
            )
            for item in group:
                rows[item.name]["francis_fleet"] = pooled
    frame = pd.DataFrame(list(rows.values()), columns=_COLUMNS)
    return with_fleet_names(frame.astype({"years": "Int64", "samples": "Int64"}), sets)
