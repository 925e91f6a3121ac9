"""A study's summary, built up a chunk at a time in constant memory."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.errors import DataError
from jaxcc.runtime.arrays import namespace
from jaxcc.status import Status, reached_optimum

# What is averaged over replicates, by the name of its mean in the summary.
_SERIES = ("mean", "bias", "rmse", "mean_se", "coverage", "selection_rate", "score", "truth")


class RunningMoments(NamedTuple):
    """Counts, means, and sums of the second to fourth powers about the means."""

    n: np.ndarray
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    def pooled(self) -> "RunningMoments":
        """Combine along the first axis, without the cancellation of raw sums."""
        n = self.n.sum(0)
        mean = (self.n / np.maximum(n, 1) * self.mean).sum(0)
        d = np.where(self.n > 0, self.mean - mean, 0)
        between = self.n * d**2
        m2 = self.m2 + between
        m3 = self.m3 + d * (3 * self.m2 + between)
        m4 = self.m4 + d * (4 * self.m3 + d * (6 * self.m2 + between))
        return RunningMoments(n, mean, m2.sum(0), m3.sum(0), m4.sum(0))


def reduce_block(
    values: Float[Any, "fields outputs replicates"],
    codes: Int[Any, "outputs replicates"],
    wanted: Bool[Any, " replicates"],
    level: float,
) -> tuple[Float[Any, "6 series outputs"], Int[Any, "outputs statuses"]]:
    """Reduce the wanted replicates, on the host or the device. Failures are only counted.

    Returns `RunningMoments` in units of a scale, which keeps fourth powers within float32,
    followed by that scale; and the count of each status, and of codes that are none.
    """
    xp, (estimate, se, lower, upper, truth, selected) = namespace(values), values
    error = estimate - truth
    judged = ~(xp.isnan(lower) | xp.isnan(upper) | xp.isnan(truth))
    covered = xp.where(judged, ((lower <= truth) & (truth <= upper)).astype(values.dtype), np.nan)
    missed = xp.maximum(lower - truth, 0) + xp.maximum(truth - upper, 0)
    score = upper - lower + 2 / (1 - level) * missed
    series = xp.stack([estimate, error, error * error, se, covered, selected, score])
    series = xp.concatenate([xp.where(reached_optimum(codes)[None], series, np.nan), truth[None]])
    use = xp.isfinite(series) & wanted[None, None]
    n = use.sum(-1, dtype=values.dtype)
    mean = xp.where(use, series, 0).sum(-1) / xp.maximum(n, 1)
    centred = xp.where(use, series - mean[..., None], 0)
    scale = xp.abs(centred).max(-1)
    centred = centred / xp.where(scale > 0, scale, 1)[..., None]
    square = centred * centred
    sums = [power.sum(-1) for power in (square, square * centred, square * square)]
    kinds = np.array([*Status, -1], np.int8)[None, :, None]
    return xp.stack([n, mean, *sums, scale]), ((codes[:, None] == kinds) & wanted[None, None]).sum(
        -1
    )


class Tally(NamedTuple):
    """All that the summary needs from some replicates of one scenario."""

    outputs: tuple[tuple[str, str], ...]
    moments: RunningMoments  # each is series by outputs
    statuses: np.ndarray  # outputs by status

    @classmethod
    def of_blocks(cls, outputs: Any, sums: np.ndarray, statuses: np.ndarray) -> "Tally":
        """Combine what `reduce_block` gave, with a row for each block."""
        counts = statuses.sum(0)
        if counts[:, -1].any():
            raise DataError(
                f"The estimator {outputs[counts[:, -1].argmax()][0]!r} must give its status as "
                "True, False or a jaxcc.Status."
            )
        n, mean, m2, m3, m4, scale = sums.swapaxes(0, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            square = scale * scale  # NumPy is slow at higher powers
            moments = RunningMoments(
                n, mean, m2 * square, m3 * square * scale, m4 * square**2
            ).pooled()
        return cls(outputs, moments, counts[:, :-1])

    @classmethod
    def of(cls, outputs: Any, values: np.ndarray, codes: np.ndarray, level: float) -> "Tally":
        """Reduce replicates on the host."""
        with np.errstate(over="ignore", invalid="ignore"):
            sums, statuses = reduce_block(values, codes, np.ones(codes.shape[1], bool), level)
        return cls.of_blocks(outputs, sums[None], statuses[None])

    def merge(self, other: "Tally") -> "Tally":
        """Combine with other replicates of the same scenario."""
        with np.errstate(over="ignore", invalid="ignore"):
            moments = RunningMoments(*np.stack([self.moments, other.moments], 1)).pooled()
        return Tally(self.outputs, moments, self.statuses + other.statuses)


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
    columns["interval_score"], columns["interval_score_mcse"] = means["score"], errors["score"]
    labels = [status.label for status in Status]
    columns["statuses"] = [
        ", ".join(f"{count} {label}" for label, count in zip(labels, row, strict=True) if count)
        for row in statuses.tolist()
    ]
    return pd.concat([scenarios.iloc[owner].reset_index(drop=True), pd.DataFrame(columns)], axis=1)
