"""What in a table is no data, such as totals and missing codes, and what else is doubtful."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.labels import (
    TOTAL,
    MissingCodes,
    as_codes,
    decimals,
    folded,
    headed,
    hints,
    is_missing,
    is_year,
    label,
    parse_bin,
    parse_numbers,
    role_of,
)
from jaxcc.data.table import Mask, Table, firsts
from jaxcc.errors import listing
from jaxcc.messages import either, spelled

if TYPE_CHECKING:
    from jaxcc.data.table import ColumnRoles

Rows = Float[np.ndarray, " rows"]
_UNSEXED = ("", "u", "unknown", "unsexed", "na", "i", "j", "0", "9")
_YEAR = re.compile(r"(?:\d\d?[-./]\d\d?[-./])?((?:19|20)\d\d)(?:[-./]\d\d?[-./]\d\d?\b.*)?")
_SUMMARY = re.compile(rf"({TOTAL}|alle?|mean|average|overall|combined)(years|ages|\d{{4}})?")
_STATISTIC = re.compile(r"n|count|min(imum)?|max(imum)?|median|s[de]|std?dev|var(iance)?|cv")
_TOTALS = "are totals or means"


def _distance(values: Rows, one: Rows, two: Rows) -> float:
    """Return Kolmogorov's distance between two weightings of values, or 0 if it may be chance."""
    index = values if values.dtype.kind == "i" else pd.factorize(values, sort=True)[0]
    # Unknown values have the index -1, and are left out.
    first, second = (np.bincount(index + 1, weights, 2)[1:].cumsum() for weights in (one, two))
    if min(first[-1], second[-1]) < 5:
        return 0
    distance = float(np.abs(first / first[-1] - second / second[-1]).max())
    return distance if distance > 1.8 * (1 / first[-1] + 1 / second[-1]) ** 0.5 else 0


def check_unaged(table: Table, unaged: Mask, fish: Rows) -> None:
    """Warn where the fish that were aged are not a random part of those measured."""
    for column in headed(table.frame.columns, "length")[:1]:
        distance = _distance(table.starts(column), fish * unaged, fish * ~unaged)
        if distance * (fish @ unaged) > 0.02 * fish.sum():
            table.warn(
                f"the {fish @ ~unaged:,.0f} aged fish differ in length from the "
                f"{fish @ unaged:,.0f} without an age, so their ages are not those of the catch. "
                "Use an age-length key: `jaxcc key FILE --lengths FILE`, or AgeLengthKey."
            )


def check_lone(table: Table, kind: str, values: Rows, fish: Rows) -> None:
    """Warn of an age, or a length of 0 or of all nines, that lies far beyond the rest."""
    seen, aged = np.unique(values[fish > 0]), kind == "age"
    if not aged and len(seen) > 3 and seen[0] == 0 and seen[1] > 5 * np.median(np.diff(seen)):
        table.warn(
            f"some fish have a length of 0, and the next is {label(seen[1])}. If 0 stands for a "
            "missing length, leave those cells blank."
        )
    code = np.isin(seen[1:], (99, 999, 9999)) & (seen[1:] > (1.25 if aged else 2) * seen[:-1])
    for i in np.flatnonzero(code | ((seen[1:] > 2 * seen[:-1] + 5) & aged)):
        if code[i] or (i > 1 and fish[values <= seen[i]].sum() > max(0.75 * fish.sum(), 10)):
            far = [label(value) for value in seen[i + 1 :][:4]]
            table.warn(
                f"{kind} {listing(far)} lies far beyond the rest, which end at {label(seen[i])}. "
                f"If it is a code for a missing {kind}, give "
                f"{spelled('missing_codes')}{either('=', ' ')}{','.join(far)}."
            )
            return


def check_once(table: Table, ids: Sequence[str], keys: Sequence[str]) -> None:
    """Warn where a fish has several rows: one for each reader or ring, or pasted twice."""
    lengths = headed(table.frame.columns, "length")
    for column in headed(ids, "id"):
        known = table.take(~table.blank(column))
        if len(known) < 20 or 8 * len(known.labels(column)[1]) < len(known):  # it names samples
            continue
        fish = known.group([column, *keys, *lengths])
        # Numbers may start afresh in each haul, so without lengths only neighbours are one fish.
        again = ~firsts(fish)[1:] if lengths else np.diff(fish) == 0
        if again.mean() > 0.2:
            table.warn(
                f"many rows repeat an earlier {column}, yet each was read as another fish. Keep "
                "one row for each fish; or if they are different fish, give "
                f"{spelled('layout', 'fish')}."
            )
            return


