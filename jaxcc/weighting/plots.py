"""Bubble, QQ and correlation plots of composition residuals."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcc.data.labels import label
from jaxcc.data.sets import CompositionSet, Sample
from jaxcc.errors import DataError, unknown
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain
from jaxcc.weighting.diagnostics import (
    REPLICATES,
    correlation_table,
    mostly_rounding,
    pushed_years,
    residual_table,
)
from jaxcc.weighting.distribution import SetDistribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "osa": "One-step-ahead",
    "pearson": "Pearson",
    "centred": "Centred",
    "last_bin": "Last-bin",
}
_LONGEST_LAG = 15
_LARGEST_BUBBLE = 6
_SIGNS = (("none", COLOURS[0]), (f"{COLOURS[1]}90", COLOURS[1]))  # face and edge: above 0, below


def _bubbles(axes: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, area: float) -> None:
    """Draw positive values as open blue bubbles, and negative ones as filled orange."""
    for side, (face, edge) in zip((values > 0, values < 0), _SIGNS, strict=True):
        axes.scatter(
            x[side],
            y[side],
            s=area * np.abs(values[side]),
            facecolor=face,
            edgecolor=edge,
            linewidth=0.6,
            in_layout=False,
        )


def label_bins(axis: Any, data: CompositionSet) -> None:
    """Name the bins along an axis on which they lie at 0, 1 and so on."""
    ticks = np.arange(0, len(data.bins), -(-len(data.bins) // 12))
    sexes = [f"{sex} " if data.sexed else "" for sex in data.sexes]
    axis.set_ticks(ticks, [plain(sexes[i] + label(data.bins[i])) for i in ticks], fontsize=8)
    axis.set_label_text(data.measure.capitalize())
    rule = axis.axes.axhline if axis.axis_name == "y" else axis.axes.axvline
    for edge in np.flatnonzero(np.diff(data.sex_index)):
        rule(edge + 0.5, color=GUIDE, linewidth=0.6)


def time_axis(axes: "Axes", samples: Sequence[Sample]) -> Float[np.ndarray, " samples"]:
    """Label the x axis with years, and place each sample on it. A year's samples are spread out."""
    names = pd.Series([sample.year for sample in samples])
    years = pd.to_numeric(names, errors="coerce").to_numpy(float)
    if np.isfinite(years).all():
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.ticklabel_format(axis="x", useOffset=False)
    else:
        years, words = pd.factorize(names)
        step = -(-len(words) // 8)
        ticks = [plain(word) for word in words[::step]]
        axes.set_xticks(np.arange(len(words))[::step], ticks, rotation=45, ha="right", fontsize=7)
    seen: Counter[Sample] = Counter()
    slots = []
    for sample in samples:
        slots.append((len(sample.season), sample.season, sample.length, seen[sample]))
        seen[sample] += 1
    rank = {slot: i for i, slot in enumerate(sorted(set(slots)))}
    lengths = len({sample.length for sample in samples}) > 1
    x = years + np.array([rank[slot] for slot in slots]) / len(rank) * (0.8 if lengths else 1)
    axes.set_xlim(x.min() - 1, x.max() + 1)
    axes.set_xlabel("Year, and length within it" if lengths else "Year")
    return np.asarray(x)


def _residual_bubbles(axes: "Axes", data: CompositionSet, values: np.ndarray, width: float) -> None:
    """Draw residuals by year and bin, with a key, in axes that are about `width` points wide."""
    from matplotlib.lines import Line2D

    rows, columns = np.nonzero(data.mask)
    x = time_axis(axes, data.samples)
    spacing = min(np.median(np.diff(np.unique(x))), 1) if np.ptp(x) else 1
    cell = np.clip(min(width * spacing / (np.ptp(x) + 2), 180 / len(data.bins)), 3.0, 13)
    largest = float(np.nanmax(np.abs(values)))
    # One wild residual is drawn no larger than `most`, so that the others can still be seen.
    most = float(np.clip(np.ceil(largest), 3, _LARGEST_BUBBLE))
    area = (1.5 * cell) ** 2 / 3 * (3 / most) ** 0.5
    _bubbles(axes, x[rows], columns, values.clip(-most, most), area)
    axes.set_ylim(-1, len(data.bins))
    label_bins(axes.yaxis, data)
    key = []
    for value in (-most, -1, 1, most):
        face, edge = _SIGNS[value < 0]
        name = f"{value:+g}" + (" or beyond" if abs(value) == most < largest else "")
        style: Any = {"markerfacecolor": face, "markeredgecolor": edge, "markeredgewidth": 0.6}
        size = np.sqrt(area * abs(value))
        key.append(Line2D([], [], linestyle="", marker="o", markersize=size, label=name, **style))
    axes.legend(
        handles=key, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 0.98), frameon=False,
        fontsize=8, columnspacing=1.4, handletextpad=1.0, borderpad=0.6,
    )  # fmt: skip


