"""Reading a table of hauls or of single fish: its columns, counts, covariates and units."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.columns import find_column
from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import as_frame, matching
from jaxcc.data.labels import Bin, is_missing, label, parse_numbers
from jaxcc.data.parsed import read_bins, read_counts
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.io.tables import OPTIONS, load_table, source_name
from jaxcc.logits.headers import headed

Source = Any  # a path, `Compositions`, or a pandas, Polars or xarray table
Names = str | Sequence[str]

MAX_COUNT = 1e12
_RECTANGLE = re.compile(r"\d\dE\d")  # an ICES rectangle such as 41E7, which is no number


def as_names(names: Names | None) -> tuple[str, ...]:
    """Return one name, or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names or ())


def group(frame: pd.DataFrame) -> tuple[Int[np.ndarray, " rows"], pd.DataFrame]:
    """Number the distinct rows of a table in sorted order, and return them too."""
    if not len(frame.columns):
        return np.zeros(len(frame), int), pd.DataFrame(index=range(1))
    index = frame.groupby(list(frame.columns), observed=True).ngroup().to_numpy()
    return index, frame.iloc[np.unique(index, return_index=True)[1]].reset_index(drop=True)


def describe(frame: pd.DataFrame) -> list[str]:
    """Label each row by its values, as in "Q1/RF2"."""
    return ["/".join(map(label, row)) or "all" for row in frame.to_numpy(object)]


def frame_of(data: Any) -> pd.DataFrame | None:
    """Return a pandas, Polars or xarray table as a DataFrame, with any named index as columns."""
    if hasattr(data, "to_dataset") and headed(map(str, data.dims), "length", "age"):
        data = data.to_dataset(name="count")  # this keeps coordinates such as each haul's area
    frame = as_frame(data)
    if frame is not None and any(n is not None and n not in frame for n in frame.index.names):
        return frame.reset_index()
    return frame


def rows_to_predict(at: Any) -> pd.DataFrame:
    """Return a table, or a dictionary of values or of columns, as a DataFrame."""
    if (frame := frame_of(at)) is not None:
        return frame
    try:
        single = isinstance(at, Mapping) and all(map(np.isscalar, at.values()))
        return pd.DataFrame([at] if single else at)
    except (ValueError, TypeError):
        raise DataError(
            "Give the rows to predict at as a table, or a dictionary such as {'area': 'north'}."
        ) from None


def _from_compositions(data: Compositions) -> pd.DataFrame:
    if problems := [problem for problem in data.problems if problem]:
        raise DataError(problems[0])
    rows = np.arange(len(data)).repeat(len(data.bins))
    frame = data.covariates.iloc[rows].reset_index(drop=True)
    frame["sample"] = np.array(data.samples)[rows]
    return frame.assign(**{data.kind: data.bin_labels * len(data)}, count=data.values.ravel())


