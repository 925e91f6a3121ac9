"""The ways in which an assessment's compositions can be given."""

import dataclasses
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import MissingCodes
from jaxcc.data.sets import CompositionSet, CompositionSets
from jaxcc.data.table import Table, as_frame
from jaxcc.errors import DataError, listing
from jaxcc.io.long_table import sets_from_table
from jaxcc.io.stock_synthesis import is_comp_report, read_comp_report
from jaxcc.io.stock_synthesis_folder import find_comp_report
from jaxcc.io.tables import parse_table, read_bytes, source_name
from jaxcc.messages import about, by_text, spelled

Source = str | os.PathLike[str] | pd.DataFrame
Data = Source | CompositionSet | Iterable[CompositionSet]


def read_composition_sets(
    source: Any,
    *,
    where: Mapping[str, Any] | None = None,
    bin_column: str | None = None,
    sample_size: float | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
    header_line: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_codes: MissingCodes = None,
) -> CompositionSets:
    """Read observed and expected compositions from a long table or a CompReport.sso.

    A long table has the columns `year`, `age` or `length`, `observed`, `expected` and `n`, and may
    have `fleet`, `sex`, `season`, `kind` and `dataset`. Each year is scaled to sum to 1, and `n` is
    never taken from the sums. An absent row is an absent bin, and not a zero.

    Stock Synthesis's CompReport.sso gives a data set for each fleet, kind, partition and sex
    structure, named like "fleet 1 length retained joint".

    Args:
        source: the path of any file that `jaxcc.read` takes, or of a Stock Synthesis model's
            folder; "-" for standard input; or a pandas, Polars or xarray table.
        where: the values that rows must have, by column. A CompReport.sso has `year`, `season`,
            `fleet` (a number or a name), `kind`, `partition` and `sexes`.
        bin_column: the column of ages or lengths, if it is not recognised.
        sample_size: one n for every year of a long table.
        sheet: a workbook's sheet, by name or by number from 1.
        table: which of several stacked tables or R objects, by name or number.
        header_line: the line that holds the headers, if it is not recognised.
        encoding: the file's encoding, if it is not Unicode or Windows-1252.
        delimiter: the character between cells, if it is not recognised.
        decimal: "." or ",", where a number such as 1,234 could be read either way.
        missing_codes: what a long table writes for a missing value, as in [-9].

    Returns:
        The data sets. Their `notes`, and those of each set, say what was done.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"fleet": "trawl", "year": 2024, "age": [1, 2, 3], "n": 50})
        >>> table = table.assign(observed=[0.5, 0.3, 0.2], expected=[0.45, 0.35, 0.2])
        >>> jaxcc.read_composition_sets(table).names
        ('fleet trawl',)
    """
    if sample_size is not None and not (
        isinstance(sample_size, numbers.Real) and 0 < sample_size <= 1e9
    ):
        raise DataError(
            f"{spelled('sample_size')} must be a number above zero, up to 1e9, not {sample_size!r}."
        )
    options: dict[str, Any] = {"where": where, "bin_column": bin_column, "sample_size": sample_size}
    options["missing_codes"] = missing_codes
    if (frame := as_frame(source)) is not None:
        return sets_from_table(Table(frame), **options)
    if not isinstance(source, str | os.PathLike):
        raise DataError("Give a path or a DataFrame. For arrays, use CompositionSet.from_arrays.")
    source = find_comp_report(source)
    raw, name = read_bytes(source), source_name(source)
    layout = {
        "sheet": sheet, "table": table, "header_line": header_line, "delimiter": delimiter,
        "decimal": decimal,
    }  # fmt: skip
    if is_comp_report(raw):
        given: dict[str, object] = {**layout, "bin_column": bin_column, "sample_size": sample_size}
        given["missing_codes"] = missing_codes
        if unused := [spelled(key) for key, value in given.items() if value is not None]:
            raise DataError(f"{name} has its own layout, bins and sizes: drop {listing(unused)}.")
        return read_comp_report(source, raw, name, encoding, where)
    if name.lower().endswith(".sso"):
        raise DataError(
            f"{name} has no Composition_Database. Give CompReport.sso, from a run of Stock "
            "Synthesis with its detailed reports on."
        )
    return sets_from_table(parse_table(raw, name, "", encoding=encoding, **layout), **options)


def as_sets(data: Data) -> CompositionSets:
    """Return any form of the data as data sets. Those in a list that share a name get numbers."""
    if isinstance(data, CompositionSets):
        return data
    if isinstance(data, CompositionSet):
        return CompositionSets([data])
    if (frame := as_frame(data)) is not None:
        return read_composition_sets(frame)
    if isinstance(data, str | os.PathLike) or not isinstance(data, Iterable):
        return read_composition_sets(data)
    sets: list[Any] = list(data)
    if all(isinstance(s, CompositionSet) for s in sets) and len({s.name for s in sets}) < len(sets):
        sets = [dataclasses.replace(s, name=f"{s.name} {i}") for i, s in enumerate(sets, 1)]
    return CompositionSets(sets)


def notes_of(sets: Iterable[CompositionSet]) -> list[str]:
    """Return each distinct note once, after the names of the sets that it concerns."""
    pairs = [(item.name, note) for item in sets for note in item.notes]
    found = by_text((name for name, _ in pairs), (note for _, note in pairs))
    return [about(names, note, listing(names, 4)) for note, names in found.items()]


def example_table() -> pd.DataFrame:
    """Return the long table of `example_composition_sets`."""
    rng = np.random.default_rng(2014)
    years, ages = np.arange(2009, 2025), np.arange(1, 13)
    recruits = np.exp(rng.normal(0, 0.6, len(years) + len(ages)))
    alive = recruits[years[:, None] - years[0] + ages[-1] - ages] * np.exp(-0.35 * ages)
    n, frames = rng.integers(30, 120, len(years)), []
    for fleet, half_selected in (("trawl", 3.5), ("survey", 1.5)):
        expected = alive / (1 + np.exp(1.5 * (half_selected - ages)))
        expected /= expected.sum(1, keepdims=True)
        if fleet == "trawl":
            factor = np.linalg.cholesky(0.7 ** np.abs(ages[:, None] - ages))
            errors = rng.standard_normal(alive.shape) @ factor.T
            observed = expected * np.exp(0.5 * np.sqrt(n.mean() / n)[:, None] * errors)
        else:
            observed = rng.gamma(150 * (n / n.mean())[:, None] * expected)
        frames.append(pd.DataFrame({
            "fleet": fleet,
            "year": years.repeat(len(ages)),
            "age": np.tile(ages, len(years)),
            "observed": (observed / observed.sum(1, keepdims=True)).round(4).ravel(),
            "expected": expected.round(6).ravel(),
            "n": n.repeat(len(ages)),
        }))  # fmt: skip
    return pd.concat(frames, ignore_index=True)


def example_composition_sets() -> CompositionSets:
    """Return 16 simulated years of 12 ages from two fleets, rounded to four decimals.

    The truth is LN2 with sigma = 0.5 and phi = 0.7 for "fleet trawl", and a Dirichlet with
    alpha0 = 150 for "fleet survey".
    """
    return CompositionSets(
        read_composition_sets(example_table()), ["Simulated data, not a real stock."]
    )
