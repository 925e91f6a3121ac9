"""`report`, which any result with a table and a plot can inherit."""

import functools
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcc.data.table import Reading
from jaxcc.io.contents import Blocks, Contents, Plot, Titled, grouped_messages
from jaxcc.io.write import REPORT_SUFFIXES, check_destination
from jaxcc.runtime.keys import resolve_seed

# The plots that are quick to draw, for the results that have them.
_PLOTS = ("plot", "plot_length_at_age")
# The captions of a fit to compositions, whose `pages` yields each kind of plot a page at a time.
PAGES = {
    "summed": "Observed and expected proportions, summed over each data set's samples.",
    "means": "Observed and expected mean age or length by year, with intervals at the present "
    "and the tuned sample sizes.",
    "years": "Observed proportions (bars) and expected proportions (line), year by year.",
    "bubbles": "Pearson and one-step-ahead residuals. A larger bubble is a larger residual.",
    "residuals": "Residuals as bubbles and in a QQ plot, and their correlations by lag.",
}
_LABELS = ("sample", "dataset", "likelihood", "method", "case")
_MAIN_COLUMNS = 12


class Reportable:
    """A result that can be saved as a report.

    It needs `to_frame` and `plot`. The report also takes whichever it has of `brief`, `summary`,
    `title`, `message`, `notes`, `model`, `options`, `seed`, `version`, `reading`, `data` and `fit`.
    """

    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, seed: int | None = None
    ) -> Path:
        """Save the tables, plots, messages and notes as one HTML file to pass around.

        The file also gives the options, the seed, how the data were read, and the versions of the
        software. It opens in any browser, and needs no network.

        Args:
            path: the file, whose name ends in .html. A file of that name is replaced.
            title: the heading. The default says what kind of result this is.
            seed: the seed of any plot that needs random numbers, as those of composition
                residuals do. The default is drawn, and given in the report.

        Returns:
            The path of the file.
        """
        from jaxcc.io.html_report import write_report

        path, parts = Path(path).expanduser(), list(_lineage(self))
        sources = [Path(name) for name in _each(parts, "source") if isinstance(name, str) and name]
        check_destination(path, REPORT_SUFFIXES, sources)
        contents = Contents(title or _title(self))
        contents.blocks, contents.rows, method = self._report_tables()
        contents.remedy = f"In Python, {method}() gives them all."
        contents.warnings = [text for text in _each(parts, "message") if isinstance(text, str)]
        contents.warnings += _row_messages(contents.rows, contents.warnings)
        contents.readings = readings_of(self)
        contents.notes = [
            text for notes in _each([*contents.readings, *parts], "notes") for text in notes
        ]
        _describe(self, parts, contents)
        seed = resolve_seed(seed)
        contents.plots = self._report_plots(seed)
        if _takes_seed(self):
            contents.facts["Seed of the plots"] = str(seed)
        write_report(contents, path)
        return path

    def _report_tables(self: Any) -> tuple[Blocks, pd.DataFrame, str]:
        """Return the tables for reading, the whole table, and the method that gives that."""
        if hasattr(self, "brief"):
            # A study keeps its replicates only on request, so its whole table is the summary.
            method = "summary" if hasattr(self, "summary") else "to_frame"
            return [Titled("Main columns", self.brief())], getattr(self, method)(), method
        rows, summary = self.to_frame(), self.summary() if hasattr(self, "summary") else None
        blocks: Blocks = [Titled("Main columns", _main_columns(rows))]
        if isinstance(summary, dict):
            summary = pd.DataFrame([summary])
        if summary is not None:
            blocks.insert(0, Titled("Summary", summary.drop(columns="message", errors="ignore")))
        return blocks, rows, "to_frame"

    def _report_plots(self: Any, seed: int) -> list[Plot]:
        """Return the plots, of which only those that take a seed may be random."""
        if hasattr(self, "pages"):
            draw = functools.partial(self.pages, seed=seed)
            return [Plot(text, functools.partial(draw, kind)) for kind, text in PAGES.items()]
        options = {"plot": {"seed": seed}} if _takes_seed(self) else {}
        names = (name for name in _PLOTS if hasattr(self, name))
        return [Plot.of(getattr(self, name), **options.get(name, {})) for name in names]


def _takes_seed(result: Any) -> bool:
    return "seed" in inspect.signature(result.plot).parameters


def _each(parts: list[Any], name: str) -> list[Any]:
    return [value for part in parts if (value := getattr(part, name, None)) is not None]


def _lineage(result: Any) -> Iterator[Any]:
    """Yield a result, the fits that it was made from, and their data."""
    yield result
    parents = [*_each([result], "fit"), *getattr(result, "fits", ())]
    for parent in (*parents, *getattr(result, "_made_from", ())):
        yield from _lineage(parent)
    # A DataFrame would answer for `notes` or `source` with a column of that name.
    if isinstance(getattr(data := getattr(result, "data", None), "notes", None), tuple):
        yield data


def readings_of(result: Any) -> list[Reading]:
    """Return how each table behind a result was read."""
    return [one for one in _each(list(_lineage(result)), "reading") if isinstance(one, Reading)]


def _title(result: Any) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(result).__name__).capitalize()
    return str(getattr(result, "title", words))


def _main_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the first columns, with their errors and limits, and those that judge a row."""
    rows = rows.drop(columns="message", errors="ignore").dropna(axis=1, how="all")
    first = list(rows.columns[:_MAIN_COLUMNS])
    kept = {f"{name}{end}" for name in first for end in ("", "_se", "_lower", "_upper")}
    return rows.loc[:, rows.columns.astype(str).isin(kept | {"aicc", "weight", "status"})]


def _row_messages(rows: pd.DataFrame, said: list[str]) -> list[str]:
    """Give each distinct message once, with the rows that it concerns."""
    if "message" not in rows:
        return []
    columns = [name for name in _LABELS if name in rows]
    rows = rows.loc[~rows["message"].fillna("").isin(["", *said]), [*columns, "message"]]
    rows = rows.drop_duplicates()
    names = (
        " ".join(f"case {x}" if key == "case" else str(x) for key, x in row.dropna().items())
        for _, row in rows[columns].astype(object).iterrows()
    )
    return grouped_messages(names, rows["message"], "to_frame()")


def _describe(result: Any, parts: list[Any], contents: Contents) -> None:
    """Add the models, options, seeds and version that a result records."""
    models = list(dict.fromkeys(map(str, filter(None, _each(parts, "model")))))
    for number, model in enumerate(models):
        contents.options["model" if len(models) == 1 else f"model {number}"] = model
    options: Any = next(iter(_each(parts, "options")), {})
    for name, value in (options if isinstance(options, dict) else vars(options)).items():
        text = str(value)
        contents.options[name] = text if len(text) <= 400 else f"{text[:400]}... (see options)"
    for number, seed in enumerate(dict.fromkeys(_each(parts, "seed"))):
        own = not number and getattr(result, "seed", None) is not None
        contents.facts["Seed" if own else "Seed of the fit"] = str(seed)
    if devices := getattr(result, "devices", ()):
        contents.facts["Device"] = ", ".join(devices)
    if version := getattr(result, "version", ""):
        contents.facts["Result made by"] = f"jaxcc {version}. The versions below wrote this report."