def _worked_out(y: Rows, x: Rows) -> bool:
    """Tell whether y is a multiple of x, of its logarithm, or of its running total either way."""
    digits = decimals(y[~np.isnan(y)])
    percent = [abs(np.nansum(each) - 100) <= 2 or each[-1] == 100 for each in (x, y)]
    # Two samples may agree by chance to the nearest fish, so only other numbers count as rounded.
    rounded = not np.nansum(x % 1) and (digits or percent[1] > percent[0])
    slack, least = 0.7 * 10.0**-digits if rounded else 0, 4 if rounded and digits else 5
    if len(np.unique(y if rounded else x)) < least:
        return False
    with np.errstate(all="ignore"):
        for made in (x, np.log(x), np.log1p(x), np.nancumsum(x), np.nancumsum(x[::-1])[::-1]):
            both = np.isfinite(made + y) & (made != 0)
            fitted = made[both] * y[both].sum() / made[both].sum()
            if both.sum() >= least and np.allclose(y[both], fitted, 0.015, slack):
                return True
    return False


def check_samples(table: Table, columns: list[str]) -> None:
    """Warn of a would-be sample that is a weight, or was worked out from another column."""
    cells = {column: table.numbers(column) for column in [*columns[:12], *columns[-2:]]}
    odd = [column for column in columns if hints(column, "not fish")]
    for column in (column for column in cells if not is_year(column)):
        if any(_worked_out(cells[column], x) for other, x in cells.items() if other != column):
            odd.append(column)
    if odd:
        table.warn(
            f"each of {listing(map(repr, columns))} was read as a sample, though {odd[-1]!r} "
            f"looks like a weight or a calculation. Name the counts as {spelled('count_column')}; "
            f"or if all are samples, give {spelled('layout', 'ages-in-rows')}."
        )


def _spans_years(table: Table, column: str) -> bool:
    """Tell whether a column of dates, or of years under a strange header, has several years."""
    if role_of(column) not in ("", "detail") or not _YEAR.fullmatch(label(table.frame[column][0])):
        return False
    found = [_YEAR.fullmatch(text) for text in table.labels(column)[1] if text]
    return all(found) and len({match[1] for match in found if match}) > 1


def _names_kinds(table: Table, column: str) -> bool:
    """Tell whether a strange header has a few words below it, as species or gears would have."""
    if role_of(column) or (kinds := len(table.distinct(column)[1])) > 12:
        return False
    # Many common labels are most likely places. Rare ones may be slips of the pen.
    common = np.count_nonzero(np.bincount(table.distinct(column)[0]) > len(table) / 50)
    return bool(common <= 4 and table.typed(column)[1].mean() > (0.5 if kinds > 4 else 0))


def check_pooling(
    table: Table, columns: Sequence[str], bins: Rows, fish: Rows, chosen: bool, option: str
) -> str:
    """Account for the columns whose rows are added together, and warn where that may mislead.

    Species are always doubtful, and so are years and gears unless the samples were `chosen`.
    Sexes, and kinds that are not known, are doubtful if they differ.
    Returns a few words for the first line of the reading.
    """
    table.roles |= dict.fromkeys(columns, "pooled")
    if columns:
        table.notes.append(f"Rows were pooled whatever their {listing(columns)}.")
    weighty = headed(columns, "species", "sex", "gear", "year")
    if not headed(table.frame.columns, "year"):
        weighty += [column for column in columns if _spans_years(table, column)]
    strange = [column for column in columns if _names_kinds(table, column)]
    for column in dict.fromkeys([*weighty, *strange]):
        (codes, names), role = table.labels(column), role_of(column)
        known = [folded(x) not in _UNSEXED if role == "sex" else not is_missing(x) for x in names]
        sizes = np.bincount(codes, fish) * known
        if np.count_nonzero(sizes) < 2:
            continue
        common = (fish * (codes == i) for i in np.argsort(-sizes)[:6] if sizes[i])
        first = next(common)  # the commonest is compared with each of the next few
        unchosen = column in weighty and role != "sex" and not chosen
        allowed = 0.05 if role else 0.4  # most unknown labels are places, which differ a little
        if (
            role == "species"
            or unchosen
            or any(_distance(bins, first, x) > allowed for x in common)
        ):
            table.warn(
                f"fish of different {column} ({listing(names[sizes > 0], 4)}) were pooled. To "
                f"keep them apart, add {column} to {option}, or choose one with "
                f"{either('where=COLUMN', '--where COLUMN=VALUE')}."
            )
    return f"pooled over {listing(weighty)}" if weighty else ""


