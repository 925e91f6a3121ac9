"""Removing the zeros that the Dirichlet and logistic-normal cannot take (Francis 2014, 5.1)."""

import dataclasses
import functools
import numbers
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import label
from jaxcc.data.sets import NEGLIGIBLE, POOLED, CompositionSet
from jaxcc.errors import DataError, unknown
from jaxcc.messages import routine, spelled

SEX_RATIO = "sex"  # the kind of a set whose bins are the sexes
POOLING = ("tails-by-year", "tails", "amalgamate")
FILLING = ("constant", "aitchison", "shift")
DEFAULT = "tails-by-year,constant"
MOST_REPLACED = 0.05
_LEAST_EXPECTED = 1e-12  # a model can truly expect far less than a sample can show
Table = Float[np.ndarray, "years bins"]


def split_sexes(data: CompositionSet) -> list[CompositionSet]:
    """Return the compositions summed over sexes, and the sex ratio in each year and bin.

    A ratio's sample size is the year's n times the observed share of its bin. A set with one sex
    is returned as it is.
    """
    if data.problem or not data.sexed:
        return [data]
    bins, column = np.unique(data.bins, return_inverse=True)
    sex, unit = data.sex_index, data.measure

    def by_sex(values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(values), len(bins), sex.max() + 1), values.dtype)
        spread[:, column, sex] = values
        return spread

    observed, expected = by_sex(data.observed), by_sex(data.expected)
    totals = CompositionSet.from_arrays(
        observed.sum(-1), expected.sum(-1), data.n, bins=bins, years=data.years,
        mask=by_sex(data.mask).any(-1), name=f"{data.name} ({unit} part)", kind=data.kind,
    )  # fmt: skip
    known = by_sex(data.mask & (np.array(data.sexes) != POOLED)[None])
    fish = by_sex((data.observed > 0) & ~data.at_constant)
    informed = (known.sum(-1) > 1) & fish.any(-1)

    def inherited(present: np.ndarray) -> tuple[float, float] | None:
        return (float(1 - present.mean()), data.added_constant) if data.added_constant else None

    present = fish.max(-1)[by_sex(data.mask).max(-1)]
    totals = dataclasses.replace(
        totals, notes=data.notes, inherited=inherited(present), origin=data.origin
    )
    if not informed.any():
        return [dataclasses.replace(totals, notes=(*data.notes, "No bin has a sex ratio."))]
    rows = np.nonzero(informed)[0]
    y, p = observed[informed], expected[informed]
    ratios = CompositionSet.from_arrays(
        y, p, data.n[rows] * y.sum(-1), mask=known[informed], kind=SEX_RATIO,
        years=[f"{data.years[i]} {unit} {label(bins[j])}" for i, j in np.argwhere(informed)],
        name=f"{data.name} (sex ratio)",
    )  # fmt: skip
    order = ", ".join(
        f"{i} is {s}"
        for i, s in enumerate((s for s in dict.fromkeys(data.sexes) if s != POOLED), 1)
    )
    note = f"There is a ratio for each year and {unit} with sexed fish. Of its bins, {order}."
    if data.added_constant:
        note += f" It depends on the constant {data.added_constant:g} that the assessment added."
    present = fish[informed][known[informed]]
    return [totals, dataclasses.replace(ratios, notes=(note,), inherited=inherited(present))]


class Treated(NamedTuple):
    """A data set that is ready for a likelihood, and what was done to it.

    Attributes:
        data: the result. Its notes describe the changes, and its problem any zeros that remain.
        target: for each year kept, the bin into which each was pooled (-1 for one that was absent).
        pooled: how many cells were pooled into another.
        replaced: the share of the remaining observed values that stand for zeros.
        constant: the constant that was used, or NaN.
    """

    data: CompositionSet
    target: Int[np.ndarray, "years bins"] | None = None
    pooled: int = 0
    replaced: float = 0.0
    constant: float = np.nan

    @property
    def empty(self) -> Bool[np.ndarray, "years bins"]:
        """Which observed values are no more than the constant that stands for a zero."""
        return self.data.mask & (self.data.observed <= self.constant * (1 + 2e-5))


