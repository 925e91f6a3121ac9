"""Plots of a fitted stock by age."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.plotting.style import COLOURS, MAX_PANELS, panels, plain
from jaxcc.population.labels import Labels, Source
from jaxcc.population.plots import band, ends_of, legend_below, plain_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _name(labels: Labels, age: Any) -> str:
    return plain(f"{labels.word} {age:g}" if isinstance(age, float) else f"{labels.word} {age}")


def plot_at_age(frame: pd.DataFrame, level: float, labels: Labels) -> "Figure":
    """Draw N and F over the years. Of very many classes, an even selection is drawn."""
    ages = frame["age"].unique()
    ages = ages[:: -(-2 * len(ages) // MAX_PANELS)]
    figure, grid = panels(2 * len(ages), 4 if len(ages) < 9 else 6, (3.0, 2.0))
    for i, age in enumerate(ages):
        part, plus = (
            frame[frame["age"] == age],
            "+" * int(labels.plus and age == labels.classes[-1]),
        )
        for j, (name, unit) in enumerate((("N", labels.numbers), ("F", "per year"))):
            axes = grid[2 * i + j]
            band(axes, part["year"], ends_of(part, name), level, COLOURS[2 * j], name)
            axes.set(
                title=f"{name} at {_name(labels, age)}{plus}", ylabel=plain(unit), ylim=(0, None)
            )
            plain_ticks(axes)
    return legend_below(figure, *grid[:2])


def plot_selectivity(frame: pd.DataFrame, level: float, labels: Labels) -> "Figure":
    """Draw a line for each year, coloured by the year."""
    from matplotlib import cm, colors

    frame = frame.dropna(subset="selectivity")
    figure, (axes,) = panels(1, 1, (7, 4.2))
    shades = cm.ScalarMappable(
        colors.Normalize(frame["year"].min(), frame["year"].max()), "viridis"
    )
    for year, part in frame.groupby("year"):
        axes.plot(
            part["age"], part["selectivity"], color=shades.to_rgba(np.array(year)), linewidth=0.7
        )
    if len(frame):
        band(axes, part["age"], ends_of(part, "selectivity"), level, COLOURS[1], str(year))
    figure.colorbar(shades, ax=axes, label="Year", format="%d")
    axes.set(
        xlabel=labels.word.capitalize(),
        ylabel=plain("F over m" + labels.title("fbar")[1:]),
        ylim=(0, None),
    )
    axes.set_title("Selectivity")
    return legend_below(figure, axes)


def plot_fitted(frame: pd.DataFrame, sources: Mapping[str, Source], labels: Labels) -> "Figure":
    """Draw a panel for each fleet and age, or if those are too many a panel for each fleet."""
    cells = frame.groupby(["fleet", "age"], sort=False, dropna=False)
    apart = cells.ngroups <= MAX_PANELS
    order = {name: i for i, name in enumerate(frame["fleet"].unique())}
    parts = sorted(cells, key=lambda item: (order[item[0][0]], item[0][1]))
    count = len(parts) if apart else len(order)
    figure, grid = panels(count, 4 if count <= 24 else 6, (3.0, 2.0) if apart else (4.5, 4.5))
    for i, ((name, age), part) in enumerate(parts):
        axes, colour = grid[i if apart else order[name]], COLOURS[0 if apart else i % 6]
        # A year without data breaks the line.
        gaps = np.flatnonzero(np.diff(part["year"]) > 1) + 1
        line = (np.insert(part[x].to_numpy(float), gaps, np.nan) for x in ("year", "fitted"))
        axes.plot(*line, "-", marker="_", markersize=3, color=colour, label="Fitted")
        point = {"color": "black" if apart else colour, "markersize": 2.5, "label": "Observed"}
        axes.plot(part["year"], part["observed"], "o", **point)
        where = f", {_name(labels, age)}" if apart and not pd.isna(age) else ""
        axes.set_title(plain(name) + where, fontsize="medium")
        axes.set_ylabel(plain(sources[str(name)].unit))
        axes.set_yscale("log" if (part["observed"] > 0).all() else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=4)
        plain_ticks(axes)
    if not apart:
        figure.suptitle(f"A line for each {labels.word}. Choose one fleet to see them apart")
    return legend_below(figure, grid[0])
