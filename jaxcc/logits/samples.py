"""Ordered counts by haul and covariates, as the length and age models take them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.cleaning import check_lone, check_pooling
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import MAX_AGE, MissingCodes, bin_label, headed, is_year, label, simple
from jaxcc.data.layouts import LAYOUTS, bin_column, bin_headers, understand
from jaxcc.data.table import ColumnRoles, Reading, Table
from jaxcc.errors import DataError, listing, warn
from jaxcc.io import datras
from jaxcc.logits.table import (
    Names,
    Source,
    as_names,
    group,
    open_table,
    read_counts,
    read_covariates,
    read_lengths,
)
from jaxcc.messages import spelled

MAX_COUNTS = 30_000_000
# What results call their own columns.
RESERVED = frozenset((
    "age", "proportion", "se", "lower", "upper", "observed", "count", "fish", "estimable",
    "status", "logit", "mean", "bias", "sd", "used", "failed", "seed", "number", "weight",
))  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class HaulCounts:
    """Multinomial samples. A cell is a stratum for lengths, and a stratum and length for ages.

    Attributes:
        counts: each sample's fish by class.
        cell: each sample's row of `cells`.
        haul: each sample's haul, or None if the table names none.
        cells: the distinct covariates.
        classes: the lengths or ages of the classes.
        lengths: the lower bounds of the length classes. `widths` has their widths.
        length_unit: "cm" or "mm" if the header says so, and otherwise "".
        synonyms: the formula's other names for the length, such as its header.
        reading: how the table was understood.
    """

    counts: Float[np.ndarray, "samples classes"]
    cell: Int[np.ndarray, " samples"]
    haul: Int[np.ndarray, " samples"] | None
    cells: pd.DataFrame
    classes: Float[np.ndarray, " classes"]
    lengths: Float[np.ndarray, " lengths"]
    widths: Float[np.ndarray, " lengths"]
    length_unit: str
    synonyms: tuple[str, ...]
    plus_group: bool
    notes: tuple[str, ...]
    reading: Reading | None = None

    @property
    def summed(self) -> Float[np.ndarray, "cells classes"]:
        """The counts of each cell, over its hauls."""
        totals = np.zeros((len(self.cells), len(self.classes)))
        np.add.at(totals, self.cell, self.counts)
        return totals

    @property
    def replicated(self) -> bool:
        """Whether some cell was sampled by more than one haul."""
        return len(self.counts) > len(self.cells)

    @property
    def class_labels(self) -> list[str]:
        """The classes in words, such as "4" and "5+"."""
        names = [label(value) for value in self.classes]
        return [*names[:-1], names[-1] + "+" * self.plus_group]

    def of_cells(self, chosen: Bool[np.ndarray, " cells"]) -> "HaulCounts":
        """Return the aged fish of some cells, with every age but only the lengths they span."""
        rows, cells = chosen[self.cell], self.cells[chosen].reset_index(drop=True)
        for name in cells.select_dtypes("category").columns:
            cells[name] = cells[name].cat.remove_unused_categories()
        spanned = (self.lengths >= cells["length"].min()) & (self.lengths <= cells["length"].max())
        return dataclasses.replace(
            self,
            counts=self.counts[rows],
            cell=np.cumsum(chosen)[self.cell[rows]] - 1,
            haul=None if self.haul is None else np.unique(self.haul[rows], return_inverse=True)[1],
            cells=cells,
            lengths=self.lengths[spanned],
            widths=self.widths[spanned],
            notes=(),
        )

    def restate(self, formula: str) -> str:
        """Write a formula with `length` in place of its synonyms."""
        return re.sub(
            r"\w+", lambda word: "length" if word[0] in self.synonyms else word[0], formula
        )


def _read_ages(
    table: Table, column: str, counts: np.ndarray, plus_age: int | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return each row's age class, the classes, and whether the last is a plus group."""
    codes, bins = table.bins(column, "age")
    ages = np.array([item.start for item in bins])[codes]
    open_ages = [item.start for item in bins if item.plus]
    youngest, oldest = ages[counts > 0].min(), ages[counts > 0].max()
    last = plus_age if plus_age is not None else min([*open_ages, oldest])
    for code, item in enumerate(bins):
        if not item.start.is_integer() or item.start > MAX_AGE:
            fault = f"is not a whole number up to {MAX_AGE}. Correct it"
        elif item.start < last and (item.plus or item.end > item.start):
            fault = f"covers several ages. Set {spelled('plus_age')} to {label(item.start)} or less"
        else:
            continue
        raise table.error(f"age {bin_label(item)} {fault}.", (codes == code).argmax())
    if youngest == oldest:
        raise table.error(f"every fish is aged {label(oldest)}. A key needs two ages.")
    if not youngest < last <= oldest:
        raise DataError(
            f"{table.source}: the fish are aged {label(youngest)} to {label(oldest)}, so "
            f"{spelled('plus_age')} must be from {label(youngest + 1)} to {label(oldest)}, not "
            f"{label(last)}."
        )
    if oldest > last:
        table.notes.append(f"Ages {label(last)} to {label(oldest)} were pooled as {label(last)}+.")
    index = (np.clip(ages, youngest, last) - youngest).astype(int)
    plus = plus_age is not None or any(item.plus or item.end > last for item in bins)
    return index, np.arange(youngest, last + 1), plus


