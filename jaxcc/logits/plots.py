"""Plots of length distributions and keys."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcc.logits.continuation import conditional_binomials
from jaxcc.logits.table import describe
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, line_style, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "independent": "Equation 1 (no covariances)",
    "multinomial": "Equation 2 (raw proportions)",
    "delta": "Delta method",
}


def _strata(table: pd.DataFrame, names: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    labels = np.array(describe(table[list(names)]))
    return [(str(name), rows) for name, rows in table.groupby(labels, sort=False)]


def _each(
    grid: list[Any], strata: list[tuple[str, pd.DataFrame]], x: str, y: str
) -> Iterator[tuple[Any, str, pd.DataFrame]]:
    for axes, (name, rows) in zip(grid, strata, strict=True):
        axes.set(title=plain(name) if name != "all" else "", xlabel=x, ylabel=y)
        yield axes, name, rows


def _band(axes: "Axes", rows: pd.DataFrame, style: dict[str, Any], **line: Any) -> None:
    axes.fill_between(
        rows["length"], rows["lower"], rows["upper"], color=style["color"], alpha=0.2, linewidth=0
    )
    axes.plot(rows["length"], rows["proportion"], **style, **line)


def _age_styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    """Give each age its look. More ages than colours are shaded in order."""
    if len(labels) <= len(COLOURS):
        return [line_style(i) for i in range(len(labels))]
    from matplotlib import colormaps

    return [{"color": shade} for shade in colormaps["viridis"](np.linspace(0, 0.9, len(labels)))]


def _age_legend(figure: "Figure", axes: "Axes", count: int) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(), title="Age", loc="outside right upper",
        frameon=False, fontsize="small", ncols=-(-count // 12),
    )  # fmt: skip


def plot_lengths(fit: Any, table: pd.DataFrame, conditional: bool = False) -> "Figure":
    """Draw each stratum's curve and limits, over its hauls' own proportions."""
    samples = fit.samples
    strata = _strata(table, list(samples.cells))
    figure, grid = panels(len(strata), 3, (4.2, 3.1))
    counts, totals = samples.counts, samples.counts.sum(1, keepdims=True)
    if conditional:
        counts, totals = conditional_binomials(counts)
    shares = counts / np.where(totals > 0, totals, np.nan)
    y = "P(length, given it or longer)" if conditional else "Proportion"
    for i, (axes, _, rows) in enumerate(_each(grid, strata, "Length", y)):
        own = shares[samples.cell == i]
        axes.plot(
            np.tile(rows["length"], len(own)), own.ravel(), "+", color=DATA, label="hauls", zorder=0
        )
        _band(axes, rows, line_style(0), label="model" if "observed" in rows else "all hauls")
        if "observed" in rows:
            axes.plot(rows["length"], rows["observed"], ".", color=GUIDE, label="all hauls")
        # A haul of a few fish would otherwise set the scale.
        top = max(1.3 * rows["proportion"].max(), np.nanquantile(own, 0.98))
        axes.set_ylim(0, 1.03 if conditional else min(1.05 * top, 1.03))
    grid[0].legend(frameon=False, fontsize="small")
    return figure


def plot_key(fit: Any, table: pd.DataFrame) -> "Figure":
    """Draw each stratum's proportions at age against length, over the raw key.

    A classic key, whose table says what it `borrowed`, is drawn as divided bars.
    """
    strata, labels = _strata(table, list(fit.strata)), fit.class_labels
    figure, grid = panels(len(strata), 3, (4.8, 3.4))
    for axes, _, rows in _each(grid, strata, "Length", "Proportion at age"):
        below = 0.0
        for name, style, (_, age) in zip(
            labels, _age_styles(labels), rows.groupby("age"), strict=True
        ):
            if "borrowed" in age:
                below = _bars(axes, fit.samples, age, below, color=style["color"], label=name)
                continue
            _band(axes, age, style, label=name)
            seen = age[age["observed"] > 0]
            axes.plot(seen["length"], seen["observed"], "+", color=style["color"], markersize=4)
        axes.set_ylim(0, 1.03)
        if "borrowed" in rows and rows["borrowed"].any():
            axes.set_xlabel("Length (pale where no fish was aged)")
    _age_legend(figure, grid[0], len(labels))
    return figure


def _bars(axes: "Axes", samples: Any, rows: pd.DataFrame, below: Any, **look: Any) -> Any:
    """Stack one age on the younger ones, and return the new height."""
    widths = 0.9 * np.interp(rows["length"], samples.lengths, samples.widths)
    bars = axes.bar(rows["length"], rows["proportion"], widths, below, align="edge", **look)
    for bar, borrowed in zip(bars, rows["borrowed"], strict=True):
        bar.set_alpha(0.3 if borrowed else 1)
    return below + rows["proportion"].to_numpy()


def plot_age(fit: Any, table: pd.DataFrame, age: int) -> "Figure":
    """Draw one age's conditional probability and its logit, over the hauls' own."""
    strata = _strata(table[table["age"] == age], list(fit.strata))
    figure, grid = panels(2 * len(strata), 2 if len(strata) <= 3 else 4, (4.4, 3.1))
    data = fit.regressions[fit.ages.index(age)].data
    owner = np.array(describe(data.frame[list(fit.strata)]))[data.row]
    length, share = data.frame["length"].to_numpy()[data.row], data.successes / data.trials
    y = f"P(age {age}, given {age} or older)"
    for axes, name, rows in _each(grid[::2], strata, "Length", y):
        axes.plot(length[owner == name], share[owner == name], "+", color=DATA, label="hauls")
        axes.plot(rows["length"], rows["observed"], ".", color=GUIDE, label="all hauls")
        _band(axes, rows, line_style(0), label="model")
    for axes, name, rows in _each(grid[1::2], strata, "Length", "Logit"):
        # Shares of 0 and 1 are fitted too, but have no logit to draw.
        mixed = (owner == name) & (share > 0) & (share < 1)
        axes.plot(length[mixed], special.logit(share[mixed]), "+", color=DATA)
        axes.plot(rows["length"], special.logit(rows["observed"]), ".", color=GUIDE)
        logits = rows.assign(
            proportion=rows["logit"], lower=rows["logit_lower"], upper=rows["logit_upper"]
        )
        _band(axes, logits, line_style(0))
        axes.set_ylim(-10, 10)
    grid[0].legend(frameon=False, fontsize="small")
    return figure


def plot_variances(table: pd.DataFrame, kind: str = "length") -> "Figure":
    """Draw how far each method's standard error is from the simulated one, and the bias."""
    figure, grid = panels(4, 2, (4.6, 3.2))
    table = table.assign(bias=table["bias"] / table["sd"])
    titles = {**_TITLES, "bias": "Bias of the smooth proportions"}
    for axes, (name, title) in zip(grid, titles.items(), strict=True):
        axes.axhline(0, color=GUIDE, linewidth=0.8)
        axes.plot(table[kind], table[name], "+", color=GUIDE)
        axes.plot(table.groupby(kind)[name].mean(), **line_style(0))
        y = "Bias / simulated sd" if name == "bias" else "Estimated sd / simulated sd - 1"
        axes.set(title=title, xlabel=kind.capitalize(), ylabel=y)
        axes.update_datalim([(table[kind].min(), -0.5), (table[kind].min(), 0.5)])
        axes.autoscale_view()
    return figure


