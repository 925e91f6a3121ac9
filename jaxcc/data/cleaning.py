"""Finding the cells and rows that are no data, and warning of data that look wrong."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxcc.data.columns import TOTAL, folded, headed, role_of
from jaxcc.data.labels import is_year, label, parse_bin, parse_numbers
from jaxcc.data.table import Mask, Table
from jaxcc.errors import listing

if TYPE_CHECKING:
    from jaxcc.data.layouts import Layout

Rows = Float[np.ndarray, " rows"]
_SUMMARY = re.compile(rf"({TOTAL}|alle?|mean|average|overall|combined)(years|ages|\d{{4}})?")
_UNKNOWN_SEX = ("", "u", "unknown", "unsexed", "na", "i", "j", "0", "9")


def blank_codes(table: Table, codes: Any, ages: Sequence[str], others: Sequence[str]) -> None:
    """Blank the cells that hold a code for "missing".

    A code such as 99 may also be a haul, a length or a count. So it is sought among the `ages`,
    then beyond the range of the `others`. Negative numbers and words are codes in any column.
    """
    given = codes.split(",") if isinstance(codes, str) else np.ravel(np.array(codes, object))
    for code in () if codes is None else map(label, given):
        value, aged = parse_numbers(np.array([code], object))[0][0], False
        rest = np.concatenate([[np.nan], *map(table.numbers, others)])
        rest = rest[(rest != value) & (rest >= 0)]
        for column in [*ages, *others] if value >= 0 else list(table.frame.columns):
            cells = table.distinct(column)[1]
            hit = (parse_numbers(cells)[0] == value) | (cells.astype(str) == code)
            if not hit.any() or (aged and value >= 0):
                continue
            aged = column in ages
            if not aged and len(rest) and 0 < value < rest.max():
                table.warn(f"{code} is an ordinary value in {column!r}, and was kept there.")
            else:
                table.notes.append(f"{code} in {column!r} was read as missing.")
                table.rewrite(column, np.where(hit, "", cells).tolist())


def is_summary(table: Table, column: str) -> Mask:
    """Tell which rows say "Total", "All years" or the like in a column of numbers."""
    codes, texts = table.labels(column)
    named = np.array([bool(_SUMMARY.fullmatch(folded(text))) for text in texts])[codes]
    return named & bool(
        named.any() and np.array([bool(parse_bin(t)) for t in texts])[codes].mean() >= 0.5
    )


def _sums(row: np.ndarray, others: np.ndarray, mean: bool = True) -> bool:
    """Tell whether a row is the sum or the mean of others, to the digits that it has."""
    if len(others) < 2 or not row.any():
        return False
    digits = next((d for d in range(9) if np.allclose(row, row.round(d), 1e-12, 0)), 9)
    step, total = 0.51 * 10.0**-digits, others.sum(0)
    if np.allclose(row, total, 1e-9, min(step * len(others) ** 0.5, row.max() / 200)):
        return True
    unlike = len(row) > 2 and np.ptp(others, axis=0).max() > 8 * step
    return bool(mean and unlike and np.allclose(row, total / len(others), 1e-9, step))


def _summary(table: Table, names: Sequence[str], sums: np.ndarray) -> int | None:
    """Find the sample that adds up or averages the others, whatever it is called."""
    for i in {int(sums.sum(1).argmax()), len(sums) - 1}:
        rest, odd = (
            np.delete(sums, i, 0),
            not parse_bin(names[i]) and all(map(parse_bin, np.delete(names, i))),
        )
        odd |= bool(_SUMMARY.fullmatch(folded(names[i])))
        ample = np.count_nonzero(sums[i]) > 2 and (sums[i].sum() >= 20 or (sums[i] % 1).any())
        if (odd or ample) and _sums(
            sums[i], rest, odd or (len(rest) > 2 and not parse_bin(names[i]))
        ):
            if odd or not (is_year(names[i]) or (names[i].isdecimal() and names[i].strip("9"))):
                return i
            table.warn(f"{names[i]} is the sum of the other samples. If it is a total, remove it.")
    return None


def _drop_summaries(table: Table, plan: "Layout", keys: Sequence[str]) -> None:
    """Drop totals and means: by their names, or else by their arithmetic."""

    def counts() -> np.ndarray:
        return np.nan_to_num(table.counts(plan.values, "error"))

    bins, why = list(plan.bins.values()), "are totals or means"
    keys = [column for column in dict.fromkeys([*plan.samples, *keys]) if column not in bins]
    named, odd = np.zeros((2, len(table)), bool)
    for column in [*bins, *(keys if plan.values else plan.samples)]:
        codes, texts = table.labels(column)
        words = np.array(
            [not parse_bin(text) and not re.fullmatch(r"[\W\d]+", text) for text in texts]
        )
        if column in bins or words[codes].mean() <= 0.5:
            named |= is_summary(table, column)
            odd |= words[codes] & (column in bins or len(plan.values) > 1)
    if plan.values and 0 < odd.sum() < 10_000:
        values, rows = counts(), np.flatnonzero(odd)
        plain = values[~odd]
        for before, row in zip([-1, *rows], rows, strict=False):
            named[row] |= _sums(values[row], values[before + 1 : row]) or _sums(values[row], plain)
    table.drop(named, why)
    for column in keys if plan.values else ():
        codes, names = table.labels(column)
        if len(names) < 3:
            continue
        # A haul has its own station and date, so rows are matched by what varies within one.
        cell = table.group([*bins, *(c for c in keys if c != column and table.varies(c, codes))])
        if len(names) * (cell.max() + 1) * len(plan.values) < 5e6:
            sums = np.zeros((len(names), cell.max() + 1, len(plan.values)))
            np.add.at(sums, (codes, cell), counts())
            if (i := _summary(table, names.tolist(), sums.reshape(len(names), -1))) is not None:
                table.drop(codes == i, why)
                table.notes.append(f"{column} {names[i]!r} sums up the other rows.")
    if not plan.headers:
        return
    if (
        not plan.across
        and len(plan.values) > 2
        and (i := _summary(table, plan.headers, counts().T)) is not None
    ):
        table.notes.append(
            f"The column {plan.headers.pop(i)!r} sums up the others, and was left out."
        )
        table.roles[plan.values.pop(i)] = "total"
    for column in headed(set(table.frame.columns) - {*plan.values, plan.size or ""}, "total"):
        table.roles[column], values = "total", counts()
        table.notes.append(f"The column {column!r} was left out.")
        if (
            not (values % 1).any()
            and (
                wrong := abs(table.numbers(column) - values.sum(1)) > 1 + values.sum(1) / 100
            ).any()
        ):
            table.warn(
                f"{column!r} is not the sum of the counts beside it, and was not used. If it has "
                "the fish to use, name it as count_column.", wrong.argmax(),
            )  # fmt: skip


def _without_plus(table: Table, texts: Sequence[str], pairs: np.ndarray) -> list[str] | None:
    """Read 0+, 1+, 2+ as ages, as freshwater biologists mean them. `pairs` is (sample, label)."""
    bins = [parse_bin(text) for text in texts]
    plus = np.array([bool(item and item.plus) for item in bins])
    starts = np.array([item.start if item else np.inf for item in bins])
    marked = np.unique(np.c_[pairs[0], starts[pairs[1]]][plus[pairs[1]]], axis=0)
    several = len(np.unique(marked[:, 0])) < len(marked)
    if not several and not (plus[starts.argmin()] and len({*starts} - {np.inf}) > 1):
        return None
    table.notes.append("The + on young ages was read as growth since the last ring: no plus group.")
    keep = ~plus if several or plus.all() else starts > starts.min()
    return [text if k else label(start) for text, k, start in zip(texts, keep, starts, strict=True)]


def clean(table: Table, plan: "Layout", keys: Sequence[str], missing_codes: Any) -> None:
    """Leave a table with only its rows of data, each of which has its age or length."""
    ages = [column for kind, column in plan.bins.items() if kind == "age"]
    lengths = [column for column in plan.bins.values() if column not in ages]
    blank_codes(table, missing_codes, ages, [*lengths, *plan.values])
    if not table.stated:
        _drop_summaries(table, plan, keys)
    if plan.across == "age":
        pairs = np.arange(len(plan.headers)) * np.array([[0], [1]])
        plan.headers = _without_plus(table, plan.headers, pairs) or plan.headers
    for column in ages:
        codes, cells = table.distinct(column)
        if any("+" in str(cell) for cell in cells):
            pairs = np.array([table.group(plan.samples), codes])
            if plain := _without_plus(table, cells.tolist(), pairs):
                table.rewrite(column, plain)
    if ages and len(plan.bins) == 1 and not plan.headers:
        _check_unaged(table, plan)
    for kind, column in plan.bins.items():
        table.drop(table.blank(column), f"have no {kind}")
        table.drop(table.numbers(column) < 0, f"have a negative {kind}")


def _distance(values: Rows, one: Rows, two: Rows) -> float:
    """Return Kolmogorov's distance between two weightings of values, or 0 if it may be chance."""
    known = ~np.isnan(values)
    index = np.unique(values[known], return_inverse=True)[1]
    first, second = (np.bincount(index, weights[known], 1).cumsum() for weights in (one, two))
    if min(first[-1], second[-1]) < 5:
        return 0
    distance = float(np.abs(first / first[-1] - second / second[-1]).max())
    return distance if distance > 1.8 * (1 / first[-1] + 1 / second[-1]) ** 0.5 else 0


