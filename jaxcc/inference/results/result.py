"""What every result has: the views by which it is shown, and a report made from those."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from jaxcc.data.table import Reading
from jaxcc.io.contents import (
    Contents,
    Plot,
    Titled,
    View,
    grouped_messages,
)
from jaxcc.io.write import REPORT_SUFFIXES, check_destination
from jaxcc.runtime.keys import resolve_seed

_LABELS = ("sample", "dataset", "likelihood", "method", "case")
_MAIN_COLUMNS = 12


class Result:
    """The base of all that jaxcc returns as a table with a plot.

    A result declares its tables and plots in `_view`. A report adds whichever it has of `title`,
    `message`, `notes`, `model`, `options`, `seed`, `version`, `reading`, `data` and `fit`.
    """

    _random_plots: ClassVar[bool] = False  # whether `_view` takes a `seed`

    def _view(self: Any) -> View:
        """Return the main view. A result with several takes a table's name, and its options."""
        rows = self.to_frame()
        return View(
            rows, lambda: [Titled("Main columns", main_columns(rows))], [Plot.of(self.plot)]
        )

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
        seeded = {"seed": resolve_seed(seed)} if self._random_plots else {}
        view = self._view(**seeded)
        contents.blocks, contents.rows, contents.plots = view.blocks(), view.rows, [*view.plots]
        contents.remedy = f"In Python, {view.method}() gives them all."
        contents.warnings = [text for text in _each(parts, "message") if isinstance(text, str)]
        contents.warnings += _row_messages(contents.rows, contents.warnings)
        contents.readings = readings_of(self)
        contents.notes = [
            text for notes in _each([*contents.readings, *parts], "notes") for text in notes
        ]
        contents.notes += view.notes
        _describe(self, parts, contents)
        if seeded:
            contents.facts["Seed of the plots"] = str(seeded["seed"])
        write_report(contents, path)
        return path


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


def main_columns(rows: pd.DataFrame) -> pd.DataFrame:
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
