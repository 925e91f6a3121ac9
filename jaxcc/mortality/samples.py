"""Checking samples on the host: numbers of fish, hauls, years, and what is left out."""

import dataclasses
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.columns import folded, headed, role_of
from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import as_frame, find_column
from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn
from jaxcc.mortality.axis import NEAR_LINF, Axis, axis_of
from jaxcc.mortality.classes import LEAST_CLASSES
from jaxcc.mortality.options import MortalityOptions

MAX_FISH, MAX_YEARS = 1e12, 200


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Numbers of fish in a model's classes.

    Attributes:
        data: the compositions as given, which are hauls if the model has a unit.
        counts: each sample's fish.
        hauls: the fish in each cluster, and `owner` the sample that it belongs to.
        years: each sample's year, if every sample has one.
        problems: for each sample, why it cannot be fitted, or "".
    """

    data: Compositions
    axis: Axis
    labels: tuple[str, ...]
    counts: Float[np.ndarray, "samples classes"]
    hauls: Float[np.ndarray, "hauls classes"]
    owner: Int[np.ndarray, " hauls"]
    years: Int[np.ndarray, " samples"] | None
    problems: np.ndarray
    notes: tuple[str, ...]

    def place(self, row: int) -> str:
        """Name a sample, and its file, for a message."""
        source = self.data.source
        return f"{source}, sample {self.labels[row]}" if source else f"Sample {self.labels[row]}"


def _names(unit: str) -> list[str]:
    return [name.strip() for name in unit.split(",")]


def read_hauls(read: Callable[..., Compositions], unit: str) -> Compositions:
    """Read a table with a sample for each haul. `read` takes the columns that tell them apart."""
    with warnings.catch_warnings(action="ignore", category=JaxccWarning):
        roles = (first := read(None)).reading.roles  # type: ignore[union-attr]
    if unit == "sample" and find_column(roles, unit) is None:
        return read(None)
    columns = [find_column(roles, name) for name in _names(unit)]
    if None in columns:
        name = _names(unit)[columns.index(None)]
        raise unknown(f"unit in {first.source or 'the table'}:", name, [*roles, "sample"])
    return read([*dict.fromkeys([*(c for c, role in roles.items() if role == "sample"), *columns])])


def _numbered(keys: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    names = ["/".join(map(label, row)) or "all" for row in keys.to_numpy(object)]
    codes, labels = pd.factorize(np.array(names, object))
    return codes, list(labels)


def _groups(
    options: MortalityOptions, data: Compositions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the sample and the cluster that each row belongs to, and the samples' labels."""
    table, rows = data.covariates, np.arange(len(data))
    roles = {} if data.reading is None else data.reading.roles
    if options.unit is None:
        if pooled := [c for c in headed(roles, "haul", "unit") if roles[c] == "pooled"]:
            warn(
                f"Fish were pooled over {pooled[0]!r}. Fish of one haul are alike, so the limits "
                f"may be too narrow: give unit={pooled[0]!r}."
            )
        return rows, rows, list(data.samples)
    units = [c for name in _names(options.unit) if (c := find_column(table.columns, name))]
    if len(units) < len(_names(options.unit)) and options.unit != "sample":
        raise DataError(
            f"The samples are not told apart by {options.unit!r}. Read the table with that among "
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


def _years(data: Compositions, owner: np.ndarray, labels: list[str]) -> np.ndarray | None:
    column = headed(data.covariates.columns, "year")
    first = np.unique(owner, return_index=True)[1]
    cells = data.covariates[column[0]].to_numpy()[first] if column else np.array(labels, object)
    years = parse_numbers(cells)[0]
    return years.astype(int) if ((years % 1 == 0) & (np.abs(years) < 1e6)).all() else None


def _fish(data: Compositions, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return numbers of fish, and why any row has none to give."""
    problems = np.array(data.problems, object)
    values = np.where((problems == "")[:, None], data.values, 0)
    totals, size = values.sum(1), data.sample_size
    faults = {
        "the values are not whole counts, and limits need the number of fish. Give sample_size.":
            np.isnan(size) & (totals > 0),
        f"its total exceeds {MAX_FISH:g}. Give sample_size.": size > MAX_FISH,
    }  # fmt: skip
    for cause, rows in faults.items():
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{data.place(i)}: {cause}"
    usable = (problems == "") & (totals > 0)
    if (usable & (size != totals)).any():
        notes.append("Values were scaled to sum to sample_size, and then taken as fish.")
    if (summed := data.size_from_total & usable).any() and (
        np.abs(totals[summed] - 100) <= 3 * (summed.sum() > 1)
    ).all():
        warn("Every sample sums to about 100. If these are percentages, give sample_size.")
    return values * np.where(usable, size / np.where(usable, totals, 1), 0)[:, None], problems


def _describe(options: MortalityOptions, axis: Axis, counts: np.ndarray) -> list[str]:
    """Say what was left out or pooled. Fish near or beyond Linf get a warning."""
    ruler, notes, totals = axis.ruler, [], np.maximum(counts.sum(1), 1e-300)
    young = ~(ruler.inside | ruler.plus | ruler.beyond)
    for name, classes in (("below", young), ("above", ruler.beyond)):
        if (lost := counts[:, classes].sum(1)).any():
            notes.append(
                f"Fish {name} the classes fitted were left out: at most "
                f"{(lost / totals).max():.1%} of a sample."
            )
    if counts[:, ruler.plus].any():
        notes.append(f"The classes from {axis.labels[ruler.plus.argmax()]} on are a plus group.")
    if options.growth is not None:
        Linf, caught = options.growth[0], counts.sum(0)
        late = ruler.beyond & (caught > 0)
        late &= (axis.middles > NEAR_LINF * Linf) | (options.last_length is None)
        if caught.any() and axis.middles[caught > 0].max() < 0.3 * Linf:
            warn(f"No fish reaches 30% of Linf ({Linf:g}): check that they are in the same units.")
        if late.any():
            past = caught[late & (axis.middles >= Linf)].sum()
            warn(
                f"{caught[late].sum():,.0f} fish in the classes "
                f"{listing(np.array(axis.labels)[late[: len(axis.labels)]], 6)} were left out, "
                f"since lengths near or beyond Linf ({Linf:g}) give no age. {past:,.0f} of them "
                "are beyond it: if that is many, Linf is too small or in other units."
            )
    return notes


def _check_years(found: Samples, options: MortalityOptions) -> None:
    where, usable = found.data.source or "The table", found.problems == ""
    if found.years is None or len(set(found.years)) < len(found.years):
        raise DataError(
            f"{where}: joint needs one sample for each year, and these are "
            f"{listing(found.labels, 6)}. Label them by year, or choose some with where=COLUMN."
        )
    if not found.axis.even:
        raise DataError(f"{where}: joint follows cohorts, so it needs single ages. Set plus_age.")
    years = np.sort(found.years[usable])
    if len(years) < 2 or np.ptp(years) > MAX_YEARS:
        cause = next(filter(None, found.problems), f"{where} has {listing(years)}.")
        raise DataError(f"joint needs two or more usable years, at most {MAX_YEARS} apart. {cause}")
    seen = years if options.settled else np.arange(years[0] - 1, years[-1])
    if len(set(np.searchsorted(options.periods, seen, "right"))) <= len(options.periods):
        raise DataError(
            f"{where}: the samples, from {years[0]} to {years[-1]}, leave one of the periods "
            "without data. A year's mortality is first seen in the next year's sample."
        )
    if not usable.all():
        warn(f"{(~usable).sum()} of the years were left out. {found.problems[~usable][0]}")


def prepare(options: MortalityOptions, data: Any) -> Samples:
    """Turn any table into numbers of fish in a model's classes."""
    if not isinstance(data, Compositions):
        given, kind = data, None if options.growth is None else "length"

        def read(columns: Any) -> Compositions:
            return Compositions(given, kind=kind, sample_columns=columns)

        tabular = options.unit is not None and as_frame(given) is not None
        data = read_hauls(read, str(options.unit)) if tabular else read(None)
    data = data.with_whole_bins(round_down=True) if data.kind == "age" else data
    axis = axis_of(options, data)
    notes = list(axis.notes)
    owner, cluster, labels = _groups(options, data, notes)
    fish, problems = _fish(data, notes)
    counts = hauls = axis.pool(fish)
    years = _years(data, owner, labels)
    if options.unit is not None:
        hauls, counts = (
            pd.DataFrame(counts).groupby(by).sum().to_numpy() for by in (cluster, owner)
        )
        problems = pd.Series(problems).groupby(owner).max().to_numpy(object).copy()
        owner = owner[np.unique(cluster, return_index=True)[1]]
    notes += _describe(options, axis, counts)
    found = Samples(data, axis, tuple(labels), counts, hauls, owner, years, problems, tuple(notes))

    fitted, classes = axis.ruler.inside | axis.ruler.plus, counts[:, axis.ruler.inside] > 0
    units = np.bincount(owner, hauls[:, fitted].any(1), len(labels))
    filled = (classes.any(0, keepdims=True) if options.joint else classes).sum(1)
    causes = {
        "there are no fish. Leave the sample out.": ~counts.any(1),
        f"Z needs fish in at least {LEAST_CLASSES} of the {data.kind} classes fitted, besides any "
        "plus group. Widen the range, or pool samples.": (filled < LEAST_CLASSES) | (units == 0),
        f"its fish come from one {options.unit}, which cannot show how they vary. Pool samples.":
            (units < 2) & (options.unit is not None),
    }  # fmt: skip
    for cause, rows in causes.items():
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{found.place(i)}: {cause}"
    if options.joint:
        _check_years(found, options)
    return found
