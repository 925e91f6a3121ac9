"""Observed compositions beside those that an assessment expects, year by year."""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, unknown
from jaxcc.messages import routine

AGE_AT_LENGTH = "age-at-length"
MAX_BINS, MAX_YEARS, MAX_CELLS = 2000, 20_000, 500_000
POOLED = "both"  # the sex of small fish that a two-sex composition counts together
NEGLIGIBLE = 1e-8  # a smaller observed proportion is no fish, but a zero that arithmetic blurred


class Sample(NamedTuple):
    """When one composition was taken. `length` is the lower end of an age-at-length's class."""

    year: str
    season: str = ""
    length: float = 0.0

    @classmethod
    def from_label(cls, text: str) -> "Sample":
        """Read a label such as "2001" or "2001 season 2 #3"."""
        year, _, season = re.sub(r" #\d+$", "", text).partition(" season ")
        return cls(year, season)


@dataclasses.dataclass(frozen=True)
class Origin:
    """What an assessment's own output says of one data set.

    Attributes:
        fleet: the fleet's number. `fleet_name` is its name, or "".
        sexes: "unsexed", "female", "male" or "joint".
        method: a size composition's method, or "".
        samples: the time of each composition, by its label.
        likelihood: "multinomial", "DM-linear" or "DM-saturating", or "" or "unrecognised"
            if the output does not show it.
        parameter: a Dirichlet-multinomial's theta or beta.
        adjustment: the factor by which the fleet's input sample sizes were multiplied, or NaN.
        emphasis: the factor on the fleet's log-likelihood (lambda), where that is known.
        floored: the share of the fleet's samples whose size the model raised to its minimum.
        version: the model's version, such as "3.30", or "".
    """

    fleet: int
    fleet_name: str = ""
    sexes: str = ""
    method: str = ""
    samples: Mapping[str, Sample] = dataclasses.field(default_factory=dict, repr=False)
    likelihood: str = ""
    parameter: float = np.nan
    adjustment: float = np.nan
    emphasis: float = 1.0
    floored: float = 0.0
    version: str = ""


