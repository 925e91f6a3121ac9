"""Samples by bins, from a table that has been understood or from a plain array."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.data import labels
from jaxcc.data.cleaning import check_lone, check_pooling
from jaxcc.data.labels import (
    Bin,
    headed,
    hints,
    is_year,
    label,
    order_bins,
    parse_bin,
    parse_numbers,
    read_bins,
    role_of,
    simple,
)
from jaxcc.data.layouts import LAYOUTS, KeyTableError, bin_column, bin_headers, understand
from jaxcc.data.table import Codes, ColumnRoles, Reading, Table, firsts
from jaxcc.errors import DataError, listing, unknown
from jaxcc.messages import spelled


@dataclasses.dataclass
class Parsed:
    """What a table held. `problems` has a message for each sample with a bad cell, or ""."""

    values: Float[np.ndarray, "samples bins"]
    bins: list[Bin]
    samples: list[str]
    kind: str
    problems: list[str]
    covariates: dict[str, Any] = dataclasses.field(default_factory=dict)
    sample_size: Float[np.ndarray, " samples"] | None = None
    notes: Sequence[str] = ()
    open_ended: bool = False  # whether a bin that is not listed has no fish
    where: Any = None  # the conditions that are still to be applied
    reading: Reading | None = None


def _find_bins(table: Table, kind: str | None, layout: str | None) -> str | None:
    """Return the column of bins, or None if they head the columns."""
    columns, across = list(table.frame.columns), bin_headers(table)
    order = ["length", "age"] if kind == "length" else ["age", "length"]
    found = next((c for k in order if (c := bin_column(table, k, "bin_column"))), None)
    if len(across) > 1 and found and role_of(found) == "length" and kind != "length":
        keys = headed(columns, "year", "sample")
        if keys and table.group(keys).max() + 1 == len(table):
            found = None  # it has each sample's mean length
        elif bin_headers(table, "a") and layout is None:
            raise KeyTableError(
                f"{table.source} has both lengths and columns of ages. For counts of ages at "
                "length use `jaxcc key`, or AgeLengthKey; for readings of each fish's age, name "
                f"one as {spelled('bin_column')}."
            )
    if layout == "ages-in-columns" or (found is None and layout is None and len(across) > 1):
        return None
    unnamed = hints(columns[0], "index") or simple(columns[0]) == "index"
    if found is None and not (layout == "ages-in-rows" or (unnamed and any(map(is_year, columns)))):
        raise table.error(
            f"No column is headed 'age', and the headers ({listing(columns)}) are not ages. Head "
            f"the column of ages 'age', or name it as {spelled('bin_column')}."
        )
    return columns[0] if found is None else found


def _identify(table: Table, plan: ColumnRoles, chosen: bool) -> tuple[Codes, list[str]]:
    """Return each row's sample number, and the samples' labels in order of appearance."""
    if plan.across and not (plan.samples or chosen):
        return np.arange(len(table)), [str(i + 1) for i in range(len(table))]
    owner, parts = table.group(plan.samples), []
    first = np.flatnonzero(firsts(owner))
    for column in plan.samples:
        codes, texts = table.labels(column)
        parts.append(texts[codes[first]])
        if (absent := parts[-1] == "").any():
            raise table.error(
                f"{column or 'the label'} is missing, so the row belongs to no sample. Fill it "
                f"in, or choose other {spelled('sample_columns')}.", first[absent.argmax()],
            )  # fmt: skip
    names = ["/".join(part) for part in zip(*parts, strict=True)] or ["all"]
    alike = len({simple(name) for name in names}) < len(names) < 10_000
    if alike and not any(re.search(r"\d\W\d", name) for name in names):
        table.warn("some labels differ only in letter case or punctuation. They were kept apart.")
    return owner, names


def _listed_bins(
    table: Table, kind: str, column: str, owner: Codes, problems: list[str]
) -> tuple[list[Bin], Codes]:
    """Return the bins of a long table, and each row's bin or -1. A bad one marks its sample."""
    codes, cells = table.distinct(column)
    most = labels.MAX_AGE if kind == "age" else np.inf
    found = [item if item and item.end <= most else None for item in map(parse_bin, cells)]
    for row in np.flatnonzero(np.array([item is None for item in found])[codes]).tolist():
        if not problems[owner[row]]:
            try:
                order_bins(read_bins([cells[codes[row]]], kind, lambda i: ""), kind, lambda i: "")
            except DataError as error:
                problems[owner[row]] = f"{table.place(row)}{error}"
    if not any(found):
        raise DataError(problems[0])
    plus = min((item for item in found if item and item.plus), default=None)
    if plus and any(item and item.start >= plus.start and item != plus for item in found):
        table.notes.append(
            f"All from {label(plus.start)} up were pooled, as that is the lowest plus group."
        )
        found = [plus if item and item.start >= plus.start else item for item in found]
    bins = sorted({item for item in found if item})
    if len(bins) > 1:
        first = dict(zip(found, np.flatnonzero(firsts(codes)), strict=True))
        order_bins(bins, kind, lambda i: table.place(first[bins[i]]))
    if kind == "age" and all(b.start == b.end and b.start.is_integer() for b in bins):
        ages = range(int(bins[0].start), int(bins[-1].start))
        bins = [*(Bin(float(age), float(age)) for age in ages), bins[-1]]
    position = {item: j for j, item in enumerate(bins)}
    return bins, np.array([position[item] if item else -1 for item in found], np.int32)[codes]


