"""Tables of hauls: opening them, and reading their counts, covariates and length classes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import headed, label
from jaxcc.data.table import Table, as_frame
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.tables import load_table
from jaxcc.messages import spelled

Source = Any  # a path, `Compositions`, or a pandas, Polars or xarray table
Names = str | Sequence[str]
MAX_COUNT = 1e12
MAX_CLASSES = 2000
MAX_LENGTH = 1_000_000  # in any unit
_DIGITS = 9  # so that 0.1 + 0.2 is the class 0.3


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


def open_table(data: Source, record: str = "", **text: Any) -> Table:
    """Open any source. `record` and the options for files are those of `load_table`."""
    frame = _from_compositions(data) if isinstance(data, Compositions) else frame_of(data)
    table = load_table(data if frame is None else frame, record, **text)
    table.check()
    return table


def read_counts(
    table: Table, columns: Sequence[str], missing: str = "error"
) -> Float[np.ndarray, "rows columns"]:
    """Read columns of counts, all of which must be good. With none, each row is one fish."""
    values = table.counts(columns, missing)
    for row, j in np.argwhere(np.isnan(values))[:1].tolist():
        raise DataError(table.fault(row, columns[j]))
    if values.max() > MAX_COUNT:
        text = f"{values.max():g} is too large for a count of fish. Correct it."
        raise table.error(text, values.max(1).argmax())
    return values


def read_covariates(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Read columns as numbers where they all are, and otherwise as factors."""
    result = pd.DataFrame(index=table.frame.index)
    for name in names:
        column = table.column(name)
        cells, (numbers, words) = table.frame[column], table.typed(column)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            result[name] = cells.cat.remove_unused_categories().cat.rename_categories(label)
        elif not words.any() and cells.dtype != bool:
            result[name] = numbers
        else:
            codes, texts = table.labels(column)
            if len(texts) > max(2 * len(np.unique(codes[words])), 2):
                table.warn(
                    f"{name} is {texts[codes[words.argmax()]]!r} among numbers, so the column is "
                    "taken as a factor. Correct it if it should be a number.", words.argmax(),
                )  # fmt: skip
            if len({"".join(text.lower().split()) for text in texts}) < len(texts):
                table.warn(
                    f"some values of {name} differ only in letter case or spaces. They were "
                    "kept apart."
                )
            result[name] = pd.Categorical(texts.astype(str)[codes])
    return result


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
            f"empty. If the classes are uneven, give their lower bounds as {spelled('classes')}."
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
