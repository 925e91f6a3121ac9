"""Giving single fish an age from a key (Isermann and Knight 2005)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.cleaning import blank_codes
from jaxcc.data.labels import MissingCodes, label, parse_numbers
from jaxcc.data.layouts import bin_column, understand
from jaxcc.data.table import Table
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.io import datras
from jaxcc.logits import matching
from jaxcc.logits.continuation import generator
from jaxcc.logits.samples import unit_of
from jaxcc.logits.separate import SeparateKeys, SingleKey, concerning
from jaxcc.logits.table import MAX_LENGTH, Source, group, open_table, read_counts, read_covariates
from jaxcc.messages import spelled
from jaxcc.runtime.keys import replicate_ids, resolve_seed

METHODS = ("semi-random", "random")
MAX_FISH = 10_000_000


def _draw(
    rng: np.random.Generator,
    p: Float[np.ndarray, "cells ages"],
    cell: Int[np.ndarray, " fish"],
    method: str,
) -> Int[np.ndarray, " fish"]:
    """Draw each fish's age class from the row of the key for its cell."""
    found, order = np.zeros(len(cell), int), np.argsort(cell, kind="stable")
    for shares, own in zip(p, np.split(order, np.cumsum(np.bincount(cell))[:-1]), strict=True):
        n, edges = len(own), np.cumsum(shares)
        # Evenly spaced points from a random start give each age its expected number of fish,
        # rounded up or down, and favour no age on average.
        points = rng.random(n) if method == "random" else (rng.permutation(n) + rng.random()) / n
        found[own] = np.searchsorted(edges[:-1] / edges[-1], points, side="right")
    return found


def _lengths(
    table: Table, column: str, key: SingleKey | SeparateKeys
) -> Float[np.ndarray, " rows"]:
    """Read the lengths. One that is written as a range must lie in one class of the key."""
    codes, bins = table.bins(column, "length")
    starts, ends = np.array([(item.start, item.end) for item in bins]).T
    bounds = key.samples.lengths
    wide = ((bounds > starts[:, None] + 1e-6) & (bounds < ends[:, None])).any(1)
    faults = {
        "spans several classes of the key. Fit the key with wider ones": wide,
        f"exceeds the limit of {MAX_LENGTH:,}. Correct it": ends > MAX_LENGTH,
    }
    for fault, found in faults.items():
        if found.any():
            row = int(found[codes].argmax())
            raise table.error(f"length {label(table.frame[column][row])} {fault}.", row)
    return np.asarray(starts[codes])


def _fish_per_row(table: Table, count: list[str], missing: str) -> Int[np.ndarray, " rows"]:
    counts = read_counts(table, count, missing)[:, 0]
    if (broken := counts % 1 != 0).any():
        raise table.error(
            f"{label(counts[broken][0])} is not a whole number of fish. Name the numbers measured "
            f"as {spelled('count_column')}, or make an age composition instead.", broken.argmax(),
        )  # fmt: skip
    if counts.sum() > MAX_FISH:
        raise table.error(f"it has over {MAX_FISH:,} fish. Split it, or make an age composition.")
    return counts.astype(int)


def _as_given(data: Source, table: Table) -> pd.DataFrame:
    """Return the user's own table, with a file's numbers as numbers. A label like 007 stays."""
    if isinstance(data, pd.DataFrame) and data.shape == table.frame.shape and not table.stated:
        return data
    frame = table.frame.copy()
    for column in frame.columns if table.file else ():
        codes, texts = table.labels(column)
        values, blank = parse_numbers(texts)
        plain = pd.Series(texts).str.fullmatch(r"-?(0|[1-9]\d{0,14})?(\.\d+)?").to_numpy(bool)
        if (blank | (plain & np.isfinite(values))).all():
            whole = (values[~blank] % 1 == 0).all()
            frame[column] = pd.array(values[codes], dtype="Int64" if whole else float)
    return frame


