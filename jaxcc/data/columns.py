"""Recognising a table's columns, and so its layout."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcc.data.labels import is_year, label, parse_bin, parse_numbers
from jaxcc.errors import DataError, listing, unknown

LAYOUTS = {
    "ages-in-rows": "one row per {kind}, one column per sample",
    "ages-in-columns": "one row per sample, one column per {kind}",
    "long": "one row per sample and {kind}",
    "fish": "one row per fish",
}
AGE_HEADER = re.compile(r"(fish)?ages?(yrs?|years?|y|class|group)?")
LENGTH_HEADER = re.compile(r"(fork|total|fish)?(lengths?|len)(cm|mm|class|group|bin)?")
COUNT_HEADERS = (
    *("count", "counts", "catch", "number", "numbers", "frequency", "freq", "observed", "obs"),
    *("proportion", "proportions", "prop", "percent", "num", "n", "nfish"),
)
SIZE_HEADERS = ("samplesize", "n", "nfish", "nsamp", "neff")
KEY_HEADERS = (
    *("sample", "species", "stock", "fleet", "survey", "gear", "region", "area", "lake", "site"),
    *("station", "year", "yr", "season", "quarter", "month", "haul", "sex", "replicate"),
    *("seas", "flt", "fltsvy"),  # as Stock Synthesis writes them
)
TRAIT_HEADER = re.compile(r"(fish)?id|(weight|wt|mass)(k?g)?|maturity|tl|fl")


def simple(name: object) -> str:
    """Reduce a header to lower-case letters and digits."""
    return re.sub(r"[\W_]+", "", str(name).lower())


def is_bin_header(name: object) -> bool:
    """Tell whether a header names the column of ages or lengths."""
    return bool(AGE_HEADER.fullmatch(simple(name)) or LENGTH_HEADER.fullmatch(simple(name)))


def find_column(frame: pd.DataFrame, name: str) -> str:
    """Find the column that a user named, in any letter case."""
    if name in frame.columns:
        return name
    for column in frame.columns:
        if column.lower() == str(name).strip().lower():
            return column
    raise unknown("column", name, frame.columns)


@dataclasses.dataclass(frozen=True)
class Roles:
    """A table's layout, and the columns that hold each thing."""

    layout: str
    kind: str
    bin: str | None
    values: tuple[str, ...]
    samples: tuple[str, ...]
    size: str | None
    samples_named: bool


def _first(columns: Sequence[str], names: Sequence[str]) -> str | None:
    return next((c for name in names for c in columns if simple(c) == name), None)


def _is_text(frame: pd.DataFrame, column: str) -> bool:
    values, blank = parse_numbers(frame[column].to_numpy()[:1000])
    return bool((np.isnan(values) & ~blank).mean() > 0.5)


def _could_be_counts(frame: pd.DataFrame, column: str) -> bool:
    values, blank = parse_numbers(frame[column].to_numpy()[:1000])
    return bool(not blank.all() and ((values >= 0) & (values == np.round(values)) | blank).all())


def _bin_column(frame: pd.DataFrame) -> str | None:
    columns = list(frame.columns)
    for pattern in (AGE_HEADER, LENGTH_HEADER):
        found = [column for column in columns if pattern.fullmatch(simple(column))]
        if len(found) > 1:
            raise DataError(f"Any of {listing(found)} could hold the bins: name one as bin_column.")
        if found:
            return found[0]
    unnamed = simple(columns[0]) in ("", "index", "unnamed0")
    return columns[0] if unnamed and any(is_year(column) for column in columns) else None


def _layout(frame: pd.DataFrame, bin_column: str | None, count: str | None, keyed: bool) -> str:
    if bin_column is None:
        if sum(parse_bin(c) is not None and not is_year(c) for c in frame.columns) >= 2:
            return "ages-in-columns"
        raise DataError(
            f"No column is headed 'age', and the headers ({listing(frame.columns)}) are not ages. "
            "Head the column of ages 'age', or name it as bin_column."
        )
    others = [column for column in frame.columns if column != bin_column and simple(column)]
    if any(is_year(column) for column in others):
        return "ages-in-rows"
    keys = [c for c in others if simple(c) in KEY_HEADERS or _is_text(frame, c)]
    traits = [c for c in others if is_bin_header(c) or TRAIT_HEADER.fullmatch(simple(c))]
    unexplained = [column for column in others if column not in keys + traits]
    if count is not None:
        # A column of fish numbered in turn may be headed like a count.
        numbers = parse_numbers(frame[count].to_numpy())[0]
        if not (traits and len(frame) > 2 and (np.diff(numbers) == 1).all()):
            return "long"
    elif not unexplained:
        return "fish"
    elif not (traits or keyed or any(simple(column) in KEY_HEADERS for column in keys)):
        if not frame[bin_column].duplicated().any():
            return "ages-in-rows"
    elif traits and (
        frame.duplicated([*keys, *traits, bin_column]).any()
        or not any(_could_be_counts(frame, column) for column in unexplained)
    ):
        return "fish"
    raise DataError(
        f"It is not clear whether {listing(map(repr, unexplained))} holds counts. Name the counts "
        "as count_column, or give the layout: 'fish' for one row per fish, 'ages-in-rows' for one "
        "column per sample."
    )