def plot_composition(ages: Any) -> "Figure":
    """Draw each composition as bars with limits."""
    strata = _strata(ages.summary(), list(ages.options["by"]))
    figure, grid = panels(len(strata), 3, (4.4, 3.2))
    for axes, _, rows in _each(grid, strata, "Age", "Proportion"):
        axes.bar(rows["age"], rows["proportion"], color=DATA)
        axes.vlines(rows["age"], rows["lower"], rows["upper"], color=COLOURS[0])
        every = -(-len(rows) // 12)
        axes.set_xticks(rows["age"].to_numpy()[::-every], ages.bin_labels[::-every])
    return figure


def plot_length_at_age(ages: Any) -> "Figure":
    """Draw each age's length distribution."""
    strata, labels = _strata(ages.length_at_age(), list(ages.options["by"])), ages.bin_labels
    figure, grid = panels(len(strata), 3, (5.0, 3.4))
    for axes, _, rows in _each(grid, strata, "Length", "Proportion of the age"):
        for name, style, (_, age) in zip(
            labels, _age_styles(labels), rows.groupby("age"), strict=True
        ):
            _band(axes, age, style, label=name)
        axes.set_ylim(0, 1.3 * rows["proportion"].max())
    _age_legend(figure, grid[0], len(labels))
    return figure


def plot_calibration(fitted: np.ndarray, observed: np.ndarray) -> "Figure":
    """Draw observed shares against fitted probabilities."""
    figure, (axes,) = panels(1, 1, (4.2, 4.0))
    axes.plot([0, 1], [0, 1], color=GUIDE, linewidth=0.8)
    axes.plot(fitted, observed, "+", color=COLOURS[0])
    axes.set(xlabel="Fitted probability", ylabel="Observed share")
    return figure