def _ages(
    key: SingleKey | SeparateKeys,
    strata: pd.DataFrame,
    lengths: Float[np.ndarray, " fish"],
    unit: str,
    method: str,
    seed: int,
    notes: list[str],
) -> Float[np.ndarray, " fish"]:
    """Draw an age for each fish, or give NaN where its stratum has no key."""
    ages, lacking = np.full(len(lengths), np.nan), []
    for name, own, rows in key._serving(strata):
        if own is None:
            lacking.append(name)
            continue
        said: list[str] = []
        with concerning(name):
            if not own.ok:
                raise DataError(f"The age model did not converge. {own.message}")
            own._check_lengths(lengths[rows], np.ones(len(rows)), unit, said)
            where = strata.iloc[rows][own.covariates].assign(length=own._class_of(lengths[rows]))
            cell, cells = group(where)
            found = own._linearise(cells, None)
            matching.check_coverage(np.bincount(cell).astype(float), found.known.all(1))
        # Each key has its own stream, so one year's ages do not depend on the other years.
        rng = generator(replicate_ids(seed, f"assign {name}", np.arange(1))[0])
        ages[rows] = key.samples.classes[_draw(rng, found.values, cell, method)]
        notes += [f"{name}: {text}" if name else text for text in said]
    if lacking:
        text = f"There is no key for {listing(lacking, 8)}"
        if np.isnan(ages).all():
            raise DataError(f"{text}. Add aged fish, or use one key for all.")
        notes.append(f"{text}, so {np.isnan(ages).sum():,} fish were left without an age.")
        warn(notes[-1])
    return ages


def _unaged(table: Table, column: str | None) -> Bool[np.ndarray, " rows"]:
    """Tell which rows lack an age, having checked that the others hold one."""
    if column is None:
        return np.ones(len(table), bool)
    unaged = table.blank(column) | (table.numbers(column) < 0)
    if not unaged.all():
        table.take(~unaged).bins(column, "age")
    return unaged