def _bubble_panel(
    axes: "Axes",
    distribution: SetDistribution,
    table: pd.DataFrame,
    kind: str,
    width: float,
    omit_bin: str | float,
) -> None:
    values = table[kind].to_numpy()
    _residual_bubbles(axes, distribution.data, values, width)
    title = (
        f"{distribution.data.title}\n{distribution.likelihood}: {_TITLES[kind]} residuals, largest "
        f"{np.nanmax(np.abs(values)):.1f}"
    )
    if kind in ("osa", "last_bin") and (pushed := pushed_years(distribution, omit_bin)).any():
        title += f"\nAn empty omitted bin pushes {pushed.sum()} of {len(pushed)} samples upwards"
    if kind == "osa" and mostly_rounding(distribution):
        title += "\nn is so small that these mostly show rounding"
    axes.set_title(plain(title), fontsize="medium", pad=28)


def bubble_pairs(
    distributions: Sequence[SetDistribution], seed: int, omit_bin: str | float = "last"
) -> "Figure":
    """Draw Pearson and one-step-ahead residuals as bubbles, in a row for each data set."""
    figure, grid = panels(2 * len(distributions), 2, (7.0, 4.0))
    for i, distribution in enumerate(distributions):
        table = residual_table(distribution, seed, omit_bin)
        for axes, kind in zip(grid[2 * i :], ("pearson", "osa"), strict=False):
            if table[kind].notna().any():
                _bubble_panel(axes, distribution, table, kind, 440, omit_bin)
            else:
                axes.set_axis_off()
                axes.set_title(
                    f"{distribution.likelihood} has no one-step residuals", fontsize="medium"
                )
    return figure


def _quantiles(axes: "Axes", values: np.ndarray, title: str) -> None:
    ordered = np.sort(values[np.isfinite(values)])
    rank = np.arange(1, len(ordered) + 1)
    normal = special.ndtri((rank - 0.5) / len(rank))
    if title == _TITLES["osa"]:  # only these are independent, so only they have this band
        band = (special.ndtri(special.betaincinv(rank, rank[::-1], q)) for q in (0.025, 0.975))
        axes.fill_between(normal, *band, color="#ECEEF0", linewidth=0)
    axes.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    axes.plot(normal, ordered, ".", color=COLOURS[0], markersize=3)
    axes.set(xlabel="Normal quantile", ylabel=f"{title} residual")
    axes.set_title(f"Mean {ordered.mean():.2f}, sd {ordered.std():.2f}", fontsize="medium")


