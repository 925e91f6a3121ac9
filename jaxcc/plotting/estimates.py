"""Plots that any model's results can have: profiles, estimates, weights, replicates and draws."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcc.errors import DataError
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, panels, plain
from jaxcc.status import OPTIMA

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 25
_POINTS, _MOST_PAIRS = 500, 15


def plot_profiles(curves: Mapping[str, tuple[pd.DataFrame, float]]) -> "Figure":
    """Draw each parameter's profile, given its table and estimate, with the cut for 95% limits."""
    figure, grid = panels(max(len(curves), 1), 3, (3.6, 2.8))
    for axes, (name, (table, best)) in zip(grid, curves.items(), strict=False):
        axes.plot(table[name], table["delta_nll"], color=COLOURS[0])
        axes.plot(best, 0, "o", color=COLOURS[0], clip_on=False, label="estimate")
        axes.axhline(1.9207, color=GUIDE, linestyle="--", linewidth=0.8, label="95% limits")
        axes.set(xlabel=plain(name), ylabel="Rise in nll", ylim=(0, 6))
        axes.locator_params("x", nbins=5)
    if curves:
        grid[0].legend(frameon=False, fontsize="small", loc="upper center")
    return figure


def sample_axis(axes: "Axes", samples: Sequence[str]) -> None:
    """Label an axis of samples, thinning the labels where there are many.

    A long label is wrapped, or among many loses its middle, so that it leaves room for the plot.
    """
    shown = range(0, len(samples), -(-len(samples) // _MOST_LABELS))
    crowded = sum(len(samples[i]) + 1 for i in shown) > 32
    labels = [samples[i] for i in shown]
    if len(labels) <= 8:
        labels = [textwrap.fill(text, 16) for text in labels]
    else:
        labels = [text if len(text) <= 20 else f"{text[:8]}…{text[-11:]}" for text in labels]
    axes.set_xticks(shown, list(map(plain, labels)), rotation=90 * crowded)
    axes.set(xlabel="Sample", xlim=(-0.6, len(samples) - 0.4))


def plot_estimates(frame: pd.DataFrame, names: Sequence[str]) -> "Figure":
    """Draw each parameter's estimate in every sample, with 1.96 standard errors each way."""
    figure, grid = panels(len(names), 3, (4.0, 3.0))
    ok = frame["status"].isin(OPTIMA)
    for axes, name in zip(grid, names, strict=True):
        reach = 1.96 * frame[f"{name}_se"].fillna(0)
        axes.errorbar(
            range(len(frame)), frame[name].where(ok), reach, fmt="o", color=COLOURS[0], ms=4
        )
        axes.set_ylabel(f"{plain(name)}, with 95% limits")
        sample_axis(axes, list(frame["sample"]))
    return figure


def plot_weights(table: pd.DataFrame, names: Sequence[str]) -> "Figure":
    """Draw the models' Akaike weights, stacked within each sample."""
    samples = list(table["sample"].unique())
    weights = table.pivot(index="sample", columns="model", values="weight").loc[samples].fillna(0)
    figure, (axes,) = panels(1, 1, (7.5, 3.6))
    floor = np.zeros(len(samples))
    for j, name in enumerate(names):
        colour, hatch = COLOURS[j % len(COLOURS)], "/" * (j // len(COLOURS))
        axes.bar(
            range(len(samples)),
            weights[j],
            0.7,
            floor,
            color=colour,
            hatch=hatch,
            label=plain(name),
        )
        floor = floor + weights[j].to_numpy()
    axes.set(ylabel="Akaike weight", ylim=(0, 1))
    sample_axis(axes, samples)
    figure.legend(frameon=False, fontsize="small", loc="outside right upper")
    return figure


def replicate_histograms(
    samples: Sequence[tuple[str, np.ndarray, float, np.ndarray]], parameter: str, level: float
) -> "Figure":
    """Draw each sample from its label, replicates, estimate and percentile limits."""
    figure, grid = panels(len(samples), 3, (4.4, 3.0))
    for axes, (name, values, estimate, (lower, upper)) in zip(grid, samples, strict=True):
        usable = len(values) and np.isfinite(estimate)
        axes.set(
            title=plain(name) + ("" if usable else ": not estimated"),
            xlabel=plain(parameter),
            ylabel="Replicates",
        )
        if usable:
            axes.hist(values, bins=50, color=DATA)
            axes.axvline(estimate, color=COLOURS[0], label="estimate")
            axes.axvline(lower, color=GUIDE, linestyle="--", label=f"{level * 100:g}% interval")
            axes.axvline(upper, color=GUIDE, linestyle="--")
            axes.legend(frameon=False, fontsize="small")
    return figure


def _smooth(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a local mean of y, weighted by nearness in the rank of x."""
    order = np.argsort(x)
    rank, centres = np.linspace(0, 1, len(x)), np.linspace(0.01, 0.99, 25)
    weights = np.exp(-0.5 * ((rank - centres[:, None]) / 0.06) ** 2)
    weights /= weights.sum(1, keepdims=True)
    return weights @ x[order], weights @ y[order]


def plot_pairs(draws: Mapping[str, np.ndarray], marks: Mapping[str, float]) -> "Figure":
    """Draw histograms on the diagonal, and below it thinned draws with a smooth and the means."""
    import matplotlib.pyplot as plt

    size = len(draws)
    if not 0 < size <= _MOST_PAIRS:
        raise DataError(
            f"A pairs plot takes 1 to {_MOST_PAIRS} varying parameters, not {size}: name some."
        )
    inches = max(1.45 * size, 4)
    figure, grid = plt.subplots(
        size, size, figsize=(inches, inches), sharex="col", squeeze=False, layout="constrained"
    )
    for i, (row, y) in enumerate(draws.items()):
        thin = np.s_[:: max(len(y) // _POINTS, 1)]
        for j, (column, x) in enumerate(draws.items()):
            axes = grid[i, j]
            axes.tick_params(labelsize=7, labelleft=j == 0 < i, left=j < i)
            axes.set(
                xlabel=plain(column) if i == size - 1 else "",
                ylabel=plain(row) if j == 0 < i else "",
            )
            if j > i:
                axes.remove()
            elif j == i:
                axes.hist(x, bins=30, color=DATA)
                axes.spines[["top", "right", "left"]].set_visible(False)
            else:
                axes.plot(x[thin], y[thin], ".", color=DATA, markersize=3)
                axes.plot(*_smooth(x, y), color=COLOURS[0], linewidth=1.2, label="local mean")
                axes.plot(x.mean(), y.mean(), "s", color=COLOURS[2], markersize=5, label="mean")
                if row in marks and column in marks:
                    axes.plot(
                        marks[column], marks[row], "^", color=COLOURS[1], label="point estimate"
                    )
    if size > 1:
        figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="upper right", frameon=False)
    return figure


def plot_traces(chains: Mapping[str, np.ndarray]) -> "Figure":
    """Draw each parameter's chains, given as chains by draws."""
    figure, grid = panels(len(chains), 3, (4.2, 2.2))
    for axes, (name, x) in zip(grid, chains.items(), strict=True):
        for i, chain in enumerate(x[: len(COLOURS)]):
            axes.plot(chain, color=COLOURS[i], linewidth=0.4, alpha=0.7)
        axes.set(xlabel="Draw", ylabel=plain(name))
    return figure


def plot_boxes(
    groups: Mapping[str, Mapping[str, np.ndarray]], variable: str, level: float
) -> "Figure":
    """Draw a panel for each group, on one scale, with a box for each of its named sets of draws."""
    widest = max(map(len, groups.values()))
    figure, grid = panels(len(groups), 3, (float(np.clip(0.5 * widest + 1.5, 3.5, 14)), 4.0))
    every = np.concatenate([x for boxes in groups.values() for x in boxes.values()])
    for axes, (title, boxes) in zip(grid, groups.items(), strict=True):
        axes.boxplot(
            [x[np.isfinite(x)] for x in boxes.values()],
            tick_labels=[plain(name) for name in boxes],
            whis=(50 * (1 - level), 50 * (1 + level)),
            showfliers=False,
            patch_artist=True,
            boxprops={"facecolor": DATA},
            medianprops={"color": COLOURS[0]},
        )
        if np.isfinite(every).any():
            axes.axhline(
                every[np.isfinite(every)].mean(), color=GUIDE, linestyle=":", linewidth=0.9
            )
        axes.tick_params(axis="x", labelrotation=0 if max(map(len, boxes)) <= 4 else 90)
        axes.set(title=plain(title), ylabel=f"{plain(variable)} (whiskers span {level * 100:g}%)")
        if axes is not grid[0]:
            axes.sharey(grid[0])
    grid[0].autoscale(axis="y")
    return figure