def blank_codes(table: Table, codes: Any, ages: Sequence[str], others: Sequence[str]) -> None:
    """Blank the cells that hold a code for "missing".

    A code such as 99 may also be a haul, a length or a count. So it is sought among the `ages`,
    then beyond the range of the `others`. Negative numbers and words are codes in any column.
    """
    for code in as_codes(codes):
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
    named = table.each(column, lambda cell: bool(_SUMMARY.fullmatch(folded(label(cell)))))
    return named & bool(named.any() and np.isnan(table.starts(column)).mean() <= 0.5)


def _sums(
    row: Float[np.ndarray, " n"], others: Float[np.ndarray, "m n"], mean: bool = True
) -> bool:
    """Tell whether a row is the sum or the mean of others, to the digits that it has."""
    if len(others) < 2 or not row.any():
        return False
    step, total = 0.51 * 10.0 ** -decimals(row), others.sum(0)
    if np.allclose(row, total, 1e-9, min(step * len(others) ** 0.5, row.max() / 200)):
        return True
    unlike = len(row) > 2 and np.ptp(others, axis=0).max() > 8 * step
    return bool(mean and unlike and np.allclose(row, total / len(others), 1e-9, step))


def _summaries(table: Table, names: list[str], sums: Float[np.ndarray, "names cells"]) -> list[int]:
    """Find the samples that add up or average the others, whatever they are called."""
    largest, found, last = int(sums.sum(1).argmax()), [], len(sums) - 1
    mean = last - (largest == last)
    rest = np.delete(sums, [largest, mean], 0)
    both = _sums(sums[largest], rest, False) and _sums(sums[mean], rest)  # a sum, and a mean
    for i in {largest, mean if both else last}:
        apart = [largest, mean] if both else [i]
        rest, word = np.delete(sums, apart, 0), not parse_bin(names[i])
        odd = word and all(map(parse_bin, np.delete(names, apart)))
        odd |= bool(_SUMMARY.fullmatch(folded(names[i])))
        ample = np.count_nonzero(sums[i]) > 2 and (sums[i].sum() >= 20 or (sums[i] % 1).any())
        if (odd or ample) and _sums(sums[i], rest, odd or both or (word and len(rest) > 2)):
            found.append(i)
    for i in [i for i in found if is_year(names[i]) or re.fullmatch(r"[0-8]\d*|9", names[i])]:
        table.warn(f"{names[i]} is the sum of the other samples. If it is a total, remove it.")
        found.remove(i)
    return sorted(found, reverse=True)


def _counts(table: Table, plan: "ColumnRoles") -> Float[np.ndarray, "rows columns"]:
    return np.nan_to_num(table.counts(plan.values, "error"))


def _drop_total_rows(table: Table, plan: "ColumnRoles", keys: list[str]) -> None:
    """Drop the rows that have a word among ages or years, if it or their sums mark a total."""
    bins, (named, odd) = list(plan.bins.values()), np.zeros((2, len(table)), bool)
    for column in [*bins, *(keys if plan.values else plan.samples)]:
        codes, texts = table.labels(column)
        words = np.array([not (parse_bin(x) or re.fullmatch(r"[\W\d]+", x)) for x in texts])
        if words.any() and (column in bins or words[codes].mean() <= 0.5):
            named |= is_summary(table, column)
            odd |= words[codes] & (column in bins or len(plan.values) > 1)
    if plan.values and 0 < odd.sum() < 10_000:
        values, rows = _counts(table, plan), np.flatnonzero(odd)
        plain = values[~odd]
        for before, row in zip([-1, *rows], rows, strict=False):
            named[row] |= _sums(values[row], values[before + 1 : row]) or _sums(values[row], plain)
    table.drop(named, _TOTALS)


