"""Reading samples by bins from a table whose layout is known."""

import re

import numpy as np
import pandas as pd

from jaxcc.data import labels
from jaxcc.data.columns import Roles, sample_name, simple
from jaxcc.data.labels import Bin, label, parse_bin, parse_numbers
from jaxcc.data.parsed import Parsed, Place, read_bins, read_counts
from jaxcc.errors import DataError, listing, warn


def _identify(frame: pd.DataFrame, roles: Roles, place: Place) -> tuple[np.ndarray, list[str]]:
    """Return each row's sample number, and the samples' labels in order of appearance."""
    if not roles.samples:
        if roles.layout == "ages-in-columns" and not roles.samples_named:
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
    if len({simple(name) for name in samples}) < len(samples) < 10_000 and not any(
        re.search(r"\d\W\d", name) for name in samples
    ):
        warn(
            "Some samples' labels differ only in letter case or punctuation. They were kept apart."
        )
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
    if roles.layout == "ages-in-columns" and (
        spare := [c for c in others if c not in (*roles.samples, roles.size)]
    ):
        parsed.notes.append(f"Columns not taken as counts: {listing(spare)}.")
    if varying := [column for column in others if not constant[column]]:
        parsed.notes.append(
            f"Rows were pooled whatever their {listing(varying)}; sample_columns keeps them apart."
        )


def _pool_rows(
    values: np.ndarray, faults: list[str], owner: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Add up the rows of each sample, and give it the first fault among them."""
    sums, problems = np.zeros((owner.max() + 1, values.shape[1])), [""] * (owner.max() + 1)
    np.add.at(sums, owner, np.where(np.isfinite(values) & (values >= 0), values, np.nan))
    for i, fault in zip(owner, faults, strict=True):
        problems[i] = problems[i] or fault
    return sums, problems


def read_wide(frame: pd.DataFrame, roles: Roles, missing: str, place: Place, origin: str) -> Parsed:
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
        if len(samples) < len(frame) and roles.samples_named and roles.size is None:
            values, problems = _pool_rows(values, problems, owner)
            notes.append(f"The {len(frame):,} rows were added up into {len(samples):,} samples.")
        elif len(samples) < len(frame):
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


def _distinct_bins(
    cells: pd.Series,
    kind: str,
    owner: np.ndarray,
    problems: list[str],
    notes: list[str],
    place: Place,
) -> tuple[list[Bin], np.ndarray]:
    """Return the bins in a column, and each row's bin or -1. A bad one marks only its sample."""
    code, texts = pd.factorize(cells, use_na_sentinel=False)
    found: list[Bin | None] = [parse_bin(text) for text in texts]
    most = labels.MAX_AGE if kind == "age" else np.inf
    found = [item if item is not None and item.end <= most else None for item in found]
    blank = np.array([labels.is_missing(text) for text in texts])[code]
    for row in np.flatnonzero(np.array([item is None for item in found])[code] & ~blank).tolist():
        if not problems[owner[row]]:
            try:
                labels.order_bins(read_bins([cells[row]], kind, lambda i: ""), kind, lambda i: "")
            except DataError as error:
                problems[owner[row]] = f"{place(row)}{error}"
    if not any(found):
        empty = f"The column {cells.name!r} is empty: name the right one as bin_column."
        raise DataError(next(filter(None, problems), empty))
    if blank.any():
        notes.append(f"{blank.sum():,} rows have no {kind} and were left out.")

    plus = min((item for item in found if item and item.plus), default=None)
    if plus and any(item and item.start >= plus.start and item != plus for item in found):
        notes.append(
            f"All from {label(plus.start)} up were pooled, as that is the lowest plus group."
        )
        found = [plus if item and item.start >= plus.start else item for item in found]
    rows = dict(zip(found, np.unique(code, return_index=True)[1].tolist(), strict=True))
    bins = sorted(item for item in rows if item)
    labels.order_bins(bins, kind, lambda i: place(rows[bins[i]]))
    if kind == "age" and all(b.start == b.end and b.start.is_integer() for b in bins):
        ages = range(int(bins[0].start), int(bins[-1].start))
        bins = [*(Bin(float(age), float(age)) for age in ages), bins[-1]]
    position = {item: j for j, item in enumerate(bins)}
    return bins, np.array([position[item] if item else -1 for item in found])[code]


def read_tall(frame: pd.DataFrame, roles: Roles, missing: str, place: Place) -> Parsed:
    """Read a table that has a row for each sample and bin, or for each fish."""
    assert roles.bin is not None
    notes: list[str] = []
    owner, samples = _identify(frame, roles, place)
    problems = [""] * len(samples)
    bins, column = _distinct_bins(frame[roles.bin], roles.kind, owner, problems, notes, place)
    use = column >= 0
    if len(samples) * len(bins) > labels.MAX_CELLS:
        raise DataError(
            f"{len(samples):,} samples by {len(bins):,} bins is too many: split the table."
        )

    counts = np.ones(len(frame))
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
                f"{label(frame[roles.bin][row])} twice. Add the rows together, or add a column "
                "that "
                "tells their samples apart."
            )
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
    parsed.open_ended = True
    _describe_samples(frame, roles, owner, parsed, place)
    return parsed