def assign_ages(
    fish: Source,
    key: SingleKey | SeparateKeys,
    method: str = "semi-random",
    *,
    seed: int | None = None,
    at: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    layout: str | None = None,
    length_column: str | None = None,
    age_column: str | None = None,
    count_column: str | None = None,
    missing: str = "error",
    missing_codes: MissingCodes = None,
    **text: Any,
) -> pd.DataFrame:
    """Give an age to each fish that has a length but no age, as FSA's `alkIndivAge` does.

    Assigned ages are not a sample of read ages, and an analysis that takes them as one is
    overconfident. For proportions at age, use `age_composition`.

    A fish with no length, or whose year has no key, keeps its row and gets no age. Each fish is put
    in the key's class that holds its length, so measure it at least as finely as those classes.

    Args:
        fish: a file or table with a row for each fish. A row with a count becomes that many rows.
        key: a fitted `AgeLengthKey` or `ClassicKey`.
        method: "semi-random" gives each age its expected number of fish in every length class,
            rounded up or down at random. "random" draws each fish's age independently.
        seed: the random seed. The default draws a new one. The same seed does not give FSA's draws.
        at: values for covariates that the key has and the table lacks, as in `{"area": "north"}`.
        where: keep only the rows with these values, as in `{"area": "north"}`.
        layout: "fish" or "long", if it is not clear whether a row is one fish or a count.
        length_column: the column of lengths, if it is not recognised.
        age_column: the column of ages, which is added if there is none. Ages in it are kept.
        count_column: the column of counts, if it is not recognised.
        missing: "zero" reads blank counts as no fish, and "error" refuses them.
        missing_codes: what the table writes for a missing value, as in [-9, 99].
        **text: the options of `jaxcc.read` for files, such as `sheet` and `decimal`.

    Returns:
        The table's own rows and columns, with the ages filled in and `age_assigned` to mark them.
        `plus_group` marks those that mean "or older", if the key has one. `attrs` holds the `seed`
        and the `notes`.

    Examples:
        >>> import pandas as pd
        >>> key = jaxcc.ClassicKey(width=2).fit(jaxcc.example_hauls().ages)
        >>> fish = pd.DataFrame({"length": [14.2, 21.5, 33.0], "age": [1, None, None]})
        >>> jaxcc.assign_ages(fish, key, seed=1)
           length  age  age_assigned
        0    14.2    1         False
        1    21.5    2          True
        2    33.0    5          True
    """
    fitted: Any = key
    if not isinstance(key, SingleKey | SeparateKeys):
        raise DataError("Give the fish, then a fitted AgeLengthKey or ClassicKey.")
    if method not in METHODS:
        raise unknown("method of assignment", method, METHODS)
    seed, at, table = resolve_seed(seed), at or {}, open_table(fish, "length", **text)
    if length_column is None:
        table = datras.adopt(table, "length")
    if table.stated:
        datras.choose_fish(table, where)
        where = None
    result, lines = _as_given(fish, table), pd.Index(table.lines)
    headers = dict(zip(table.frame.columns, result.columns, strict=True))
    table.select(where or {})
    selected = lines.get_indexer(pd.Index(table.lines))
    length = length_column or table.stated.get("length")
    length = table.column(length) if length else bin_column(table, "length", "length_column")
    if length is None:
        raise table.error(
            f"no column is headed 'length'. Name one of {listing(table.frame)} as "
            f"{spelled('length_column')}."
        )
    age = table.find(age_column) if age_column else bin_column(table, "age", "age_column")
    for name in ["age_assigned", *["plus_group"] * key.samples.plus_group]:
        if name in table.frame:
            raise table.error(f"it already has a column {name!r}. Rename it, or remove it.")
    names = [name for name in fitted.covariates if name not in at]
    columns = [table.column(name) for name in names]
    # The rest of the reading is not to take the unaged fish for missing data.
    blank_codes(table, missing_codes, [age] if age else [], [length])
    unaged = np.zeros(len(result), bool)
    unaged[selected] = _unaged(table, age)
    plan = understand(
        table, {"length": length}, layout=layout, count=count_column or table.stated.get("count"),
        known=[*columns, *filter(None, [age])],
    )  # fmt: skip
    if plan.headers:
        raise table.error(
            "ages are assigned to a row for each fish or each count, and this table is wide. Put "
            f"it in the long form, or give {spelled('layout', 'fish')}."
        )
    copies = np.ones(len(result), int)
    copies[lines.get_indexer(pd.Index(table.lines))] = _fish_per_row(table, plan.values, missing)
    source = selected.repeat(copies[selected])
    if not len(source):
        raise table.error("every count is zero, so there are no fish.")
    usable = ~np.any([np.zeros(len(table), bool), *map(table.blank, columns)], axis=0)
    table.drop(~usable, f"have no {' or '.join(names)}")
    row = pd.Index(lines.get_indexer(pd.Index(table.lines))).get_indexer(pd.Index(source))
    wanted = unaged[source] & (row >= 0)

    notes: list[str] = []
    ages = np.full(len(source), np.nan)
    if wanted.any():
        strata = matching.with_covariates(read_covariates(table, names), key, at)
        lengths = _lengths(table, length, key)[row[wanted]]
        strata = strata.iloc[row[wanted]].reset_index(drop=True)
        ages[wanted] = _ages(key, strata, lengths, unit_of(length), method, seed, notes)
    elif not unaged[source].any():
        table.warn(
            "every fish has an age already. To keep new ones apart, name a new "
            f"{spelled('age_column')}."
        )
    if (left := unaged[source] & (row < 0)).any():
        table.warn(
            f"{left.sum():,} rows were left without an age, since they are totals or have no "
            f"{' or '.join(['length', *names])} (the first is {table.word} "
            f"{lines[source[left.argmax()]]})."
        )

    result = result.iloc[source].copy()
    if plan.values:
        result[headers[plan.values[0]]] = np.where(row >= 0, 1, result[headers[plan.values[0]]])
        result = result.reset_index(drop=True)
        notes.append("Each row became as many rows as it has fish.")
    name, assigned = headers[age] if age else age_column or "age", ~np.isnan(ages)
    result[name] = _merged(result[name] if age else None, unaged[source], ages)
    result["age_assigned"] = assigned
    if key.samples.plus_group:
        result["plus_group"] = ages == (oldest := key.samples.classes[-1])
        if pooled := result["plus_group"].sum():
            warn(
                f"{pooled:,} fish were given age {label(oldest)}, which means that age or older: "
                f"set {spelled('plus_age')} to {label(oldest)} when you use these ages."
            )
    result.attrs = {"seed": seed, "age_column": name, "notes": (*table.notes, *notes)}
    return result


def _merged(
    read: "pd.Series[Any] | None",
    unaged: Bool[np.ndarray, " fish"],
    drawn: Float[np.ndarray, " fish"],
) -> Any:
    """Put the ages that were drawn among those that were read, as numbers if they all are."""
    cells = np.array(pd.array(drawn, dtype="Int64").astype(object))
    if read is not None:
        cells[~unaged] = read.to_numpy(object)[~unaged]
    values, blank = parse_numbers(cells)
    if not (blank | (values % 1 == 0)).all():
        return cells
    return pd.array(values, dtype="Int64") if blank.any() else values.astype(int)
