"""Numbers of fish in a model's classes, with what was left out and what cannot be fitted."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.compositions import Compositions
from jaxcc.data.frames import as_frame
from jaxcc.data.sizes import scale_to_size
from jaxcc.data.table import Table
from jaxcc.errors import DataError, listing, warn
from jaxcc.mortality.axis import NEAR_LINF, Axis, axis_of
from jaxcc.mortality.classes import LEAST_CLASSES
from jaxcc.mortality.membership import groups_of, read_hauls, years_of
from jaxcc.mortality.options import MortalityOptions

MAX_YEARS = 200
_LONG_GAP = 5  # years between samples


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


def _fish(
    data: Compositions, notes: list[str]
) -> tuple[Float[np.ndarray, "rows bins"], np.ndarray]:
    """Return numbers of fish, and why any row has none to give."""
    values, _, problems, rescaled = scale_to_size(data)
    notes += rescaled
    for i in np.flatnonzero(np.isnan(data.sample_size) & values.any(1)).tolist():
        values[i] = 0
        problems[i] = (
            f"{data.place(i)}: the values are not whole counts, and limits need the number of "
            "fish. Give sample_size."
        )
    return values, problems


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
                f"since lengths near or beyond Linf ({Linf:g}) give no age. Those beyond it "
                f"number {past:,.0f}: if that is many, Linf is too small or in other units."
            )
    return notes


def _check_periods(where: str, years: Int[np.ndarray, " years"], options: MortalityOptions) -> None:
    """Refuse a period that no sample shows, and warn of a change whose date a gap may hide."""
    periods = options.periods
    seen = years if options.settled else np.arange(years[0] - 1, years[-1])
    shown = np.searchsorted(periods, seen, "right")
    if len(empty := np.setdiff1d(np.arange(len(periods) + 1), shown)):
        name = f"from {periods[empty[0] - 1]}" if empty[0] else f"before {periods[0]}"
        late = empty[0] and not options.settled
        why = " A year's mortality is first seen in the next year's sample." if late else ""
        raise DataError(
            f"{where}: the samples, from {years[0]} to {years[-1]}, leave the period {name} "
            f"without data.{why} Move that year of the periods, or leave it out."
        )
    for before, year in itertools.pairwise(years):
        if year in periods and year - before >= _LONG_GAP and not options.settled:
            warn(
                f"{where} has no sample from {before + 1} to {year - 1}, and Z was taken to stay "
                f"as it was until {year}. If it changed sooner, both rates are wrong: begin the "
                "period in the year of the change, or give settled=True."
            )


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
    _check_periods(where, years, options)
    if not usable.all():
        warn(f"{(~usable).sum()} of the years were left out. {found.problems[~usable][0]}")


def _read(options: MortalityOptions, data: Any) -> Compositions:
    kind = None if options.growth is None else "length"
    if options.unit is None or (frame := as_frame(data)) is None:
        return Compositions(data, kind=kind)

    def read(table: Table, columns: list[str] | None) -> Compositions:
        return Compositions(table.frame, kind=kind, sample_columns=columns, _origin=table)

    return read_hauls(Table(frame), options.unit, read)


def prepare(options: MortalityOptions, data: Any) -> Samples:
    """Turn any table into numbers of fish in a model's classes."""
    data = data if isinstance(data, Compositions) else _read(options, data)
    data = data.with_whole_bins(round_down=True) if data.kind == "age" else data
    axis = axis_of(options, data)
    notes = list(axis.notes)
    owner, cluster, labels = groups_of(options.unit, data, notes)
    fish, problems = _fish(data, notes)
    counts = hauls = axis.pool(fish)
    years = years_of(data, owner, labels)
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
