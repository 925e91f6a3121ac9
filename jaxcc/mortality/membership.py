"""Which haul, sample and year each row of a table belongs to."""

import copy
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcc.data.columns import folded, headed, role_of
from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import find_column
from jaxcc.data.labels import label, parse_numbers
from jaxcc.data.table import Table
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn

Rows = Int[np.ndarray, " rows"]


def _names(unit: str) -> list[str]:
    return [name.strip() for name in unit.split(",")]


def read_hauls(
    table: Table,
    unit: str,
    read: Callable[[Table, list[str] | None], Compositions],
    samples: Sequence[str] | None = None,
) -> Compositions:
    """Read a table with a sample for each haul. Rows with no haul are left out, with a warning.

    `read` takes the table and the columns that tell hauls apart. `samples` are those of them
    that tell samples apart, which by default are found by reading the table once without any.
    """
    headers = [name for name in table.frame.columns if name]
    if unit == "sample" and table.find(unit) is None:
        return read(table, None if samples is None else [*samples])
    if absent := [name for name in _names(unit) if table.find(name) is None]:
        raise unknown(f"unit in {table.file or 'the table'}:", absent[0], [*headers, "sample"])
    table.units = [table.column(name) for name in _names(unit)]
    if samples is None:
        with warnings.catch_warnings(action="ignore", category=JaxccWarning):
            roles = read(copy.deepcopy(table), None).reading.roles  # type: ignore[union-attr]
        samples = [column for column, role in roles.items() if role == "sample"]
    return read(table, [*dict.fromkeys([*map(table.column, samples), *table.units])])


def _numbered(keys: pd.DataFrame) -> tuple[Rows, list[str]]:
    names = ["/".join(map(label, row)) or "all" for row in keys.to_numpy(object)]
    codes, labels = pd.factorize(np.array(names, object))
    return codes, list(labels)


def groups_of(
    unit: str | None, data: Compositions, notes: list[str]
) -> tuple[Rows, Rows, list[str]]:
    """Return the sample and the cluster that each row belongs to, and the samples' labels."""
    table, rows = data.covariates, np.arange(len(data))
    roles = {} if data.reading is None else data.reading.roles
    if unit is None:
        if pooled := [c for c in headed(roles, "haul", "unit") if roles[c] == "pooled"]:
            warn(
                f"Fish were pooled over {pooled[0]!r}. Fish of one haul are alike, so the limits "
                f"may be too narrow: give unit={pooled[0]!r}."
            )
        return rows, rows, list(data.samples)
    units = [c for name in _names(unit) if (c := find_column(table.columns, name))]
    if len(units) < len(_names(unit)) and unit != "sample":
        raise DataError(
            f"The samples are not told apart by {unit!r}. Read the table with that among "
            "its sample_columns, or give unit='sample' if each sample is a haul."
        )
    named = [c for c, role in roles.items() if role == "sample" and c in table]
    named = named if roles else headed(table.columns, "year", "sample")
    # Haul 1 of two years is two hauls, but the years are still two samples.
    own = [c for c in units if len(units) == 1 or c not in headed(units, "year")]
    others = [c for c in named if c not in own]
    # A column such as the station may only name the hauls again, within the other columns.
    keys = [c for c in others if role_of(c) not in ("haul", "unit")]
    for column in headed(keys, "site", "detail", "cruise"):
        if units and table.groupby(keys, dropna=False)[units].nunique().to_numpy().max() == 1:
            keys.remove(column)
    if dropped := [c for c in others if c not in keys]:
        notes.append(f"Each sample's hauls were added up, whatever their {listing(dropped)}.")
    owner, labels = _numbered(table[keys])
    finest = not units or any(re.match("haul|tow|set|net", folded(c)) for c in units)
    return owner, rows if finest else _numbered(table[[*keys, *own]])[0], labels


def years_of(
    data: Compositions, owner: Rows, labels: list[str]
) -> Int[np.ndarray, " samples"] | None:
    """Return each sample's year, if every sample has one."""
    column = headed(data.covariates.columns, "year")
    first = np.unique(owner, return_index=True)[1]
    cells = data.covariates[column[0]].to_numpy()[first] if column else np.array(labels, object)
    years = parse_numbers(cells)[0]
    return years.astype(int) if ((years % 1 == 0) & (np.abs(years) < 1e6)).all() else None
