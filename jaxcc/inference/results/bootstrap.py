"""Parametric bootstraps: the driver of their refits, their limits and their summary."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc._version import __version__
from jaxcc.errors import DataError, confidence_level, unknown, warn, whole_number
from jaxcc.inference.results.result import Result
from jaxcc.inference.solve.setup import Refit
from jaxcc.inference.solve.solution import Solution
from jaxcc.io.contents import Plot, Titled, View
from jaxcc.runtime.keys import replicate_ids
from jaxcc.runtime.tiling import map_chunks
from jaxcc.status import tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_REPLICATES, MAX_VALUES = 5_000_000, 500_000_000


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """Refits to data simulated from a fitted model.

    Attributes:
        model: the model that was fitted.
        samples: the labels of the samples that were bootstrapped.
        estimates: the original estimates, with NaN where a parameter was not estimated.
        solution: the refits, all of one sample's replicates before the next's.
        options: the settings of the refits.
        seed: the seed, which was drawn at random if none was given.
        fit: the fit that the data were simulated from.
    """

    model: Any
    samples: tuple[str, ...]
    estimates: Float[np.ndarray, "samples p"]
    solution: Solution
    options: dict[str, Any]
    seed: int
    version: str = __version__
    fit: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def replicates(self) -> int:
        """How many replicates each sample has."""
        return len(self.solution) // len(self.samples)

    def __repr__(self) -> str:
        return (
            f"Bootstrap of {self.model!r}\n{self.replicates:,} replicates a sample, seed "
            f"{self.seed}: "
            f"{tally(self.solution.codes)}\n{self.summary().to_string(index=False, max_rows=60)}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return one row per replicate, with its status. Failed replicates are included."""
        columns = self.solution.columns()
        absent = np.isnan(self.estimates).repeat(self.replicates, axis=0)
        for name, gone in zip(self.solution.names, absent.T, strict=True):
            columns[name] = np.where(gone, np.nan, columns[name])
            if gone.all():
                del columns[name], columns[f"{name}_se"]
        return pd.DataFrame({
            "sample": np.array(self.samples, dtype=object).repeat(self.replicates),
            "replicate": np.tile(np.arange(self.replicates), len(self.samples)),
            **columns,
            "nll": self.solution.nll,
            **self.solution.flags(),
        })  # fmt: skip

    def _usable(self, row: int, column: int) -> tuple[np.ndarray, dict[str, int]]:
        """Return one sample's usable values of a parameter, and what became of the others."""
        rows = slice(row * self.replicates, (row + 1) * self.replicates)
        ok, flat = self.solution.ok[rows], self.solution.undetermined[rows, column]
        values = self.solution.values[rows, column][ok & ~flat]
        return values, {
            "used": len(values),
            "failed": int((~ok).sum()),
            "undetermined": int(flat.sum()),
            "at_bound": int((self.solution.at_bound[rows, column] & ok).sum()),
        }

    def _limits(self, row: int, column: int, level: float) -> Float[np.ndarray, " 2"]:
        """Return one sample's limits of a parameter, which a family may correct."""
        return percentile_limits(self._usable(row, column)[0], level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each parameter's bias, standard deviation and percentile interval.

        `bias` is the replicates' mean less the estimate, and `bias_se` its Monte Carlo error.
        Replicates on a bound are used. Those that reached no optimum (`failed`), or left the
        parameter `undetermined`, are counted and left out.

        Args:
            level: the level of the intervals.

        Returns:
            A row for each sample and parameter.
        """
        rows = []
        for i, sample in enumerate(self.samples):
            # A sample that was not fitted still gets a row, so its failures are counted.
            for j in np.flatnonzero(~np.isnan(self.estimates[i])).tolist() or [0]:
                values, counts = self._usable(i, j)
                rows.append({
                    "sample": sample,
                    "parameter": self.solution.names[j],
                    "estimate": self.estimates[i, j],
                    **summarise_replicates(values, self.estimates[i, j], level),
                    **dict(zip(("lower", "upper"), self._limits(i, j, level), strict=True)),
                    **counts,
                })  # fmt: skip
        return pd.DataFrame(rows)

    @property
    def _estimated(self) -> list[str]:
        known = np.isfinite(self.estimates).any(0)
        return [name for name, some in zip(self.solution.names, known, strict=True) if some]

    def _view(self) -> View:
        title = f"Bias and 95% limits from {self.replicates:,} replicates of each sample"
        caption = "The replicates of {}, with the estimate and its 95% limits."
        plots = [Plot(caption.format(x), functools.partial(self.plot, x)) for x in self._estimated]
        return View(self.to_frame(), lambda: [Titled(title, self.summary())], plots)

    def plot(self, parameter: str | None = None, level: float = 0.95) -> "Figure":
        """Draw each sample's replicates of a parameter as a histogram.

        Args:
            parameter: its name. The default is the first.
            level: the level of the limits that are marked.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.plotting.estimates import replicate_histograms

        names = self._estimated
        name = parameter or self.solution.names[0]
        if name not in names:
            raise unknown("parameter", name, names)
        j = self.solution.names.index(name)
        panels = [
            (sample, self._usable(i, j)[0], self.estimates[i, j], self._limits(i, j, level))
            for i, sample in enumerate(self.samples)
        ]
        return replicate_histograms(panels, name, level)
