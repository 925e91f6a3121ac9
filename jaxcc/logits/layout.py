"""Telling how a table of lengths or ages is laid out, and giving a wide one a row per count."""

from collections.abc import Sequence

import numpy as np

from jaxcc.data.columns import LAYOUTS, assign_roles, sample_name, simple
from jaxcc.data.labels import is_year, label, parse_bin, parse_numbers
from jaxcc.errors import DataError, listing, unknown
from jaxcc.logits.headers import headed
from jaxcc.logits.table import Table


def _numbers(table: Table, column: str) -> np.ndarray:
    values, blank = parse_numbers(table.frame[column].to_numpy())
    return values[~blank]


def _is_serial(table: Table, column: str) -> bool:
    """Tell whether a column numbers the rows in turn, perhaps afresh in each haul."""
    steps = np.diff(_numbers(table, column)) == 1
    return len(steps) > 2 and bool(steps.mean() > (0.6 if len(steps) > 20 else 0.99))


def _count_column(table: Table) -> str | None:
    found = headed(table.frame, "count")
    for column in [column for column in found if _is_serial(table, column)]:
        table.notes.append(f"{column!r} numbers the rows in turn, so it was not taken as counts.")
        found.remove(column)
    plain = [column for column in found if not headed([column], "size", "share")]
    if len(found := plain or found) > 1:
        raise DataError(
            f"{table.source}: any of {listing(found)} could hold the count. Name one as "
            "count_column."
        )
    return found[0] if found else None


def _bins_in_columns(table: Table, role: str, units: Sequence[str]) -> str:
    """Lengthen a table that has a column for each length or age."""
    try:
        columns = assign_roles(
            table.frame, layout="ages-in-columns", kind=role, bin_column=None, count_column=None,
            sample_columns=units, size_column=None,
        ).values  # fmt: skip
    except DataError as error:
        raise DataError(f"{table.source}: {error}") from None
    if len(table.frame) > 2 and label(table.frame.iloc[-1, 0]) == "All":
        table.keep(np.arange(len(table.frame)) < len(table.frame) - 1)
        table.notes.append("The last row, 'All', was left out as a total.")
    table.notes.append(f"The table has one column per {role}.")
    return table.melt(columns, {role: list(columns)})


def _samples_in_columns(table: Table, columns: list[str]) -> str:
    """Lengthen a table that has a column for each sample."""
    if sum(map(is_year, columns)) > 1:
        columns = [column for column in columns if is_year(column)]
    if not columns:
        raise DataError(f"{table.source} has no columns of counts: choose another layout.")
    names = {"sample": [sample_name(column) for column in columns]}
    if all(map(is_year, columns)):
        names["year"] = names["sample"]
    table.notes.append(f"The table has one column per sample: {listing(columns, 6)}.")
    return table.melt(columns, names)


def _possible_counts(table: Table, known: Sequence[str]) -> list[str]:
    """Return the columns of numbers that nothing else explains."""
    explained = {*known, *headed(table.frame, "age", "length", "unit", "key", "trait", "total")}
    return [
        column
        for column in table.frame.columns
        if column not in explained
        and simple(column)
        and len(values := _numbers(table, column))
        and np.isfinite(values).mean() > 0.5
    ]


def arrange(
    table: Table,
    kind: str,
    variables: Sequence[str],
    units: Sequence[str],
    layout: str | None,
    given: dict[str, str | None],
) -> tuple[dict[str, str], str | None]:
    """Give a table a row for each count or fish. Returns its columns of bins, and of counts.

    `given` has the columns that the caller named for the "length", "age" and "count".
    """
    if layout is not None and layout not in LAYOUTS:
        raise unknown("layout", layout, LAYOUTS)
    if given["count"] is not None and layout not in (None, "long"):
        raise DataError(f"The layout {layout!r} has no count_column: leave one out.")
    roles = ("length",) if kind == "length" else ("length", "age")
    found = {role: table.detect(role, given[role]) for role in roles}
    lacking = [role for role in roles if found[role] is None]
    bins = [c for c in table.frame.columns if parse_bin(c) is not None and not is_year(c)]
    ages = [c for c in bins if simple(c).startswith("a")]
    # A key's table has ages along one side and lengths along the other.
    across = len(lacking) == 1 and len(bins) > 1 and not (ages and lacking == ["length"])
    if across and given["count"] is None and layout not in ("long", "fish"):
        role = lacking[0]
        if kind == "length" and not units and not headed(table.frame, "unit"):
            table.frame["sample"] = np.arange(1, len(table.frame) + 1)
        count = _bins_in_columns(table, role, units)
        return {name: found[name] or name for name in roles}, count
    columns = {role: table.require(role, given[role]) for role in roles}
    if layout == "fish":
        return columns, None
    if layout == "ages-in-columns" or (layout == "ages-in-rows" and kind == "age"):
        raise DataError(f"{table.source} has a column of {kind}s, so it is not {layout!r}.")
    if given["count"] is not None:
        return columns, table.column(given["count"])
    known = [*columns.values(), *units, *filter(None, map(table.find, variables))]
    if layout == "ages-in-rows":
        return columns, _samples_in_columns(table, _possible_counts(table, known))
    if (counted := _count_column(table)) is not None:
        return columns, counted
    if layout == "long":
        raise DataError(f"{table.source}: name one of {listing(table.frame)} as count_column.")
    return columns, _unheaded_counts(table, kind, list(columns.values()), known)


def _unheaded_counts(table: Table, kind: str, bins: list[str], known: list[str]) -> str | None:
    """Decide a table with no column headed like counts. None means a row for each fish."""
    frame, possible = table.frame, _possible_counts(table, known)
    traits = [c for c in headed(frame, "age", "trait") if c not in bins]
    keys = [c for c in frame.columns if simple(c) and c not in (*bins, *possible, *traits)]
    keys = [c for c in keys if c not in headed(frame, "total")]
    possible = [c for c in possible if not _is_serial(table, c)]
    if not possible or frame.duplicated([*keys, *bins, *headed(traits, "age")]).any():
        return None
    whole = not any((_numbers(table, column) % 1 > 0).any() for column in possible)
    samples = (whole and len(possible) > 1) or any(map(is_year, possible))
    if kind == "length" and samples and not (keys or traits):
        return _samples_in_columns(table, possible)
    owner = frame.groupby(keys, dropna=False).ngroup() if keys else np.zeros(len(frame))
    varies = frame[possible].groupby(owner).nunique().max() > 1
    if not varies.any():  # such as each haul's depth
        return None
    raise DataError(
        f"{table.source}: it is not clear whether {listing(map(repr, varies.index[varies]))} holds "
        "counts. Name the counts as count_column, or give the layout: 'fish' for one row per "
        "fish, 'ages-in-rows' for one column per sample."
    )