def effective_n(
    likelihood: str, parameter: float, n: Float[np.ndarray, " samples"]
) -> Float[np.ndarray, " samples"]:
    """Return the multinomial sample sizes that have the variance of this likelihood."""
    if not likelihood.startswith("DM"):
        return n
    concentration = parameter * n if likelihood == "DM-linear" else parameter
    return np.asarray(n * (1 + concentration) / (n + concentration))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompositionSet:
    """One data set: a composition for each year, which sums to 1 over all its bins and sexes.

    Build one with `from_arrays`, or read some with `jaxcc.read_composition_sets`.

    Attributes:
        name: the data set's name.
        kind: what the bins measure, such as "age" or "length".
        years: each composition's label.
        bins: each bin's age or length. They rise within each sex.
        sexes: each bin's sex, or "" throughout.
        observed: the observed proportions, as years by bins.
        expected: the proportions that the assessment expects, likewise.
        mask: which bins each year has. Elsewhere `observed` and `expected` are zero.
        n: the assessment's sample sizes.
        notes: what was rescaled or left out.
        problem: why the set cannot be used, or "".
        added_constant: what the assessment added to every proportion, where that is known.
        inherited: in a part of such a set, the share that stands for zeros, and the constant.
        origin: its fleet, and the assessment's own likelihood and weight, where they are known.
    """

    name: str
    kind: str
    years: tuple[str, ...]
    bins: Float[np.ndarray, " bins"]
    sexes: tuple[str, ...]
    observed: Float[np.ndarray, "years bins"]
    expected: Float[np.ndarray, "years bins"]
    mask: Bool[np.ndarray, "years bins"]
    n: Float[np.ndarray, " years"]
    notes: tuple[str, ...] = ()
    problem: str = ""
    added_constant: float | None = None
    inherited: tuple[float, float] | None = None
    origin: Origin | None = None

    @classmethod
    def from_arrays(
        cls,
        observed: ArrayLike,
        expected: ArrayLike,
        n: ArrayLike,
        *,
        bins: ArrayLike | None = None,
        years: Sequence[Any] | None = None,
        sexes: Sequence[str] | None = None,
        mask: ArrayLike | None = None,
        name: str = "data",
        kind: str = "age",
    ) -> "CompositionSet":
        """Build a set from arrays of years by bins, and scale each year to sum to 1.

        Values that cannot be used become the set's `problem`, so that a batch can go on.

        Args:
            observed: the observed counts or proportions, as years by bins.
            expected: the assessment's expected values, in the same shape.
            n: the sample size that the assessment used, as one number or one for each year.
            bins: each column's age or length, rising within each sex. The default counts from 1.
            years: each row's label. The default counts from 1.
            sexes: each column's sex, with one sex after the other. The default is no sexes.
            mask: True for the cells that exist, in the shape of `observed`. The default is all.
            name: the data set's name in results.
            kind: what the bins measure, such as "age" or "length".

        Returns:
            The data set, ready for `Weighting.fit`.
        """
        try:
            y, p = (np.atleast_2d(np.asarray(part, float)) for part in (observed, expected))
            size = np.broadcast_to(np.asarray(n, float), y.shape[:1])
            keep = np.broadcast_to(np.asarray(True if mask is None else mask, bool), y.shape)
            values = np.arange(1.0, y.shape[1] + 1) if bins is None else np.asarray(bins, float)
            names = tuple(map(label, range(1, len(y) + 1) if years is None else years))
            sex = ("",) * y.shape[1] if sexes is None else tuple(map(label, sexes))
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{name}: give numbers, with an n and a label for each year, and a mask like "
                "observed "
                f"({error})."
            ) from None
        if not y.size or {p.shape, (len(names), *values.shape), (len(y), len(sex))} != {y.shape}:
            raise DataError(
                f"{name}: observed has shape {y.shape} and expected {p.shape}. Give both as years "
                "by bins, with a label for each year, and a value and a sex for each bin."
            )
        check_size(name, *y.shape)
        y, p = np.where(keep, y, 0), np.where(keep, p, 0)
        found = cls(label(name), kind, names, values, sex, y, p, keep, size)
        problem = found._check()
        return dataclasses.replace(found, problem=problem) if problem else found._closed()

    def _check(self) -> str:
        group = self.sex_index
        rising = np.where(np.diff(group) == 0, np.diff(self.bins) > 0, np.diff(group) > 0)
        if not (rising.all() and np.isfinite(self.bins).all()):
            return "The bins are out of order: give one sex after another, each with rising bins."
        for what, values in (("observed", self.observed), ("expected", self.expected)):
            if (bad := ~((values >= 0) & (values < 1e300))).any():
                return (
                    f"{self.place(bad)}: the {what} value is {values[bad][0]:g}. Give a number of "
                    "zero or more."
                )
        if (bad := ~((self.n >= 0) & (self.n <= 1e9))).any():
            return (
                f"Year {self.years[bad.argmax()]}: n is {self.n[bad][0]:g}. Give the sample size "
                "that the assessment used, from 0 to 1e9."
            )
        if (bad := (self.observed.sum(1) > 0) & (self.expected.sum(1) == 0)).any():
            return f"Year {self.years[bad.argmax()]}: every expected value is zero. Correct them."
        return ""

    def _closed(self) -> "CompositionSet":
        found = self.keeping(self.observed.any(1) & (self.n > 0), "with no fish or with n = 0")
        if found.problem:
            return found
        notes, changes = list(found.notes), {}
        for what in ("observed", "expected"):
            totals = getattr(found, what).sum(1)
            changes[what] = getattr(found, what) / totals[:, None]
            if np.abs(totals - 1).max() > 1e-5:
                like = (
                    ""
                    if np.abs(totals - 1).max() < 0.02
                    else "; n, not these sums, is the sample size"
                )
                note = (
                    f"The {what} values summed to between {totals.min():.5g} and "
                    f"{totals.max():.5g} a year, and were scaled to sum to 1{like}."
                )
                notes.append(note if like else routine(note))
        return dataclasses.replace(found, notes=tuple(notes), **changes)

    @property
    def sex_index(self) -> Int[np.ndarray, " bins"]:
        """Each bin's sex as 0, 1 and so on. Pooled small fish begin the first sex's sequence."""
        order = {
            sex: i for i, sex in enumerate(s for s in dict.fromkeys(self.sexes) if s != POOLED)
        }
        return np.array([order.get(sex, 0) for sex in self.sexes])

    @functools.cached_property
    def sexed(self) -> bool:
        """Whether each composition spans more than one sex."""
        return len(set(self.sexes) - {POOLED}) > 1

    @property
    def samples(self) -> list[Sample]:
        """Each composition's year and season, and for ages at length its length."""
        known = self.origin.samples if self.origin else {}
        return [known.get(name) or Sample.from_label(name) for name in self.years]

    @property
    def likelihood(self) -> str:
        """The likelihood that the assessment used, or "" if that is not known."""
        return self.origin.likelihood if self.origin else ""

    @property
    def effective_n(self) -> Float[np.ndarray, " years"]:
        """What `n` is worth under the assessment's likelihood: less, in a Dirichlet-multinomial."""
        return (
            effective_n(self.likelihood, self.origin.parameter, self.n) if self.origin else self.n
        )

    @property
    def title(self) -> str:
        """The name, with the fleet's own name where that is known."""
        named = self.origin and self.origin.fleet_name
        return f"{self.name} ({named})" if named else self.name

    @property
    def measure(self) -> str:
        """What one bin is: the kind, but "age" for ages at length."""
        return "age" if self.kind == AGE_AT_LENGTH else self.kind

    @property
    def at_constant(self) -> Bool[np.ndarray, "years bins"]:
        """Which observed values were zero before the assessment added its constant."""
        constant = self.added_constant or 0.0
        floor = constant / (1 + constant * self.mask.sum(1, keepdims=True))
        return self.mask & (self.observed <= floor * (1 + 2e-5)) & (constant > 0)

    def place(self, cells: Bool[np.ndarray, "years bins"]) -> str:
        """Name the first of some cells, for a message."""
        row, column = np.argwhere(cells)[0]
        where = f"{self.sexes[column]} {self.measure} {label(self.bins[column])}".strip()
        return f"Year {self.years[row]}, {where}"

    def keeping(self, rows: Bool[np.ndarray, " years"], why: str | None = None) -> "CompositionSet":
        """Return the set for some years. `why` describes the others, for a note."""
        if rows.all():
            return self
        years, notes = np.array(self.years, object), self.notes
        if not rows.any():
            return dataclasses.replace(self, problem=f"There are only years {why}: check the data.")
        if why is not None:
            notes += (f"Years {why} were left out: {listing(years[~rows])}.",)
        arrays = {key: getattr(self, key)[rows] for key in ("observed", "expected", "mask", "n")}
        return dataclasses.replace(self, years=tuple(years[rows]), notes=notes, **arrays)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each `year`, `sex` and `bin`, with `observed`, `expected` and `n`."""
        rows, columns = np.nonzero(self.mask)
        return pd.DataFrame({
            "dataset": self.name,
            "year": np.array(self.years, object)[rows],
            "sex": np.array(self.sexes, object)[columns],
            "bin": self.bins[columns],
            "observed": self.observed[self.mask],
            "expected": self.expected[self.mask],
            "n": self.n[rows],
        })  # fmt: skip

    def __repr__(self) -> str:
        rows = "years" if len({s.year for s in self.samples}) == len(self.years) else "samples"
        size = f"{len(self.years)} {rows} by {len(self.bins)} {self.measure} bins"
        fleet = self.title.removeprefix(self.name)
        return f"CompositionSet {self.name!r}{fleet}: {size}. {self.problem}".strip()


def with_fleet_names(table: pd.DataFrame, sets: Iterable[CompositionSet]) -> pd.DataFrame:
    """Add `fleet_name` after a table's column `dataset`, if any fleet has a name."""
    names = {item.name: item.origin.fleet_name for item in sets if item.origin}
    if any(names.values()):
        table.insert(1, "fleet_name", table["dataset"].map(names).fillna(""))
    return table