def _describe(table: Table, plan: ColumnRoles, owner: Codes, parsed: Parsed) -> list[str]:
    """Keep the columns that are constant within samples. Returns those that are not."""
    used = (*plan.bins.values(), *plan.values)
    others = [column for column in table.frame.columns if simple(column) and column not in used]
    varying = [column for column in others if table.varies(column, owner)]
    if plan.size in varying:
        raise table.error(
            f"the sample size {plan.size!r} varies within a sample. Give each sample one size, or "
            f"say which columns are meant with {spelled('count_column')}, {spelled('size_column')} "
            f"and {spelled('sample_columns')}."
        )
    first = table.take(firsts(owner))
    for column in (c for c in others if c not in varying and table.roles[c] != "total"):
        numbers, words = first.typed(column)
        if column == plan.size:
            parsed.sample_size, table.roles[column] = numbers, "sample size"
            for i in np.flatnonzero(words | (numbers <= 0)):
                parsed.problems[i] = parsed.problems[i] or (
                    f"{first.place(i)}: the sample size {label(first.frame[column][i])!r} is not "
                    "a positive number. Correct it, or leave it blank."
                )
            continue
        table.roles[column] = "covariate"
        whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**53
        cells = numbers.astype(int) if whole else numbers
        parsed.covariates[column] = first.frame[column].to_numpy() if words.any() else cells
    return varying


def _check_repeats(
    table: Table, plan: ColumnRoles, owner: Codes, names: list[str], chosen: bool
) -> None:
    """Refuse counts that are given twice, unless the caller asked for rows to be added up."""
    if plan.across and len(names) < len(table):
        if not chosen or plan.size is not None:
            row = firsts(owner).argmin()
            raise table.error(
                f"sample {names[owner[row]]} appears twice. Keep one table in a file, or name the "
                f"columns that tell samples apart as {spelled('sample_columns')}.", row,
            )  # fmt: skip
        table.notes.append(f"The {len(table):,} rows were added up into {len(names):,} samples.")
    elif plan.name == "long" and (table.numbers(plan.values[0]) != 1).any():
        ((kind, column),) = plan.bins.items()
        if (repeats := table.frame.drop(columns=plan.values).duplicated()).any():
            row = repeats.argmax()
            text = f"sample {names[owner[row]]} has {kind} {label(table.frame[column][row])} twice"
            if len(headed(table.frame.columns, "age", "length", "trait")) < 2:
                raise table.error(
                    f"{text}. Add the rows together, or add a column that tells their samples "
                    f"apart and name it in {spelled('sample_columns')}.", row,
                )  # fmt: skip
            table.warn(f"{text} in like rows. {repeats.sum():,} such rows were added up.", row)


