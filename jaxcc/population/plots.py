"""Plots of a population's history, of predictive checks, and of priors against posteriors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError
from jaxcc.plotting.style import COLOURS, DATA, panels, plain
from jaxcc.population.analysis import quantiles
from jaxcc.population.contract import FittedStock, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Yearly = Mapping[str, np.ndarray]
_PANELS = ("abundance", "ssb", "recruits", "catch", "fbar")


def band(axes: "Axes", x: Any, ends: Any, level: float, colour: str, label: str) -> None:
    """Draw a line within its limits. `ends` has the lower limit, the line and the upper limit."""
    x, (lower, middle, upper) = np.asarray(x), np.asarray(ends)
    axes.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
    # A point with no neighbour would have no band.
    seen = np.pad(np.isfinite(middle), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    axes.vlines(x[alone], lower[alone], upper[alone], colour, alpha=0.4, linewidth=3)
    axes.plot(x, middle, color=colour, label=f"{label}, with its {level * 100:g}% interval")
    if x.dtype.kind in "iuf":
        axes.locator_params("x", integer=True, nbins=5)


def ends_of(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column between its limits, for `band`."""
    return frame[[f"{name}_lower", name, f"{name}_upper"]].to_numpy().T


def _ends(draws: np.ndarray, level: float) -> np.ndarray:
    return quantiles(draws, level)[[1, 0, 2]]


def plain_ticks(axes: "Axes") -> None:
    """Write the vertical axis's numbers out, with no power of ten."""
    from matplotlib import ticker

    low, high = axes.get_ylim()
    if axes.get_yscale() == "log":
        steps = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:,.10g}")


def label_years(axes: "Axes", name: str, labels: Labels) -> None:
    """Give the panel of a yearly quantity its title and units."""
    axes.set(title=plain(labels.title(name)), ylabel=plain(labels.unit(name)))
    axes.set(xlabel="Year", ylim=(0, None))
    plain_ticks(axes)


def _entries(*grid: Any) -> tuple[list[Any], list[str]]:
    found = {
        label: handle
        for axes in grid
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    return list(found.values()), list(found)


def legend_below(figure: "Figure", *grid: Any) -> "Figure":
    """Put one legend for some panels under a figure, and return the figure."""
    handles, words = _entries(*grid)
    fits = int(figure.get_figwidth() / (0.6 + 0.07 * max(map(len, words), default=1)))
    figure.legend(handles, words, loc="outside lower center", ncols=max(fits, 1), frameon=False)
    return figure


def _legend_in_corner(figure: "Figure", *grid: Any) -> None:
    figure.legend(*_entries(*grid), loc="center", bbox_to_anchor=(0.84, 0.27), frameon=False)


def plot_history(
    past: pd.DataFrame,
    level: float,
    labels: Labels,
    *,
    truth: Yearly | None = None,
    future: pd.DataFrame | None = None,
    caught: np.ndarray | None = None,
) -> "Figure":
    """Draw each yearly quantity within its limits, from tables such as a fit's `to_frame`."""
    figure, grid = panels(len(_PANELS), 3, (4.0, 2.8))
    for axes, name in zip(grid, _PANELS, strict=True):
        for frame, colour, label in ((past, 0, "History"), (future, 1, "Projection")):
            if frame is not None:
                band(axes, frame["year"], ends_of(frame, name), level, COLOURS[colour], label)
        if truth is not None and name in truth:
            axes.plot(past["year"], np.ravel(truth[name]), "--", color="black", label="Truth")
        if name == "catch" and caught is not None and not np.isnan(caught).all():
            axes.plot(
                past["year"], caught, "o", color="black", markersize=2.5, label="Observed catch"
            )
        label_years(axes, name, labels)
    _legend_in_corner(figure, *grid)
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
    return legend_below(figure, grid[0])


def marked(fit: FittedStock, figure: "Figure") -> "Figure":
    """Say over a figure that its fit cannot be relied on, if that is so."""
    if fit._doubt:
        figure.suptitle(fit._doubt, color=COLOURS[1])
    return figure


def plot_fit(fit: FittedStock, level: float, **more: Any) -> "Figure":
    """Draw a fit's history, with the observed catch. `more` is as in `plot_history`."""
    caught = None if fit.model is None else fit.model.catch_in_weight(fit.data)
    return marked(fit, plot_history(fit.to_frame(level), level, fit._labels, caught=caught, **more))
