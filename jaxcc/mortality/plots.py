"""The plot of a `Mortality` fit."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcc.errors import DataError
from jaxcc.plotting.estimates import sample_axis
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 24


def _with_limits(axes: Any, x: Any, table: pd.DataFrame, name: str) -> None:
    axes.vlines(x, table[f"{name}_lower"], table[f"{name}_upper"], color=COLOURS[0], linewidth=1)
    axes.plot(x, table[name], "o", color=COLOURS[0], markersize=4)


def _curve(axes: Any, rows: pd.DataFrame, title: str) -> None:
    from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

    kind, top = rows.columns[1], rows[["observed", "curve"]].max().max()
    counts, plus = rows["observed"], rows[rows["plus_group"]]
    # The axis keeps two labels, and a mark for no fish lies below one fish.
    least = min(counts[counts > 0].min(), top / 10 if counts.all() else 1) if counts.any() else 1
    floor = 10.0 ** math.floor(math.log10(least)) / 2
    if len(plus):
        shown = plus["observed"].clip(lower=floor)
        axes.plot(plus[kind], shown, "s", color=GUIDE, ms=5, mfc="none", label="plus group")
        axes.plot(plus[kind], plus["curve"], "_", color=COLOURS[1], ms=10, mew=1.5)
    rows = rows[~rows["plus_group"]]
    caught = rows["observed"] > 0
    axes.plot(rows[kind][caught], rows["observed"][caught], "o", color=GUIDE, ms=4, label="caught")
    empty = rows[kind][~caught]
    axes.plot(empty, [floor] * len(empty), "x", color=GUIDE, ms=4, label="none caught")
    axes.plot(
        rows[kind], rows["expected"], color=COLOURS[5], linewidth=0.9, label="with year classes"
    )
    axes.plot(rows[kind], rows["curve"], color=COLOURS[1], label="steady recruitment")
    axes.set(yscale="log", xlabel=kind.capitalize(), ylabel="Fish")
    axes.set_ylim(floor / 1.3, 1.5 * top)
    axes.set_title(plain(title), fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter())


def plot_mortality(
    fitted: pd.DataFrame, rates: pd.DataFrame, cohorts: pd.DataFrame | None, level: float
) -> "Figure":
    """Draw a curve for each sample, unless there are many; Z; and a joint fit's cohorts."""
    curves = list(fitted.groupby("sample", sort=False))
    if not curves:
        raise DataError("No sample was fitted, so there is nothing to draw: see their messages.")
    curves = curves if len(curves) <= _MOST_CURVES else []
    summary, limits = len(rates) > 1 or cohorts is not None, f"with {level * 100:g}% limits"
    count = len(curves) + summary + (cohorts is not None)
    figure, grid = panels(count, 3 if count < 13 else 4, (4.0, 3.0) if count > 1 else (7.0, 4.2))
    by_sample = rates.set_index("sample")
    for axes, (name, rows) in zip(grid[count - len(curves) :], curves, strict=True):
        title = textwrap.fill(str(name), 40)
        if cohorts is None:
            ends = by_sample.loc[str(name), ["Z", "Z_lower", "Z_upper"]]
            title += ": " if len(title) < 14 else "\n"
            title += "Z = {:.3g} ({:.3g} to {:.3g})".format(*ends)  # type: ignore[misc]
        _curve(axes, rows, title)
    if summary:
        _with_limits(grid[0], range(len(rates)), rates, "Z")
        sample_axis(grid[0], list(rates["sample"]))
        grid[0].set(ylabel=f"Z per year, {limits}", ylim=(0, None))
    if cohorts is not None:
        grid[0].set_xlabel("Years")
        _with_limits(grid[1], cohorts["year_class"], cohorts, "strength")
        grid[1].axhline(1, color=GUIDE, linestyle="--", linewidth=0.8)
        grid[1].set(xlabel="Year class", ylabel=f"Strength, {limits}", ylim=(0, None))
        grid[1].locator_params("x", nbins=5, integer=True)
    if curves:
        keys = {line.get_label(): line for axes in grid[-len(curves) :] for line in axes.lines}
        handles = [line for name, line in keys.items() if not str(name).startswith("_")]
        figure.legend(
            handles=handles, frameon=False, ncols=5, fontsize="small", loc="outside lower center"
        )
    return figure
