"""Plots of reference points and of catch options."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcc.plotting.style import COLOURS, DATA, GUIDE, line_style, panels, plain
from jaxcc.population.contract import (
    Labels,
)
from jaxcc.population.plots import band, ends_of, label_years, legend_below, plain_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _limit(axes: "Axes", blim: float) -> None:
    if not np.isnan(blim):
        axes.axhline(blim, color="black", linewidth=0.8, linestyle="--", label="Blim")


def _plot_recruits(axes: "Axes", pairs: pd.DataFrame, curves: pd.DataFrame, labels: Labels) -> None:
    """Draw the fitted years against the long-term means that each F gives."""
    line = curves.sort_values("ssb")
    axes.plot(line["ssb"], line["recruits"], color=GUIDE)
    for part, colour, label in (
        (pairs, DATA, "Fitted years"),
        (pairs.tail(10), "black", "The last ten"),
    ):
        axes.plot(part["ssb"], part["recruits"], "o", markersize=3.5, color=colour, label=label)
    axes.set(
        title="Recruits, and their long-term mean", ylabel=plain(labels.numbers), ylim=(0, None)
    )
    axes.set(xlabel=_in_weight("Spawning biomass", labels), xlim=(0, 1.3 * pairs["ssb"].max()))
    _plain_both(axes)


def _in_weight(words: str, labels: Labels) -> str:
    return plain(words + f" ({labels.biomass})" * bool(labels.biomass))


def _plain_both(axes: "Axes") -> None:
    axes.locator_params("x", nbins=4)
    axes.xaxis.set_major_formatter("{x:,.10g}")
    plain_ticks(axes)


def plot_reference(
    points: pd.DataFrame,
    curves: pd.DataFrame,
    pairs: pd.DataFrame,
    blim: float,
    level: float,
    labels: Labels,
) -> "Figure":
    """Draw the curves per recruit, and the long-term catch, spawning biomass and risk."""
    points, unit = points.dropna(subset="F"), plain(labels.biomass)
    reach = min(1.8 * points["F"].max(), 4 * points["F"].median()) if len(points) else np.inf
    figure, (*grid, spawners) = panels(5 if np.isnan(blim) else 6, 3, (4.2, 3.0))
    _plot_recruits(spawners, pairs, curves, labels)
    curves = curves.iloc[: max(int(curves["F"].searchsorted(reach)) + 1, 4)]
    grid[0].plot(curves["F"], curves["ypr"], color=GUIDE)
    grid[0].set(title="Yield per recruit", ylabel="In the units of the weights")
    grid[1].plot(curves["F"], 100 * curves["spr"], color=GUIDE)
    grid[1].set(title="Spawning biomass per recruit", ylabel="% of unfished")
    for axes, name, title in ((grid[2], "catch", "catch"), (grid[3], "ssb", "spawning biomass")):
        band(axes, curves["F"], ends_of(curves, name), level, GUIDE, "Median")
        axes.locator_params("x", integer=False)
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
    return legend_below(figure, grid[3], spawners)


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
    past = past[past["year"] < first].tail(12)
    for axes, name in zip(grid, ("catch", "fbar", "ssb"), strict=False):
        band(axes, past["year"], ends_of(past, name), level, GUIDE, "History")
        for i, (option, part) in enumerate(yearly.groupby("option", sort=False)):
            if table["reached"].any() and not table["reached"][i]:
                continue  # its extreme F would flatten the others
            line = pd.concat([past.tail(1), part[part["year"] <= year + (name == "ssb")]])
            axes.plot(line["year"], line[name], marker=".", label=plain(option), **line_style(i))
        label_years(axes, name, labels)
    for i, row in enumerate(table.to_dict("records")):
        colour = COLOURS[i % len(COLOURS)]
        grid[3].vlines(row["catch"], row["ssb_next_lower"], row["ssb_next_upper"], colour)
        grid[3].plot(
            row["catch"],
            row["ssb_next"],
            "o" if row["reached"] else "x",
            color=colour,
            label=None if row["reached"] else plain(f"{row['option']}, not reached"),
        )
    for axes in grid[2:]:
        _limit(axes, blim)
    grid[3].set(
        title=f"Spawning biomass in {year + 1}", xlabel=_in_weight(f"Catch in {year}", labels)
    )
    grid[3].set(ylabel=plain(labels.biomass), ylim=(0, None))
    _plain_both(grid[3])
    return legend_below(figure, *grid[2:])
