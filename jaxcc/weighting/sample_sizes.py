"""Effective sample sizes: the multinomial n that an assessment's residuals deserve."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.sets import CompositionSet
from jaxcc.errors import DataError, confidence_level, whole_number
from jaxcc.runtime.keys import replicate_ids, resolve_seed
from jaxcc.weighting.inputs import Data, as_sets

_COLUMNS = [
    "dataset", "years", "mean_n", "francis_multiplier", "francis_lower", "francis_upper",
    "pennington_n", "pennington_lower", "pennington_upper", "mcallister_ianelli_n",
    "mcallister_ianelli_arithmetic_n", "mcallister_ianelli_multiplier", "ratio", "level", "seed",
    "status", "message",
]  # fmt: skip


def _francis(data: CompositionSet, replicates: int, seed: int, level: float) -> dict[str, Any]:
    """Return method TA1.8: one over the variance of the standardised residuals of mean age."""
    mean = data.expected @ data.bins
    variance = (data.expected * (data.bins - mean[:, None]) ** 2).sum(1)
    if (flat := variance <= 0).any():
        year = data.years[flat.argmax()]
        return {"message": f"Year {year} expects all fish in one bin, so its mean has no variance."}
    scores = (data.observed @ data.bins - mean) / np.sqrt(variance / data.n)
    if len(scores) < 2 or np.ptp(scores) < 1e-9:
        return {"message": "Francis's method needs at least two years whose residuals differ."}
    multiplier, size = 1 / scores.var(ddof=1), data.n.mean()
    found = {"francis_multiplier": multiplier, "pennington_n": multiplier * size}
    rng = np.random.default_rng(replicate_ids(seed, data.name, np.zeros(1))[0])
    blocks = np.diff(np.r_[0 : replicates : max(2**22 // len(scores), 1), replicates])
    variances = np.concatenate(
        [rng.choice(scores, (k, len(scores))).var(1, ddof=1) for k in blocks]
    )
    limits = np.quantile(variances, [(1 + level) / 2, (1 - level) / 2])
    for end, limit in zip(("lower", "upper"), limits, strict=True):
        value = 1 / limit if limit * multiplier > 1e-12 else np.inf
        found |= {f"francis_{end}": value, f"pennington_{end}": value * size}
    if np.isinf(found["francis_upper"]):
        found["message"] = "There are too few years for the interval to have an upper limit."
    return found


def _sizes(data: CompositionSet, replicates: int, seed: int, level: float) -> dict[str, Any]:
    if data.problem:
        return {"status": "invalid_data", "message": data.problem}
    found = {"years": len(data.n), "mean_n": data.n.mean(), "status": "ok", "message": ""}
    found |= _francis(data, replicates, seed, level)
    spread = (data.expected * (1 - data.expected)).sum(1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit is worth infinitely many
        yearly = (spread / ((data.observed - data.expected) ** 2).sum(1))[spread > 0]
        harmonic, arithmetic = len(yearly) / (1 / yearly).sum(), yearly.sum() / len(yearly)
    return found | {
        "mcallister_ianelli_n": harmonic,
        "mcallister_ianelli_arithmetic_n": arithmetic,
        "mcallister_ianelli_multiplier": harmonic / data.n.mean(),
        "ratio": harmonic / found.get("pennington_n", np.nan),
    }


def effective_sample_sizes(
    data: Data, *, replicates: int = 2000, seed: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Return each data set's effective sample sizes, from its proportions as they were given.

    `francis_multiplier` is the factor on n by Francis's (2011) method TA1.8, and `pennington_n`
    the mean n times it. Their intervals resample years. The sexes of a joint composition are
    summed. `mcallister_ianelli_n` is the harmonic mean of sum E(1 - E) / sum (O - E)**2, which
    ignores correlations, so a `ratio` to `pennington_n` well above 1 shows that they matter.
    """
    sets, seed, level = as_sets(data), resolve_seed(seed), confidence_level(level)
    replicates = whole_number("replicates", replicates, 2, 1_000_000)
    if len(sets) == 1 and sets[0].problem:
        raise DataError(f"{sets[0].name}: {sets[0].problem}")
    rows = [
        {
            "dataset": item.name,
            "level": level,
            "seed": seed,
            **_sizes(item, replicates, seed, level),
        }
        for item in sets
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"years": "Int64"})
