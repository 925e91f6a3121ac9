"""Warnings about what a table holds, once it is known what its columns are."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.columns import folded, headed, hints, role_of
from jaxcc.data.labels import decimals, is_missing, is_year, label
from jaxcc.data.table import Mask, Table, firsts
from jaxcc.errors import listing

Rows = Float[np.ndarray, " rows"]
_UNSEXED = ("", "u", "unknown", "unsexed", "na", "i", "j", "0", "9")
_YEAR = re.compile(r"(?:\d\d?[-./]\d\d?[-./])?((?:19|20)\d\d)(?:[-./]\d\d?[-./]\d\d?\b.*)?")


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
                f"If it is a code for a missing {kind}, give missing_codes={','.join(far)}."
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
                "one row for each fish; or if they are different fish, give layout='fish'."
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
            f"each of {listing(map(repr, columns))} was read as a sample, though {odd[-1]!r} looks "
            "like a weight or a calculation. Name the counts as count_column; or if all are "
            "samples, give layout='ages-in-rows'."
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
                f"keep them apart, add {column} to {option}, or choose one with where=COLUMN."
            )
    return f"pooled over {listing(weighty)}" if weighty else ""
