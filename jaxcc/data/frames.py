"""Turning a table in any layout, or an array, into samples by bins."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data import labels
from jaxcc.data.columns import LAYOUTS, Roles, assign_roles, find_column, sample_name, simple
from jaxcc.data.labels import Bin, label, parse_bin, parse_numbers
from jaxcc.errors import DataError, listing, unknown

Place = Callable[[int], str]


@dataclasses.dataclass
class Parsed:
    """What a table held. `problems` has a message for each sample with a bad cell, or ""."""

    values: Float[np.ndarray, "samples bins"]
    bins: list[Bin]
    samples: list[str]
    kind: str
    problems: list[str]
    covariates: pd.DataFrame
    sample_size: Float[np.ndarray, " samples"] | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    filtered: bool = False  # whether `where` has been applied to the rows


def read_bins(cells: Any, kind: str, place: Place) -> list[Bin]:
    """Read bin labels, refusing any that is not one."""
    bins = []
    for i, cell in enumerate(cells):
        if (item := parse_bin(cell)) is None:
            raise DataError(
                f"{place(i)}: {label(cell)[:40]!r} is not a valid {kind}. Write a number of zero "
                "or "
                "more, '10+' for a plus group or '5-7' for a range, or remove it."
            )
        bins.append(item)
    return bins


def read_counts(
    cells: np.ndarray, missing: str, notes: list[str], place: Callable[[int, int], str]
) -> tuple[Float[np.ndarray, "rows columns"], list[str]]:
    """Read a grid of counts. Returns them with a message for the first bad cell in each row."""
    if missing not in ("error", "zero"):
        raise unknown("choice for missing counts", missing, ("error", "zero"))
    values, blank = parse_numbers(cells)
    if missing == "zero" and blank.any():
        values[blank] = 0
        notes.append(f"{blank.sum()} missing counts were read as zero.")
    bad = ~(np.isfinite(values) & (values >= 0))
    problems = [""] * len(values)
    for i in np.flatnonzero(bad.any(1)).tolist():
        j = int(bad[i].argmax())
        problems[i] = (
            f"{place(i, j)}: {labels.cell_problem(cells[i, j], values[i, j], blank[i, j])}"
        )
    return values, problems


def _only_counts(frame: pd.DataFrame) -> bool:
    """Tell whether no column labels the rows. Otherwise an index may be left over from a filter."""
    return frame.index.nlevels == 1 and all(parse_bin(name) is not None for name in frame.columns)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a meaningful index into the columns, and make the headers strings."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The table has several rows of headers: keep one, or use the long form.")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not frame.index.equals(pd.RangeIndex(len(frame))) and _only_counts(frame):
        frame = frame.reset_index(names="")
    return frame.set_axis([label(column) for column in frame.columns], axis=1).reset_index(
        drop=True
    )


def matching(frame: pd.DataFrame, where: Mapping[str, Any]) -> np.ndarray:
    """Tell which rows have, in every named column, the given value or one of a list of values."""
    keep = np.ones(len(frame), bool)
    for name, wanted in where.items():
        column = find_column(frame, name)
        have = frame[column].map(label).to_numpy(object)
        choices = dict.fromkeys(have)
        values = [wanted] if np.isscalar(wanted) else list(wanted)
        for value in values:
            if label(value) not in choices:
                raise unknown(f"{column} value", label(value), choices)
        keep &= np.isin(have, [label(value) for value in values])
    if not keep.any():
        raise DataError("No row meets all the conditions together: drop one of them.")
    return keep


def _identify(frame: pd.DataFrame, roles: Roles, place: Place) -> tuple[np.ndarray, list[str]]:
    """Return each row's sample number, and the samples' labels in order of appearance."""
    if not roles.samples:
        if roles.layout == "ages-in-columns":
            return np.arange(len(frame)), [str(i + 1) for i in range(len(frame))]
        return np.zeros(len(frame), int), ["all"]
    for column in roles.samples:
        absent = frame[column].isna() | (frame[column] == "")
        if absent.any():
            raise DataError(
                f"{place(int(absent.argmax()))}: {column or 'the label'} is missing, so the row "
                "belongs to no sample. Fill it in, or choose other sample_columns."
            )
    names = frame[roles.samples[0]].map(label).astype(object)
    for column in roles.samples[1:]:
        names = names + "/" + frame[column].map(label).astype(object)
    owner, samples = pd.factorize(names)
    return owner, [str(name) for name in samples]


def _describe_samples(
    frame: pd.DataFrame, roles: Roles, owner: np.ndarray, parsed: Parsed, place: Place
) -> None:
    """Keep the columns that are constant within samples, as covariates and the sample size."""
    first = np.unique(owner, return_index=True)[1]
    others = [c for c in frame.columns if c not in (roles.bin, *roles.values) and simple(c)]
    constant = frame[others].groupby(owner).nunique(dropna=False).max() <= 1
    if roles.size is not None and not constant[roles.size]:
        raise DataError(
            f"The sample size {roles.size!r} varies within a sample. Give each sample one size, or "
            "say which columns are meant with count_column, size_column and sample_columns."
        )
    for column in others:
        if constant[column]:
            cells = frame[column].to_numpy()[first]
            numbers, blank = parse_numbers(cells)
            numeric = (~np.isnan(numbers) | blank).all()
            if column == roles.size:
                parsed.sample_size = numbers
                for i in np.flatnonzero(~blank & ~(np.isfinite(numbers) & (numbers > 0))):
                    parsed.problems[i] = parsed.problems[i] or (
                        f"{place(first[i])}: the sample size {label(cells[i])!r} is not a positive "
                        "number. Correct it, or leave it blank."
                    )
            elif numeric and (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53:
                parsed.covariates[column] = numbers.astype(int)
            else:
                parsed.covariates[column] = numbers if numeric else cells
    if varying := [column for column in others if not constant[column]]:
        parsed.notes.append(
            f"Rows were pooled whatever their {listing(varying)}; sample_columns keeps them apart."
        )


def _wide(frame: pd.DataFrame, roles: Roles, missing: str, place: Place, origin: str) -> Parsed:
    """Read a table that has the bins along one side."""
    notes: list[str] = []
    headers, cells = roles.values, frame[list(roles.values)].to_numpy()
    if roles.bin is not None:
        bins = read_bins(frame[roles.bin], roles.kind, place)
        order = labels.order_bins(bins, roles.kind, place)
        values, problems = read_counts(
            cells.T, missing, notes, lambda i, j: f"{place(j)}, column {headers[i]!r}"
        )
        samples = [sample_name(header) for header in headers]
    else:
        bins = read_bins(headers, roles.kind, lambda j: f"{origin}column {headers[j]!r}")
        order = labels.order_bins(bins, roles.kind, lambda j: f"{origin}column {headers[j]!r}")
        values, problems = read_counts(
            cells, missing, notes, lambda i, j: f"{place(i)}, column {headers[j]!r}"
        )
        owner, samples = _identify(frame, roles, place)
        if len(samples) < len(frame):
            row = int(pd.Series(owner).duplicated().argmax())
            raise DataError(
                f"{place(row)}: sample {samples[owner[row]]} appears twice. Keep one table in a "
                "file, or name the columns that tell samples apart as sample_columns."
            )
    covariates = pd.DataFrame(index=range(len(samples)))
    bins = [bins[i] for i in order]
    parsed = Parsed(values[:, order], bins, samples, roles.kind, problems, covariates, None, notes)
    if roles.bin is None:
        _describe_samples(frame, roles, owner, parsed, place)
    return parsed


def _tall(frame: pd.DataFrame, roles: Roles, missing: str, place: Place) -> Parsed:
    """Read a table that has a row for each sample and bin, or for each fish."""
    assert roles.bin is not None
    notes: list[str] = []
    owner, samples = _identify(frame, roles, place)
    code, texts = pd.factorize(frame[roles.bin], use_na_sentinel=False)
    first = np.unique(code, return_index=True)[1]
    unread = np.array([labels.is_missing(text) for text in texts])
    if unread.all():
        raise DataError(f"The column {roles.bin!r} is empty: name the right one as bin_column.")
    known = np.flatnonzero(~unread)
    found = read_bins(
        [texts[i] for i in known.tolist()], roles.kind, lambda i: place(first[known[i]])
    )
    distinct = dict(zip(found, first[known], strict=True))
    rows = list(distinct.values())
    labels.order_bins(list(distinct), roles.kind, lambda i: place(rows[i]))
    bins = sorted(distinct)
    if roles.kind == "age" and all(b.start == b.end and b.start.is_integer() for b in bins):
        ages = range(int(bins[0].start), int(bins[-1].start))
        bins = [*(Bin(float(age), float(age)) for age in ages), bins[-1]]
    if len(samples) * len(bins) > labels.MAX_CELLS:
        raise DataError(
            f"{len(samples):,} samples by {len(bins):,} bins is too many: split the table."
        )
    position = {item: j for j, item in enumerate(bins)}
    column = np.full(len(texts), -1)
    column[known] = [position[item] for item in found]
    column, use = column[code], ~unread[code]

    counts, problems = np.ones(len(frame)), [""] * len(samples)
    if roles.values:
        cells = frame[list(roles.values)].to_numpy()
        grid, faults = read_counts(
            cells, missing, notes, lambda i, j: f"{place(i)}, column {roles.values[0]!r}"
        )
        counts = grid[:, 0]
        for i in np.flatnonzero(use & ~(np.isfinite(counts) & (counts >= 0))):
            problems[owner[i]] = problems[owner[i]] or faults[i]
        repeats = frame.drop(columns=list(roles.values)).duplicated().to_numpy() & use
        if repeats.any():
            row = int(repeats.argmax())
            raise DataError(
                f"{place(row)}: sample {samples[owner[row]]} has {roles.kind} "
                f"{label(texts[code[row]])} twice. Add the rows together, or add a column that "
                "tells their samples apart."
            )
    if not use.all():
        notes.append(f"{(~use).sum():,} rows have no {roles.kind} and were left out.")
    values, seen = np.zeros((len(samples), len(bins))), np.zeros((len(samples), len(bins)), bool)
    np.add.at(values, (owner[use], column[use]), counts[use])
    seen[owner[use], column[use]] = True
    if roles.values and not seen.all():
        notes.append(f"Any {roles.kind} with no row in a sample was read as no fish.")
    for i in np.flatnonzero([bool(problem) for problem in problems]):
        values[i] = np.nan  # a sum could hide the bad count
    parsed = Parsed(
        values,
        bins,
        samples,
        roles.kind,
        problems,
        pd.DataFrame(index=range(len(samples))),
        None,
        notes,
    )
    _describe_samples(frame, roles, owner, parsed, place)
    return parsed


def parse_frame(
    frame: pd.DataFrame,
    *,
    missing: str = "error",
    where: Mapping[str, Any] | None = None,
    source: str = "",
    lines: np.ndarray | None = None,
    **roles_given: Any,
) -> Parsed:
    """Read a table. `source` and `lines` name the file and each row's line in messages."""
    origin = f"{source}, " if source else ""
    numbers = np.arange(1, len(frame) + 1) if lines is None else lines
    try:
        if frame.empty:
            raise DataError("The table has no rows of data: add some below the header.")
        frame = _tidy(frame)
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"Two columns are headed {twice!r}: give each a header of its own.")
        roles = assign_roles(frame, **roles_given)
        if where and roles.layout != "ages-in-rows":
            keep = matching(frame, where)
            frame, numbers = frame[keep].reset_index(drop=True), numbers[keep]

        def place(row: int) -> str:
            return f"{origin}{'row' if lines is None else 'line'} {numbers[row]}"

        if roles.layout in ("long", "fish"):
            parsed = _tall(frame, roles, missing, place)
        else:
            parsed = _wide(frame, roles, missing, place, origin)
    except DataError as error:
        if not source or str(error).startswith(origin):
            raise
        raise DataError(f"{source}: {error}") from None

    if not any(simple(c) == "year" for c in parsed.covariates) and all(
        map(labels.is_year, parsed.samples)
    ):
        parsed.covariates["year"] = [int(sample_name(sample)) for sample in parsed.samples]
    parsed.filtered = roles.layout != "ages-in-rows"
    used = [("counts", roles.values[0])] if roles.layout == "long" else []
    used += [("samples", column) for column in roles.samples if column]
    used += [("sample sizes", roles.size)] if roles.size else []
    parsed.notes.insert(
        0,
        f"Read {source or 'the table'} as {LAYOUTS[roles.layout].format(kind=roles.kind)}"
        + "".join(f"; {what} from {column!r}" for what, column in used)
        + ".",
    )
    return parsed


