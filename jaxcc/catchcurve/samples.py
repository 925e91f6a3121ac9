"""Grouping each sample's fish by age for a catch curve."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc import likelihoods
from jaxcc.catchcurve.options import CurveOptions
from jaxcc.data.compositions import (
    Compositions,
    by_cuts,
    by_min_proportion,
    sum_in_place,
    warn_of_percentages,
)
from jaxcc.data.windows import check_edges, check_first_age, refusal
from jaxcc.errors import DataError, listing, warn
from jaxcc.messages import spelled
from jaxcc.runtime.arrays import namespace


@dataclasses.dataclass(frozen=True, eq=False)
class AgeGroups:
    """Samples cut to a design's ages, with their groups.

    Attributes:
        data: the compositions as given.
        first_age: the first age, from the design or else the data.
        plus_age: the age from which fish are pooled, likewise.
        at_age: observed proportions from the first age to the plus age.
        begins: which ages begin a group.
        sample_size: the fish within the ages fitted, or NaN if not known.
        excluded: the share of each sample that lies outside those ages.
        oldest: the age of each sample's oldest fish.
        problems: for each sample, why no case can be fitted to it, or "".
        notes: what was left out or pooled.
    """

    data: Compositions
    first_age: int
    plus_age: int
    at_age: Float[np.ndarray, "samples ages"]
    begins: Bool[np.ndarray, "samples ages"]
    sample_size: Float[np.ndarray, " samples"]
    excluded: Float[np.ndarray, " samples"]
    oldest: Float[np.ndarray, " samples"]
    problems: np.ndarray
    notes: tuple[str, ...]

    @functools.cached_property
    def observed(self) -> Float[np.ndarray, "samples ages"]:
        """Each group's proportion, at its youngest age."""
        return sum_in_place(self.at_age, self.begins)


def _first_and_plus(design: CurveOptions, data: Compositions, notes: list[str]) -> tuple[int, int]:
    """Settle the first and plus ages, and check that the table's bins suit them."""
    if data.truncated and design.last_age > data.bin_ends[-1]:
        raise refusal(
            data,
            f"Fish older than {data.bin_ends[-1]:g} were cut from this subcomposition, so "
            f"the model must end there too: set {spelled('last_age')} to {data.bin_ends[-1]:g}.",
        )
    youngest, first = int(data.bins[0]), design.first_age
    if first is None:
        # A long table lists the ages of all its samples, including those not being fitted.
        caught = (data.values[[not problem for problem in data.problems]] > 0).any(0)
        first = int(data.bins[caught.argmax()]) if data.open_ended else youngest
        notes.append(
            f"No {spelled('first_age')} was given, so the fit starts at the youngest age, {first}."
        )
    check_first_age(data, first)
    if first > design.last_age:
        raise refusal(data, f"The first age, {first}, is beyond {spelled('last_age')}: raise that.")
    design._check_ages(first)
    check_edges(data, first_age=first, last_age=design.last_age)
    plus = min(int(data.bins[-1]), design.last_age) if design.plus_age is None else design.plus_age
    if data.plus_group and plus > data.bins[-1]:
        plus = int(data.bins[-1])
        notes.append(f"The table's own plus group begins at {plus}, so that is the plus age.")
    return first, plus


class AgeRange(NamedTuple):
    """How a table's bins fall into the ages that a design fits. Its methods also take JAX arrays.

    Attributes:
        first: the first age.
        plus: the age from which fish are pooled.
        inside: which of the table's bins are fitted.
        slots: for each of those, its age less the first, or the plus group's.
        last_ages: the oldest age that each bin holds.
        may_begin: which ages can begin a group, since they do not split a bin.
    """

    first: int
    plus: int
    inside: Bool[np.ndarray, " bins"]
    slots: Int[np.ndarray, " fitted"]
    last_ages: Float[np.ndarray, " bins"]
    may_begin: Bool[np.ndarray, " ages"]

    def pool(self, values: Float[Any, "samples bins"]) -> Float[Any, "samples ages"]:
        """Return the fish at each age from the first to the plus group."""
        xp, fitted = namespace(values), values[:, self.inside]
        if xp is not np and np.array_equal(self.slots, np.arange(len(self.may_begin))):
            return fitted
        counts = xp.zeros((len(values), len(self.may_begin)), values.dtype)
        if xp is not np:
            return counts.at[:, self.slots].add(fitted)
        np.add.at(counts.T, self.slots, fitted.T)
        return counts

    def oldest(self, values: Float[Any, "samples bins"]) -> Float[Any, " samples"]:
        """Return the age of each sample's oldest fish."""
        caught = (values > 0) & self.inside[None]
        return namespace(values).where(caught, self.last_ages[None], -1).max(1)

    def begins(self, design: CurveOptions, counts: Float[Any, "samples ages"]) -> Any:
        """Return which ages begin a group."""
        chosen = self.may_begin.copy()
        if design.cuts is not None:
            ends = self.first + np.flatnonzero(np.r_[chosen[1:], True])
            chosen[self.may_begin] = by_cuts(ends, design.cuts)
        # The multinomial allows empty groups.
        elif design.min_proportion > 0 or likelihoods.by_name(design.likelihood).CONTINUOUS:
            return by_min_proportion(counts, design.min_proportion, may_begin=chosen)
        return np.tile(chosen, (len(counts), 1))