def check_size(name: str, years: int = 0, bins: int = 0, *more: int) -> None:
    """Refuse a set that is far larger than any assessment's."""
    if more or bins > MAX_BINS or years > MAX_YEARS or years * bins > MAX_CELLS:
        raise DataError(
            f"{name} has the shape {(years, bins, *more)}. A set is years by bins, with at most "
            f"{MAX_YEARS:,} years, {MAX_BINS:,} bins and {MAX_CELLS:,} cells: split it."
        )


class CompositionSets(Sequence[CompositionSet]):
    """Data sets with distinct names. Index them by position or by name.

    Args:
        sets: the `CompositionSet`s.
        notes: remarks to keep with them.
        reading: how their table was understood, if they came from one.

    Attributes:
        notes: what was assumed or left out in reading them. Each set has its own notes too.
        reading: the role of each column, if they were read from a long table or a CompReport.sso.
    """

    def __init__(
        self, sets: Iterable[CompositionSet], notes: Iterable[str] = (), reading: Any = None
    ) -> None:
        self._sets, self.notes, self.reading = tuple(sets), tuple(notes), reading
        if not self._sets or not all(isinstance(item, CompositionSet) for item in self._sets):
            raise DataError("Give at least one CompositionSet, or a table to read them from.")
        self._rows = {item.name: i for i, item in enumerate(self._sets)}
        if len(self._rows) < len(self._sets):
            twice = next(s.name for i, s in enumerate(self._sets) if self._rows[s.name] != i)
            raise DataError(f"Two data sets are named {twice!r}: give each its own name.")

    @property
    def names(self) -> tuple[str, ...]:
        """The sets' names."""
        return tuple(self._rows)

    def row(self, name: object | None) -> int:
        """Return a set's position. Its name may be left out if it is the only one."""
        if name is None and len(self) > 1:
            raise DataError(f"There are several data sets: name one of {listing(self.names)}.")
        if name is not None and label(name) not in self._rows:
            raise unknown("data set", label(name), self.names)
        return 0 if name is None else self._rows[label(name)]

    def select(self, *names: object) -> "CompositionSets":
        """Return some of the data sets.

        Args:
            *names: their names, such as "fleet trawl".
        """
        rows = dict.fromkeys(map(self.row, names))
        return self._with(self._sets[row] for row in rows)

    def _with(self, sets: Iterable[CompositionSet]) -> "CompositionSets":
        return CompositionSets(sets, self.notes, self.reading)

    def in_years(self, *years: object) -> "CompositionSets":
        """Return the data of some years, without the sets that have none of them.

        Args:
            *years: each is a year, which keeps all its seasons, or the label of one sample.
        """
        wanted = dict.fromkeys(map(label, years))
        keys = [[(s.year, name) for s, name in zip(x.samples, x.years, strict=True)] for x in self]
        known = dict.fromkeys(key[i] for i in (0, 1) for pairs in keys for key in pairs)
        for year in wanted:
            if year not in known:
                raise unknown("year", year, known)
        rows = [np.array([a in wanted or b in wanted for a, b in pairs]) for pairs in keys]
        chosen = [x.keeping(keep) for x, keep in zip(self, rows, strict=True) if keep.any()]
        return self._with(chosen)

    def to_frame(self) -> pd.DataFrame:
        """Return the long table of every set."""
        return pd.concat([item.to_frame() for item in self], ignore_index=True)

    def __len__(self) -> int:
        return len(self._sets)

    def __getitem__(self, key: Any) -> Any:
        return self._sets[self.row(key) if isinstance(key, str) else key]

    def __repr__(self) -> str:
        more = [f"and {len(self) - 30:,} more"] if len(self) > 30 else []
        return "\n".join([*map(repr, self._sets[:30]), *more, *self.notes])
