"""A table on its way to being understood, and the account that is kept of it."""

import copy
import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import (
    Bin,
    cell_problem,
    is_missing,
    label,
    parse_bin,
    parse_numbers,
    read_bins,
)
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.messages import headline, spelled

Mask = Bool[np.ndarray, " rows"]
Codes = Int[np.ndarray, " rows"]
RECTANGLE = re.compile(r"\d\d+E\d+")  # a place such as ICES's 41E7, which is no number
_SINGULAR = {
    "are": "is",
    "begin": "begins",
    "have": "has",
    "repeat": "repeats",
    "not compositions": "not a composition",
    "totals or means": "a total or mean",
    "titles, footnotes or end marks": "a title, footnote or end mark",
}


def as_frame(data: Any) -> pd.DataFrame | None:
    """Return a pandas, Polars or xarray table as a pandas one, or None for anything else."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "data_vars"):
        return pd.DataFrame(data.to_dataframe().reset_index())
    if hasattr(data, "dims") and hasattr(data, "coords"):
        if data.ndim != 2:
            return pd.DataFrame(data.rename("count").to_dataframe().reset_index())
        index, columns = (None if str(axis).startswith("dim_") else axis for axis in data.dims)
        return pd.DataFrame(data.to_pandas()).rename_axis(index=index, columns=columns)
    if hasattr(data, "collect_schema"):
        return pd.DataFrame(data.lazy().collect().to_dict(as_series=False))
    return None


def find_column(columns: Iterable[str], name: str) -> str | None:
    """Find the column that a user named: in any letter case, or with _ for a space or sign."""
    columns, word = list(columns), str(name).strip().lower()
    found = [c for c in columns if c == name] or [c for c in columns if c.lower() == word]
    found += [c for c in columns if "".join(x if x.isalnum() else "_" for x in c.lower()) == word]
    return found[0] if found else None


def matching(frame: pd.DataFrame, where: Mapping[str, Any]) -> Bool[np.ndarray, " rows"]:
    """Tell which rows have, in every named column, the given value or one of a list of values."""
    keep = np.ones(len(frame), bool)
    for name, wanted in where.items():
        if (column := find_column(frame.columns, name)) is None:
            raise unknown("column", name, frame.columns)
        codes, cells = pd.factorize(frame[column], use_na_sentinel=False)
        have = [label(cell) for cell in cells]
        values = [label(value) for value in ([wanted] if np.isscalar(wanted) else wanted)]
        if absent := [value for value in values if value not in have]:
            raise unknown(f"{column} value", absent[0], dict.fromkeys(have))
        keep &= np.isin(have, values)[codes]
    if not keep.any():
        raise DataError("No row meets all the conditions together: drop one of them.")
    return keep


def firsts(codes: Codes) -> Mask:
    """Mark the first row of each group, where groups are numbered in order of appearance."""
    return np.r_[True, codes[1:] > np.maximum.accumulate(codes)[:-1]]


def _of_one(why: str) -> str:
    """Put the reason for leaving out rows in the singular."""
    verb, _, rest = why.partition(" ")
    return f"{_SINGULAR.get(verb, verb)} {_SINGULAR.get(rest, rest)}"


def rows_that(why: str, count: int) -> str:
    """Count rows that were left out, as in "14 that have no age"."""
    return f"{count:,} that {_of_one(why) if count == 1 else why}"


@dataclasses.dataclass(frozen=True, repr=False)
class Reading:
    """How a table was understood. It is the `reading` of compositions, data sets and keys.

    Attributes:
        roles: what each column was taken for.
        rows: how many rows were used.
        dropped: how many were left out, for each reason.
        notes: a line that sums this up, then the details.
    """

    roles: dict[str, str]
    rows: int
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each `column` of the table, with the `role` that it was given."""
        return pd.DataFrame(self.roles.items(), columns=["column", "role"])

    def __repr__(self) -> str:
        return "\n".join([*self.notes, self.to_frame().to_string(index=False)])


