"""Reading a table of hauls or of single fish: its columns, counts, covariates and units."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.columns import find_column, simple
from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import matching
from jaxcc.data.labels import Bin, is_missing, label, parse_numbers
from jaxcc.data.parsed import read_bins, read_counts
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.io.tables import OPTIONS, load_table, source_name

Source = str | os.PathLike[str] | pd.DataFrame | Compositions
Names = str | Sequence[str]

MAX_COUNT = 1e12
_HEADERS = {
    "age": r"(fish)?ages?(yrs?|years?|y|class|group)?",
    "length": r"(fork|total|fish)?(lengths?|len|lngt)(class|group|bin)?(cm|mm)?|[tf]l(cm|mm)?",
    "count": r"counts?|catch|numbers?|frequency|freq|n|nfish",
    "unit": r"(haul|tow|trip|sample)(id|no|number)?",
}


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


def _from_compositions(data: Compositions) -> pd.DataFrame:
    if problems := [problem for problem in data.problems if problem]:
        raise DataError(problems[0])
    rows = np.arange(len(data)).repeat(len(data.bins))
    frame = data.covariates.iloc[rows].reset_index(drop=True)
    frame["sample"] = np.array(data.samples)[rows]
    return frame.assign(**{data.kind: data.bin_labels * len(data)}, count=data.values.ravel())


class Table:
    """The rows of a file or DataFrame, with the line of each and notes on how they were read."""

    def __init__(self, data: Source, where: Mapping[str, Any] | None = None, **text: Any) -> None:
        for name in text:
            if name not in OPTIONS:
                raise unknown("option", name, OPTIONS)
        self.notes: list[str] = []
        self.source, self._word = "The table", "row"
        if isinstance(data, str | os.PathLike):
            self.source, self._word = source_name(data), "line"
            loaded = load_table(data, **text)
            frame, self._lines, self.notes = loaded.frame, loaded.lines, list(loaded.notes)
        elif isinstance(data, pd.DataFrame | Compositions):
            frame = _from_compositions(data) if isinstance(data, Compositions) else data
            if any(name is not None and name not in frame for name in frame.index.names):
                frame = frame.reset_index()
            self._lines = np.arange(1, len(frame) + 1)
        else:
            raise DataError(f"Give a file's path or a DataFrame, not {type(data).__name__}.")
        self.frame = frame.set_axis([label(c) for c in frame], axis=1).reset_index(drop=True)
        if self.frame.empty:
            raise DataError(f"{self.source} has no rows of data: add some below the header.")
        if self.frame.columns.has_duplicates:
            twice = self.frame.columns[self.frame.columns.duplicated()][0]
            raise DataError(f"{self.source}: two columns are headed {twice!r}. Rename one.")
        if where:
            self.select(where)

    def select(self, where: Mapping[str, Any]) -> None:
        """Keep the rows that have these values."""
        try:
            self._keep(matching(self.frame, where))
        except DataError as error:
            raise DataError(f"{self.source}: {error}") from None

    def _keep(self, rows: np.ndarray) -> None:
        self.frame, self._lines = self.frame[rows].reset_index(drop=True), self._lines[rows]

    def place(self, row: int) -> str:
        """Name a row for a message."""
        return f"{self.source}, {self._word} {self._lines[row]}"

    def column(self, name: str) -> str:
        """Find a column in any letter case, and with _ for what a formula cannot hold."""
        spelled = {re.sub(r"\W", "_", column): column for column in self.frame.columns}
        try:
            return find_column(self.frame, name)
        except DataError:
            if found := [c for word, c in spelled.items() if word.lower() == str(name).lower()]:
                return found[0]
        raise unknown(f"column in {self.source}:", name, spelled)

    def detect(self, role: str, given: str | None = None) -> str | None:
        """Return the column that the caller named for a role, or else the one headed like it."""
        if given is not None:
            return self.column(given)
        found = [
            column for column in self.frame.columns if re.fullmatch(_HEADERS[role], simple(column))
        ]
        if len(found) > 1:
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
                f"as {role}_column. The table needs a row for each fish, or for each count."
            )
        return found

    def drop_incomplete(self, columns: Sequence[str]) -> None:
        """Leave out, and say so, the rows with a blank in any of these columns."""
        for column in dict.fromkeys(columns):
            codes, values = pd.factorize(self.frame[column], use_na_sentinel=False)
            blank = np.array([is_missing(value) for value in values])[codes]
            if blank.all():
                raise DataError(f"{self.source}: the column {column!r} is empty. Fill it in.")
            if blank.any():
                self.notes.append(
                    f"{blank.sum():,} of {len(blank):,} rows have no {column} and were left out "
                    f"(the first is {self._word} {self._lines[blank.argmax()]})."
                )
                self._keep(~blank)

    def bins(self, column: str, kind: str) -> tuple[Int[np.ndarray, " rows"], list[Bin]]:
        """Read lengths or ages: the distinct labels, and which one each row has."""
        codes, values = pd.factorize(self.frame[column])
        first = np.unique(codes, return_index=True)[1]
        return codes, read_bins(values, kind, lambda i: self.place(first[i]))

    def counts(self, column: str | None, missing: str = "error") -> Float[np.ndarray, " rows"]:
        """Read a column of counts. With none, each row is one fish."""
        if column is None:
            return np.ones(len(self.frame))
        values, problems = read_counts(
            self.frame[[column]].to_numpy(),
            missing,
            self.notes,
            lambda i, _: f"{self.place(i)}, column {column!r}",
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
            finite = np.isfinite(numbers)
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
                result[name] = pd.Categorical(np.array([label(v) for v in values])[codes])
        return result

    def unit_columns(self, unit: Names | None) -> list[str]:
        """Return the columns that tell hauls apart. The default is one headed like a haul."""
        if unit is not None:
            return [self.column(name) for name in as_names(unit)]
        return list(filter(None, [self.detect("unit")]))
