"""Observed and expected compositions given as two wide matrices, with their sample sizes."""

import dataclasses
import numbers
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import label, parse_numbers
from jaxcc.data.sets import CompositionSet
from jaxcc.errors import DataError, listing, unknown
from jaxcc.io.read import read
from jaxcc.io.tables import read_bytes, read_table
from jaxcc.io.text import decode
from jaxcc.messages import either, routine, spelled, worded

LAYOUTS = ("years-by-bins", "bins-by-years")
_UNLABELLED = (
    "If the matrices have no years and ages as labels, give their {matrix_layout}: "
    f"{' or '.join(LAYOUTS)}."
)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _name(source: Any, role: str) -> str:
    return os.fspath(source) if _is_path(source) else f"The {role} matrix"


def plain_numbers(path: str | os.PathLike[str]) -> Float[np.ndarray, "rows columns"]:
    """Read a text file of numbers, less the names V1, V2 or x, and row numbers, that R adds."""
    lines = decode(read_bytes(path), os.fspath(path)).splitlines()
    rows = [
        [cell.strip('"') for cell in re.split(r"\s*[,;]\s*|\s+", line.strip())]
        for line in lines
        if line.strip()
    ]
    if rows and all(re.fullmatch(r"|[VX][0-9]+|x", cell) for cell in rows[0]):
        width = sum(map(bool, rows.pop(0)))
        rows = [row[1:] if len(row) == width + 1 else row for row in rows]
    if len({len(row) for row in rows}) == 1:
        values = parse_numbers(np.array(rows, object))[0]
        if not np.isnan(values).any():
            return values
    raise DataError(
        f"{path} must hold only numbers, with as many in every line: remove any headers and blanks."
    )


def _unlabelled(source: Any, role: str) -> Float[np.ndarray, "rows columns"]:
    if _is_path(source):
        return plain_numbers(source)
    try:
        values = np.atleast_2d(np.asarray(source, float))
    except (TypeError, ValueError) as error:
        raise DataError(f"The {role} matrix must hold only numbers ({error}).") from None
    if values.ndim != 2:
        raise DataError(f"The {role} matrix has the shape {values.shape}: give rows and columns.")
    return values


def _labelled(source: Any, role: str, **options: Any) -> Compositions:
    try:
        found = read(source, **options)
    except DataError as error:
        raise DataError(f"{error} {worded(_UNLABELLED)}") from None
    if problems := [problem for problem in found.problems if problem]:
        raise DataError(f"{_name(source, role)}: {problems[0]}")
    return found


def _aligned(observed: Compositions, expected: Compositions, names: str) -> np.ndarray:
    """Return the expected values in the order of the observed, if they have the same labels."""
    for what, ours, theirs in (
        ("bins", map(label, observed.bins), map(label, expected.bins)),
        ("years", observed.samples, expected.samples),
    ):
        if odd := sorted(set(ours) ^ set(theirs)):
            raise DataError(
                f"{names} must have the same {what}, but only one has {listing(odd, 6)}. "
                f"{worded(_UNLABELLED)}"
            )
    return np.asarray(expected.values[[expected.samples.index(s) for s in observed.samples]])


def _sizes(n: Any, observed: np.ndarray, years: Sequence[str] | None, notes: list[str]) -> Any:
    """Return the sample sizes in the order of the years."""
    if isinstance(n, str) and n == "sums":
        if np.allclose(observed.sum(1), 1, atol=0.02) or (
            np.allclose(observed.sum(1), 100, atol=0.5) and (observed % 1).any()
        ):
            raise DataError("The observed values are proportions, so their sums are not n: give n.")
        notes.append(routine("Each year's n is the sum of its observed values."))
        return observed.sum(1)
    if isinstance(n, numbers.Real):
        notes.append(routine(f"Every year was given the sample size {n:g}."))
        return n
    name, labels = os.fspath(n) if _is_path(n) else "n", None
    if _is_path(n):
        n, labels = _sizes_in_file(n)
    elif isinstance(n, pd.Series) and not isinstance(n.index, pd.RangeIndex):
        labels = [label(year) for year in n.index]
    values = _unlabelled(n, "sample sizes'")
    if min(values.shape) != 1 or (values.size != len(observed) and not (labels and years)):
        raise DataError(
            f"{name} has the shape {values.shape}, for {len(observed)} years. Give one sample size "
            "for each year, and check which way round the matrices are."
        )
    if not (labels and years):
        notes.append("The sample sizes were taken in the order of the observed matrix.")
        return values.ravel()
    if odd := [year for year in years if labels.count(year) != 1]:
        raise DataError(f"{name} must have one sample size for each of {listing(odd, 6)}.")
    return values.ravel()[[labels.index(year) for year in years]]