def age_range(design: CurveOptions, data: Compositions, notes: list[str]) -> AgeRange:
    """Match a table's bins to the design's ages, and note the ages that it lacks."""
    first, plus = _first_and_plus(design, data, notes)
    inside = (data.bins >= first) & (data.bins <= design.last_age)
    ages = np.arange(first, plus + 1)
    covering = np.searchsorted(data.bins, ages, side="right") - 1
    listed = (covering >= 0) & (ages <= data.bin_ends[covering])
    if len(absent := ages[~listed & (ages < data.bins[-1])]):
        notes.append(f"Ages {listing(absent)} are not in the table, and count as having no fish.")
        if not data.open_ended or absent[0] < data.bins[0]:
            warn(notes[-1])
    return AgeRange(
        first,
        plus,
        inside,
        slots=(np.minimum(data.bins[inside], plus) - first).astype(int),
        last_ages=np.append(data.bin_ends[:-1], np.inf if data.plus_group else data.bin_ends[-1]),
        may_begin=~listed | (ages == data.bins[covering]),
    )


def group_samples(design: CurveOptions, data: Compositions) -> AgeGroups:
    """Cut samples to the design's ages and group them, noting what was done and what is wrong."""
    notes: list[str] = []
    if data.kind != "age":
        raise DataError(
            f"{data.source or 'The table'} holds {data.kind}s, and a catch curve needs ages. Name "
            f"the column of ages as {spelled('bin_column')}."
        )
    data = data.with_whole_bins()
    ages = age_range(design, data, notes)
    first, inside, problems = ages.first, ages.inside, np.array(data.problems, dtype=object)
    values = np.where((problems == "")[:, None], data.values, 0)
    counts = ages.pool(values)
    within, totals = counts.sum(1), values.sum(1)
    kept = within / np.where(totals > 0, totals, 1)
    grouped = AgeGroups(
        data=data,
        first_age=first,
        plus_age=ages.plus,
        at_age=counts / np.where(within > 0, within, 1)[:, None],
        begins=ages.begins(design, counts),
        sample_size=np.where(data.size_from_total, within, data.sample_size * kept),
        excluded=np.where(
            totals > 0, values[:, ~inside].sum(1) / np.where(totals > 0, totals, 1), 0
        ),
        oldest=ages.oldest(values),
        problems=problems,
        notes=(),
    )

    def refuse(rows: np.ndarray, cause: str) -> None:
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{data.place(i)}: {cause}"

    refuse(totals == 0, "there are no fish. Leave the sample out.")
    refuse(
        within == 0,
        f"there are no fish aged {first} or more. Lower {spelled('first_age')}, or leave it out.",
    )
    if likelihoods.by_name(design.likelihood).CONTINUOUS:
        refuse(
            (grouped.begins & (grouped.observed == 0)).any(1),
            f"a group has no fish, which the {design.likelihood} likelihood cannot take. Remove a "
            f"cut, or group by {spelled('min_proportion')}.",
        )
    else:
        refuse(
            np.isnan(grouped.sample_size),
            "the multinomial needs the number of fish, but the values are not whole counts. Give "
            f"{spelled('sample_size')}, or use the dirichlet or logistic-normal likelihood.",
        )
        if data.size_from_total.any():
            notes.append("The multinomial's sample size is the total of each sample's counts.")
            warn_of_percentages(data, totals > 0)
    return dataclasses.replace(grouped, notes=(*notes, *_describe(design, grouped)))


def _describe(design: CurveOptions, grouped: AgeGroups) -> list[str]:
    """Say what was left out and pooled."""
    notes = []
    if grouped.excluded.any():
        beyond = f" or older than {design.last_age}" * int(grouped.data.bins[-1] > design.last_age)
        notes.append(
            f"Fish younger than {grouped.first_age}{beyond} were left out: at most "
            f"{grouped.excluded.max():.1%} of a sample."
        )
    rule = f"at the cuts {listing(design.cuts)}" if design.cuts else (
        f"until each group held {design.min_proportion * 100:g}% of its sample"
    )  # fmt: skip
    notes.append(
        f"Ages {grouped.first_age} to {grouped.plus_age}+ were pooled {rule}. The last group "
        f"stands for all ages up to {design.last_age}."
    )
    return notes
