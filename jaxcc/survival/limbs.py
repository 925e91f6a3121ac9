"""Cutting samples to their descending limbs and recoding their ages, on the host."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError, listing, unknown, warn, whole_number
from jaxcc.runtime.tiling import bucket
from jaxcc.survival.curve import Curve

RULES = {"peak": 0, "peak-plus-one": 1}
MAX_FISH = 1e12
MAX_CELLS = 100_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Limbs:
    """Samples from their first ages on.

    Attributes:
        data: the compositions as given.
        curves: the kernels' input, with a row for each sample.
        scale: what each sample's values were multiplied by, to reach its sample size.
        counted: which samples are numbers of fish, and not rates or proportions.
        dropped: the share of each limb that was older than `last_age`.
        problems: for each sample, why no method can use it, or "".
        notes: what was left out, pooled or rescaled.
    """

    data: Compositions
    curves: Curve
    scale: Float[np.ndarray, " samples"]
    counted: Bool[np.ndarray, " samples"]
    dropped: Float[np.ndarray, " samples"]
    problems: np.ndarray
    notes: tuple[str, ...]

    @property
    def counts(self) -> Float[np.ndarray, "samples slots"]:
        """The fish by recoded age."""
        return np.asarray(self.curves.counts)

    @property
    def first_age(self) -> Int[np.ndarray, " samples"]:
        """The age that each sample recodes as 0."""
        return np.asarray(self.curves.first_age)

    @property
    def lengths(self) -> Int[np.ndarray, " samples"]:
        """How many ages each limb has, with any plus group."""
        return np.asarray(self.curves.mask).sum(1)

    @property
    def censored(self) -> Float[np.ndarray, " samples"]:
        """The fish in each sample's plus group."""
        return self.counts[np.arange(len(self.data)), self.lengths - 1] * self.curves.plus_group

    def doubts(self) -> np.ndarray:
        """Say which samples do not look like a descending limb, or "" for those that do."""
        ages, plus = np.arange(self.counts.shape[1]), self.censored > 0
        oldest = np.where(self.counts > 0, ages, 0).max(1) - plus
        single = np.where(ages <= oldest[:, None], self.counts, 0)
        # A log-linear fit over these ages slopes down only if the mean age is below the middle.
        rising = (oldest > 0) & ((single * (2 * ages - oldest[:, None])).sum(1) >= 0)
        words = np.full(len(plus), "", object)
        words[rising] = (
            "The curve is flat or rising, so Z reflects the span of ages and not mortality: "
            "raise first_age."
        )
        words[(self.counts > 0).sum(1) == 1] = (
            "Every fish is in one age, which shows no decline: lower first_age, or pool samples."
        )
        return words


def _check_ages(data: Compositions, first_age: Any, last_age: Any, plus_age: Any) -> None:
    origin = f"{data.source}: " if data.source else ""
    edges = np.r_[data.bins, data.bin_ends]
    if data.kind != "age" or (edges != np.round(edges)).any():
        raise DataError(
            f"{origin}Survival needs whole ages, but the bins are {data.kind}s "
            f"{listing(data.bin_labels, 4)}. Name the column of ages as bin_column, or round them."
        )
    if last_age is not None and plus_age is not None:
        raise DataError("Give last_age to leave older fish out or plus_age to pool them, not both.")
    least = int(data.bins[0])
    if isinstance(first_age, str):
        if first_age not in RULES:
            raise unknown("rule for first_age", first_age, [*RULES, "a whole number"])
    elif not data.bins[0] <= (least := whole_number("first_age", first_age)) <= data.bins[-1]:
        raise DataError(
            f"{origin}The first age, {least}, is outside the table's ages ({data.bin_labels[0]} "
            f"to {data.bin_labels[-1]}). Choose one within them."
        )
    for name, age in (("last_age", last_age), ("plus_age", plus_age)):
        if age is not None and whole_number(name, age) <= least:
            raise DataError(
                f"{name} is {age}, but must be above the first age, {least}: survival needs at "
                "least two ages."
            )


def _first_ages(
    table: Float[np.ndarray, "samples ages"], youngest: int, plus: bool, rule: str, common: bool
) -> Int[np.ndarray, " samples"]:
    """Apply a peak rule. The youngest of equal catches is the peak, and a plus group never is."""
    single = table[:, : max(table.shape[1] - plus, 1)]
    peak = np.full(len(table), single.sum(0).argmax()) if common else single.argmax(1)
    return np.asarray(youngest + peak + RULES[rule])


