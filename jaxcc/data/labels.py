"""Reading the labels of bins and samples, and the numbers in cells."""

import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.errors import DataError

MAX_AGE = 1000
MAX_BINS = 10_000
MAX_CELLS = 200_000_000

_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]\d+)?"
_BIN = re.compile(
    r"(?:[a\u00e2]ges?|edad|idade|al[dt]er|a|x|length|len|l)?"
    rf"[\s_.-]*?(?P<from>>=|\u2265)?\s*(?P<start>{_NUMBER})"
    rf"\s*(?:(?P<plus>\+|_?plus|(?:and|or|&) (?:over|older|up))|[-\u2013]\s*(?P<end>{_NUMBER}))?",
    re.IGNORECASE,
)
_MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", ".", "-"})


class Bin(NamedTuple):
    """A bin's first and last value, which differ for a group such as "5-7"."""

    start: float
    end: float
    plus: bool = False


def label(value: Any) -> str:
    """Write a sample's label or a bin's value, so that 2004 and 2004.0 are both "2004"."""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if float(value).is_integer() else f"{value:.12g}"
    text = unicodedata.normalize("NFC", str(value).strip())
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def is_missing(value: Any) -> bool:
    """Tell whether a cell is blank or says NA."""
    if isinstance(value, str):
        return value.strip().lower() in _MISSING
    return value is None or pd.isna(value) is True


def as_codes(codes: Any) -> list[str]:
    """Return the codes for a missing value, given as "-9,99", as a list or alone, as labels."""
    given = codes.split(",") if isinstance(codes, str) else np.ravel(np.array(codes, object))
    return [] if codes is None else [label(code) for code in given]


def is_year(value: Any) -> bool:
    """Tell whether a label is a calendar year, with or without the X that R puts before it."""
    return re.fullmatch(r"[xX]?(18|19|20|21)\d\d", label(value)) is not None


def parse_bin(value: Any) -> Bin | None:
    """Read 7, "a7", "Age 7", "10+" or "5-7" as a bin. Anything else, or below zero, gives None."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Bin(float(value), float(value)) if 0 <= float(value) < math.inf else None
    text = str(value).strip()
    found = _BIN.fullmatch(re.sub(r"^([A-Za-z]+\d+)\.$", r"\1+", text))  # R turns 10+ into X10.
    if found is None or text[0] in "-._" or math.isinf(float(found["end"] or found["start"])):
        return None
    start, end = float(found["start"]), float(found["end"] or found["start"])
    return Bin(start, end, bool(found["plus"] or found["from"])) if start <= end else None


def order_bins(bins: Sequence[Bin], kind: str, place: Callable[[int], str]) -> list[int]:
    """Return the order that sorts bins, having checked that they can make up one composition."""
    if len(bins) > MAX_BINS:
        raise DataError(
            f"{place(0)}: {len(bins):,} bins exceed the limit of {MAX_BINS:,}: pool them."
        )
    order = sorted(range(len(bins)), key=lambda i: bins[i])
    if kind == "age" and bins[order[-1]].end > MAX_AGE:
        raise DataError(
            f"{place(order[-1])}: age {label(bins[order[-1]].end)} exceeds the limit of {MAX_AGE}. "
            "Correct it, give it in missing_codes, or name the column that does hold the ages."
        )
    for before, after in itertools.pairwise(order):
        first, second = bin_label(bins[before]), bin_label(bins[after])
        touching = kind == "length" and bins[before].start < bins[before].end == bins[after].start
        if bins[before].end >= bins[after].start and not touching:
            clash = f"{first} appears twice" if first == second else f"{second} overlaps {first}"
            raise DataError(f"{place(after)}: {kind} {clash}. Give each {kind} once.")
        if bins[before].plus:
            raise DataError(
                f"{place(before)}: the plus group {first} is followed by {kind} {second}. "
                "Only the last bin can be a plus group: add the older fish to it."
            )
    return order


def bin_label(item: Bin) -> str:
    """Write a bin as "7", "5-7" or "10+"."""
    if item.plus:
        return f"{label(item.start)}+"
    return label(item.start) if item.start == item.end else f"{label(item.start)}-{label(item.end)}"


def parse_numbers(
    cells: np.ndarray,
) -> tuple[Float[np.ndarray, "*shape"], Bool[np.ndarray, "*shape"]]:
    """Return cells as floats, with NaN where they hold no number, and which of them are blank."""
    if cells.dtype.kind in "fiu":
        values = cells.astype(float)
        return values, np.isnan(values)
    flat = cells.astype(object).ravel()
    values = pd.to_numeric(pd.Series(flat), errors="coerce").to_numpy(float, na_value=np.nan).copy()
    blank = np.zeros(len(flat), bool)
    for i in np.flatnonzero(np.isnan(values)):
        blank[i] = is_missing(flat[i])
    return values.reshape(cells.shape), blank.reshape(cells.shape)


def decimals(values: Float[np.ndarray, " n"]) -> int:
    """Return the number of decimals to which some values were rounded, up to 9."""
    return next((d for d in range(9) if np.allclose(values, values.round(d), 1e-12, 0)), 9)


def cell_problem(cell: Any) -> str:
    """Say what is wrong with a count that is not a finite number of at least zero."""
    if is_missing(cell):
        return "the count is missing. Fill it in, or pass missing='zero' if blanks mean no fish."
    if (value := parse_numbers(np.array([cell], object))[0][0]) < 0:
        return (
            f"the count {label(value)} is negative. Correct it, or give it in missing_codes if it "
            "is a code."
        )
    return f"{label(cell)[:40]!r} is not a finite number. Correct it, or write 0 for no fish."


def read_bins(cells: Any, kind: str, place: Callable[[int], str]) -> list[Bin]:
    """Read bin labels, refusing any that is not one."""
    bins = [parse_bin(cell) for cell in cells]
    if None in bins:
        i = bins.index(None)
        raise DataError(
            f"{place(i)}: {label(list(cells)[i])[:40]!r} is not a valid {kind}. Write a number of "
            "zero or more, '10+' for a plus group or '5-7' for a range; or give it in "
            "missing_codes."
        )
    return [item for item in bins if item]