@dataclasses.dataclass(frozen=True)
class Zeros:
    """How to treat the zeros that the Dirichlet, logistic-normal and lognormal cannot take.

    Give it to `Weighting` as `zeros`. Observed and expected values are treated alike, and each sex
    apart. Observed values below 1e-8 and expected values below 1e-12 count as zeros.

    There are three ways to pool:

    - "tails-by-year" compresses each year's tails. With a way to fill, it pools only the empty
      tails. Alone, it goes on until no zero is left.
    - "tails" does the same, but alike in all years.
    - "amalgamate" joins each zero to the next bin with fish.

    There are three ways to fill:

    - "constant" raises smaller values to the constant.
    - "aitchison" is Aitchison's replacement, with the constant as the largest rounding error.
    - "shift" adds the constant to every value.

    Args:
        method: a way to pool, a way to fill, one of each with a comma between, or "none". The
            default leaves data without zeros as they are.
        constant: the proportion to fill with, up to 0.1. The default is half the data set's
            smallest observed proportion above zero.
        remove_added: first take out the constant that Stock Synthesis added, so that another
            treatment can act.
    """

    method: str = DEFAULT
    constant: float | None = None
    remove_added: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, str):
            raise DataError(f"Name the treatment of zeros as in {DEFAULT!r}, not {self.method!r}.")
        steps = self._steps
        for step in steps:
            if step not in (*POOLING, *FILLING):
                raise unknown("treatment of zeros", step, (*POOLING, *FILLING, "none", "default"))
        if max(sum(step in group for step in steps) for group in (POOLING, FILLING)) > 1:
            raise DataError(
                f"Zeros can be pooled in one way and filled in one way, as in {DEFAULT!r}, not "
                f"{self.method!r}."
            )
        if self.constant is None:
            return
        if not (isinstance(self.constant, numbers.Real) and 1e-100 <= self.constant <= 0.1):
            raise DataError(f"The constant must lie from 1e-100 to 0.1, not {self.constant!r}.")
        if self.filling is None:
            raise DataError(
                f"The treatment {self.method!r} uses no constant: add one of {', '.join(FILLING)}."
            )

    @functools.cached_property
    def _steps(self) -> list[str]:
        method = {"default": DEFAULT, "none": None}.get(self.method, self.method)
        return [] if method is None else re.split(r"\s*[,+]\s*", method.strip())

    @property
    def pooling(self) -> str | None:
        """The way to pool, if there is one."""
        return next((step for step in self._steps if step in POOLING), None)

    @functools.cached_property
    def filling(self) -> str | None:
        """The way to fill, if there is one."""
        return next((step for step in self._steps if step in FILLING), None)

    def with_constant(self, constant: float, data: CompositionSet) -> "Zeros":
        """Return the treatment that tries another constant, in place of any that was added."""
        if data.added_constant and not self.remove_added:
            return Zeros("shift", constant, remove_added=True)
        steps = filter(None, (self.pooling, self.filling or "constant"))
        return Zeros(",".join(steps), constant, self.remove_added)

    def restore(self, data: CompositionSet) -> CompositionSet:
        """Return the set without the assessment's constant, if it is to be removed."""
        if data.problem or not (self.remove_added and data.added_constant):
            return data
        added = data.added_constant
        scale = 1 + added * data.mask.sum(1, keepdims=True)
        observed, expected = (
            np.maximum(part * scale - added, 0) for part in (data.observed, data.expected)
        )
        return dataclasses.replace(
            _noted(data, routine(f"The added constant {added:g} was taken out again.")),
            observed=_close(np.where(data.at_constant, 0, observed)),
            expected=_close(expected),
            added_constant=None,
        )

    def apply(self, data: CompositionSet) -> Treated:
        """Return the set without zeros, and the record of what was changed."""
        data = self.restore(data)
        if data.problem:
            return Treated(data)
        if self._steps:
            data = _without_traces(data)
        done = Treated(data)
        if data.added_constant:
            share = data.at_constant.sum() / data.mask.sum()
            done = Treated(data, replaced=float(share), constant=data.added_constant)
        elif data.inherited:
            done = Treated(data, replaced=data.inherited[0], constant=data.inherited[1])
        if _zeros(data).any():
            # Pooling the two bins of a sex ratio would discard the most extreme ratios.
            if self.pooling and data.kind != SEX_RATIO:
                done = _pool(data, self.pooling, strict=self.filling is None)
            if self.filling and not done.data.problem and _zeros(done.data).any():
                done = _fill(done, self.filling, self.constant)
        elif self.filling == "shift" and self.constant is not None:
            done = _fill(done, "shift", self.constant)._replace(replaced=done.replaced)
        elif (
            data.added_constant and self._steps and (self.constant or self._steps != Zeros()._steps)
        ):
            note = (
                "The added constant hides the zeros, so their treatment did nothing: take it out "
                f"with {spelled('remove_added', True)}."
            )
            done = done._replace(data=_noted(data, note))
        if not done.data.problem and (left := _zeros(done.data)).any():
            problem = (
                f"{done.data.place(left)}: a zero is left, which this likelihood cannot take. "
                f"Treat zeros with {DEFAULT!r} or another way to fill."
            )
            return done._replace(data=dataclasses.replace(done.data, problem=problem))
        return done


