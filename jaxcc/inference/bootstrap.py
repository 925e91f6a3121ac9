"""The refits of a parametric bootstrap, and their summary."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.errors import unknown
from jaxcc.inference.replicates import percentile_limits, summarise_replicates
from jaxcc.inference.reportable import Reportable
from jaxcc.inference.solution import Solution
from jaxcc.inference.status import tally
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Reportable):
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

    def _report_tables(self) -> tuple[Blocks, pd.DataFrame, str]:
        title = f"Bias and 95% limits from {self.replicates:,} replicates of each sample"
        return [Titled(title, self.summary())], self.to_frame(), "to_frame"

    def _report_plots(self, seed: int) -> list[Plot]:
        caption = "The replicates of {}, with the estimate and its 95% limits."
        return [Plot(caption.format(x), functools.partial(self.plot, x)) for x in self._estimated]

    def plot(self, parameter: str | None = None, level: float = 0.95) -> "Figure":
        """Draw each sample's replicates of a parameter as a histogram.

        Args:
            parameter: its name. The default is the first.
            level: the level of the limits that are marked.

        Returns:
            The Matplotlib figure.
        """
        from jaxcc.plotting.histograms import replicate_histograms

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