class Table:
    """The rows of a file or DataFrame, with the line of each. Rows leave it only by `drop`."""

    def __init__(self, frame: pd.DataFrame, source: str = "", lines: Any = None) -> None:
        self.file, self.source = source, source or "The table"
        if isinstance(frame.columns, pd.MultiIndex):
            raise self.error("it has several rows of headers. Keep one, or use the long form.")
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        elif frame.index.nlevels == 1 and all(map(parse_bin, frame.columns)):
            # Where a column labels the rows, an index is only left over from a filter.
            plain = frame.index.equals(pd.RangeIndex(len(frame)))
            frame = frame if plain else frame.reset_index(names="")
        self.frame = frame.set_axis([label(c) for c in frame], axis=1).reset_index(drop=True)
        self.word = "row" if lines is None else "line"
        self.lines = np.arange(1, len(frame) + 1) if lines is None else np.asarray(lines)
        self.notes: list[str] = []
        self.dropped: Counter[str] = Counter()
        self.roles = dict.fromkeys(self.frame.columns, "unused")
        self.stated: dict[str, str] = {}  # the columns whose roles the file's format fixes
        self.units: Sequence[str] = ()  # the columns of hauls, in which a blank costs only its row
        self._distinct: dict[str, tuple[Codes, np.ndarray]] = {}

    def check(self) -> None:
        """Refuse a table that nothing can be read from."""
        if self.frame.empty:
            raise self.error("there are no rows of data. Add some below the header.")
        if len(twice := self.frame.columns[self.frame.columns.duplicated()]):
            raise self.error(f"Two columns are headed {twice[0]!r}: give each a header of its own.")

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: Any) -> str:
        """Name a row for a message."""
        return f"{self.source}, {self.word} {self.lines[row]}"

    def error(self, text: str, row: Any = None) -> DataError:
        """Build an error that names the table, or one of its rows."""
        return DataError(f"{self.source if row is None else self.place(row)}: {text}")

    def warn(self, text: str, row: Any = None) -> None:
        """Warn of something in the table, or in one of its rows."""
        warn(str(self.error(text, row)))

    def find(self, name: str) -> str | None:
        """Find a column by name, if it is there."""
        return find_column(self.frame.columns, name)

    def column(self, name: str) -> str:
        """Find a column that must be there."""
        if (found := self.find(name)) is None:
            raise self.error(str(unknown("column", name, self.frame.columns)))
        return found

    def only(self, columns: Sequence[str], what: str, option: str) -> str | None:
        """Return the column that could hold something, if any. Among several, `option` chooses."""
        if len(columns) > 1:
            text = (
                f"any of {listing(columns)} could hold the {what}. Name one as {spelled(option)}."
            )
            raise self.error(text)
        return next(iter(columns), None)

    def take(self, rows: Any) -> "Table":
        """Return some rows, given by position, by a slice or by a mask."""
        other = copy.copy(self)
        # Filtering each column copies less of a long file.
        if len(self) > 50_000 and getattr(rows, "dtype", None) == np.bool_:
            kept = {column: self.frame[column].array[rows] for column in self.frame.columns}
            other.frame = pd.DataFrame(kept, copy=False)
        else:
            other.frame = self.frame.iloc[rows].reset_index(drop=True)
        other.lines = self.lines[rows]
        other._distinct = {}
        return other

    def drop(self, rows: Mask, why: str) -> None:
        """Leave out some rows, and account for them. `why` completes "3 rows ..."."""
        if rows.all():
            raise self.error(f"all the rows {why}. Check the columns and the options.")
        if rows.any():
            count, first = int(rows.sum()), f"{self.word} {self.lines[rows.argmax()]}"
            self.dropped[why] += count
            self.notes.append(
                f"{count:,} rows {why} and were left out (the first is {first})."
                if count > 1
                else f"1 row {_of_one(why)} and was left out ({first})."
            )
            vars(self).update(vars(self.take(~rows)))

    def drop_incomplete(self, columns: Sequence[str], tolerated: float = 0.1) -> None:
        """Leave out the rows with a blank. More than the `tolerated` share of them is a warning."""
        for column in dict.fromkeys(columns):
            blank = self.blank(column)
            self.drop(blank, f"have no {column}")
            if blank.mean() > tolerated:
                self.warn(f"{self.notes[-1]} If a blank means the value above, fill it in.")

    def select(self, where: Mapping[str, Any]) -> None:
        """Keep the rows that have these values."""
        if not isinstance(where, Mapping):
            raise DataError(f"where must be a dictionary such as {{'area': 'A'}}, not {where!r}.")
        try:
            keep = matching(self.frame, where)
        except DataError as error:
            raise self.error(str(error)) from None
        self.roles |= {self.column(name): "selection" for name in where}
        self.drop(~keep, "are not selected")

    def rewrite(self, column: str, cells: Sequence[Any]) -> None:
        """Replace each of a column's distinct cells."""
        self.frame[column] = np.array(cells, object)[self.distinct(column)[0]]
        del self._distinct[column]

    def distinct(self, column: str) -> tuple[Codes, np.ndarray]:
        """Return which of a column's distinct cells each row has, and those cells."""
        if column not in self._distinct:
            codes, cells = pd.factorize(self.frame[column], use_na_sentinel=False)
            self._distinct[column] = codes.astype(np.int32), np.asarray(cells, object)
        return self._distinct[column]

    def labels(self, column: str) -> tuple[Codes, np.ndarray]:
        """Return `distinct` as text, in which 2004 and 2004.0 are one, and a blank is ""."""
        codes, cells = self.distinct(column)
        same, texts = pd.factorize(np.array(["" if pd.isna(c) else label(c) for c in cells], "O"))
        return codes if len(texts) == len(cells) else same.astype(np.int32)[codes], texts

    def each(self, column: str, convert: Callable[[Any], Any]) -> np.ndarray:
        """Convert a column's cells, at the cost of only its distinct ones."""
        codes, cells = self.distinct(column)
        return np.array([convert(cell) for cell in cells])[codes]

    def blank(self, column: str) -> Mask:
        """Tell which cells of a column are blank or say NA."""
        return self.each(column, is_missing)

    def numbers(self, column: str) -> Float[np.ndarray, " rows"]:
        """Return a column as numbers, with NaN for whatever is not a finite one."""
        codes, cells = self.distinct(column)
        values = parse_numbers(cells)[0]
        return np.where(np.isfinite(values), values, np.nan)[codes]

    def group(self, columns: Sequence[str]) -> Codes:
        """Number the rows by their labels in some columns, in order of appearance."""
        owner = self.labels(columns[0])[0] if columns else np.zeros(len(self), np.int32)
        for codes, texts in map(self.labels, columns[1:]):
            owner = pd.factorize(owner * np.int64(len(texts)) + codes)[0]
        return owner

    def varies(self, column: str, owner: Codes) -> bool:
        """Tell whether a column takes two values within any group of rows."""
        if len(self) > 500 and self.take(slice(500)).varies(column, owner[:500]):
            return True
        codes, last = self.labels(column)[0], np.zeros(owner.max() + 1, np.int32)
        last[owner] = codes
        return bool((last[owner] != codes).any())

    def typed(self, column: str) -> tuple[Float[np.ndarray, " rows"], Mask]:
        """Return a covariate as numbers, and which of its cells are words instead."""
        names = self.each(column, lambda cell: bool(RECTANGLE.fullmatch(str(cell))))
        values = self.numbers(column)
        return values, names | (np.isnan(values) & ~self.blank(column))

    def bins(self, column: str, kind: str) -> tuple[Codes, list[Bin]]:
        """Return `distinct` as ages or lengths, which they must all be."""
        codes, cells = self.distinct(column)
        return codes, read_bins(cells, kind, lambda i: self.place((codes == i).argmax()))

    def starts(self, column: str) -> Float[np.ndarray, " rows"]:
        """Return the first age or length of each row's bin, or NaN if it has none."""
        return self.each(column, lambda cell: item.start if (item := parse_bin(cell)) else np.nan)

    def counts(self, columns: Sequence[str], missing: str) -> Float[np.ndarray, "rows columns"]:
        """Read columns of counts, with NaN for a bad one. With no columns, a row is one fish."""
        if missing not in ("error", "zero"):
            raise unknown("choice for missing counts", missing, ("error", "zero"))
        if not columns:
            return np.broadcast_to(1.0, (len(self), 1))
        if len(columns) == 1:
            values, blank = self.numbers(columns[0])[:, None], self.blank(columns[0])[:, None]
        else:
            values, blank = parse_numbers(self.frame[list(columns)].to_numpy())
        if missing == "zero" and blank.any():
            values[blank] = 0
            self.notes.append(f"{blank.sum()} missing counts were read as zero.")
        return np.where(np.isfinite(values) & (values >= 0), values, np.nan)

    def fault(self, row: int, column: str) -> str:
        """Say what is wrong with a bad count."""
        return f"{self.place(row)}, column {column!r}: {cell_problem(self.frame[column][row])}"

    def reading(self, *parts: str) -> Reading:
        """Close the account. The parts say what was found, for its first line."""
        used = [(role, c) for c, role in self.roles.items() if role in ("age", "length", "count")]
        words = [*parts, *(f"{role} from {column!r}" for role, column in used if column)]
        if lost := [rows_that(why, n) for why, n in self.dropped.items() if "select" not in why]:
            words.append(f"rows left out: {listing(lost, 3)}")
        first = headline(f"Read {self.file or 'the table'}: {'; '.join(filter(None, words))}.")
        if unused := [column for column, role in self.roles.items() if column and role == "unused"]:
            self.notes.append(f"These columns were not used: {listing(unused)}.")
        return Reading(dict(self.roles), len(self), dict(self.dropped), (first, *self.notes))


@dataclasses.dataclass
class ColumnRoles:
    """Where a table keeps each thing.

    Attributes:
        name: one of `LAYOUTS`.
        bins: the columns of "age" and of "length".
        values: the columns of counts; there are none if each row is a fish.
        across: the kind of bin that heads those columns, or "".
        headers: the bin or sample that each of them stands for, in a wide table.
        samples: the columns that tell samples apart. `size` has their sizes.
        where: the conditions that name no column until a wide table is lengthened.
    """

    name: str
    bins: dict[str, str]
    values: list[str]
    across: str = ""
    headers: list[str] = dataclasses.field(default_factory=list)
    samples: list[str] = dataclasses.field(default_factory=list)
    size: str | None = None
    where: dict[str, Any] = dataclasses.field(default_factory=dict)
