"""The one place that decides what a table's columns hold. In doubt it refuses, or warns."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data import cleaning
from jaxcc.data.cleaning import check_once, check_samples
from jaxcc.data.labels import (
    KEYS,
    LABELS,
    MissingCodes,
    folded,
    headed,
    hints,
    is_year,
    label,
    parse_bin,
    rank,
    read_bins,
    role_of,
)
from jaxcc.data.table import RECTANGLE, ColumnRoles, Table
from jaxcc.errors import DataError, listing, unknown
from jaxcc.messages import spelled

LAYOUTS = {
    "ages-in-rows": "one column per sample",
    "ages-in-columns": "one column per {kind}",
    "long": "one row per count",
    "fish": "one row per fish",
}


class KeyTableError(DataError):
    """The table holds ages at length, which only an age-length key can use."""

    def __init__(self, message: str, kinds: Sequence[str] = ("age",)) -> None:
        super().__init__(message)
        self.kinds = kinds


def bin_column(table: Table, kind: str, option: str) -> str | None:
    """Return the one column that is headed like an age, or like a length."""
    found = headed(table.frame.columns, kind)
    if kind == "age" and found and rank(found[0]) == 0:
        found = [column for column in found if rank(column) == 0]
    return table.only(found, kind, option)


def bin_headers(table: Table, prefix: str = "") -> list[str]:
    """Return the headers that are ages or lengths, as 7 and a7 are."""
    found = [c for c in table.frame.columns if parse_bin(c) and not is_year(c)]
    return [column for column in found if column.lower().startswith(prefix)]


class _Evidence:
    """What the cells say, judged on stretches of rows from all through a long table."""

    def __init__(self, table: Table, plan: ColumnRoles, known: Sequence[str]) -> None:
        if len(table) > 4000:
            rows = np.zeros(len(table), bool)
            rows[np.linspace(0, len(table) - 1000, 4).astype(int)[:, None] + np.arange(1000)] = True
            table = table.take(rows)
        self.table, self.bins = table, list(plan.bins.values())
        others = [column for column in table.frame.columns if column not in (*self.bins, plan.size)]
        self.roles = {column: self._role(column, known) for column in others}
        self.keys = self.having(*LABELS)
        self.hauls = table.group(self.keys)
        self.repeats = self.share_repeated([*self.keys, *self.bins])

    def _role(self, column: str, known: Sequence[str]) -> str:
        role = role_of(column)
        if column != "+" and hints(column, "index"):
            return "index"
        if role in ("", "total") or folded(column) == "nombre":  # which in Spanish is a name
            coded = any(RECTANGLE.fullmatch(str(cell)) for cell in self.table.distinct(column)[1])
            if coded or column in known or self.table.typed(column)[1].mean() > 0.5:
                unique = len(self.table) > 500 and not self.share_repeated([column])
                return "id" if unique else "label"
        return "label" if column in known and role not in LABELS else role

    def having(self, *roles: str) -> list[str]:
        return [column for column, role in self.roles.items() if role in roles]

    def values(self, column: str) -> np.ndarray:
        values = self.table.numbers(column)
        return np.asarray(values[~np.isnan(values)])

    def varies(self, column: str) -> bool:
        """Tell whether a column describes the rows, and not only their haul."""
        return self.table.varies(column, self.hauls)

    def whole(self, column: str) -> bool:
        return not ((self.values(column) % 1 != 0) | (self.values(column) < 0)).any()

    def share_repeated(self, columns: Sequence[str]) -> float:
        return 1 - float(self.table.group(columns).max() + 1) / len(self.table)

    def in_turn(self, column: str) -> bool:
        """Tell whether a column numbers the rows, perhaps afresh in each sample."""
        values = self.values(column)
        steps = np.diff(values)
        if len(steps) < 2 or (steps == 1).mean() <= 0.6:
            return False
        return len(steps) > 20 or bool(((steps == 1) | (values[1:] == values[0])).all())

    def tabulated(self) -> bool:
        """Tell whether the bins rise in even steps, as they do in a table and not among fish."""
        starts = self.table.starts(self.bins[0])
        steps = np.diff(starts[~np.isnan(starts)]).round(6)
        return len(steps) > 2 and np.median(steps) != 0 and (steps == np.median(steps)).mean() > 0.6

    def are_readings(self, columns: Sequence[str]) -> bool:
        """Tell whether columns agree as readers' ages do, or lack the zeros of a key."""
        cells = np.column_stack([self.table.numbers(column) for column in columns])
        cells = cells[~np.isnan(cells).any(1)]
        if len(cells) < 4 or (cells % 1).any() or cells.max() > 150:
            return False
        low, high = cells.min(1), cells.max(1)
        agree = (bool(self.bins) and self.repeats > 0.25) | (high - low <= np.maximum(1, high / 5))
        return bool((agree & ((low > 0) | (high == 0))).mean() > 0.7 and high.any())

    def unclear(self, columns: Sequence[str]) -> DataError:
        return self.table.error(
            f"it is not clear whether {listing(map(repr, columns))} holds counts. Name the counts "
            f"as {spelled('count_column')}, or give {spelled('layout', 'fish')} for one row per "
            f"fish, or {spelled('layout', 'ages-in-rows')} for one column per sample."
        )