def parse_array(data: Any, bins: Any, samples: Any, kind: str, missing: str) -> Parsed:
    """Read one sample, or a grid of samples by bins. The bins default to 0, 1, 2 and so on."""
    try:
        cells = np.atleast_2d(
            np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data
        )
    except ValueError:
        raise DataError(
            "The rows of counts differ in length: give every sample every bin."
        ) from None
    if cells.ndim != 2 or not cells.size:
        raise DataError(f"Give counts as one row, or samples by bins, not the shape {cells.shape}.")
    notes = [] if bins is not None else [f"No bins were given, so the first {kind} is taken as 0."]
    given = list(range(cells.shape[1]) if bins is None else bins)
    if samples is None:
        samples = range(1, len(cells) + 1)
    names = [label(name) for name in ([samples] if np.isscalar(samples) else samples)]
    if (len(names), len(given)) != cells.shape:
        raise DataError(
            f"The counts have {cells.shape[0]} rows and {cells.shape[1]} columns, but there are "
            f"{len(names)} samples and {len(given)} bins. Put samples in rows and bins in columns."
        )
    found = read_bins(given, kind, lambda j: f"Bin {j + 1}")
    order = labels.order_bins(found, kind, lambda j: f"Bin {j + 1}")
    values, problems = read_counts(
        cells, missing, notes, lambda i, j: f"Sample {names[i]}, {kind} {label(given[j])}"
    )
    covariates = pd.DataFrame(index=range(len(names)))
    return Parsed(
        values[:, order], [found[j] for j in order], names, kind, problems, covariates, None, notes
    )