def cut_limbs(
    data: Any,
    first_age: int | str,
    last_age: int | None,
    plus_age: int | None,
    *,
    common: bool = False,
) -> Limbs:
    """Recode each sample's ages from its first. With `common`, a rule looks at the samples' sum."""
    data = data if isinstance(data, Compositions) else Compositions(data)
    _check_ages(data, first_age, last_age, plus_age)
    notes, problems = [], np.array(data.problems, dtype=object)

    def refuse(rows: np.ndarray, cause: str) -> None:
        for i in np.flatnonzero(rows & (problems == "")).tolist():
            problems[i] = f"{data.place(i)}: {cause}"

    values = np.where((problems == "")[:, None], data.values, 0)
    totals, counted = values.sum(1), ~np.isnan(data.sample_size)
    resized = counted & (totals > 0) & (data.sample_size != totals)
    scale = np.where(resized, data.sample_size / np.where(resized, totals, 1), 1)
    refuse(totals == 0, "there are no fish. Leave the sample out.")
    refuse(totals * scale > MAX_FISH, f"its total exceeds {MAX_FISH:g}. Give sample_size.")
    values = np.where((problems == "")[:, None], values, 0) * scale[:, None]

    youngest, oldest = int(data.bins[0]), int(data.bin_ends[-1])
    end = int(min(age for age in (last_age, plus_age, oldest) if age is not None))
    plus = (data.plus_group and end == oldest) or (plus_age is not None and plus_age <= oldest)
    slots = bucket(end + 1)
    if len(data) * slots > MAX_CELLS:
        raise DataError(f"{len(data):,} samples to age {end} are too many at once: split them.")
    # A range of ages is shared evenly among them, which serves only to find the peak.
    ages = np.arange(youngest, oldest + 1)
    covering = np.searchsorted(data.bins, ages, side="right") - 1
    listed, widths = ages <= data.bin_ends[covering], (data.bin_ends - data.bins + 1)[covering]
    table = values[:, covering] * (listed / widths)
    table, older = table[:, ages <= end], table[:, ages > end].sum(1)
    if plus:
        table[:, -1], older = table[:, -1] + older, 0 * older

    if isinstance(first_age, str):
        first = _first_ages(table, youngest, plus, first_age, common)
        span = " to ".join(map(str, np.unique([first.min(), first.max()])))
        whose = "the samples' sum" if common else "each sample"
        notes.append(f"The first age is {span}, by the {first_age} rule on {whose}.")
        refuse(
            (ages[: table.shape[1]] * (table > 0)).max(1) < first,
            f"no fish is old enough for the {first_age} rule: the curve rises to its oldest age, "
            "or every fish is in one age. Give first_age, or use a sample with older fish.",
        )
    else:
        first = np.full(len(data), int(first_age))
    for j in np.flatnonzero((data.bin_ends > data.bins) & (data.bins <= end - plus)).tolist():
        refuse(
            first <= data.bin_ends[j],
            f"the bin {data.bin_labels[j]} holds several ages, and survival needs single ones. "
            "Raise first_age past it, or set plus_age to its first age.",
        )
    if len(absent := ages[~listed & (ages >= first.min()) & (ages <= end - plus)]):
        notes.append(f"Ages {listing(absent)} are not in the table, and count as having no fish.")
        warn(notes[-1])

    index = (first - youngest)[:, None] + np.arange(slots)
    mask = index < table.shape[1]
    counts = np.take_along_axis(table, np.where(mask, index, 0), axis=1) * mask
    within = counts.sum(1)
    refuse(within == 0, "there are no fish from the first age on. Lower first_age.")
    dropped = older / np.where(within > 0, within + older, np.inf)
    curves = Curve(counts, mask, np.full(len(data), plus), older > 0, first)

    young = (table.sum(1) - within) / np.where(within > 0, values.sum(1), np.inf)
    if young.max() > 1e-12:
        notes.append(f"Younger fish were left out: at most {young.max():.1%} of a sample.")
    if dropped.any():
        notes.append(f"Fish older than {end} were left out: at most {dropped.max():.1%} of a limb.")
    if plus:
        notes.append(f"Age {end}+ is a plus group: its fish are known only to be that old.")
    if resized.any():
        notes.append("Values were scaled to sum to sample_size, and then taken as fish.")
    if data.size_from_total.any():
        notes.append("Whole values were taken as numbers of fish.")
        if len(data) > 1 and data.size_from_total.all() and (totals == 100).all():
            warn("Every sample sums to 100. If these are percentages, give sample_size.")
    return Limbs(data, curves, scale, counted, dropped, problems, tuple(notes))