def _count(seen: _Evidence) -> str | None:
    """Choose among the columns that are headed like counts, unless they number the fish."""
    table, samples = seen.table, _samples(seen, seen.table, "long")
    repeats, owner = seen.repeats > 0, table.group(samples)
    detailed = repeats or len(seen.bins) > 1 or seen.having("age", "length", "trait", "id")
    found = sorted(seen.having("count", "observed", "share"), key=rank)
    if repeats:  # one rate for each haul describes the haul
        found = [c for c in found if role_of(c) != "share" or seen.varies(c)]
    if not found or role_of(found[0]) == "share":  # then n is a count, unless a sample has just one
        sizes = [column for column in seen.having("size") if folded(column) in ("n", "nfish")]
        found = [c for c in sizes if not found or table.varies(c, owner)] + found
    for column in [c for c in found if seen.in_turn(c) and (detailed or len(table) > 20)]:
        if len(table) < 4 or (len(found) == 1 and not repeats and seen.tabulated()):
            raise seen.unclear([column])
        say = table.notes.append if hints(column, "numbering") else table.warn
        say(f"{column!r} numbers the rows in turn, so it was not taken as counts.")
        seen.roles[found.pop(found.index(column))] = "id"
    if not found:
        return None
    column, values = found[0], seen.values(found[0])
    if "count" not in folded(column):
        table.only(headed(found, "count"), "count", "count_column")
    if role_of(column) == "share" and repeats and seen.having("id", "trait"):
        raise seen.unclear([column])
    if detailed and len(values) > 7 and seen.whole(column) and values.max() > 1:
        # Counts have ties and gaps, unlike fish numbers in any order; and they vary within a haul.
        spans = pd.Series(table.numbers(column)).groupby(owner).agg(np.ptp) + 1
        vague, each = repeats and hints(column, "numbering"), len(values) / len(spans)
        dense = spans.sum() <= (1.5 if vague else 1) * len(values) or (vague and each > 20)
        numbered = dense and each > 3 and not seen.share_repeated([*samples, column])
        if numbered or (repeats and not seen.varies(column)):
            raise seen.unclear([column])
    return column


def _check_fish(seen: _Evidence, spare: list[str]) -> None:
    """Make sure that each row is one fish, given the columns of numbers that nothing explains."""
    table, rare = seen.table, seen.repeats < 0.25
    listed = rare and seen.tabulated()
    numbers = seen.having("trait", "length", "size", "expected", "detail")
    if listed and not spare and any(map(seen.varies, numbers)):
        raise table.error(
            f"each {seen.bins[0]} has one row, so the rows do not look like single fish, but no "
            f"column is headed like counts. Name one as {spelled('count_column')}, or give "
            f"{spelled('layout', 'fish')}."
        )
    measured = [*seen.keys, *seen.bins, *seen.having("age", "length")]
    sparse, single = seen.share_repeated(measured) < 0.25, seen.having("id", "trait")
    for column in spare:
        if not (listed or seen.varies(column)):  # such as each haul's depth
            continue
        whole, values, counting = seen.whole(column), seen.values(column), hints(column, "counting")
        doubt, coded = sparse or counting, not counting and values.max() < 10
        many = len(table) >= 50 and not listed and (single or (coded and not rare))
        if doubt and (whole or rare) and not many:
            raise seen.unclear([column])
        # Fish that are alike may share a row, which few then do.
        lumped = values.min() == np.median(values) == 1 and values.max() > 5
        if (whole and (doubt or lumped)) or (not single and (whole or doubt)):
            table.warn(
                f"each row was read as one fish, though {column!r} could hold counts. If it does, "
                f"name it as {spelled('count_column')}; if not, give {spelled('layout', 'fish')}."
            )


