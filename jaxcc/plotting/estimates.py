"""Plots that any model's fits can have: profiles, estimates by sample, and Akaike weights."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.inference.status import OPTIMA
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 25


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


def sample_axis(axes: Any, samples: Sequence[str]) -> None:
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
