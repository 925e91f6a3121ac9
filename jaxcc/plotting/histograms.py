"""Histograms of replicates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcc.plotting.style import COLOURS, DATA, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def replicate_histograms(
    samples: Sequence[tuple[str, np.ndarray, float, np.ndarray]], parameter: str, level: float
) -> "Figure":
    """Draw each sample from its label, replicates, estimate and percentile limits."""
    figure, grid = panels(len(samples), 3, (4.4, 3.0))
    for axes, (name, values, estimate, (lower, upper)) in zip(grid, samples, strict=True):
        usable = len(values) and np.isfinite(estimate)
        axes.set(
            title=plain(name) + ("" if usable else ": not estimated"),
            xlabel=plain(parameter),
            ylabel="Replicates",
        )
        if usable:
            axes.hist(values, bins=50, color=DATA)
            axes.axvline(estimate, color=COLOURS[0], label="estimate")
            axes.axvline(lower, color=GUIDE, linestyle="--", label=f"{level * 100:g}% interval")
            axes.axvline(upper, color=GUIDE, linestyle="--")
            axes.legend(frameon=False, fontsize="small")
    return figure
