"""Plots of a population's history, of predictive checks, and of priors against posteriors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level
from jaxcc.plotting.style import COLOURS, DATA, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Yearly = Mapping[str, np.ndarray]
_TITLES = {
    "abundance": "Abundance",
    "ssb": "Spawning biomass",
    "recruits": "Recruits",
    "catch": "Catch in weight",
    "fbar": "Mean F",
}


def _band(axes: Any, x: Any, ends: Any, level: float, colour: str, label: str) -> None:
    """Draw a line within its limits. `ends` has the lower limit, the line and the upper limit."""
    lower, middle, upper = np.asarray(ends)
    axes.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
    # A point with no neighbour would have no band.
    seen = np.pad(np.isfinite(middle), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    axes.vlines(np.asarray(x)[alone], lower[alone], upper[alone], colour, alpha=0.4, linewidth=3)
    axes.plot(x, middle, color=colour, label=f"{label}, with its {level * 100:g}% interval")
    axes.xaxis.get_major_locator().set_params(integer=True, nbins=6)


def _ends(draws: np.ndarray, level: float) -> np.ndarray:
    tail = (1 - confidence_level(level)) / 2
    return np.asarray(np.quantile(draws, [tail, 0.5, 1 - tail], axis=0))


def _legend_in_corner(figure: "Figure", axes: Any) -> None:
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="center", bbox_to_anchor=(0.84, 0.27), frameon=False)


def plot_history(
    past: pd.DataFrame,
    level: float,
    *,
    truth: Yearly | None = None,
    future: pd.DataFrame | None = None,
    doubt: str = "",
) -> "Figure":
    """Draw each yearly quantity within its limits, from tables such as a fit's `to_frame`."""
    figure, grid = panels(len(_TITLES), 3, (3.8, 2.8))
    for axes, (name, title) in zip(grid, _TITLES.items(), strict=True):
        for frame, colour, label in ((past, 0, "History"), (future, 1, "Projection")):
            if frame is not None:
                ends = frame[[f"{name}_lower", name, f"{name}_upper"]].to_numpy().T
                _band(axes, frame["year"].to_numpy(), ends, level, COLOURS[colour], label)
        if truth is not None and name in truth:
            axes.plot(past["year"], np.ravel(truth[name]), "--", color="black", label="Truth")
        axes.set(title=title, xlabel="Year", ylim=(0, None))
    _legend_in_corner(figure, grid[0])
    if doubt:
        figure.suptitle(doubt, color=COLOURS[1])
    return figure


def plot_errors(ratios: Mapping[Any, pd.DataFrame]) -> "Figure":
    """Draw refits over their truth. Each quantity has a table of replicates by years."""
    figure, grid = panels(len(_TITLES), 3, (3.8, 2.8))
    for axes, (name, title) in zip(grid, _TITLES.items(), strict=True):
        table = ratios[name]
        _band(axes, table.columns, _ends(table.to_numpy(), 0.95), 0.95, COLOURS[0], "Median")
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(title=title, xlabel="Year", ylabel="Refit / truth")
    _legend_in_corner(figure, grid[0])
    return figure


def plot_check(
    series: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray, bool]], level: float
) -> "Figure":
    """Draw data over their replicates. Each series is times, values, replicates and log scale."""
    figure, grid = panels(len(series), 3, (3.8, 3.0))
    for axes, (name, (times, values, replicates, log)) in zip(grid, series.items(), strict=True):
        _band(axes, times, _ends(replicates, level), level, COLOURS[0], "Replicates")
        axes.plot(times, values, "o", color="black", markersize=3, label="Observed")
        axes.set(title=plain(name), xlabel="Year", yscale="log" if log else "linear")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def plot_priors(prior: Yearly, posterior: Yearly) -> "Figure":
    """Draw each parameter's prior and posterior, on a log scale where the prior is wide."""
    pairs = {}
    for name, draws in posterior.items():
        if name not in prior:
            raise DataError(f"{name} has no prior of its own: choose among the fit's parameters.")
        for index in np.ndindex(draws.shape[1:]):
            cell = f"[{','.join(map(str, index))}]" if index else ""
            pairs[name + cell] = (prior[name][:, *index], draws[:, *index])
    if not pairs:
        raise DataError("There is no parameter to draw: name some that have priors.")
    figure, grid = panels(len(pairs), 4, (3.0, 2.0))
    for axes, (name, both) in zip(grid, pairs.items(), strict=True):
        ends = np.quantile(both[0], [0.01, 0.99]), np.quantile(both[1], [0.001, 0.999])
        low, high = np.min(ends), np.max(ends)
        log = low > 0 and high > 8 * low and np.median(both[0]) < low + (high - low) / 3
        edges = (np.geomspace if log else np.linspace)(low, high, 41)
        styles = (("Prior", DATA, 1), ("Posterior", COLOURS[0], 0.6))
        for draws, (label, colour, alpha) in zip(both, styles, strict=True):
            shares = np.histogram(draws, edges)[0] / len(draws)
            axes.stairs(shares, edges, fill=True, color=colour, alpha=alpha, label=label)
        axes.set(xscale="log" if log else "linear", yticks=[])
        if log:
            ticks = [float(f"{x:.1g}") for x in np.geomspace(low, high, 7)[1::2]]
            axes.set_xticks(ticks, [f"{x:g}" for x in ticks])
            axes.minorticks_off()
        axes.set_title(plain(name), fontsize="small")
    handles = grid[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    return figure
