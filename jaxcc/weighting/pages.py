"""The plots of any number of data sets, page by page, and saving them."""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcc.data.sets import CompositionSet
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.io.write import PLOT_SUFFIXES, check_destination, figure_bytes, write_files
from jaxcc.weighting import francis
from jaxcc.weighting.error_model import ErrorModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS = ("summed", "means", "years", "bubbles", "residuals")
ROWS = 4
TALLEST = 20  # rows of one image that is read by scrolling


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
    laws: Callable[[], Sequence[ErrorModel]],
    kinds: str | Iterable[str],
    *,
    seed: int,
    omit_bin: str | float = "last",
    seasons: str = "combined",
    level: float = 0.95,
    rows: int = ROWS,
) -> Iterator["Figure"]:
    """Yield each page in turn. `laws` is called only for the plots that show residuals."""
    from jaxcc.weighting import fit_plots, plots  # slow to import, and most runs draw nothing

    names, level = resolve_plots(kinds), confidence_level(level)
    francis.check_seasons(seasons)
    usable = [item for item in sets if not item.problem]
    if not usable:
        raise DataError(f"No data set can be plotted. {sets[0].name}: {sets[0].problem}")
    if broken := [item.name for item in sets if item.problem]:
        warn(f"These data sets cannot be used, and were not plotted: {listing(broken)}.")
    chosen = laws() if {"bubbles", "residuals"} & {*names} else []
    for kind in names:
        if kind == "summed":
            yield from map(fit_plots.summed, _cut(usable, 3 * rows))
        elif kind == "means":
            series = fit_plots.mean_series(usable, seasons, level)
            yield from map(fit_plots.means, _cut(series, 2 * rows))
        elif kind == "years":
            for item in usable:
                for first in range(0, len(fit_plots.yearly(item)[0]), fit_plots.YEARS_A_PAGE):
                    yield fit_plots.by_year(item, first)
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