def _sizes_in_file(path: str | os.PathLike[str]) -> tuple[np.ndarray, list[str] | None]:
    """Read a row or column of sample sizes, or a table of years and then sample sizes."""
    try:
        table = plain_numbers(path)
    except DataError:
        table = read_table(path).to_numpy()
    if table.shape[1] == 2 and len(table) > 1:
        return table[:, 1], [label(year) for year in table[:, 0]]
    return table, None


def read_composition_matrices(
    observed: Any,
    expected: Any,
    n: Any = None,
    *,
    matrix_layout: str | None = None,
    bins: ArrayLike | None = None,
    years: Sequence[Any] | None = None,
    kind: str | None = None,
    name: str = "data",
    **file_options: Any,
) -> CompositionSet:
    """Make a data set from a matrix of observed and one of expected compositions.

    These are the arguments of the R packages afscOSA (years in rows) and compResidual (years in
    columns, with counts whose sums are n).

    Args:
        observed: counts or proportions, as a file, a DataFrame or an array. A file or DataFrame is
            read as `jaxcc.read` reads it, with years and bins as labels, either way round.
        expected: the same for the assessment's expected values.
        n: one sample size, one for each year, a file of them (alone, or after a column of years),
            or "sums" for the sums of the observed counts. The default is a column of sample sizes
            in the observed table.
        matrix_layout: "years-by-bins" or "bins-by-years", for matrices without labels. Arrays are
            years by bins unless it says otherwise.
        bins: the ages or lengths of such matrices. The default counts from 1.
        years: their years. The default counts from 1.
        kind: "age" or "length". The default is the table's header, or else "age".
        name: the data set's name.
        **file_options: the options of `jaxcc.read` for labelled tables, such as `sheet`.

    Returns:
        The data set, ready for `Weighting.fit`.
    """
    if matrix_layout not in (None, *LAYOUTS):
        raise unknown("layout of the matrices", matrix_layout, LAYOUTS)
    options = {key: value for key, value in file_options.items() if value is not None}
    names = (
        f"{_name(observed, 'observed')} and {_name(expected, 'expected').replace('The ', 'the ')}"
    )
    notes: list[str] = []
    if matrix_layout is None and (_is_path(observed) or hasattr(observed, "columns")):
        if bins is not None or years is not None:
            raise DataError(f"Labelled tables have their own bins and years. {worded(_UNLABELLED)}")
        table = _labelled(observed, "observed", kind=kind, **options)
        other = _labelled(expected, "expected", kind=kind, **options)
        y, p = np.asarray(table.values), _aligned(table, other, names)
        bins, years, kind = table.bins, table.samples, table.kind
        notes += dict.fromkeys([*table.notes, *other.notes])
        if n is None and not (table.size_from_total | np.isnan(table.sample_size)).any():
            n = pd.Series(table.sample_size, list(years))
    else:
        if options:
            raise DataError(f"Matrices without labels take no {listing(options)}: drop that.")
        y, p = _unlabelled(observed, "observed"), _unlabelled(expected, "expected")
        if y.shape != p.shape:
            raise DataError(f"{names} have the shapes {y.shape} and {p.shape}: give both alike.")
        for a, b in ((y[0], p[0]), (y[:, 0], p[:, 0])):
            if len(a) > 1 and (a == b).all() and (np.diff(a) > 0).all() and a[-1] > 1:
                raise DataError(
                    f"{names} begin with the same rising row or column, which looks like labels: "
                    f"remove it, or drop {spelled('matrix_layout')}."
                )
        y, p = (y.T, p.T) if matrix_layout == "bins-by-years" else (y, p)
        if bins is None:
            notes.append("The bins have no labels, so they were taken as evenly spaced, from 1.")
    if n is None:
        raise DataError(
            f"{names} have no sample sizes, which are not guessed. Give them as "
            f"{either('n', '--sample-sizes')}: a file, or 'sums' for the sums of observed counts. "
            f"One number{either('', ', as --sample-size,')} serves all years."
        )
    sizes = _sizes(n, y, None if years is None else [label(year) for year in years], notes)
    found = CompositionSet.from_arrays(
        y, p, sizes, bins=bins, years=years, name=name, kind=kind or "age"
    )
    return dataclasses.replace(found, notes=(*notes, *found.notes))
