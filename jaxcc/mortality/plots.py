"""The plot of a `Mortality` fit."""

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

    kind, caught = rows.columns[1], rows["observed"] > 0
    floor = min(rows["observed"][caught].min(), 1) / 2 if caught.any() else 0.5
    axes.plot(rows[kind][caught], rows["observed"][caught], "o", color=GUIDE, ms=4, label="caught")
    empty = rows[kind][~caught]
    axes.plot(empty, [floor] * len(empty), "x", color=GUIDE, ms=4, label="none caught")
    axes.plot(
        rows[kind], rows["expected"], color=COLOURS[5], linewidth=0.9, label="with year classes"
    )
    axes.plot(rows[kind], rows["curve"], color=COLOURS[1], label="steady recruitment")
    axes.set(yscale="log", xlabel=kind.capitalize(), ylabel="Fish")
    axes.set_ylim(floor / 1.3, 1.5 * rows[["observed", "curve"]].max().max())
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
        title = str(name)
        if cohorts is None:
            title += ": Z = {:.3g} ({:.3g} to {:.3g})".format(
                *by_sample.loc[title, ["Z", "Z_lower", "Z_upper"]]
            )  # type: ignore[misc]
        _curve(axes, rows, title)
    if summary:
        _with_limits(grid[0], range(len(rates)), rates, "Z")
        sample_axis(grid[0], list(rates["sample"]))
        grid[0].set(ylabel=f"Z per year, {limits}", ylim=(0, None))
    if cohorts is not None:
        _with_limits(grid[1], cohorts["year_class"], cohorts, "strength")
        grid[1].axhline(1, color=GUIDE, linestyle="--", linewidth=0.8)
        grid[1].set(xlabel="Year class", ylabel=f"Strength, {limits}", ylim=(0, None))
        grid[1].locator_params("x", nbins=5, integer=True)
    if curves:
        handles = grid[-1].get_legend_handles_labels()
        figure.legend(
            *handles, frameon=False, ncols=4, fontsize="small", loc="outside lower center"
        )
    return figure