def _zeros(data: CompositionSet) -> Bool[np.ndarray, "years bins"]:
    return data.mask & ((data.observed <= 0) | (data.expected <= 0))


def _without_traces(data: CompositionSet) -> CompositionSet:
    """Make zeros of values so small that their logarithms would swamp every other."""
    if data.observed.min() >= NEGLIGIBLE and data.expected.min() >= _LEAST_EXPECTED:
        return data
    y = (data.observed > 0) & (data.observed < NEGLIGIBLE)
    p = (data.expected > 0) & (data.expected < _LEAST_EXPECTED)
    if not (y.any() or p.any()):
        return data
    note = (
        f"{y.sum():,} observed values below {NEGLIGIBLE:g} and {p.sum():,} expected values below "
        f"{_LEAST_EXPECTED:g} were treated as zeros."
    )
    return dataclasses.replace(
        _noted(data, note), observed=data.observed * ~y, expected=data.expected * ~p
    )


def _close(values: Table) -> Table:
    return values / values.sum(1, keepdims=True)


def _noted(data: CompositionSet, note: str) -> CompositionSet:
    return dataclasses.replace(data, notes=(*data.notes, note))


def _next(flags: Bool[np.ndarray, "years bins"]) -> Int[np.ndarray, "years bins"]:
    """Return the index of the first flag at or after each bin, or the number of bins."""
    index = np.where(flags, np.arange(flags.shape[1]), flags.shape[1])
    return np.minimum.accumulate(index[:, ::-1], 1)[:, ::-1]


def _last(flags: Bool[np.ndarray, "years bins"]) -> Int[np.ndarray, "years 1"]:
    return np.where(flags, np.arange(flags.shape[1]), 0).max(1, keepdims=True)


def _targets(y: Table, p: Table, mask: np.ndarray, method: str, strict: bool) -> np.ndarray:
    """Return the bin that each joins, among the bins of one sex."""
    index, good = np.arange(y.shape[1]), (y > 0) & (p > 0)
    if method == "amalgamate":
        return np.minimum(_next(good), _last(good))
    if not strict:
        fish = (y.sum(0, keepdims=True) if method == "tails" else y) > 0
        return np.minimum(np.maximum(index, _next(fish)[:, :1]), _last(fish))
    head, tail = (
        ((y[:, way].cumsum(1) > 0) & (p[:, way].cumsum(1) > 0))[:, way]
        for way in (slice(None), slice(None, None, -1))
    )
    flags = np.stack([head, tail, good | ~mask])
    head, tail, clear = flags.min(1, keepdims=True) if method == "tails" else flags
    # The widest stretch whose pooled ends have fish, and whose inner bins have no zero.
    blocked = np.c_[_next(~clear)[:, 1:], np.full(len(clear), len(index))]
    ends = np.minimum(blocked, _last(tail))
    low = np.where(head, ends - index, -1).argmax(1)[:, None]
    return np.minimum(np.maximum(index, low), np.take_along_axis(ends, low, 1))