class Table:
    """The rows of a file or DataFrame, with the line of each and notes on how they were read."""

    def __init__(self, data: Source, **text: Any) -> None:
        for name in text:
            if name not in OPTIONS:
                raise unknown("option", name, OPTIONS)
        self.notes: list[str] = []
        self._headers: np.ndarray | None = None  # each count's column, if the table was wide
        self.source, self._word = "The table", "row"
        if isinstance(data, str | os.PathLike):
            self.source, self._word = source_name(data), "line"
            loaded = load_table(data, **text)
            frame, self._lines, self.notes = loaded.frame, loaded.lines, list(loaded.notes)
        else:
            found = _from_compositions(data) if isinstance(data, Compositions) else frame_of(data)
            if found is None:
                raise DataError(
                    "Give a file's path, or a pandas, Polars or xarray table, not "
                    f"{type(data).__name__}."
                )
            frame, self._lines = found, np.arange(1, len(found) + 1)
        self.frame = frame.set_axis([label(c) for c in frame], axis=1).reset_index(drop=True)
        if self.frame.empty:
            raise DataError(f"{self.source} has no rows of data: add some below the header.")
        if self.frame.columns.has_duplicates:
            twice = self.frame.columns[self.frame.columns.duplicated()][0]
            raise DataError(f"{self.source}: two columns are headed {twice!r}. Rename one.")

    def select(self, where: Mapping[str, Any] | None) -> None:
        """Keep the rows that have these values."""
        if not isinstance(where, Mapping | None):
            raise DataError(f"where must be a dictionary such as {{'area': 'A'}}, not {where!r}.")
        try:
            self.keep(matching(self.frame, where or {}))
        except DataError as error:
            raise DataError(f"{self.source}: {error}") from None

    def keep(self, rows: np.ndarray) -> None:
        """Keep some rows, given by position or by a mask."""
        self.frame, self._lines = self.frame.iloc[rows].reset_index(drop=True), self._lines[rows]
        if self._headers is not None:
            self._headers = self._headers[rows]

    def melt(self, columns: Sequence[str], labels: Mapping[str, Sequence[str]]) -> str:
        """Give each cell of some columns a row, with its column's labels. Returns their column."""
        cells, height = self.frame[list(columns)].to_numpy().ravel(), len(self.frame)
        spare = {*columns, *labels, *headed(self.frame, "count", "total")}
        self.frame = self.frame[[column for column in self.frame.columns if column not in spare]]
        self.keep(np.arange(height).repeat(len(columns)))
        self._headers = np.tile(np.array(columns, object), height)
        repeated = {name: list(values) * height for name, values in labels.items()}
        self.frame = self.frame.assign(**repeated, count=cells)
        return "count"

    def place(self, row: int) -> str:
        """Name a row for a message."""
        return f"{self.source}, {self._word} {self._lines[row]}"

    def _spellings(self) -> dict[str, str]:
        return {re.sub(r"\W", "_", column): column for column in self.frame.columns}

    def find(self, name: str) -> str | None:
        """Find a column in any letter case, and with _ for what a formula cannot hold."""
        try:
            return find_column(self.frame, name)
        except DataError:
            spelled = self._spellings().items()
            return next((c for word, c in spelled if word.lower() == str(name).lower()), None)

    def column(self, name: str) -> str:
        """Find a column that must be there."""
        if (found := self.find(name)) is None:
            raise unknown(f"column in {self.source}:", name, self._spellings())
        return found

    def detect(self, role: str, given: str | None = None) -> str | None:
        """Return the column that the caller named for a role, or else the one headed like it."""
        if given is not None:
            return self.column(given)
        if len(found := headed(self.frame, role)) > 1:
            option = "unit" if role == "unit" else f"{role}_column"
            raise DataError(
                f"{self.source}: any of {listing(found)} could hold the {role}. Name one as "
                f"{option}."
            )
        return found[0] if found else None

    def require(self, role: str, given: str | None) -> str:
        """Return the column of lengths or ages."""
        if (found := self.detect(role, given)) is None:
            raise DataError(
                f"{self.source} has no column headed {role!r}: name one of {listing(self.frame)} "
                f"as {role}_column. Or head a column of counts with each {role}."
            )
        return found

    def drop_incomplete(self, columns: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Leave out, and say so, the rows with a blank. Many are a warning, unless `optional`."""
        for column in dict.fromkeys([*optional, *columns]):
            codes, values = pd.factorize(self.frame[column], use_na_sentinel=False)
            blank = np.array([is_missing(value) for value in values])[codes]
            if blank.all():
                raise DataError(f"{self.source}: the column {column!r} is empty. Fill it in.")
            if blank.any():
                text = (
                    f"{blank.sum():,} of {len(blank):,} rows have no {column} and were left out "
                    f"(the first is {self._word} {self._lines[blank.argmax()]})."
                )
                self.notes.append(text)
                if column not in optional and blank.mean() > 0.1:
                    warn(f"{self.source}: {text} If a blank means the value above, fill it in.")
                self.keep(~blank)

    def bins(self, column: str, kind: str) -> tuple[Int[np.ndarray, " rows"], list[Bin]]:
        """Read lengths or ages: the distinct labels, and which one each row has."""
        codes, values = pd.factorize(self.frame[column])
        first = np.unique(codes, return_index=True)[1]
        return codes, read_bins(values, kind, lambda i: self.place(first[i]))

    def counts(self, column: str | None, missing: str = "error") -> Float[np.ndarray, " rows"]:
        """Read a column of counts. With none, each row is one fish."""
        if column is None:
            return np.ones(len(self.frame))
        headers = [column] * len(self.frame) if self._headers is None else self._headers
        values, problems = read_counts(
            self.frame[[column]].to_numpy(),
            missing,
            self.notes,
            lambda i, _: f"{self.place(i)}, column {headers[i]!r}",
        )
        if problem := next(filter(None, problems), None):
            raise DataError(problem)
        if values.max() > MAX_COUNT:
            raise DataError(
                f"{self.place(int(values.argmax()))}: {values.max():g} is too large for a count "
                "of fish. Correct it."
            )
        return values[:, 0]

    def covariates(self, names: Sequence[str]) -> pd.DataFrame:
        """Read columns as numbers where they all are, and otherwise as factors."""
        result = pd.DataFrame(index=self.frame.index)
        for name in names:
            cells = self.frame[self.column(name)]
            codes, values = pd.factorize(cells)
            numbers = parse_numbers(np.asarray(values))[0]
            texts = [label(value) for value in values]
            finite = np.isfinite(numbers) & [not _RECTANGLE.fullmatch(text) for text in texts]
            if isinstance(cells.dtype, pd.CategoricalDtype):
                result[name] = cells.cat.remove_unused_categories().cat.rename_categories(label)
            elif finite.all() and cells.dtype != bool:
                result[name] = numbers[codes]
            else:
                if finite.mean() > 0.5 and len(values) > 2:
                    row = int((~finite)[codes].argmax())
                    warn(
                        f"{self.place(row)}: {name} is {label(cells[row])!r} among numbers, so "
                        "the column is taken as a factor. Correct it if it should be a number."
                    )
                if len({"".join(text.lower().split()) for text in texts}) < len(set(texts)):
                    warn(
                        f"{self.source}: some values of {name} differ only in letter case or "
                        "spaces. They were kept apart."
                    )
                result[name] = pd.Categorical(np.array(texts)[codes])
        return result

    def unit_columns(self, unit: Names | None) -> list[str]:
        """Return the columns that tell hauls apart. The default is one headed like a haul."""
        if unit is not None:
            return [self.column(name) for name in as_names(unit)]
        return list(filter(None, [self.detect("unit")]))
