"""Pairs, traces and box plots of draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcc.errors import DataError
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _MOST_PAIRS = 500, 15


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
