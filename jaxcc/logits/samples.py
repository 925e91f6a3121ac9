"""Ordered counts by haul and covariates, as the length and age models take them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.columns import simple
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import MAX_AGE, bin_label, label
from jaxcc.errors import DataError, listing, warn
from jaxcc.logits.classes import read_lengths
from jaxcc.logits.headers import headed
from jaxcc.logits.layout import arrange
from jaxcc.logits.table import Names, Source, Table, as_names, group

MAX_COUNTS = 30_000_000
# What results call their own columns.
RESERVED = frozenset((
    "age", "proportion", "se", "lower", "upper", "observed", "count", "fish", "estimable",
    "status", "logit", "mean", "bias", "sd", "used", "failed", "seed", "number", "weight",
))  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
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

    @property
    def summed(self) -> Float[np.ndarray, "cells classes"]:
        """The counts of each cell, over its hauls."""
        totals = np.zeros((len(self.cells), len(self.classes)))
        np.add.at(totals, self.cell, self.counts)
        return totals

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
            fault = f"covers several ages. Set plus_age to {label(item.start)} or less"
        else:
            continue
        place = table.place(int((codes == code).argmax()))
        raise DataError(f"{place}: age {bin_label(item)} {fault}.")
    if youngest == oldest:
        raise DataError(
            f"{table.source}: every fish is aged {label(oldest)}. A key needs two ages."
        )
    if not youngest < last <= oldest:
        raise DataError(
            f"{table.source}: the fish are aged {label(youngest)} to {label(oldest)}, so plus_age "
            f"must be from {label(youngest + 1)} to {label(oldest)}, not {label(last)}."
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
        "the sample: use the fish measured, or variance='sandwich'."
    )


def _check_hauls(table: Table, haul: np.ndarray, units: list[str], used: list[str]) -> None:
    """Warn where hauls were numbered afresh each year or area, and so would be added together."""
    for column in headed([c for c in table.frame.columns if c not in used], "occasion"):
        if units and table.frame[column].groupby(haul).nunique().max() > 1:
            warn(
                f"{table.source}: one {listing(units)} occurs with more than one {column}, and "
                f"its rows were pooled. If they are different hauls, add {column} to unit."
            )
            return


def read_samples(
    data: Source,
    kind: str,
    variables: Sequence[str],
    *,
    width: float | None,
    classes: Sequence[float] | None,
    plus_age: int | None = None,
    unit: Names | None = None,
    where: Mapping[str, Any] | None = None,
    sample: Any = None,
    layout: str | None = None,
    length_column: str | None = None,
    age_column: str | None = None,
    count_column: str | None = None,
    missing: str = "error",
    **text: Any,
) -> Samples:
    """Read samples of "length" or of "age", keeping apart those that differ in `variables`."""
    table = Table(data, **text)
    if isinstance(data, Compositions):
        count_column = count_column or "count"
        if unit is None and kind == "length":
            unit = "sample"
    named = [column for column in map(table.find, as_names(unit)) if column]
    given = {"length": length_column, "age": age_column, "count": count_column}
    roles, count = arrange(table, kind, variables, named, layout, given)
    table.select(where)
    units = table.unit_columns(unit)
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
    table.drop_incomplete(used, optional=list(roles.values()))
    counts = table.counts(count, missing)
    if not counts.any():
        raise DataError(f"{table.source} has no fish: every count is zero.")

    covariates = table.covariates(names)
    haul = group(table.frame[units].map(label))[0]
    _check_hauls(table, haul, units, used)
    if count and (repeats := table.frame.drop(columns=count).duplicated().to_numpy()).any():
        table.notes.append(
            f"{repeats.sum():,} rows repeat an earlier one but for the count, and were added to "
            f"it (the first is at {table.place(int(repeats.argmax()))})."
        )
    found = read_lengths(
        table, roles["length"], haul if units else group(covariates)[0], width, classes
    )
    index, values, plus = found.index, found.starts, False
    if kind == "age":
        covariates["length"] = found.starts[found.index]
        index, values, plus = _read_ages(table, roles["age"], counts, plus_age)
    elif len(np.unique(index[counts > 0])) < 2:
        raise DataError(f"{table.source}: every fish is in one length class. Use narrower classes.")

    caught = counts > 0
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

    parts = [f"{role}s from {column!r}" for role, column in roles.items()]
    parts.append(f"counts from {count!r}" if count else "one row per fish")
    parts += [f"{haul.max() + 1:,} hauls from {listing(map(repr, units))}"] if units else []
    notes = [f"Read {table.source.replace('The table', 'the table')}: {'; '.join(parts)}."]
    if others := [column for column in table.frame.columns if column not in (*used, count)]:
        table.notes.append(f"Rows were pooled whatever their {listing(others)}.")
    if not units:
        table.notes.append("No unit was named, so the dispersion cannot see how hauls differ.")
    suffix = re.search(r"(cm|mm)$", simple(roles["length"]))
    return Samples(
        grid,
        pairs % len(cells),
        pairs // len(cells) if units else None,
        cells,
        values,
        found.starts,
        found.widths,
        suffix[0] if suffix else "",
        synonyms,
        plus,
        (*notes, *table.notes),
    )


def variables_of(formulas: Sequence[Any], strata: Names | None) -> list[str]:
    """List the columns that some checked formulas use, then any further strata."""
    return [*(name for formula in formulas for name in formula.variables), *as_names(strata)]