def _pool(data: CompositionSet, method: str, strict: bool) -> Treated:
    target, sex = np.zeros(data.mask.shape, int), data.sex_index
    for group in range(sex.max() + 1):
        columns = np.flatnonzero(sex == group)
        parts = (part[:, columns] for part in (data.observed, data.expected, data.mask))
        y, p, mask = parts
        target[:, columns] = columns[0] + _targets(y, p, mask, method, strict)
    flat = (target + len(sex) * np.arange(len(target))[:, None]).ravel()

    def summed(values: np.ndarray) -> Table:
        return np.bincount(flat, values.ravel(), values.size).reshape(values.shape)

    mask = summed(data.mask) > 0
    target, pooled = np.where(data.mask, target, -1), int(data.mask.sum() - mask.sum())
    if pooled:
        how = {"tails": "tails, alike in all years", "tails-by-year": "tails, year by year"}
        way = f"compressing the {how[method]}" if method in how else "amalgamating zeros"
        data = _noted(
            data, routine(f"{pooled:,} of {data.mask.sum():,} cells were pooled by {way}.")
        )
    data = dataclasses.replace(
        data, observed=summed(data.observed), expected=summed(data.expected), mask=mask
    )
    rows = mask.sum(1) > 1
    data = data.keeping(rows, "with one bin once zeros are pooled")
    if data.problem:
        problem = (
            f"Pooling leaves one bin in every year: treat zeros with {DEFAULT!r} or 'constant'."
        )
        return Treated(dataclasses.replace(data, problem=problem))
    return Treated(data, target[rows], pooled)


def _fill(done: Treated, method: str, constant: float | None) -> Treated:
    data = done.data
    y, p, mask = data.observed, data.expected, data.mask
    small = float(y[y > 0].min() / 2 if constant is None else constant)
    empty, cells = mask & (y <= 0), mask.sum()
    note = f"{empty.sum():,} of {cells:,} observed values ({empty.sum() / cells:.1%}) were zero. "
    if method == "shift":
        y, p = y + small, p + small
        note += f"{small:.3g} was added to every observed and expected value"
    elif method == "constant":
        others = [int((mask & low).sum()) for low in ((y > 0) & (y < small), p < small)]
        y, p = np.maximum(y, small), np.maximum(p, small)
        note += (
            f"They were raised to {small:.3g}, as were {others[0]:,} other observed and "
            f"{others[1]:,} expected values"
        )
    else:
        count, bins = empty.sum(1, keepdims=True), mask.sum(1, keepdims=True)
        value = small * (count + 1) * (bins - count) / bins**2
        y = np.where(empty, value, y - small * count * (count + 1) / bins**2)
        if (bad := mask & (y <= 0)).any():
            problem = (
                f"{data.place(bad)}: Aitchison's replacement leaves a value below zero, so "
                f"{small:g} is not the rounding error. Give a smaller constant."
            )
            return done._replace(data=dataclasses.replace(data, problem=problem))
        low = mask & (p < value) & _zeros(data).any(1, keepdims=True)
        p = np.where(low, value, p)
        note += (
            f"They took Aitchison's replacement for a rounding error of {small:.3g}, "
            f"{low.sum():,} expected values were raised to it"
        )
    data = dataclasses.replace(
        _noted(data, routine(f"{note}, and each year was scaled to sum to 1.")),
        observed=_close(y * mask),
        expected=_close(p * mask),
    )
    return done._replace(data=data, replaced=float(empty.sum() / cells), constant=small)
