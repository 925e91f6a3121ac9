"""Checking samples on the host: numbers of fish, hauls, years, and what is left out."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.columns import headed, role_of
from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import as_frame, find_column
from jaxcc.data.labels import label, parse_numbers
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn
from jaxcc.mortality.axis import NEAR_LINF, Axis, axis_of
from jaxcc.mortality.classes import LEAST_CLASSES
from jaxcc.mortality.options import MortalityOptions

MAX_FISH, MAX_YEARS = 1e12, 200
_OF_HAULS = ("haul", "unit", "site", "detail", "cruise")


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Numbers of fish in a model's classes.

    Attributes:
        data: the compositions as given, which are hauls if the model has a unit.
        counts: each sample's fish.
        hauls: the fish in each row of `data`, and `owner` the sample that it belongs to.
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


def _keys(data: Compositions, unit: str) -> list[str]:
    """Return the columns that tell samples apart, once their hauls are added up."""
    if data.reading is None:
        named = headed(data.covariates.columns, "year", "sample")
    else:
        named = [column for column, role in data.reading.roles.items() if role == "sample"]
    return [c for c in named if c != unit and c in data.covariates and role_of(c) not in _OF_HAULS]


def read_hauls(read: Callable[..., Compositions], unit: str) -> Compositions:
    """Read a table with a sample for each haul. `read` takes the columns that tell them apart."""
    with warnings.catch_warnings(action="ignore", category=JaxccWarning):
        roles = (first := read(None)).reading.roles  # type: ignore[union-attr]
    if (column := find_column(roles, unit)) is None:
        if unit == "sample":
            return read(None)
        raise unknown(f"unit in {first.source or 'the table'}:", unit, [*roles, "sample"])
    return read([*(c for c, role in roles.items() if role == "sample" and c != column), column])


def _groups(options: MortalityOptions, data: Compositions) -> tuple[np.ndarray, list[str]]:
    """Return the sample that each row belongs to, and the samples' labels."""
    if options.unit is None:
        roles = {} if data.reading is None else data.reading.roles
        if pooled := [c for c in headed(roles, "haul", "unit") if roles[c] == "pooled"]:
            warn(
                f"Fish were pooled over {pooled[0]!r}. Fish of one haul are alike, so the limits "
                f"may be too narrow: give unit={pooled[0]!r}."
            )
        return np.arange(len(data)), list(data.samples)
    column = find_column(data.covariates.columns, options.unit)
    if column is None and options.unit != "sample":
        raise DataError(
            f"The samples are not told apart by {options.unit!r}. Read the table with that among "
            "its sample_columns, or give unit='sample' if each sample is a haul."
        )
    keys = data.covariates[_keys(data, column or "")]
    names = ["/".join(map(label, row)) or "all" for row in keys.to_numpy(object)]
    owner, labels = pd.factorize(np.array(names, object))
    return owner, list(labels)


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
    if (summed := data.size_from_total & usable).any() and (totals[summed] == 100).all():
        warn("Every sample sums to 100. If these are percentages, give sample_size.")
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
    axis, (owner, labels) = axis_of(options, data), _groups(options, data)
    notes = list(axis.notes)
    fish, faults = _fish(data, notes)
    hauls, counts = axis.pool(fish), np.zeros((len(labels), len(axis.middles)))
    problems = np.full(len(labels), "", object)
    if options.unit is None:
        counts, problems = hauls, faults
    else:
        np.add.at(counts, owner, hauls)
        problems[owner[faults != ""]] = faults[faults != ""]
    notes += _describe(options, axis, counts)
    years = _years(data, owner, labels)
    found = Samples(data, axis, tuple(labels), counts, hauls, owner, years, problems, tuple(notes))

    fitted, classes = axis.ruler.inside | axis.ruler.plus, counts[:, axis.ruler.inside] > 0
    units = np.bincount(owner, hauls[:, fitted].any(1), len(labels))
    filled = (classes.any(0, keepdims=True) if options.joint else classes).sum(1)
    causes = {
        "there are no fish. Leave the sample out.": ~counts.any(1),
        f"Z needs fish in at least {LEAST_CLASSES} of the {data.kind} classes fitted, besides any "
        "plus group. Widen the range, or pool samples.": (filled < LEAST_CLASSES) | (units == 0),
        f"its fish come from one {options.unit}, which cannot show how they vary. Leave out unit.":
            (units < 2) & (options.unit is not None),
    }  # fmt: skip
    for cause, rows in causes.items():
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{found.place(i)}: {cause}"
    if options.joint:
        _check_years(found, options)
    return found
