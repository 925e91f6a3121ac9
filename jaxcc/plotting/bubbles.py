"""The bubble plot of proportions by year."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.data.columns import simple
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import label
from jaxcc.errors import DataError, unknown
from jaxcc.plotting.style import COLOURS, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