def _check_unaged(table: Table, plan: "Layout") -> None:
    """Warn where the fish that were aged are not a random part of those measured."""
    unaged = table.blank(plan.bins["age"]) | (table.numbers(plan.bins["age"]) < 0)
    for column in headed(table.frame.columns, "length")[:1] if unaged.any() else ():
        codes, cells = table.distinct(column)
        lengths = np.array([item.start if item else np.nan for item in map(parse_bin, cells)])[
            codes
        ]
        fish = np.nan_to_num(table.counts(plan.values, "error")[:, 0])
        if _distance(lengths, fish * unaged, fish * ~unaged) * (fish @ unaged) > 0.02 * fish.sum():
            table.warn(
                f"the {fish @ ~unaged:,.0f} aged fish differ in length from the "
                f"{fish @ unaged:,.0f} without an age, so their ages are not those of the catch. "
                "Use an age-length key: `jaxcc key FILE --lengths FILE`, or AgeLengthKey."
            )


def check_lone(table: Table, kind: str, values: Rows, fish: Rows) -> None:
    """Warn of an age, or a length of all nines, that lies far beyond the rest."""
    seen = np.unique(values[fish > 0])
    code = np.isin(seen[1:], (99, 999, 9999)) & (
        seen[1:] > 1.25 * seen[:-1] * (1 + (kind != "age"))
    )
    for i in np.flatnonzero(code | ((seen[1:] > 2 * seen[:-1] + 5) & (kind == "age"))):
        below = fish[values <= seen[i]].sum()
        if code[i] or (i > 1 and below > max(0.75 * fish.sum(), 10)):
            far = [label(value) for value in seen[i + 1 :]]
            table.warn(
                f"{kind} {listing(far, 4)} lies far beyond the rest, which end at "
                f"{label(seen[i])}. If it is a code for a missing {kind}, give "
                f"missing_codes={','.join(far[:4])}."
            )
            return