def _check_counts(counts: Float[np.ndarray, "samples classes"], source: str) -> None:
    if (counts == np.round(counts)).all():
        return
    totals = counts.sum(1)
    if totals.max() <= 1.02 or np.allclose(totals, 100, rtol=0.005):
        raise DataError(
            f"{source} holds proportions or percentages, and the model needs counts. Multiply "
            "each by the number of fish in its sample."
        )
    warn(
        f"{source}: some counts are not whole. If they were raised to the catch, they overstate "
        "the sample: use the fish measured, or name the hauls and keep the sandwich variance."
    )


def _check_hauls(table: Table, haul: np.ndarray, units: list[str], used: list[str]) -> list[str]:
    """Warn where hauls were numbered afresh each year or area, and so would be added together."""
    others = [column for column in table.frame.columns if column not in used]
    for column in headed(others, "year", "season", "place", "cruise", "gear"):
        if units and table.varies(column, haul):
            warn(
                f"{table.source}: one {listing(units)} occurs with more than one {column}, and "
                f"its rows were pooled. If they are different hauls, add {column} to unit."
            )
            return [column]
    return []


def _find_bins(table: Table, named: dict[str, str | None], wide: bool) -> dict[str, str | None]:
    """Find the column of each kind of bin. One kind may head the columns instead."""
    found = {
        kind: bin_column(table, kind, f"{kind}_column") if name is None else table.column(name)
        for kind, name in named.items()
    }
    lacking = [kind for kind, column in found.items() if column is None]
    wide &= len(bin_headers(table)) > 1 and not (lacking == ["length"] and bin_headers(table, "a"))
    if len(lacking) > wide:
        raise table.error(
            f"no column is headed {lacking[0]!r}. Name one of {listing(table.frame)} as "
            f"{spelled(lacking[0] + '_column')}, or head a column of counts with each "
            f"{lacking[0]}."
        )
    return found


def _lengthen(table: Table, plan: ColumnRoles, counts: np.ndarray) -> Table:
    """Give each count of a wide table a row, with its column's bin or sample."""
    names = [
        plan.across or "sample",
        *["year"] * (not plan.across and all(map(is_year, plan.headers))),
    ]
    table.frame = table.frame.drop(columns=[*plan.values, *names, "count"], errors="ignore")
    long = table.take(np.arange(len(table)).repeat(len(plan.values)))
    long.frame = long.frame.assign(
        **dict.fromkeys(names, plan.headers * len(table)), count=counts.ravel()
    )
    return long


def unit_of(header: str) -> str:
    """Return "cm" or "mm" if a header of lengths says so, and otherwise ""."""
    return suffix[0] if (suffix := re.search(r"(cm|mm)$", simple(header))) else ""


