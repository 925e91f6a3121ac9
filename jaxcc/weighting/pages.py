"""Plots of observed against expected compositions, page by page, and saving them."""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.labels import label
from jaxcc.data.sets import AGE_AT_LENGTH, CompositionSet, Sample
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.io.write import (
    PLOT_SUFFIXES,
    check_destination,
    figure_bytes,
    write_files,
)
from jaxcc.plotting.style import COLOURS, DATA, GUIDE, panels, plain
from jaxcc.weighting.error_model import ErrorModel
from jaxcc.weighting.plots import label_bins, time_axis
from jaxcc.weighting.sample_sizes import (
    by_fleet,
    check_seasons,
    mean_points,
    means_table,
    multiplier,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = Float[np.ndarray, "rows bins"]
_ACROSS, _DOWN = 6, 10
YEARS_A_PAGE = _ACROSS * _DOWN
ROWS = 4
TALLEST = 20  # rows of one image that is read by scrolling


def _pooled(data: CompositionSet, group: np.ndarray) -> tuple[Rows, Rows, np.ndarray]:
    """Return observed and expected proportions in groups of samples, weighted by n, and its sum."""
    n = data.effective_n
    weights = (group == np.arange(group.max() + 1)[:, None]) * n
    totals = weights.sum(1)
    used = weights @ data.mask > 0
    y, p = (
        np.where(used, weights @ part / totals[:, None], np.nan)
        for part in (data.observed, data.expected)
    )
    return y, p, totals


def yearly(data: CompositionSet) -> tuple[list[str], Rows, Rows, np.ndarray]:
    """Return the labels, proportions and n to draw. Ages at length are summed over lengths."""
    if data.kind != AGE_AT_LENGTH:
        y, p = (np.where(data.mask, part, np.nan) for part in (data.observed, data.expected))
        return list(data.years), y, p, data.effective_n
    group, names = pd.factorize(np.array([name.split(" length ")[0] for name in data.years]))
    return list(names), *_pooled(data, group)


def _broken(data: CompositionSet, values: np.ndarray) -> np.ndarray:
    """Put a gap between the sexes, so that no line joins them."""
    return np.insert(values.astype(float), np.flatnonzero(np.diff(data.sex_index)) + 1, np.nan, -1)


def by_year(data: CompositionSet, first: int) -> "Figure":
    """Draw a page of samples from the `first`: observed as bars, and expected as a line.

    They share one set of axes, since sixty of Matplotlib's own take seconds to lay out.
    """
    from matplotlib.collections import PolyCollection

    labels, *arrays = yearly(data)
    shown = slice(first, first + YEARS_A_PAGE)
    names, (y, p, n) = labels[shown], (np.asarray(part)[shown] for part in arrays)
    across, bins = min(_ACROSS, len(names)), len(data.bins)
    down, width = -(-len(names) // across), 1.1 * bins + 0.5
    figure, (axes,) = panels(1, 1, (max(2.2 * across, 6), 1.0 * down + 1.3))
    row, column = np.divmod(np.arange(len(names)), across)
    tops = np.maximum.reduceat(np.nanmax([y, p], (0, 2)), np.arange(0, len(names), across))
    top = tops[row, None]  # each row has its own scale, or one spike would flatten the page
    x, base = column[:, None] * width + np.arange(bins), -1.3 * row[:, None] + np.zeros(bins)
    left, low, high = (part[y > 0] for part in (x - 0.5, base, base + y / top))
    corners: Any = np.array([(left, low), (left, high), (left + 1, high), (left + 1, low)])
    axes.add_collection(PolyCollection(corners.transpose(2, 0, 1), color=DATA, linewidth=0))
    gap = np.full((len(names), 1), np.nan)
    curve = (np.c_[_broken(data, part), gap].ravel() for part in (x, base + p / top))
    axes.plot(*curve, color=COLOURS[1], linewidth=1)
    box = [(x[:, 0] - 0.5, 0), (x[:, 0] - 0.5, 1.2), (x[:, -1] + 0.5, 1.2), (x[:, -1] + 0.5, 0)]
    frames: Any = np.array([(side, base[:, 0] + rise) for side, rise in box]).transpose(2, 0, 1)
    axes.add_collection(PolyCollection(frames, facecolor="none", edgecolor=GUIDE, linewidth=0.5))
    for edge in np.flatnonzero(np.diff(data.sex_index)):
        axes.vlines(x[:, edge] + 0.5, base[:, 0], base[:, 0] + 1, color=DATA, linestyle=":")
    for name, size, middle, bottom in zip(names, n, x.mean(1), base[:, 0], strict=True):
        text = plain(f"{name}, n = {size:,.0f}" if size >= 100 else f"{name}, n = {size:.3g}")
        axes.text(middle, bottom + 1.05, text, ha="center", fontsize=7, in_layout=False)
    axes.spines[:].set_visible(False)
    ticks = np.arange(0, bins, -(-bins // 6))
    sexes = [sex[:1].upper() if data.sexed and sex != "both" else "" for sex in data.sexes]
    words = [plain(sexes[i] + label(data.bins[i])) for i in ticks]
    axes.set_xticks(x[:across, ticks].ravel(), words * across, fontsize=7)
    marks = np.array([[0, float(f"{0.7 * most:.1g}")] for most in tops])
    heights = (base[::across, :1] + marks / tops[:, None]).ravel()
    axes.set_yticks(heights, [f"{mark:g}" for mark in marks.ravel()], fontsize=7)
    axes.set(xlim=(-0.6, across * width - 0.5), ylim=(base.min() - 0.01, 1.25))
    axes.set(xlabel=data.measure.capitalize(), ylabel="Proportion")
    summed = ", summed over lengths" if data.kind == AGE_AT_LENGTH else ""
    title = f"{data.title}\nObserved (bars) and expected (line){summed}"
    axes.set_title(plain(title), fontsize="medium")
    return figure


def summed(sets: Sequence[CompositionSet]) -> "Figure":
    """Draw each set's observed and expected proportions over all its samples, weighted by n."""
    figure, grid = panels(len(sets), 3, (4.8, 3.4))
    for axes, data in zip(grid, sets, strict=True):
        (y,), (p,), (n,) = _pooled(data, np.zeros(len(data.years), int))
        x = np.arange(len(data.bins))
        axes.stairs(
            np.nan_to_num(y), np.r_[x, len(x)] - 0.5, fill=True, color=DATA, label="observed"
        )
        axes.plot(_broken(data, x), _broken(data, p), color=COLOURS[1], label="expected")
        label_bins(axes.xaxis, data)
        axes.tick_params("x", rotation=90 if data.sexed else 0)
        axes.set_ylabel("Proportion")
        title = f"{data.title}\n{len(data.years)} samples, total n = {n:,.0f}"
        axes.set_title(plain(title), fontsize="medium")
        axes.legend(frameon=False, fontsize=8)
    return figure


def mean_series(
    sets: Sequence[CompositionSet], seasons: str, level: float
) -> list[tuple[str, str, pd.DataFrame]]:
    """Return a title, a measure and the points of Francis's method, for each series of a fleet."""
    found = []
    for (fleet, kind), group in by_fleet(sets).items():
        table, origin = means_table(group, seasons, level), group[0].origin
        factor = multiplier(mean_points(group, seasons))
        named = f" ({origin.fleet_name})" if origin and origin.fleet_name else ""
        for series, rows in table.groupby("series", sort=False):
            title = f"fleet {fleet}{named} {kind} {series}" if origin else str(series)
            weight = f"multiplier {factor:.3g}" if np.isfinite(factor) else "no multiplier"
            found.append((f"{title}\n{level:.0%} intervals, {weight}", group[0].measure, rows))
    return found


def means(series: Sequence[tuple[str, str, pd.DataFrame]]) -> "Figure":
    """Draw observed and expected means by year, with intervals at the present and tuned n."""
    figure, grid = panels(len(series), 2, (6.4, 3.4))
    for axes, (title, measure, rows) in zip(grid, series, strict=True):
        _mean_panel(axes, rows)
        axes.set_ylabel(f"Mean {measure}")
        axes.set_title(plain(title), fontsize="medium")
    handles, words = grid[0].get_legend_handles_labels()
    figure.legend(handles, words, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    return figure


def _mean_panel(axes: "Axes", rows: pd.DataFrame) -> None:
    x = time_axis(axes, [Sample(*pair) for pair in zip(rows["year"], rows["season"], strict=True)])
    order = np.argsort(x, stable=True)
    axes.vlines(x, rows["lower"], rows["upper"], color=DATA, linewidth=3.5, label="present n")
    axes.vlines(
        x, rows["tuned_lower"], rows["tuned_upper"], color="black", linewidth=0.7,
        label="n times the multiplier",
    )  # fmt: skip
    axes.plot(x, rows["observed"], "o", color=COLOURS[0], markersize=3.5, label="observed")
    expected = rows["expected"].to_numpy()[order]
    axes.plot(x[order], expected, "_-", color=COLOURS[1], linewidth=1.2, label="expected")


PLOTS = ("summed", "means", "years", "bubbles", "residuals")


def resolve_plots(names: str | Iterable[str]) -> list[str]:
    """Return the kinds of plot that are named, with commas between. "all" stands for every one."""
    given = [names] if isinstance(names, str) else names
    words = [word.strip() for item in given for word in str(item).split(",")]
    for word in words:
        if word not in (*PLOTS, "all"):
            raise unknown("plot", word, (*PLOTS, "all"))
    return list(PLOTS if "all" in words else dict.fromkeys(words))


def _cut(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def pages(
    sets: Sequence[CompositionSet],
    distributions: Callable[[], Sequence[ErrorModel]],
    kinds: str | Iterable[str],
    *,
    seed: int,
    omit_bin: str | float = "last",
    seasons: str = "combined",
    level: float = 0.95,
    rows: int = ROWS,
) -> Iterator["Figure"]:
    """Yield each page in turn. `distributions` is called only for the plots that show residuals."""
    from jaxcc.weighting import plots  # slow to import, and most runs draw nothing

    names, level = resolve_plots(kinds), confidence_level(level)
    check_seasons(seasons)
    usable = [item for item in sets if not item.problem]
    if not usable:
        raise DataError(f"No data set can be plotted. {sets[0].name}: {sets[0].problem}")
    if broken := [item.name for item in sets if item.problem]:
        warn(f"These data sets cannot be used, and were not plotted: {listing(broken)}.")
    chosen = distributions() if {"bubbles", "residuals"} & {*names} else []
    for kind in names:
        if kind == "summed":
            yield from map(summed, _cut(usable, 3 * rows))
        elif kind == "means":
            series = mean_series(usable, seasons, level)
            yield from map(means, _cut(series, 2 * rows))
        elif kind == "years":
            for item in usable:
                for first in range(0, len(yearly(item)[0]), YEARS_A_PAGE):
                    yield by_year(item, first)
        else:
            draw = plots.bubble_pairs if kind == "bubbles" else plots.overview
            yield from (draw(part, seed, omit_bin=omit_bin) for part in _cut(chosen, rows))


def save_pages(
    figures: Iterable["Figure"], path: str | os.PathLike[str], taken: Iterable[Path] = ()
) -> list[Path]:
    """Save figures as the pages of a PDF, or as images named like fits.png and fits-2.png.

    Each figure is closed once it is drawn. Returns the files. None of `taken` is overwritten.
    """
    import matplotlib.pyplot as plt
    from matplotlib.backends.backend_pdf import PdfPages

    first, taken, files = Path(path), list(taken), dict[Path, bytes]()
    check_destination(first, PLOT_SUFFIXES, taken)
    if first.suffix.lower() == ".pdf":
        with PdfPages(stream := io.BytesIO()) as book:
            for figure in figures:
                book.savefig(figure)
                plt.close(figure)
        files[first] = stream.getvalue()
    else:
        for number, figure in enumerate(figures, 1):
            page = first.with_stem(f"{first.stem}-{number}") if files else first
            check_destination(page, PLOT_SUFFIXES, taken)
            files[page] = figure_bytes(figure, page.suffix)
            plt.close(figure)
    write_files(files)
    return list(files)


# The captions of a fit to compositions, whose `pages` yields each kind of plot a page at a time.
PAGES = {
    "summed": "Observed and expected proportions, summed over each data set's samples.",
    "means": "Observed and expected mean age or length by year, with intervals at the present "
    "and the tuned sample sizes.",
    "years": "Observed proportions (bars) and expected proportions (line), year by year.",
    "bubbles": "Pearson and one-step-ahead residuals. A larger bubble is a larger residual.",
    "residuals": "Residuals as bubbles and in a QQ plot, and their correlations by lag.",
}
