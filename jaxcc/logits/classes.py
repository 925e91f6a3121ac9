"""Length classes: finding them, filling their gaps, and checking their units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import label
from jaxcc.data.table import Table
from jaxcc.errors import DataError, listing, warn

MAX_CLASSES = 2000
MAX_LENGTH = 1_000_000  # in any unit
_DIGITS = 9  # so that 0.1 + 0.2 is the class 0.3


class LengthClasses(NamedTuple):
    """The lower bound and width of each class, and the class of each row of a table."""

    starts: Float[np.ndarray, " classes"]
    widths: Float[np.ndarray, " classes"]
    index: Int[np.ndarray, " rows"]  # type: ignore[assignment]


def check_options(width: float | None, classes: Sequence[float] | None) -> None:
    """Refuse a class width or a list of classes that cannot be used."""
    if width is not None and classes is not None:
        raise DataError("Give either width or classes, not both.")
    if width is not None and not (isinstance(width, int | float | np.number) and 0 < width < 1e9):
        raise DataError(f"width must be a positive number, not {width!r}.")
    if classes is not None:
        starts = pd.to_numeric(np.ravel(np.asarray(classes, object)), errors="coerce").astype(float)
        rising = (np.abs(starts) <= MAX_LENGTH).all() and (np.diff(starts) > 0).all()
        if not (rising and 2 <= len(starts) <= MAX_CLASSES):
            raise DataError(
                f"classes must be 2 to {MAX_CLASSES:,} lower bounds in rising order, none above "
                f"{MAX_LENGTH:,}."
            )


def class_of(
    lengths: Float[np.ndarray, " fish"],
    starts: Float[np.ndarray, " classes"],
    widths: Float[np.ndarray, " classes"],
    given: Sequence[float] | None,
) -> Float[np.ndarray, " fish"]:
    """Return the lower bound of each length's class.

    Classes continue beyond the ends, but for those that were `given`, of which the last is open.
    """
    if given is not None:
        starts = np.asarray(given, float)
        widths = np.diff(starts, append=starts[-1] + MAX_LENGTH)
    index = np.maximum(np.searchsorted(starts, lengths + 10.0**-_DIGITS, side="right") - 1, 0)
    steps = np.floor((lengths - starts[index]) / widths[index] + 1e-7)
    beyond = np.round(starts[index] + steps * widths[index], _DIGITS)
    return np.where(steps == 0, starts[index], beyond)


def _grid(first: float, last: float, step: float, source: str) -> Float[np.ndarray, " classes"]:
    if not (last - first) / step < MAX_CLASSES:
        raise DataError(
            f"{source}: lengths from {label(first)} to {label(last)} in steps of {label(step)} "
            f"make more than {MAX_CLASSES:,} classes. Give a larger width, or correct the lengths."
        )
    return np.round(first + step * np.arange(round((last - first) / step) + 1), _DIGITS)


def _infer(seen: np.ndarray, one_span: bool, table: Table) -> Float[np.ndarray, " classes"]:
    """Take the distinct lengths as the classes, with any gaps in an even sequence filled."""
    if len(seen) < 2:
        return seen
    step = float(np.diff(seen).min())
    steps = (seen - seen[0]) / step
    if not (one_span and np.allclose(steps, np.round(steps), rtol=0, atol=1e-4)):
        if len(seen) > MAX_CLASSES:
            raise DataError(f"{table.source} has {len(seen):,} distinct lengths: give a width.")
        return seen
    starts = _grid(seen[0], seen[-1], (seen[-1] - seen[0]) / round(steps[-1]), table.source)
    filled = np.round(steps).astype(int)
    starts[filled] = seen
    if len(empty := np.delete(starts, filled)):
        table.notes.append(
            f"The length classes {listing(map(label, empty), 8)} have no row and were kept as "
            "empty. If the classes are uneven, give their lower bounds as classes."
        )
    return starts


def _check_strays(lengths: np.ndarray, starts: np.ndarray, table: Table) -> None:
    """Warn where a few lengths, such as 20.5 among whole numbers, set the width of every class."""
    seen = np.unique(lengths)
    if len(seen) < 5 or len(starts) == len(seen):
        return
    step, usual = starts[1] - starts[0], float(np.median(np.diff(seen)))
    offset = np.round((lengths - pd.Series(lengths).mode()[0]) / usual, 4)
    stray = offset != np.round(offset)
    if usual > 1.5 * step and 0 < stray.mean() < 0.05:
        row = int(stray.argmax())
        warn(
            f"{table.place(row)}: nearly all lengths are in steps of {label(usual)}, but "
            f"{label(lengths[row])} is not, so the classes are {label(round(step, _DIGITS))} wide "
            f"and most are empty. Correct it, or give a width of {label(usual)}."
        )


def _check_units(lengths: np.ndarray, owner: np.ndarray, table: Table) -> None:
    """Warn of lengths that fall in two groups about ten times apart."""
    seen = np.unique(lengths[lengths > 0])
    if len(seen) < 2:
        return
    gap = int((seen[1:] / seen[:-1]).argmax())
    long = lengths > seen[gap]
    split = seen[gap + 1] >= 2 * seen[gap] and np.median(lengths[long]) >= 6 * np.median(
        lengths[~long]
    )
    if not split:
        # Where the two ranges meet there is no gap, but whole hauls still stand apart.
        medians = pd.Series(lengths).groupby(owner).transform("median").to_numpy()
        typical = np.unique(medians[medians > 0])
        if len(typical) < 2 or (typical[1:] / typical[:-1]).max() < 5:
            return
        long = medians > typical[(typical[1:] / typical[:-1]).argmax()]
    row = int((long if long.mean() <= 0.5 else ~long).argmax())
    warn(
        f"{table.place(row)}: the lengths form two groups, near "
        f"{label(np.median(lengths[~long]))} and {label(np.median(lengths[long]))}. If "
        "millimetres are mixed with centimetres, convert them to one unit."
    )


def read_lengths(
    table: Table,
    column: str,
    owner: Int[np.ndarray, " rows"],
    caught: Bool[np.ndarray, " rows"],
    width: float | None,
    classes: Sequence[float] | None,
) -> LengthClasses:
    """Put each row of a table in a length class. `owner` numbers the rows' hauls."""
    codes, bins = table.bins(column, "length")
    if max(item.end for item in bins) > MAX_LENGTH:
        row = int(np.array([item.end for item in bins])[codes].argmax())
        raise DataError(
            f"{table.place(row)}: length {bins[codes[row]].end:g} exceeds the limit of "
            f"{MAX_LENGTH:,}. Correct it."
        )
    lengths = np.round([item.start for item in bins], _DIGITS)[codes]
    _check_units(lengths[caught], owner[caught], table.take(caught))
    if classes is not None:
        starts = np.asarray(classes, float)
        if lengths.min() < starts[0]:
            raise DataError(
                f"{table.place(int(lengths.argmin()))}: length {label(lengths.min())} is below "
                f"the first class, {label(starts[0])}. Add a class for it."
            )
        table.notes.append(f"Lengths were put in the classes given; {label(starts[-1])} is open.")
    elif width is not None:
        first, last = np.floor(np.array([lengths.min(), lengths.max()]) / width + 1e-9) * width
        starts = _grid(first, last, width, table.source)
        table.notes.append(f"Lengths were rounded down to classes of width {label(width)}.")
    else:
        spans = {round(item.end - item.start, _DIGITS) for item in bins if not item.plus}
        starts = _infer(np.unique(lengths), len(spans) <= 1, table)
        _check_strays(lengths, starts, table)
    index = np.searchsorted(starts, lengths + 10.0**-_DIGITS, side="right") - 1
    for code, item in enumerate(bins):
        inside = (starts > item.start + 1e-6) & (starts < (np.inf if item.plus else item.end))
        if inside.any():
            row = int((codes == code).argmax())
            raise DataError(
                f"{table.place(row)}: length {label(table.frame[column][row])} spans several "
                "classes. Give classes that are wide enough to hold it."
            )
    gaps = np.round(np.diff(starts), _DIGITS) if len(starts) > 1 else np.array([width or 1.0])
    return LengthClasses(starts, np.r_[gaps, gaps[-1]][: len(starts)], index)