def read_samples(
    data: Source,
    kind: str,
    variables: Sequence[str],
    *,
    width: float | None,
    classes: Sequence[float] | None,
    smoothed: bool = True,
    plus_age: int | None = None,
    unit: Names | None = None,
    where: Mapping[str, Any] | None = None,
    sample: Any = None,
    layout: str | None = None,
    length_column: str | None = None,
    age_column: str | None = None,
    count_column: str | None = None,
    missing: str = "error",
    missing_codes: MissingCodes = None,
    **text: Any,
) -> HaulCounts:
    """Read samples of "length" or of "age", keeping apart those that differ in `variables`.

    Samples that will not be `smoothed` have no formula for a warning to point to.
    """
    table = open_table(data, kind, **text)
    if length_column is None:
        table = datras.adopt(table, kind)
    if table.stated:
        datras.choose_fish(table, where)
        where = None
    elif isinstance(data, Compositions):
        table.stated = {"count": "count", **({"haul": "sample"} if kind == "length" else {})}
    stated = table.stated.get
    known = [c for c in map(table.find, (*as_names(unit), *variables)) if c]
    named = {"length": length_column or stated("length"), "age": age_column or stated("age")}
    count = count_column or stated("count")
    bins = _find_bins(
        table, {k: named[k] for k in ("length", kind)}, not count and layout not in ("long", "fish")
    )
    if all(bins.values()) and (
        layout == "ages-in-columns" or (layout, kind) == ("ages-in-rows", "age")
    ):
        raise table.error(f"it has a column of {kind}s, so it is not {layout!r}.")
    plan = understand(
        table,
        bins,
        layout=layout,
        count=count,
        known=known,
        where=where,
        missing_codes=missing_codes,
    )
    roles, count = {k: column or k for k, column in bins.items()}, next(iter(plan.values), None)
    hauls = (
        headed(table.frame.columns, "sample", "haul", "unit")
        if not stated("haul")
        else [table.stated["haul"]]
    )
    if plan.headers:
        if kind == "length" and not hauls and not (plan.across and unit):
            hauls, table.frame["sample"] = ["sample"], np.arange(1, len(table) + 1)
        table, count = _lengthen(table, plan, read_counts(table, plan.values, missing)), "count"
        table.select(plan.where)
    units = hauls if unit is None else [table.column(name) for name in as_names(unit)]
    if unit is None and len(units) > 1:
        raise table.error(f"any of {listing(units)} could tell hauls apart. Name them as unit.")
    if sample is not None:
        if len(units) != 1:
            raise DataError(
                "A sample is chosen by its haul: name one column as unit, or use where."
            )
        table.select({units[0]: sample})
    built_in = ("length", "class_width") if kind == "length" else ("length",)
    names = [name for name in dict.fromkeys(variables) if name not in built_in]
    synonyms = tuple(name for name in names if table.column(name) == roles["length"])
    names = [name for name in names if name not in synonyms]
    for name in names:
        if name in RESERVED or table.column(name) in (count, roles.get("age")):
            raise DataError(
                f"{name} cannot be a covariate, since it names the response or a column of the "
                "results. Leave it out, or rename it."
            )
    used = [*roles.values(), *units, *map(table.column, names)]
    table.drop_incomplete(used)
    counts = read_counts(table, [count] if count else [], missing)[:, 0]
    if not counts.any():
        raise DataError(f"{table.source} has no fish: every count is zero.")

    covariates = read_covariates(table, names)
    labels = {column: table.labels(column) for column in units}
    haul = group(
        pd.DataFrame(
            {c: texts.argsort().argsort()[codes] for c, (codes, texts) in labels.items()},
            table.frame.index,
        )
    )[0]
    split = _check_hauls(table, haul, units, used)
    if count and (repeats := table.frame.drop(columns=count).duplicated().to_numpy()).any():
        table.notes.append(
            f"{repeats.sum():,} rows repeat an earlier one but for the count, and were added to "
            f"it (the first is at {table.place(int(repeats.argmax()))})."
        )
    caught, stratum = counts > 0, group(covariates)[0]
    found = read_lengths(table, roles["length"], haul if units else stratum, caught, width, classes)
    check_lone(table, "length", found.starts[found.index], counts)
    index, values, plus = found.index, found.starts, False
    if kind == "age":
        covariates["length"] = found.starts[found.index]
        index, values, plus = _read_ages(table, roles["age"], counts, plus_age)
        check_lone(table, "age", np.nan_to_num(table.numbers(roles["age"])), counts)
    elif len(np.unique(index[counts > 0])) < 2:
        raise table.error("every fish is in one length class. Use narrower classes.")

    others = [
        c
        for c in table.frame.columns
        if c not in (*used, count)
        and simple(c)
        and table.roles.get(c) not in ("total", "DATRAS field")
    ]
    others = [c for c in others if c not in split and table.varies(c, stratum)]
    # A key may pool fish of different lengths, so it is their ages at length that must agree.
    level = (
        index - pd.Series(index).groupby(found.index).transform("mean").to_numpy()
        if kind == "age"
        else index
    )
    chosen = unit is not None and bool(headed(units, "year", "gear"))
    option = (
        "the formula" + f" or to {spelled('by')}" * (kind == "age") if smoothed else spelled("by")
    )
    pooled = check_pooling(table, others, np.round(level), counts, chosen, option)
    if empty := len(np.unique(haul)) - len(np.unique(haul[caught])):
        table.notes.append(f"{empty:,} hauls have no fish and were left out.")
    cell, cells = group(covariates[caught])
    for name in cells.select_dtypes("category").columns:
        cells[name] = cells[name].cat.remove_unused_categories()
    haul = np.unique(haul[caught], return_inverse=True)[1]
    pairs, owner = np.unique(haul * len(cells) + cell, return_inverse=True)
    if len(pairs) * len(values) > MAX_COUNTS:
        raise DataError(
            f"{table.source}: {len(pairs):,} samples by {len(values):,} classes is too many. Use "
            "wider classes, or split the table."
        )
    grid = np.zeros((len(pairs), len(values)))
    np.add.at(grid, (owner, index[caught]), counts[caught])
    _check_counts(grid, table.source)

    table.roles |= {
        c: "haul" if c in units else "covariate" for c in used[len(roles) :] if c in table.roles
    }
    if not units:
        table.notes.append("No unit was named, so the dispersion cannot see how hauls differ.")
    hauled = f" in {haul.max() + 1:,} hauls by {listing(map(repr, units))}" if units else ""
    shape = LAYOUTS[plan.name].format(kind=plan.across)
    reading = table.reading(f"{grid.sum():,.0f} fish{hauled}", shape, pooled)
    return HaulCounts(
        grid,
        pairs % len(cells),
        pairs // len(cells) if units else None,
        cells,
        values,
        found.starts,
        found.widths,
        unit_of(roles["length"]),
        synonyms,
        plus,
        reading.notes,
        reading,
    )


def variables_of(formulas: Sequence[Any], strata: Names | None) -> list[str]:
    """List the columns that some checked formulas use, then any further strata."""
    return [*(name for formula in formulas for name in formula.variables), *as_names(strata)]
