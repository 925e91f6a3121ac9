"""Plots of reference points and of catch options."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.plotting.style import COLOURS, GUIDE, line_style, panels, plain
from jaxcc.population.labels import Labels
from jaxcc.population.plots import band, ends_of, label_years, legend_below, plain_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _limit(axes: Any, blim: float) -> None:
    if not np.isnan(blim):
        axes.axhline(blim, color="black", linewidth=0.8, linestyle="--", label="Blim")


def plot_reference(
    points: pd.DataFrame, curves: pd.DataFrame, blim: float, level: float, labels: Labels
) -> "Figure":
    """Draw the curves per recruit, and the long-term catch, spawning biomass and risk."""
    points, unit = points.dropna(subset="F"), plain(labels.biomass)
    reach = min(1.8 * points["F"].max(), 4 * points["F"].median()) if len(points) else np.inf
    curves = curves.iloc[: max(int(curves["F"].searchsorted(reach)) + 1, 4)]
    figure, grid = panels(4 if np.isnan(blim) else 5, 2 if np.isnan(blim) else 3, (4.2, 3.0))
    grid[0].plot(curves["F"], curves["ypr"], color=GUIDE)
    grid[0].set(title="Yield per recruit", ylabel="In the units of the weights")
    grid[1].plot(curves["F"], 100 * curves["spr"], color=GUIDE)
    grid[1].set(title="Spawning biomass per recruit", ylabel="% of unfished")
    for axes, name, title in ((grid[2], "catch", "catch"), (grid[3], "ssb", "spawning biomass")):
        band(axes, curves["F"], ends_of(curves, name), level, GUIDE, "Median")
        axes.xaxis.get_major_locator().set_params(integer=False)
        axes.set(title=f"Long-term {title}", ylabel=unit)
    _limit(grid[3], blim)
    for axes in grid[4:]:
        axes.plot(curves["F"], 100 * curves["risk"], color=GUIDE)
        axes.set(title="Risk of being below Blim", ylabel="% of years")
    for axes in grid:
        for i, row in enumerate(points.to_dict("records")):
            axes.axvline(
                row["F"], linewidth=1.2, label=f"{row['point']} = {row['F']:.3f}", **line_style(i)
            )
        axes.set(xlabel=plain(labels.title("fbar")), xlim=(0, curves["F"].max()), ylim=(0, None))
        plain_ticks(axes)
    return legend_below(figure, grid[3])


def plot_options(
    past: pd.DataFrame,
    table: pd.DataFrame,
    yearly: pd.DataFrame,
    blim: float,
    level: float,
    labels: Labels,
) -> "Figure":
    """Draw each option's median forecast, and its catch against the spawners that it leaves."""
    figure, grid = panels(4, 2, (4.8, 3.2))
    first, year = yearly["year"].min(), table["year"].iloc[0]
    past, unit = (
        past[past["year"] < first].tail(12),
        f" ({plain(labels.biomass)})" * bool(labels.biomass),
    )
    for axes, name in zip(grid, ("catch", "fbar", "ssb"), strict=False):
        band(axes, past["year"], ends_of(past, name), level, GUIDE, "History")
        for i, (option, part) in enumerate(yearly.groupby("option", sort=False)):
            line = pd.concat([past.tail(1), part[part["year"] <= year + (name == "ssb")]])
            axes.plot(line["year"], line[name], marker=".", label=plain(option), **line_style(i))
        label_years(axes, name, labels)
    for i, row in enumerate(table.to_dict("records")):
        colour = COLOURS[i % len(COLOURS)]
        grid[3].vlines(row["catch"], row["ssb_next_lower"], row["ssb_next_upper"], colour)
        grid[3].plot(row["catch"], row["ssb_next"], "o" if row["reached"] else "x", color=colour)
    for axes in grid[2:]:
        _limit(axes, blim)
    grid[3].set(title=f"Spawning biomass in {year + 1}", xlabel=f"Catch in {year}{unit}")
    grid[3].set(ylabel=plain(labels.biomass), ylim=(0, None))
    grid[3].xaxis.get_major_locator().set_params(nbins=5)
    grid[3].xaxis.set_major_formatter("{x:,.10g}")
    plain_ticks(grid[3])
    return legend_below(figure, grid[2])