def _down(seen: _Evidence, plan: ColumnRoles, count: str | None) -> None:
    """Find the counts of a table whose bins run down a column."""
    lone = len(plan.bins) == 1 and not seen.share_repeated(seen.bins)
    bare = lone and not seen.having(*KEYS, "trait", "id", "age", "length")
    strange = [c for c in seen.having("") if len(seen.values(c)) and not re.match(r"(?i)a\D*\d", c)]
    # Beside the bins alone, a word such as NL or Day names a sample as any other does.
    pair = bare and (strange or len(seen.roles) == 1)
    pair = pair and not any(hints(column, "counts") for column in seen.roles)
    years = len(plan.bins) == 1 and any(map(is_year, seen.roles))
    if count is None and plan.name in ("", "long") and (plan.name or not (years or pair)):
        count = _count(seen)
    if count is not None:
        plan.name, plan.values = "long", [count]
        return
    if plan.name == "long":
        raise seen.table.error(
            f"name one of {listing(seen.table.frame)} as {spelled('count_column')}."
        )
    spare = seen.having("", "count", "share", "observed")
    if plan.name == "ages-in-rows" or (pair and strange):
        spare = [c for c in seen.roles if seen.roles[c] not in ("index", "label", "total", "trait")]
    spare = [c for c in spare if len(seen.values(c)) or is_year(c)] or seen.having("total")
    readings = [c for c in spare if parse_bin(c) and c.lower().startswith("a")]
    if not plan.name and bare and spare:
        if "length" in plan.bins and len(readings) > 1:  # these are a key's ages, and no hauls
            raise seen.unclear([c for c in spare if c not in readings] or readings)
        # Single fish differ in length too, but not by whole classes.
        classes = "age" in plan.bins or not (seen.values(seen.bins[0]) % 0.5).any()
        classes |= seen.tabulated() or (len(spare) > 1 and all(map(seen.whole, spare)))
        if classes and not any(seen.in_turn(c) for c in spare if folded(c) in ("no", "nr")):
            plan.name = "ages-in-rows"
    if plan.name == "ages-in-rows" or (years and not plan.name):
        dated = [column for column in seen.roles if re.search(r"\d{4}", column)]
        plan.name, plan.values = "ages-in-rows", dated if sum(map(is_year, dated)) > 1 else spare
        plan.headers = [label(c).lstrip("xX") if is_year(c) else c for c in plan.values]
    elif not plan.name:
        spare = [c for c in spare if not (seen.in_turn(c) and len(seen.table) > 3)]
        _check_fish(seen, [c for c in spare if c not in readings or "age" not in plan.bins])
        check_once(seen.table, seen.having("id"), seen.keys)
        plan.name = "fish"


def _across(seen: _Evidence, table: Table, plan: ColumnRoles, sure: bool) -> None:
    """Find the columns that are headed by bins, and let none at either end go unseen."""
    columns, found, aged = list(table.frame.columns), bin_headers(table), plan.across == "age"
    if not found:
        raise table.error(f"none of the headers ({listing(columns)}) is a valid {plan.across}.")
    first, last = columns.index(found[0]), columns.index(found[-1])
    bins, named = read_bins(found, "", str), dict(zip(found, found, strict=True))
    # Before age 1 there may be younger fish; but in a key, the number measured.
    start = max(first - (aged and bins[0].start == 1 and not plan.bins), 1)
    for column in (c for c in seen.having("") if c not in found and len(seen.values(c))):
        j = columns.index(column)
        beyond = j >= first - 1 and hints(column, "open bin")
        if aged and hints(column, "age 0"):
            named[column] = "0"
        elif aged and j == last + 1 and hints(column, "plus group"):
            named[column] = f"{label(bins[-1].end + 1)}+"
        elif beyond or hints(column, "date") or (j > first and re.search(r"\d", column)):
            raise table.error(
                f"the header {column!r} {'follows' if j > first else 'precedes'} the bins but is "
                "not one. Write it as in '10', '10+' or '1-2' (which a spreadsheet may turn into "
                "a date), or remove the column."
            )
        elif not sure and start <= j <= last + 1:
            total = np.nansum([*map(table.numbers, found)], 0)
            if not np.allclose(table.numbers(column), total, 0.01):
                table.warn(
                    f"the column {column!r} lies beside the {plan.across}s, and was not used. If "
                    f"it holds fish, head it with their {plan.across}."
                )
    plan.name, plan.values, plan.headers = "ages-in-columns", [*named], [*named.values()]
    if aged and not sure and len(found) < 5 and bins[0].start == 1 and seen.are_readings(found):
        raise table.error(
            f"{listing(map(repr, found))} look like readings of each fish's age, not counts at "
            f"those ages. Name the one to use as "
            f"{spelled('age_column' if plan.bins else 'bin_column')}, or give "
            f"{spelled('layout', 'ages-in-columns')}."
        )


