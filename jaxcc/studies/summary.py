"""A study's summary, built up a chunk at a time in constant memory."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcc.inference.status import Status, reached_optimum
from jaxcc.studies.chunks import Chunk

# What is averaged over replicates, by the name of its mean in the summary.
_SERIES = ("mean", "bias", "rmse", "mean_se", "coverage", "selection_rate", "truth")


class Moments(NamedTuple):
    """Counts, means, and sums of the second to fourth powers about the means."""

    n: np.ndarray
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "Moments":
        """Take moments of the finite values along the last axis."""
        use = np.isfinite(x)
        n = use.sum(-1).astype(float)
        centred = np.where(use, x, 0)
        mean = centred.sum(-1) / np.maximum(n, 1)
        centred -= mean[..., None]
        centred *= use
        square = centred * centred
        return cls(
            n, mean, square.sum(-1), *(np.einsum("...i,...i", square, f) for f in (centred, square))
        )

    def merge(self, b: "Moments") -> "Moments":
        """Combine with the moments of other replicates, without the cancellation of raw sums."""
        a, n = self, self.n + b.n
        p, q, d = a.n / np.maximum(n, 1), b.n / np.maximum(n, 1), b.mean - a.mean
        cross = n * p * q * d * d
        m3 = a.m3 + b.m3 + cross * d * (p - q) + 3 * d * (p * b.m2 - q * a.m2)
        m4 = a.m4 + b.m4 + cross * d * d * (p * p - p * q + q * q)
        m4 += 6 * d * d * (p * p * b.m2 + q * q * a.m2) + 4 * d * (p * b.m3 - q * a.m3)
        return Moments(n, a.mean + q * d, a.m2 + b.m2 + cross, m3, m4)


class Tally(NamedTuple):
    """All that the summary needs from some replicates of one scenario."""

    outputs: tuple[tuple[str, str], ...]
    moments: Moments  # each is series by outputs
    statuses: np.ndarray  # outputs by status

    @classmethod
    def of(cls, chunk: Chunk) -> "Tally":
        """Reduce a chunk. Failed replicates are counted, and enter nothing else."""
        estimate, se, lower, upper, truth, selected = chunk.values
        with np.errstate(invalid="ignore", over="ignore"):
            error = estimate - truth
            judged = ~(np.isnan(lower) | np.isnan(upper) | np.isnan(truth))
            covered = np.where(judged, (lower <= truth) & (truth <= upper), np.nan)
            series = np.array([estimate, error, error * error, se, covered, selected, truth])
            series[:-1, ~reached_optimum(chunk.codes)] = np.nan
            moments = Moments.of(series)
        statuses = np.array([np.bincount(row, minlength=len(Status)) for row in chunk.codes])
        return cls(chunk.outputs, moments, statuses)

    def merge(self, other: "Tally") -> "Tally":
        """Combine with other replicates of the same scenario."""
        return Tally(
            self.outputs, self.moments.merge(other.moments), self.statuses + other.statuses
        )


def summarise(scenarios: pd.DataFrame, tallies: dict[int, Tally]) -> pd.DataFrame:
    """Return a row per scenario, estimator and parameter. Each `_mcse` is a Monte Carlo error."""
    ordered = [tallies[index] for index in sorted(tallies)]
    owner = np.repeat(sorted(tallies), [len(tally.outputs) for tally in ordered])
    n, mean, m2, _, m4 = (
        np.concatenate(parts, -1) for parts in zip(*(t.moments for t in ordered), strict=True)
    )
    statuses = np.concatenate([tally.statuses for tally in ordered])
    total = statuses.sum(1)
    failures = statuses[:, ~reached_optimum(np.arange(len(Status)))].sum(1)

    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.where(n > 1, m2 / (n - 1), np.nan)
        means = dict(zip(_SERIES, np.where(n > 0, mean, np.nan), strict=True))
        errors = dict(zip(_SERIES, np.sqrt(variance / n), strict=True))
        # The variance's own variance uses the fourth moment, since estimates are often skewed.
        spread = (m4[0] / n[0] - variance[0] ** 2 * (n[0] - 3) / (n[0] - 1)) / n[0]
        means["sd"], errors["sd"] = variance[0], np.sqrt(spread)
        for name in ("sd", "rmse"):
            means[name] = np.sqrt(means[name])
            errors[name] = np.where(means[name] == 0, 0, errors[name] / (2 * means[name]))
    means["failure_rate"] = failures / total
    errors["failure_rate"] = np.sqrt(means["failure_rate"] * (1 - means["failure_rate"]) / total)

    estimators, parameters = zip(
        *(output for tally in ordered for output in tally.outputs), strict=True
    )
    columns = {"estimator": estimators, "parameter": parameters, "truth": means["truth"]}
    for name in (
        "mean",
        "bias",
        "sd",
        "rmse",
        "mean_se",
        "coverage",
        "selection_rate",
        "failure_rate",
    ):
        columns[name], columns[f"{name}_mcse"] = means[name], errors[name]
    columns |= {
        "replicates": total,
        "failures": failures,
        "intervals": n[_SERIES.index("coverage")].astype(int),
    }
    columns["statuses"] = [
        ", ".join(
            f"{count} {status.label}" for status, count in zip(Status, row, strict=True) if count
        )
        for row in statuses
    ]
    return pd.concat([scenarios.iloc[owner].reset_index(drop=True), pd.DataFrame(columns)], axis=1)
