"""Bubble, QQ and correlation plots of composition residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcc.data.labels import label
from jaxcc.data.sets import CompositionSet
from jaxcc.errors import DataError, unknown
from jaxcc.plotting.style import COLOURS, GUIDE, MAX_PANELS, panels, plain
from jaxcc.weighting.error_model import ErrorModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "osa": "One-step-ahead",
    "pearson": "Pearson",
    "centred": "Centred",
    "last_bin": "Last-bin",
}
_LONGEST_LAG = 15


def _bubbles(axes: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, area: float) -> None:
    """Draw positive values as open blue bubbles, and negative ones as filled orange."""
    for side, face, edge in (
        (values > 0, "none", COLOURS[0]),
        (values < 0, f"{COLOURS[1]}90", COLOURS[1]),
    ):
        axes.scatter(
            x[side],
            y[side],
            s=area * np.abs(values[side]),
            facecolor=face,
            edgecolor=edge,
            linewidth=0.6,
        )


def _label_bins(axis: Any, data: CompositionSet) -> None:
    ticks = np.arange(0, len(data.bins), -(-len(data.bins) // 12))
    sexes = [f"{sex} " if data.sexed else "" for sex in data.sexes]
    axis.set_ticks(ticks, [plain(sexes[i] + label(data.bins[i])) for i in ticks], fontsize=8)
    axis.set_label_text(data.kind.capitalize())
    rule = axis.axes.axhline if axis.axis_name == "y" else axis.axes.axvline
    for edge in np.flatnonzero(np.diff(data.sex_index)):
        rule(edge + 0.5, color=GUIDE, linewidth=0.6)


def _residual_bubbles(axes: Any, data: CompositionSet, values: np.ndarray) -> None:
    rows, columns = np.nonzero(data.mask)
    years = pd.to_numeric(pd.Series(data.years), errors="coerce").to_numpy(float)
    if np.isfinite(years).all() and len(set(years)) == len(years):
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    else:
        years, step = np.arange(len(years), dtype=float), -(-len(years) // 8)
        axes.set_xticks(
            years[::step],
            [plain(y) for y in data.years[::step]],
            rotation=45,
            ha="right",
            fontsize=7,
        )
    cell = min(270 / (np.ptp(years) + 2), 200 / len(data.bins), 22)
    largest = max(float(np.nanmax(np.abs(values))), 3)
    _bubbles(axes, years[rows], columns, values, (1.5 * cell) ** 2 / largest)
    axes.set(xlim=(years.min() - 1, years.max() + 1), ylim=(-1, len(data.bins)))
    axes.set_xlabel(f"Year (open: above expected; largest {np.nanmax(np.abs(values)):.1f})")
    _label_bins(axes.yaxis, data)


def _quantiles(axes: Any, values: np.ndarray, title: str) -> None:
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


def _lags(axes: Any, table: pd.DataFrame, sexed: bool) -> None:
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
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(frameon=False, fontsize=7)
    axes.set_title("Bands hold 95% of simulations", fontsize="medium")


def overview(laws: Sequence[ErrorModel], seed: int, residual: str | None = None) -> "Figure":
    """Draw bubbles, a QQ plot and correlations by lag, in a row for each data set."""
    if 3 * len(laws) > MAX_PANELS:
        raise DataError(
            f"A plot holds {MAX_PANELS // 3} data sets, not {len(laws):,}: select fewer."
        )
    chosen = []
    for law in laws:
        table = law.residuals(seed=seed)
        kinds = [kind for kind in _TITLES if kind in table and table[kind].notna().any()]
        if residual not in (None, *kinds):
            raise unknown(f"residual of {law.likelihood}", residual, kinds)
        chosen.append((residual or kinds[0], table[residual or kinds[0]].to_numpy()))
    figure, grid = panels(3 * len(laws), 3, (4.6, 3.6))
    for i, (law, (kind, values)) in enumerate(zip(laws, chosen, strict=True)):
        _residual_bubbles(grid[3 * i], law.data, values)
        grid[3 * i].set_title(plain(f"{law.data.name}: {law.likelihood}"), fontsize="medium")
        _quantiles(grid[3 * i + 1], values, _TITLES[kind])
        _lags(grid[3 * i + 2], law.correlations(seed=seed), law.data.sexed)
    return figure


def correlation_matrices(law: ErrorModel, seed: int) -> "Figure":
    """Draw each pair of bins' actual and predicted correlations, and one against the other."""
    data, table = law.data, law.correlations("pair", seed=seed)
    if table.empty:
        raise DataError(f"{data.name} has no two bins that share three years, so no correlations.")
    index = {key: i for i, key in enumerate(zip(data.sexes, data.bins, strict=True))}
    i, j = (
        np.array([index[key] for key in zip(table[f"{side}sex"], table[f"{side}bin"], strict=True)])
        for side in ("", "other_")
    )
    figure, (*matrices, scatter) = panels(3, 3, (4.8, 4.6))
    titles = (f"{data.name}: actual (open: positive)", f"Predicted by {law.likelihood}")
    for axes, column, title in zip(matrices, ("actual", "predicted"), titles, strict=True):
        values = np.tile(table[column].to_numpy(), 2)
        _bubbles(axes, np.r_[i, j], np.r_[j, i], values, (250 / (len(index) + 1)) ** 2)
        axes.set(xlim=(-1, len(index)), ylim=(-1, len(index)))
        axes.set_title(plain(title), fontsize="medium")
        _label_bins(axes.xaxis, data)
        _label_bins(axes.yaxis, data)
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
