"""Plots of a catch curve's components and fits."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.plotting.style import COLOURS, DATA, GUIDE, line_style, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _age_axis(axes: Any, plus_age: int | None = None) -> None:
    axes.set_xlabel("Age" if plus_age is None else f"Age ({plus_age} is a plus group)")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_ylim(bottom=0)


def plot_components(
    table: pd.DataFrame, full_selectivity_age: int | None, anomalies: Iterable[float]
) -> "Figure":
    """Draw survival, selectivity, recruitment, and the proportions that they multiply to."""
    figure, grid = panels(4, 2, (4.6, 3.2))
    for axes, name in zip(grid, ("survival", "selectivity", "recruitment"), strict=False):
        axes.plot(table["age"], table[name], color=COLOURS[0], marker=".")
        axes.set(ylabel=name.capitalize(), ylim=(0, 1.08 * table[name].max()))
        _age_axis(axes)
    marks = [(grid[1], full_selectivity_age), *((grid[2], age) for age in anomalies)]
    for axes, age in marks:
        if age is not None and np.isfinite(age):
            axes.axvline(age, color=GUIDE, linestyle="--", linewidth=0.8)
    grid[3].bar(table["age"], table["proportion"], color=DATA, label="whole model")
    grid[3].plot(table["age"], table["survival_only"], **line_style(1), label="survival alone")
    grid[3].set_ylabel("Proportion")
    grid[3].legend(frameon=False, fontsize="small")
    _age_axis(grid[3], table["age"].iloc[-1])
    return figure


def plot_fits(fits: Sequence[Any], names: Sequence[str], sample: object | None) -> "Figure":
    """Draw fits that share their data: proportions at age beside cumulative curves."""
    grouped = fits[0].grouped
    rows = range(len(grouped.data)) if sample is None else [fits[0].setup.row(sample)]
    figure, grid = panels(2 * len(rows), 2 if len(rows) <= 3 else 4, (5.2, 3.4))
    ages = np.arange(grouped.first_age, grouped.plus_age + 1)
    curves = [fit.expected_at_age() for fit in fits]
    for row, left, right in zip(rows, grid[::2], grid[1::2], strict=True):
        left.bar(ages, grouped.at_age[row], color=DATA)
        right.plot(ages, grouped.at_age[row].cumsum(), "o", color=DATA, label="observed")
        for j, (fit, name, curve) in enumerate(zip(fits, names, curves, strict=True)):
            solution = fit.solution
            outcome = (
                f"Z = {solution.values[row, 0]:.3f}" if solution.ok[row] else solution.status[row]
            )
            # Fits that were compared may pool their oldest fish from different ages.
            own = grouped.first_age + np.arange(curve.shape[1])
            left.plot(own[:-1], curve[row, :-1], **line_style(j))
            left.plot(own[-1], curve[row, -1], "_", markersize=11, color=line_style(j)["color"])
            right.plot(own, curve[row].cumsum(), **line_style(j), label=f"{name}: {outcome}")
        left.set(title=plain(grouped.data.samples[row]), ylabel="Proportion")
        right.set(title=plain(grouped.data.samples[row]), ylabel="Cumulative proportion")
        right.legend(frameon=False, fontsize="small", loc="lower right")
        _age_axis(left, grouped.plus_age)
        _age_axis(right, grouped.plus_age)
    return figure