def parse_table(
    table: Table,
    *,
    kind: str | None,
    missing: str,
    layout: str | None,
    bin_column: str | None,
    count_column: str | None,
    sample_columns: str | Sequence[str] | None,
    size_column: str | None,
    **rows: Any,
) -> Parsed:
    """Read a table in any layout as samples by bins. `rows` is `where` and `missing_codes`."""
    table.check()
    sought = bin_column is None or layout == "ages-in-columns"
    column = _find_bins(table, kind, layout) if sought else table.column(str(bin_column))
    across = column is None and bin_headers(table, "l") == bin_headers(table) != []
    kind = kind or ("length" if across or role_of(column or "") == "length" else "age")
    if kind == "age" and (table.find("LngtCode") or table.find("LengthCode")):
        table.warn("these are DATRAS's aged fish, which were chosen by length. Use `jaxcc key`.")
    chosen = sample_columns is not None
    plan = understand(
        table, {kind: column}, layout=layout, count=count_column, size=size_column,
        samples=[sample_columns] if isinstance(sample_columns, str) else sample_columns, **rows,
    )  # fmt: skip
    table.drop_incomplete([c for c in plan.samples if c in table.units], tolerated=0)
    counts, by_column = table.counts(plan.values, missing), plan.name == "ages-in-rows"
    owner, names = (
        (np.arange(counts.shape[1]), plan.headers) if by_column else _identify(table, plan, chosen)
    )
    problems = [""] * len(names)
    if plan.headers:

        def place(j: int) -> str:
            return table.place(j) if by_column else f"{table.source}, column {plan.values[j]!r}"

        found = read_bins(plan.headers if column is None else table.frame[column], kind, place)
        order = order_bins(found, kind, place)
        bins, index = [found[j] for j in order], np.argsort(order)
    else:
        bins, index = _listed_bins(table, kind, str(column), owner, problems)
    if len(names) * len(bins) > labels.MAX_CELLS:
        raise table.error(f"{len(names):,} samples by {len(bins):,} bins is too many: split it.")
    _check_repeats(table, plan, owner, names, chosen)

    # Each count has a sample and a bin: by its row, or by its column.
    sample = owner[None] if by_column else owner[:, None]
    position = index[None] if plan.across else index[:, None]
    cell = sample * np.int32(len(bins)) + np.maximum(position, 0)
    values = np.zeros((len(names), len(bins)))
    np.add.at(values.ravel(), cell.ravel(), counts.ravel() if plan.values else 1.0)
    for i, j in np.argwhere(np.isnan(counts)).tolist() if plan.values else ():
        own = owner[j if by_column else i]
        problems[own] = problems[own] or table.fault(i, plan.values[j])
    if not plan.headers:
        values[[bool(problem) for problem in problems]] = np.nan  # a sum could hide a bad age
    if plan.name == "long" and not np.bincount(cell.ravel(), minlength=values.size).all():
        table.notes.append(f"Any {kind} with no row in a sample was read as no fish.")
    parsed = Parsed(
        values, bins, names, kind, problems, open_ended=not plan.headers, where=plan.where
    )
    starts, pooled = np.array([item.start for item in bins]), ""
    counts = np.nan_to_num(counts) if plan.values else counts
    if all(item.start == item.end for item in bins):
        check_lone(table, kind, starts, np.nansum(values, 0))
    if not by_column:
        fish = counts.sum(1) if plan.across else counts[:, 0]
        at = counts @ starts[index] / np.maximum(fish, 1e-300) if plan.across else index
        varying = _describe(table, plan, owner, parsed)
        pooled = check_pooling(table, varying, at, fish, chosen, spelled("sample_columns"))
    table.roles |= dict.fromkeys(plan.samples, "sample")
    if "year" not in map(simple, parsed.covariates) and all(map(is_year, names)):
        parsed.covariates["year"] = [int(name.lstrip("xX")) for name in names]
    by = f" by {listing(map(repr, plan.samples))}" if any(plan.samples) else ""
    total = f"{counts.sum():,.0f} fish in " if not (plan.values and (counts % 1).any()) else ""
    found_in = f"{total}{len(names):,} sample{'s' * (len(names) > 1)}{by}"
    parsed.reading = table.reading(found_in, LAYOUTS[plan.name].format(kind=kind), pooled)
    parsed.notes = parsed.reading.notes
    return parsed


def parse_array(data: Any, bins: Any, samples: Any, kind: str, missing: str) -> Parsed:
    """Read one sample, or a grid of samples by bins. The bins default to 0, 1, 2 and so on."""
    if missing not in ("error", "zero"):
        raise unknown("choice for missing counts", missing, ("error", "zero"))
    try:
        cells = np.atleast_2d(
            np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data
        )
    except ValueError:
        raise DataError(
            "The rows of counts differ in length: give every sample every bin."
        ) from None
    if cells.ndim != 2 or not cells.size:
        raise DataError(f"Give counts as one row, or samples by bins, not the shape {cells.shape}.")
    notes = [] if bins is not None else [f"No bins were given, so the first {kind} is taken as 0."]
    given = list(range(cells.shape[1]) if bins is None else bins)
    if samples is None:
        samples = range(1, len(cells) + 1)
    names = [label(name) for name in ([samples] if np.isscalar(samples) else samples)]
    if (len(names), len(given)) != cells.shape:
        raise DataError(
            f"The counts have {cells.shape[0]} rows and {cells.shape[1]} columns, but there are "
            f"{len(names)} samples and {len(given)} bins. Put samples in rows and bins in columns."
        )
    found = read_bins(given, kind, lambda j: f"Bin {j + 1}")
    order = order_bins(found, kind, lambda j: f"Bin {j + 1}")
    (values, blank), problems = parse_numbers(cells), [""] * len(names)
    if missing == "zero" and blank.any():
        values[blank] = 0
        notes.append(f"{blank.sum()} missing counts were read as zero.")
    for i, j in np.argwhere(~(np.isfinite(values) & (values >= 0))).tolist():
        problems[i] = (
            problems[i]
            or f"Sample {names[i]}, {kind} {label(given[j])}: {labels.cell_problem(cells[i, j])}"
        )
    return Parsed(values[:, order], [found[j] for j in order], names, kind, problems, notes=notes)