def check_pooling(
    table: Table, columns: Sequence[str], bins: Rows, fish: Rows, chosen: bool, option: str
) -> str:
    """Account for the columns whose rows are added together, and warn where that may mislead.

    Species are always doubtful, and so are years and gears unless the samples were `chosen`.
    Sexes are doubtful if they differ. Returns a few words for the first line of the reading.
    """
    table.roles |= dict.fromkeys(columns, "pooled")
    if columns:
        table.notes.append(f"Rows were pooled whatever their {listing(columns)}.")
    weighty = headed(columns, "species", "sex", "gear", "year")
    for column in weighty:
        (codes, names), role = table.labels(column), role_of(column)
        sizes = np.bincount(codes, fish) * [
            folded(n) not in _UNKNOWN_SEX or role != "sex" for n in names
        ]
        one, two = (fish * (codes == i) * (sizes[i] > 0) for i in np.resize(np.argsort(-sizes), 2))
        if role == "species" or (role != "sex" and not chosen) or _distance(bins, one, two) > 0.05:
            table.warn(
                f"fish of different {column} ({listing(filter(None, names), 4)}) were pooled. To "
                f"keep them apart, add {column} to {option}, or choose one with where=COLUMN."
            )
    return f"pooled over {listing(weighty)}" if weighty else ""
