"""Patterns in a series' errors that a fit's own standard deviations would hide."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Errors = Float[np.ndarray, "sets years ages"]
# A pattern is named when chance gives it less often than this.
RARE = 0.01


class _Pattern(NamedTuple):
    column: str
    words: str


_PATTERNS = (
    _Pattern("p_year_effects", "year effects (a year's ages err together)"),
    _Pattern("p_shift", "a shift over time"),
    _Pattern("p_serial", "errors that are correlated from year to year"),
    _Pattern("p_outlier", "an outlier"),
)


def _statistics(errors: Errors) -> Float[np.ndarray, "4 sets"]:
    """Measure each pattern against the errors' own spread. Every set has the same gaps."""
    seen = ~np.isnan(errors[0])
    counts, blank = seen.sum(1), np.full(len(errors), np.nan)
    if seen.sum() < 6:
        return np.stack([blank] * len(_PATTERNS))
    errors = np.where(seen, errors - np.nanmean(errors, (1, 2), keepdims=True), 0)
    squares, pairs = (errors**2).sum((1, 2)), (seen[1:] & seen[:-1]).sum()
    sums, counts = errors.sum(2)[:, counts > 0], counts[counts > 0]
    between, before = (sums**2 / counts).sum(1), counts.cumsum()[:-1]
    steps = sums.cumsum(1)[:, :-1] ** 2 / (before * (1 - before / counts.sum()))
    return np.stack([
        between / squares if 1 < len(counts) <= counts.sum() - 3 else blank,
        steps.max(1) / between if len(counts) >= 6 else blank,
        abs((errors[:, 1:] * errors[:, :-1]).sum((1, 2))) / squares if pairs >= 5 else blank,
        (errors**2).max((1, 2)) / squares,
    ])  # fmt: skip


def p_values(errors: Errors, replicates: Errors) -> dict[str, float]:
    """Return how often replicates show each pattern as strongly. NaN means too few data.

    `errors` has one set, or one for each replicate.
    """
    ours, theirs = _statistics(errors), _statistics(replicates)
    chance = (1 + (theirs >= ours).sum(1)) / (1 + len(replicates))
    chance = np.where(np.isnan(ours[:, 0]), np.nan, chance)
    return {pattern.column: float(p) for pattern, p in zip(_PATTERNS, chance, strict=True)}


def verdict(name: str, found: dict[str, float]) -> str:
    """Name the patterns that chance seldom gives, or return ""."""
    words = [pattern.words for pattern in _PATTERNS if found[pattern.column] < RARE]
    return f"{name} shows {'; and '.join(words)}." if words else ""
