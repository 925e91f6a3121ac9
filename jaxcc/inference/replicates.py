"""The driver of every bootstrap, and the rule for its percentile intervals."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxcc.errors import DataError, confidence_level, warn, whole_number
from jaxcc.runtime.keys import replicate_ids
from jaxcc.runtime.tiling import map_chunks

MAX_REPLICATES, MAX_VALUES = 5_000_000, 500_000_000
Refit = Callable[[Int[np.ndarray, " rows"], UInt32[np.ndarray, "rows 3"]], Any]


def check_replicates(replicates: int, samples: int = 1, each: int = 1, least: int = 1) -> int:
    """Check a number of replicates, of `each` values, against what memory is likely to hold."""
    most = min(MAX_REPLICATES, MAX_VALUES // each)
    if whole_number("replicates", replicates, least) * samples > most:
        raise DataError(
            f"{replicates:,} replicates of {samples:,} samples need too much memory: they exceed "
            f"the limit of {most:,} in one call. Run fewer, or several calls with different seeds."
        )
    return int(replicates)


def run_replicates(
    refit: Refit, streams: Sequence[str], replicates: int, seed: int, size: int
) -> Any:
    """Simulate and refit on every core, at most `size` replicates at a time.

    `refit(owner, ids)` returns a tree of arrays with a row for each replicate, given the index of
    its stream and its random identity. All of one stream's rows come before the next's.
    """
    ids = np.concatenate([replicate_ids(seed, name, np.arange(replicates)) for name in streams])
    whole: list[Any] = []
    lock = threading.Lock()

    def work(chunk: slice) -> None:
        part = refit(np.arange(chunk.start, chunk.stop) // replicates, ids[chunk])
        with lock:
            if not whole:
                whole.append(
                    jax.tree.map(lambda a: np.empty((len(ids), *a.shape[1:]), a.dtype), part)
                )
        for into, values in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
            into[chunk] = values

    map_chunks(work, len(ids), size, "Bootstrapping")
    return whole[0]


def warn_of_failed_refits(ok: Bool[np.ndarray, " replicates"], remedy: str) -> None:
    """Say how many refits reached no optimum, if any did not."""
    if failed := int((~ok).sum()):
        warn(
            f"{failed:,} of {len(ok):,} bootstrap refits reached no optimum. They are counted, and "
            f"left out of the intervals. {remedy}"
        )


def percentile_limits(
    draws: Float[np.ndarray, "replicates *shape"], level: float
) -> Float[np.ndarray, "2 *shape"]:
    """Return the replicates of rank (n + 1) times each tail, interpolated. They are NaN if n is 0.

    A further replicate falls between these with probability `level`, however small n is, so long
    as the ranks exist: 95% needs 39. NumPy's default rule would hold 93% with 100 replicates.
    """
    tail = (1 - confidence_level(level)) / 2
    if not len(draws):
        return np.full((2, *draws.shape[1:]), np.nan)
    return np.asarray(np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull"))


def summarise_replicates(
    draws: Float[np.ndarray, "replicates *shape"], estimate: Any, level: float
) -> dict[str, Any]:
    """Return the replicates' mean, bias with its Monte Carlo error, sd and percentile limits."""
    blank = np.full(draws.shape[1:], np.nan)[()]
    mean = draws.mean(0) if len(draws) else blank
    sd = draws.std(0, ddof=1) if len(draws) > 1 else blank
    lower, upper = percentile_limits(draws, level)
    error = sd / np.sqrt(max(len(draws), 1))
    return {
        "mean": mean, "bias": mean - estimate, "bias_se": error, "sd": sd, "lower": lower,
        "upper": upper,
    }  # fmt: skip