def assign_roles(
    frame: pd.DataFrame,
    *,
    layout: str | None,
    kind: str | None,
    bin_column: str | None,
    count_column: str | None,
    sample_columns: str | Sequence[str] | None,
    size_column: str | None,
) -> Roles:
    """Work out whatever the caller has not said about a table."""
    if layout is not None and layout not in LAYOUTS:
        raise unknown("layout", layout, LAYOUTS)
    if isinstance(sample_columns, str):
        sample_columns = [sample_columns]
    samples = None if sample_columns is None else [find_column(frame, c) for c in sample_columns]
    size = None if size_column is None else find_column(frame, size_column)
    bins = None
    if layout != "ages-in-columns":
        bins = _bin_column(frame) if bin_column is None else find_column(frame, bin_column)
        if bins is None and layout == "ages-in-rows":
            bins = frame.columns[0]
        elif bins is None and layout is not None:
            raise DataError(
                f"No column is headed 'age': name one of {listing(frame)} as bin_column."
            )
    rest = [column for column in frame.columns if column not in (bins, size, *(samples or ()))]
    count = (
        _first(rest, COUNT_HEADERS) if count_column is None else find_column(frame, count_column)
    )
    if layout is None:
        named = count_column is not None and bins is not None
        layout = "long" if named else _layout(frame, bins, count, bool(samples))

    if layout == "ages-in-rows":
        values = [column for column in rest if simple(column)]
        if sum(map(is_year, values)) > 1:
            values = [column for column in values if re.search(r"\d{4}", column)]
    elif layout == "ages-in-columns":
        values = [column for column in rest if parse_bin(column) is not None]
        for column in rest[rest.index(values[0]) :] if values else ():
            if (
                column not in values
                and re.search(r"(?i)\d|plus|older|over", column)
                and not _is_text(frame, column)
            ):
                raise DataError(
                    f"The header {column!r} follows the bins but is not one. Write it as in '10' "
                    "or '10+', or remove the column."
                )
    else:
        values = [count] if layout == "long" and count is not None else []
    if not values and layout != "fish":
        raise DataError(
            f"No counts were found among the columns {listing(frame.columns)} for the layout "
            f"{layout!r}. Name them as count_column, or choose another layout."
        )
    rest = [column for column in rest if column not in values]
    if size is None and layout in ("ages-in-columns", "long"):
        size = _first(rest, SIZE_HEADERS)
    given = samples is not None
    if samples is None:
        samples = _sample_columns(frame, [column for column in rest if column != size], layout)
    if kind is None:
        header = simple(values[0] if bins is None else bins)
        kind = (
            "length"
            if LENGTH_HEADER.fullmatch(header) or re.match(r"(l|len|length)\d", header)
            else "age"
        )
    return Roles(layout, kind, bins, tuple(values), tuple(samples), size, given)


def _sample_columns(frame: pd.DataFrame, rest: list[str], layout: str) -> list[str]:
    """Choose the columns that tell samples apart."""
    main = _first(rest, ("sample", "year", "yr"))
    if layout == "fish":
        return [] if main is None else [main]
    keys = [c for c in rest if simple(c) in KEY_HEADERS or (simple(c) and _is_text(frame, c))]
    keys.sort(
        key=lambda c: KEY_HEADERS.index(simple(c)) if simple(c) in KEY_HEADERS else -1
    )  # whatever their order
    if layout == "ages-in-columns":
        if main is not None and not frame[main].duplicated().any():
            return [main]
        keys = [column for column in keys if frame[column].nunique() > 1] or keys
        return keys or [column for column in rest[:1] if column == frame.columns[0]]
    if layout == "long":
        if main is not None and simple(main) == "sample":
            return [main]
        # A column that only describes the others, such as each year's source, adds no label.
        base = [] if main is None else [main]
        count = len(frame[base].drop_duplicates()) if base else 1
        return [c for c in keys if c == main or len(frame[[*base, c]].drop_duplicates()) > count]
    return []


def sample_name(header: str) -> str:
    """Label a sample by its column's header, without the X that R puts before a year."""
    return label(header).lstrip("xX") if is_year(header) else label(header)
