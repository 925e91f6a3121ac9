"""Plots of a stock's refits and residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.inference.status import OPTIMA
from jaxcc.plotting.style import COLOURS, GUIDE, line_style, panels, plain
from jaxcc.population.diagnostics.refits import MAIN
from jaxcc.population.labels import Labels
from jaxcc.population.plots import band, ends_of, label_years, legend_below

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _over_fit(
    full: pd.DataFrame, refits: pd.DataFrame, key: str, words: str, labels: Labels
) -> Any:
    """Draw refits over a fit's limits, each with a dot on its last year."""
    figure, grid = panels(len(MAIN), 3, (4.2, 3.6))
    for axes, name in zip(grid, MAIN, strict=True):
        band(axes, full["year"], ends_of(full, name), 0.95, GUIDE, "All data")
        for i, (which, part) in enumerate(refits.groupby(key, sort=False)):
            style = line_style(i) | {"linestyle": "-", "label": plain(words.format(which))}
            axes.plot(part["year"], part[name], marker="o", markevery=[-1], markersize=4, **style)
        label_years(axes, name, labels)
    return legend_below(figure, grid[0]), grid


def plot_peels(
    full: pd.DataFrame, peels: pd.DataFrame, rho: pd.DataFrame, labels: Labels
) -> "Figure":
    """Draw each peel's recent years, with Mohn's rho and its range under each title."""
    first = full["year"].max() - peels["peel"].max() - 15
    recent = (frame[frame["year"] >= first] for frame in (full, peels))
    figure, grid = _over_fit(*recent, "peel", "Peel {}", labels)  # type: ignore[call-arg, arg-type]
    for axes, row in zip(grid, rho.to_dict("records"), strict=True):
        chance = f" (chance: {row['chance_lower']:.2f} to {row['chance_upper']:.2f})"
        axes.set_title(
            f"{axes.get_title()}\nrho {row['rho']:.2f}" + chance * bool(row["replicates"])
        )
    return figure  # type: ignore[no-any-return]


def plot_left_out(full: pd.DataFrame, refits: pd.DataFrame, labels: Labels) -> "Figure":
    """Draw the history without each survey."""
    return _over_fit(full, refits, "survey", "Without {}", labels)[0]  # type: ignore[no-any-return]


def plot_jitter(table: pd.DataFrame) -> "Figure":
    """Draw where each start ended. One that reached no optimum is a cross."""
    figure, grid = panels(2, 2, (4.5, 3.2))
    ok = table["status"].isin(OPTIMA)
    titles = ("Negative log-likelihood, less the fit's", "Largest change in spawning biomass (%)")
    for axes, values, title in zip(
        grid, (table["nll_change"], 100 * table["ssb_change"]), titles, strict=True
    ):
        axes.axhline(0, color=GUIDE, linewidth=0.8)
        axes.plot(table["start"][ok], values[ok], "o", color=COLOURS[0], label="An optimum")
        axes.plot(
            table["start"][~ok], values[~ok].fillna(0), "x", color=COLOURS[1], label="No optimum"
        )
        low, high = axes.get_ylim()
        axes.set(title=title, xlabel="Start", ylim=(min(low, -0.1), max(high, 1)))
        axes.xaxis.get_major_locator().set_params(integer=True)
    return legend_below(figure, grid[0])


def plot_self_test(table: pd.DataFrame, labels: Labels) -> "Figure":
    """Draw each quantity's errors over its coverage."""
    figure, grid = panels(2 * len(MAIN), 3, (4.0, 2.8))
    for above, below, name in zip(grid, grid[3:], MAIN, strict=False):
        part = table[table["quantity"] == name]
        ends = 100 * part[["lower", "bias", "upper"]].to_numpy().T
        band(above, part["year"], ends, 0.95, COLOURS[0], "Median error")
        above.axhline(0, color="black", linewidth=0.8)
        above.set(title=plain(labels.title(name)), ylabel="Error (% of the truth)")
        below.plot(part["year"], 100 * part["coverage"], ".-", color=COLOURS[0])
        below.axhline(95, color="black", linewidth=0.8)
        below.set(xlabel="Year", ylabel="Limits hold the truth (%)", ylim=(0, 102))
        below.xaxis.get_major_locator().set_params(integer=True, nbins=6)
    return legend_below(figure, grid[0])


def plot_residuals(table: pd.DataFrame, labels: Labels) -> "Figure":
    """Draw a row for each series. A bubble's area is its residual's size."""
    from scipy.special import ndtri

    series = table.groupby(table.columns[0], sort=False)
    figure, grid = panels(2 * series.ngroups, 2, (5.5, 2.5))
    grid[0].get_gridspec().set_width_ratios([4, 1])
    for (name, part), left, right in zip(series, grid[::2], grid[1::2], strict=True):
        r = part["residual"].to_numpy()
        colours = np.where(r > 0, COLOURS[0], COLOURS[1])
        if part["age"].isna().all():
            left.vlines(part["year"], 0, r, colours, linewidth=3)
            left.axhline(0, color=GUIDE, linewidth=0.8)
            left.set_ylabel("Residual")
        else:
            left.scatter(
                part["year"], part["age"].tolist(), 40 * np.abs(r), colours, alpha=0.7, linewidth=0
            )
            left.set(ylabel=labels.word.capitalize(), yticks=part["age"].unique().tolist()[:30])
            left.margins(y=0.15)
        left.set(title=plain(name), xlim=(table["year"].min() - 1, table["year"].max() + 1))
        left.xaxis.get_major_locator().set_params(integer=True)
        right.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
        right.plot(
            ndtri((np.arange(len(r)) + 0.5) / len(r)), np.sort(r), ".", color="black", markersize=3
        )
        right.set(xlabel="Normal quantile", ylabel="Residual")
    for size in (-3, -1, 1, 3):
        grid[0].scatter([], [], 40 * abs(size), COLOURS[size < 0], alpha=0.7, label=f"{size:+d}")
    return legend_below(figure, grid[0])
