"""Plots of compositions: bubbles by year, and Schnute and Haigh's (2007) ternary diagram."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import label, simple
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])


def _years(data: Compositions) -> np.ndarray | None:
    """Return each sample's year, if every sample has one of its own."""
    for column in data.covariates:
        if simple(column) in ("year", "yr"):
            years = pd.to_numeric(data.covariates[column], errors="coerce")
            if years.notna().all() and years.is_unique:
                return years.to_numpy(float)
    return None


def plot_bubbles(
    data: Compositions, *, cohorts: Iterable[int] = (), shade: Iterable[Any] = ()
) -> "Figure":
    """Draw each sample's proportions as bubbles, with its sample size beneath.

    Args:
        data: the compositions. They are placed by their `year` covariate, or else in order.
        cohorts: birth years to follow with diagonal lines.
        shade: labels of samples to set on a grey band, such as the surveys.

    Returns:
        A Matplotlib figure.
    """
    shares, years, born = data.close().values, _years(data), list(cohorts)
    if born and (years is None or data.kind != "age"):
        raise DataError(
            "Cohort lines need ages and one sample a year: select such samples, with a year "
            "covariate."
        )
    x = np.arange(len(data), dtype=float) if years is None else years
    width = float(np.clip(0.42 * (np.ptp(x) + 1) + 1.5, 6, 16))
    figure, (axes,) = panels(1, 1, (width, 7))
    for name in map(label, shade):
        if name not in data.samples:
            raise unknown("sample", name, data.samples)
        centre = x[data.samples.index(name)]
        axes.axvspan(centre - 0.5, centre + 0.5, color="#ECEEF0", linewidth=0, zorder=0)

    heights = (data.bins + data.bin_ends) / 2
    rows, columns = np.nonzero(shares > 0)
    area = min(0.85 * 72 * (width - 1) / (np.ptp(x) + 2), 30) ** 2 / np.nanmax(shares)
    axes.scatter(
        x[rows], heights[columns], s=area * shares[rows, columns],
        facecolor=f"{COLOURS[0]}40", edgecolor=COLOURS[0], linewidth=0.7,
    )  # fmt: skip
    top = heights[columns].max()
    base = 0 if data.kind == "age" else heights[0] - 0.05 * (top - heights[0])
    margin = 0.06 * max(top - base, 1)
    axes.set(xlim=(x.min() - 1, x.max() + 1), ylim=(base - 1.4 * margin, top + margin))
    axes.axhline(base, color=GUIDE, linewidth=0.6)
    if len(data) <= 80:
        for centre, size, problem in zip(x, data.sample_size, np.isnan(shares[:, 0]), strict=True):
            text = "unusable" if problem else f"{size:.0f}" if np.isfinite(size) else ""
            axes.text(
                centre, base - 0.7 * margin, text, ha="center", va="center", fontsize=7, rotation=45
            )
        names = data.samples if years is None else map(label, years)
        axes.set_xticks(x, [plain(name) for name in names], rotation=90)
    for year in born:
        start, stop = max(x.min() - 0.5, year), min(x.max() + 0.5, year + top)
        if start < stop:
            axes.plot([start, stop], [start - year, stop - year], color=COLOURS[1], linewidth=0.9)
            axes.annotate(
                f" {year}", (stop, stop - year), color=COLOURS[1], fontsize=8, va="center"
            )
    axes.set(xlabel="Sample" if years is None else "Year", ylabel=data.kind.capitalize())
    axes.set_title(
        f"Area shows proportion; the largest is {np.nanmax(shares):.2f}", fontsize="medium"
    )
    return figure


def ternary_coordinates(shares: Float[np.ndarray, "*samples 3"]) -> Float[np.ndarray, "*samples 2"]:
    """Place three proportions in a triangle of side 1 (equation A.1)."""
    return shares @ _CORNERS


def plot_ternary(data: Compositions, cuts: Sequence[float] | None = None) -> "Figure":
    """Draw each sample as a point in a triangle, nearest to the corner of its largest group.

    Lines from the top corner show where the first two groups are equal, and where their ratio is
    the geometric mean of the samples that have both.

    Args:
        data: the compositions.
        cuts: the last bins of the first two groups, such as (12, 20), unless there are three bins.

    Returns:
        A Matplotlib figure.
    """
    groups = (data if cuts is None else data.amalgamate(cuts)).close()
    if len(groups.bins) != 3:
        raise DataError(
            f"A ternary diagram needs three groups, not {len(groups.bins)}: give two cuts, as in "
            "(12, 20)."
        )
    if unusable := [
        name for name, problem in zip(groups.samples, groups.problems, strict=True) if problem
    ]:
        warn(f"Samples {listing(unusable)} cannot be used, and are not drawn.")
        groups = groups.select([name for name in groups.samples if name not in unusable])
    figure, (axes,) = panels(1, 1, (6.4, 6.0))
    axes.set(aspect="equal", xlim=(-0.08, 1.08), ylim=(-0.08, 0.94))
    axes.set_axis_off()
    axes.fill(*_CORNERS.T, facecolor="none", edgecolor="black")
    for (x, y), name, offset in zip(_CORNERS, groups.bin_labels, (-0.04, -0.04, 0.03), strict=True):
        axes.text(x, y + offset, f"{groups.kind.capitalize()} {name}", ha="center", va="center")

    axes.plot(
        [0.5, 0.5],
        _CORNERS[1:, 1],
        color=GUIDE,
        linestyle="--",
        linewidth=0.8,
        label="first two equal",
    )
    if len(both := groups.values[(groups.values[:, :2] > 0).all(1), :2]):
        first, second = np.exp(np.log(both).mean(0))
        foot = second / (first + second)
        axes.plot(
            [foot, 0.5], _CORNERS[1:, 1], color=COLOURS[1], linestyle=":", label="their mean ratio"
        )
    points = ternary_coordinates(groups.values)
    if len(points) <= 40:
        axes.plot(*points.T, color=DATA, linewidth=0.8, zorder=1)
        for name, point in zip(groups.samples, points, strict=True):
            axes.annotate(plain(name), point, xytext=(4, 3), textcoords="offset points", fontsize=8)
    axes.scatter(*points.T, color=COLOURS[0], s=22 if len(points) <= 40 else 4, zorder=2)
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    return figure