def _lags(axes: "Axes", table: pd.DataFrame, sexed: bool) -> None:
    axes.set(xlabel="Lag in bins", ylabel="Mean correlation")
    if table.empty:
        axes.set_title("Correlations need three years", fontsize="medium")
        return
    for between, rows in table[table["lag"] <= _LONGEST_LAG].groupby("between_sexes"):
        colour = COLOURS[2 if between else 0]
        which = (" between sexes" if between else " within sex") if sexed else ""
        axes.fill_between(
            rows["lag"], rows["lower"], rows["upper"], color=f"{colour}25", linewidth=0
        )
        axes.plot(rows["lag"], rows["predicted"], color=colour, label=f"predicted{which}")
        axes.plot(
            rows["lag"],
            rows["actual"],
            "s" if between else "o",
            color=colour,
            markersize=4,
            label=f"actual{which}",
        )
    axes.axhline(0, color=GUIDE, linewidth=0.6)
    axes.locator_params("x", integer=True)
    axes.legend(fontsize=7, loc="upper right")  # the frame keeps its dot from passing for data
    axes.set_title("Bands hold 95% of simulations", fontsize="medium")


def overview(
    distributions: Sequence[SetDistribution],
    seed: int,
    residual: str | None = None,
    omit_bin: str | float = "last",
) -> "Figure":
    """Draw bubbles, a QQ plot and correlations by lag, in a row for each data set."""
    chosen = []
    for distribution in distributions:
        table = residual_table(distribution, seed, omit_bin)
        kinds = [kind for kind in _TITLES if kind in table and table[kind].notna().any()]
        if residual not in (None, *kinds):
            raise unknown(f"residual of {distribution.likelihood}", residual, kinds)
        chosen.append((residual or kinds[0], table))
    figure, grid = panels(3 * len(distributions), 3, (4.8, 4.0))
    for i, (distribution, (kind, table)) in enumerate(zip(distributions, chosen, strict=True)):
        _bubble_panel(grid[3 * i], distribution, table, kind, 280, omit_bin)
        _quantiles(grid[3 * i + 1], table[kind].to_numpy(), _TITLES[kind])
        _lags(
            grid[3 * i + 2],
            correlation_table(distribution, "lag", REPLICATES, seed, 0.95),
            distribution.data.sexed,
        )
    return figure


def correlation_matrices(distribution: SetDistribution, seed: int) -> "Figure":
    """Draw each pair of bins' actual and predicted correlations, and one against the other."""
    data, table = distribution.data, correlation_table(distribution, "pair", REPLICATES, seed, 0.95)
    if table.empty:
        raise DataError(f"{data.name} has no two bins that share three years, so no correlations.")
    index = {key: i for i, key in enumerate(zip(data.sexes, data.bins, strict=True))}
    i, j = (
        np.array([index[key] for key in zip(table[f"{side}sex"], table[f"{side}bin"], strict=True)])
        for side in ("", "other_")
    )
    figure, (*matrices, scatter) = panels(3, 3, (4.8, 4.6))
    titles = (f"{data.name}: actual (open: positive)", f"Predicted by {distribution.likelihood}")
    for axes, column, title in zip(matrices, ("actual", "predicted"), titles, strict=True):
        values = np.tile(table[column].to_numpy(), 2)
        _bubbles(axes, np.r_[i, j], np.r_[j, i], values, (250 / (len(index) + 1)) ** 2)
        axes.set(xlim=(-1, len(index)), ylim=(-1, len(index)))
        axes.set_title(plain(title), fontsize="medium")
        label_bins(axes.xaxis, data)
        label_bins(axes.yaxis, data)
        axes.tick_params("x", rotation=90 if data.sexed else 0)
    for between, rows in table.groupby("between_sexes"):
        name = "between sexes" if between else "within sex"
        scatter.plot(
            rows["actual"],
            rows["predicted"],
            ".",
            color=COLOURS[2 if between else 0],
            markersize=4,
            label=name,
        )
    scatter.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    scatter.set(xlim=(-1, 1), ylim=(-1, 1), xlabel="Actual", ylabel="Predicted")
    if data.sexed:
        scatter.legend(frameon=False, fontsize=8)
    return figure