def _drop_footer(table: Table, column: str) -> None:
    """Drop the mean that is typed under single fish, and any other statistics that come with it."""
    codes, texts = table.take(slice(-500, None)).labels(table.frame.columns[0])
    lone = (np.bincount(codes) == 1) & [not re.search(r"\d", text) for text in texts]
    size = max(int(lone[codes][::-1].argmin()), 1)  # the rows that end the table with a word
    if not (lone[codes[-1]] or table.take(slice(-1, None)).numbers(column)[0] % 1):
        return
    values, words = table.starts(column), [folded(text) for text in texts[codes[-size:]]]
    fish, below = values[:-size][~np.isnan(values[:-size])], values[-size:]
    if len(fish) < 5 or size > 12:
        return
    # A mean has more decimals than the fish have, so that no fish is taken for it.
    digits = decimals(pd.unique(fish))
    found = (below != below.round(digits)) & (abs(below - fish.mean()) < 0.051 * 10.0**-digits)
    found &= lone[codes[-size:]] | (len(fish) > 20 and not digits)
    found |= lone[codes[-size:]] & [bool(_SUMMARY.fullmatch(word)) for word in words]
    if found.any():
        found = np.maximum.accumulate(found) | [bool(_STATISTIC.fullmatch(word)) for word in words]
        table.drop(np.r_[np.zeros(len(table) - size, bool), found], _TOTALS)


def _drop_total_samples(table: Table, plan: "ColumnRoles", keys: list[str]) -> None:
    """Drop the year, sex, haul or column whose counts sum up those of the others."""
    for column in (key for key in keys if len(table.distinct(key)[1]) > 2):
        codes, names = table.labels(column)
        # A haul has its own station and date, so rows are matched by what varies within one.
        within = [key for key in keys if key != column and table.varies(key, codes)]
        cell = table.group([*plan.bins.values(), *within])
        if len(names) > 2 and len(names) * (int(cell.max()) + 1) * len(plan.values) < 5e6:
            sums = np.zeros((len(names), cell.max() + 1, len(plan.values)))
            np.add.at(sums, (codes, cell), _counts(table, plan))
            found = _summaries(table, names.tolist(), sums.reshape(len(names), -1))
            table.drop(np.isin(codes, found), _TOTALS)
            table.notes += [f"{column} {names[i]!r} sums up the other rows." for i in found]
    if plan.name == "ages-in-rows" and len(plan.values) > 2:
        for i in _summaries(table, plan.headers, _counts(table, plan).T):
            table.notes.append(f"The column {plan.headers.pop(i)!r} sums up the others.")
            table.roles[plan.values.pop(i)] = "total"
    spare = [c for c in table.frame.columns if plan.headers and c not in (*plan.values, plan.size)]
    for column in headed(spare, "total"):
        table.roles[column], total = "total", _counts(table, plan).sum(1)
        table.notes.append(f"The column {column!r} was left out.")
        wrong = abs(table.numbers(column) - total) > 1 + total / 100
        if wrong.any() and not (_counts(table, plan) % 1).any():
            table.warn(
                f"{column!r} is not the sum of the counts beside it, and was not used. If it has "
                f"the fish to use, name it as {spelled('count_column')}.", wrong.argmax(),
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


def clean(
    table: Table, plan: "ColumnRoles", keys: Sequence[str], missing_codes: MissingCodes
) -> None:
    """Leave a table with only its rows of data, each of which has its age or length."""
    ages = [column for kind, column in plan.bins.items() if kind == "age"]
    lengths = [column for column in plan.bins.values() if column not in ages]
    blank_codes(table, missing_codes, ages, [*lengths, *plan.values])
    keys = [key for key in dict.fromkeys([*plan.samples, *keys]) if key not in plan.bins.values()]
    if not table.stated:
        if not plan.values:
            _drop_footer(table, [*ages, *lengths][0])
        _drop_total_rows(table, plan, keys)
        _drop_total_samples(table, plan, keys if plan.values else [])
    if plan.across == "age":
        pairs = np.arange(len(plan.headers)) * np.array([[0], [1]])
        plan.headers = _without_plus(table, plan.headers, pairs) or plan.headers
    for column in ages:
        codes, cells = table.distinct(column)
        if any("+" in str(cell) for cell in cells):
            pairs = np.array([table.group(plan.samples), codes])
            if plain := _without_plus(table, cells.tolist(), pairs):
                table.rewrite(column, plain)
    for kind, column in plan.bins.items():
        codes, cells = table.distinct(column)
        values, blank = parse_numbers(cells)
        if (absent := blank | (values < 0)).any():
            if list(plan.bins) == ["age"] and not plan.headers:
                check_unaged(table, absent[codes], _counts(table, plan)[:, 0])
            negative = " (or a negative one)" if (values < 0).any() else ""
            table.drop(absent[codes], f"have no {kind}{negative}")
