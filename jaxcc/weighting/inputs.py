"""The ways in which an assessment's compositions can be given."""

import dataclasses
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.sets import CompositionSet, CompositionSets
from jaxcc.errors import DataError, listing
from jaxcc.io.long_table import sets_from_table
from jaxcc.io.read import read_bytes
from jaxcc.io.stock_synthesis import is_comp_report, sets_from_comp_report
from jaxcc.io.text import parse_text

Source = str | os.PathLike[str] | pd.DataFrame
Data = Source | CompositionSet | Iterable[CompositionSet]


def read_composition_sets(
    source: Source,
    *,
    where: Mapping[str, Any] | None = None,
    bin_column: str | None = None,
    sample_size: float | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> CompositionSets:
    """Read observed and expected compositions from a long table or a CompReport.sso.

    A long table has the columns year, age or length, observed, expected and n, and may have
    fleet, sex, season and dataset. The `notes` of the result, and of each set, say what was done.

    Args:
        source: the file's path, or a DataFrame.
        where: the values that rows must have, by column. A CompReport.sso has `year`, `fleet`,
            `kind`, `partition` and `sexes`.
        bin_column: the column of ages or lengths, if it is not recognised.
        sample_size: one n for every year of a long table.
        encoding: the file's encoding, if it is not Unicode or Windows-1252.
        delimiter: the character between cells, if it is not recognised.
        decimal: "." or ",", where a number such as 1,234 could be read either way.
    """
    if sample_size is not None and not (isinstance(sample_size, numbers.Real) and sample_size > 0):
        raise DataError(f"sample_size must be a number above zero, not {sample_size!r}.")
    options: dict[str, Any] = {"where": where, "bin_column": bin_column, "sample_size": sample_size}
    if isinstance(source, pd.DataFrame):
        return sets_from_table(source, "The table", np.arange(1, len(source) + 1), **options)
    if not isinstance(source, str | os.PathLike):
        raise DataError("Give a path or a DataFrame. For arrays, use CompositionSet.from_arrays.")
    raw, name = read_bytes(source), os.fspath(source)
    if is_comp_report(raw):
        if sample_size is not None or bin_column is not None:
            raise DataError(f"{name} has its own bins and sizes: drop bin_column and sample_size.")
        return sets_from_comp_report(raw, name, where)
    if name.lower().endswith(".sso"):
        raise DataError(
            f"{name} has no Composition_Database. Give CompReport.sso, from a run of Stock "
            "Synthesis with its detailed reports on."
        )
    table = parse_text(raw, name, encoding=encoding, delimiter=delimiter, decimal=decimal)
    found = sets_from_table(table.frame, name, table.lines, **options)
    return CompositionSets(found, (*table.notes, *found.notes))


def as_sets(data: Data) -> CompositionSets:
    """Return any form of the data as data sets. Those in a list that share a name get numbers."""
    if isinstance(data, CompositionSets):
        return data
    if isinstance(data, CompositionSet):
        return CompositionSets([data])
    if isinstance(data, str | os.PathLike | pd.DataFrame) or not isinstance(data, Iterable):
        return read_composition_sets(data)
    sets = list(data)
    if all(isinstance(s, CompositionSet) for s in sets) and len({s.name for s in sets}) < len(sets):
        sets = [dataclasses.replace(s, name=f"{s.name} {i}") for i, s in enumerate(sets, 1)]
    return CompositionSets(sets)


def notes_of(sets: Iterable[CompositionSet]) -> list[str]:
    """Return each distinct note once, after the names of the sets that it concerns."""
    owners: dict[str, dict[str, None]] = {}
    for item in sets:
        for note in item.notes:
            owners.setdefault(note, {})[item.name] = None
    return [f"{listing(names, 4)}: {note}" for note, names in owners.items()]