def _samples(seen: _Evidence, table: Table, layout: str) -> list[str]:
    """Choose the columns that tell samples apart."""
    main = headed(seen.having("sample", "year"), "sample", "year")[:1]
    keys = [
        c for c in seen.keys if seen.roles[c] in (*KEYS, "label") or seen.table.typed(c)[1].any()
    ]
    keys.sort(key=lambda column: rank(column) if role_of(column) in KEYS else -1)
    if layout == "ages-in-columns":
        if main and table.group(main).max() + 1 == len(table):
            return main
        keys = [column for column in keys if len(table.distinct(column)[1]) > 1] or keys
        return keys or [c for c in table.frame.columns[:1] if c in seen.roles]
    if layout == "long" and not headed(main, "sample"):
        # A column that only describes the others, such as each year's source, adds no label.
        return [c for c in keys if c in main or table.varies(c, table.group(main))]
    return [] if layout == "ages-in-rows" else main


def understand(
    table: Table,
    bins: Mapping[str, str | None],
    *,
    layout: str | None = None,
    count: str | None = None,
    size: str | None = None,
    samples: Sequence[str] | None = None,
    known: Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    missing_codes: MissingCodes = None,
) -> ColumnRoles:
    """Work out whatever the caller has not said about a table, and drop the rows that are no data.

    `bins` has the column of each kind that is wanted, or None for a kind that heads the columns.
    `known` has any other columns that the caller uses.
    """
    if layout is not None and layout not in LAYOUTS:
        raise unknown("layout", layout, LAYOUTS)
    if count is not None and layout not in (None, "long"):
        raise DataError(f"The layout {layout!r} has no {spelled('count_column')}: leave one out.")
    plan = ColumnRoles(layout or "", {kind: c for kind, c in bins.items() if c is not None}, [])
    plan.size = size and table.column(size)
    named = [table.column(name) for name in samples or ()]
    seen = _Evidence(table, plan, [*named, *known])
    if len(plan.bins) < len(bins):
        plan.across = next(kind for kind in bins if kind not in plan.bins)
        _across(seen, table, plan, layout is not None)
    else:
        _down(seen, plan, count and table.column(count))
    if not plan.values and plan.name != "fish":
        raise table.error(f"none of {listing(table.frame)} holds counts. Choose another layout.")
    seen.keys = [column for column in seen.keys if column not in plan.values]
    seen.roles = {column: role for column, role in seen.roles.items() if column not in plan.values}
    if plan.size is None and plan.name in ("ages-in-columns", "long"):
        plan.size = next(iter(headed(seen.having("size"), "size")), None)
    plan.samples = _samples(seen, table, plan.name) if samples is None else named
    if plan.headers and isinstance(where, Mapping):
        made = ("sample", "year", plan.across)
        plan.where = {
            k: v
            for k, v in where.items()
            if not table.find(k) and (not plan.across or role_of(k) in made)
        }
        where = {name: value for name, value in where.items() if name not in plan.where}
    table.select(where or {})
    cleaning.clean(table, plan, seen.keys, missing_codes)
    if plan.name == "ages-in-rows" and layout is None:
        check_samples(table, plan.values)
    table.roles |= {column: kind for kind, column in plan.bins.items()}
    table.roles |= dict.fromkeys(plan.values, "count")
    what = f"count at {plan.across}" if plan.across else "counts of sample"
    table.roles |= {c: f"{what} {h}" for c, h in zip(plan.values, plan.headers, strict=False)}
    return plan
