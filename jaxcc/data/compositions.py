"""Labelled samples by bins.

The functions of counts take NumPy arrays on the host, or JAX arrays inside a compiled fit.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcc.data.labels import Bin, MissingCodes, bin_label, label, parse_bin
from jaxcc.data.parsed import Parsed, parse_array, parse_table
from jaxcc.data.table import Reading, Table, as_frame, matching
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.messages import spelled
from jaxcc.runtime.arrays import namespace, running_maximum, scan

MAX_FISH = 1e12


def check_min_proportion(value: float) -> float:
    """Return a minimum share, or say why it is not one."""
    if not (isinstance(value, int | float | np.floating) and 0 <= value <= 0.5):
        raise DataError(
            f"{spelled('min_proportion')} must lie from 0 to 0.5 (0.01 is 1%), not {value!r}."
        )
    return float(value)


def by_min_proportion(
    values: Float[Any, "samples bins"],
    minimum: float,
    *,
    may_begin: Bool[np.ndarray, " bins"] | None = None,
    common: bool = False,
) -> Bool[Any, "samples bins"]:
    """Walk up the bins, closing a group once it has some fish and its share reaches `minimum`.

    What remains at the end joins the last group. Groups begin only where `may_begin` allows.
    With `common`, a group closes when every sample reaches the share, so all get the same groups.
    """
    xp, (samples, bins) = namespace(values), values.shape
    rounding = max(1e-12, 8 * float(xp.finfo(xp.result_type(values, 1.0)).eps))
    needed = minimum * values.sum(1) * (1 - rounding)  # an exact tie must survive
    may_close = np.ones(bins, bool) if may_begin is None else np.append(may_begin[1:], True)
    least = xp.maximum(needed, xp.finfo(needed.dtype).tiny)  # a group needs some fish
    enough = xp.where(may_close[:, None], least[None], np.inf)

    def add(held: Any, row: tuple[Any, Any]) -> tuple[Any, Any]:
        held = held + row[0]
        full = held >= row[1]
        full = full & full.all() if common else full
        return held * ~full, full

    closes = scan(add, xp.zeros_like(needed), (values.T, enough)).T
    closed = closes.cumsum(1)
    later = closes[:, :-1] & (closed[:, :-1] < closed[:, -1:])
    return xp.concatenate([xp.ones((samples, 1), bool), later], axis=1)


def by_cuts(ends: Float[np.ndarray, " bins"], cuts: Sequence[float]) -> Bool[np.ndarray, " bins"]:
    """Close a group at each cut point, the last bin it includes. Later bins form one more."""
    points = np.asarray(cuts, float).ravel()
    if not len(points) or not (np.diff(points) > 0).all():
        raise DataError(
            f"Cut points must rise, as in (12, 20), not ({listing(f'{p:g}' for p in points)})."
        )
    if stray := [f"{point:g}" for point in points if point not in ends]:
        raise DataError(
            f"No bin ends at the cut point {listing(stray)}. Cut at the last value of a bin, from "
            f"{ends[0]:g} to {ends[-1]:g}."
        )
    return np.asarray(np.r_[True, np.isin(ends[:-1], points)])


def leaders(begins: Bool[Any, "*samples bins"]) -> Int[Any, "*samples bins"]:
    """Return, for each bin, the index of the bin that begins its group."""
    xp, index = namespace(begins), np.arange(begins.shape[-1], dtype=np.int32)
    return running_maximum(xp.where(begins, np.broadcast_to(index, begins.shape), 0))


def sum_in_place(
    values: Float[Any, "samples bins"], begins: Bool[Any, "samples bins"]
) -> Float[Any, "samples bins"]:
    """Put each group's sum in its first bin, and zero in the others."""
    if (xp := namespace(values, begins)) is not np:
        return (
            xp.zeros_like(values).at[np.arange(len(values))[:, None], leaders(begins)].add(values)
        )
    sums = np.zeros(values.shape)
    sums[begins] = np.add.reduceat(values.ravel(), np.flatnonzero(begins))
    return sums


class Compositions:
    """Counts or proportions of fish at age or length, in one or more samples.

    Methods return new objects. A sample with a bad cell stays in the set with its problem
    recorded, and gets the status `invalid_data` in a batch; if none is usable, `DataError` is
    raised.

    Args:
        data: a pandas, Polars or xarray table in any layout that `jaxcc.read` knows, a Series
            indexed by bin, or an array of one sample or of samples by bins.
        bins: an array's bins, as numbers or labels such as "5-7" and "10+". The default counts from
            0.
        samples: an array's sample labels. The default counts from 1.
        plus_group: whether the last bin also holds all larger values. The default is its label.
        sample_size: the fish behind each sample, or an effective number. The default is the table's
            own column, or else the total of whole counts.
        covariates: a DataFrame or dictionary of columns, with a row for each sample.
        kind: "age" or "length". The default is the table's header, or else "age".
        missing: "zero" reads blank counts as no fish; "error" marks their sample as bad.
        layout: a table's layout, if it is not recognised. "ages-in-rows" has an age column beside
            columns of counts, "ages-in-columns" a header for each age, "long" a column of ages and
            one of counts, and "fish" a row for each fish.
        bin_column: the column of ages or lengths.
        count_column: the column of counts in the long layout.
        sample_columns: the column or columns that tell samples apart. With several, labels look
            like "2004/F".
        size_column: the column of sample sizes. One headed `n` or `sample_size` is found without
            it.
        where: keep only the rows with these values, as in {"sex": "F", "year": [2003, 2004]}.
        missing_codes: what a table writes for a missing value, as in [-9, 99]. A negative number or
            a word is missing in every column. A code such as 99 is missing among the ages. If no
            age has it, it is missing among lengths or counts only where it exceeds all the others.

    Attributes:
        values: the counts or proportions, samples by bins.
        bins: each bin's first value, rising. `bin_ends` has its last, which differs for a range.
        samples: the samples' labels.
        sample_size: each sample's size, or NaN where it is not known.
        size_from_total: which sample sizes were not given, but summed from whole counts.
        open_ended: whether the table lists only the bins that have fish, as a long one may.
        truncated: whether `subcomposition` has cut off the last bins.
        problems: for each sample, what makes it unusable, or "".
        notes: how the input was understood, and anything left out or pooled.
        reading: the role of each of a table's columns and the rows left out; None for an array.

    Examples:
        >>> counts = [[10, 20, 9, 6, 4], [3, 8, 15, 4, 10]]
        >>> ages = jaxcc.Compositions(counts, bins=[1, 2, 3, 4, "5+"], samples=[2003, 2004])
        >>> ages.amalgamate(cuts=[2, 4]).to_frame()
        age      1-2   3-4    5+
        sample
        2003    30.0  15.0   4.0
        2004    11.0  19.0  10.0
    """

    values: Float[np.ndarray, "samples bins"]
    bins: Float[np.ndarray, " bins"]
    bin_ends: Float[np.ndarray, " bins"]
    sample_size: Float[np.ndarray, " samples"]
    size_from_total: Bool[np.ndarray, " samples"]
    samples: tuple[str, ...]
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    covariates: pd.DataFrame
    plus_group: bool
    open_ended: bool
    truncated: bool
    kind: str
    source: str
    reading: Reading | None

    def __init__(
        self,
        data: Any,
        bins: Iterable[Any] | None = None,
        samples: Iterable[Any] | None = None,
        *,
        plus_group: bool | None = None,
        sample_size: Any = None,
        covariates: Any = None,
        kind: str | None = None,
        missing: str = "error",
        layout: str | None = None,
        bin_column: str | None = None,
        count_column: str | None = None,
        sample_columns: str | Sequence[str] | None = None,
        size_column: str | None = None,
        where: Mapping[str, Any] | None = None,
        missing_codes: MissingCodes = None,
        _origin: Table | None = None,
    ) -> None:
        if kind not in (None, "age", "length"):
            raise unknown("kind", kind, ("age", "length"))
        roles: dict[str, Any] = {
            "layout": layout,
            "bin_column": bin_column,
            "count_column": count_column,
            "sample_columns": sample_columns,
            "size_column": size_column,
            "missing_codes": missing_codes,
        }
        self.source = "" if _origin is None else _origin.file
        if bins is None and samples is None and (frame := as_frame(data)) is not None:
            table = Table(frame) if _origin is None else _origin
            parsed = parse_table(table, missing=missing, where=where, kind=kind, **roles)
            where = parsed.where
        elif given := [name for name, value in roles.items() if value is not None]:
            raise DataError(
                f"{listing(given)} describes a DataFrame given without bins or samples."
            )
        elif isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
            raise DataError(f"{data!r} is not a table of counts: open a file with jaxcc.read.")
        else:
            if isinstance(data, pd.Series):
                bins = data.index if bins is None else bins
                samples = [data.name] if samples is None and data.name is not None else samples
            parsed = parse_array(data, bins, samples, kind or "age", missing)
        self._adopt(parsed, plus_group, sample_size, covariates)
        self.notes, self.reading = tuple(parsed.notes), parsed.reading
        if where:
            vars(self).update(vars(self.select(where=where)))

        faults = [problem for problem in self.problems if problem]
        if len(faults) == len(self):
            raise DataError(faults[0])
        if faults:
            warn(f"{len(faults)} of {len(self)} samples cannot be used. {faults[0]}")

    def _adopt(self, parsed: Parsed, plus: bool | None, sample_size: Any, covariates: Any) -> None:
        count = len(parsed.samples)
        if len(set(parsed.samples)) < count:
            twice = pd.Index(parsed.samples)[pd.Index(parsed.samples).duplicated()][0]
            raise DataError(f"Two samples are labelled {twice!r}: give each a label of its own.")
        self.values, self.samples, self.kind = parsed.values, tuple(parsed.samples), parsed.kind
        self.bins = np.array([item.start for item in parsed.bins])
        self.bin_ends = np.array([item.end for item in parsed.bins])
        self.plus_group = parsed.bins[-1].plus if plus is None else bool(plus)
        self.problems = tuple(parsed.problems)
        self.open_ended, self.truncated = parsed.open_ended, False

        sizes = np.full(count, np.nan) if parsed.sample_size is None else parsed.sample_size
        if sample_size is not None:
            try:
                sizes = np.broadcast_to(np.asarray(sample_size, float), count)
            except ValueError:
                sizes = np.zeros(1)
            if (sizes <= 0).any() or np.isinf(sizes).any():
                raise DataError(
                    f"Give one positive {spelled('sample_size')}, or one for each of {count} "
                    "samples."
                )
        self.size_from_total = np.isnan(sizes) & (self.values == np.round(self.values)).all(1)
        self.size_from_total &= np.array([not problem for problem in self.problems])
        with np.errstate(invalid="ignore"):
            self.sample_size = np.where(self.size_from_total, self.values.sum(1), sizes)

        self.covariates = pd.DataFrame(parsed.covariates, pd.Index(self.samples, name="sample"))
        extra = pd.DataFrame(covariates)
        if covariates is not None and len(extra) != count:
            raise DataError(
                f"covariates has {len(extra)} rows: give one for each of {count} samples."
            )
        if not isinstance(extra.index, pd.RangeIndex) and {*map(label, extra.index)} == {
            *self.samples
        }:
            extra = extra.set_axis([label(name) for name in extra.index]).loc[list(self.samples)]
        for column in extra:
            self.covariates[label(column)] = extra[column].to_numpy()
        self.values.flags.writeable = False

    def _with(self, **changes: Any) -> "Compositions":
        other = copy.copy(self)
        vars(other).update(changes)
        other.values.flags.writeable = False
        return other

    def __len__(self) -> int:
        return len(self.samples)

    def __iter__(self) -> Iterator["Compositions"]:
        return (self._rows([i]) for i in range(len(self)))

    def __repr__(self) -> str:
        names = self.bin_labels
        lines = [
            f"Compositions: {len(self)} sample{'s' * (len(self) != 1)} "
            f"({listing(self.samples, 6)}) by {len(names)} {self.kind} bins "
            f"({names[0]} to {names[-1]})",
            *self.notes,
            *[problem for problem in self.problems if problem][:5],
        ]
        return "\n  ".join(lines)

    @property
    def bin_labels(self) -> tuple[str, ...]:
        """The bins in words, such as "4", "5-7" and "8+"."""
        plus = [False] * (len(self.bins) - 1) + [self.plus_group]
        return tuple(
            bin_label(Bin(*item)) for item in zip(self.bins, self.bin_ends, plus, strict=True)
        )

    def place(self, row: int) -> str:
        """Name a sample, and its file, for a message."""
        return (
            f"{self.source}, sample {self.samples[row]}"
            if self.source
            else f"Sample {self.samples[row]}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the values, with a row for each sample and a column for each bin."""
        columns = pd.Index(self.bin_labels, name=self.kind)
        return pd.DataFrame(self.values.copy(), self.covariates.index, columns)

    def _rows(self, rows: Sequence[int]) -> "Compositions":
        index = np.asarray(rows)
        return self._with(
            values=self.values[index],
            samples=tuple(self.samples[i] for i in rows),
            problems=tuple(self.problems[i] for i in rows),
            sample_size=self.sample_size[index],
            size_from_total=self.size_from_total[index],
            covariates=self.covariates.iloc[index],
        )

    def select(self, *samples: Any, where: Mapping[str, Any] | None = None) -> "Compositions":
        """Return some of the samples, chosen by label or by their covariates.

        Args:
            *samples: the labels to keep, in the order wanted, as in `select(1986, 2004)`. The
                default is all.
            where: the values that covariates must have, as in `{"gear": "trawl"}`.
        """
        wanted = [
            label(name)
            for item in samples
            for name in (
                item if isinstance(item, Iterable) and not isinstance(item, str) else [item]
            )
        ]
        position = {name: i for i, name in enumerate(self.samples)}
        for name in wanted:
            if name not in position:
                raise unknown(
                    f"sample in {self.source}:" if self.source else "sample", name, position
                )
        rows = (
            [position[name] for name in dict.fromkeys(wanted)]
            if samples
            else list(position.values())
        )
        if where:
            keep = matching(self.covariates, where)
            rows = [row for row in rows if keep[row]]
        if not rows:
            raise DataError("The selection leaves no sample: widen it.")
        return self._rows(rows)

    def close(self) -> "Compositions":
        """Return proportions that sum to 1 in each sample, with the sample sizes kept.

        A sample with no fish is marked as unusable.
        """
        totals = self.values.sum(1)
        problems = tuple(
            problem
            or ("" if totals[i] > 0 else f"{self.place(i)}: there are no fish. Leave it out.")
            for i, problem in enumerate(self.problems)
        )
        if all(problems):
            raise DataError(problems[0])
        usable = np.array([not problem for problem in problems])
        return self._with(
            values=self.values / np.where(usable, totals, np.nan)[:, None],
            problems=problems,
            size_from_total=np.zeros(len(self), bool),
        )

    def subcomposition(self, bins: Iterable[Any]) -> "Compositions":
        """Return some of the bins, as proportions that sum to 1.

        The sample sizes shrink by the share of fish left out.

        Args:
            bins: the bins to keep, by label or by first value.
        """
        keep = np.zeros(len(self.bins), bool)
        for name in bins:
            item = parse_bin(name)
            if item is None or item.start not in self.bins:
                raise unknown(self.kind, label(name), self.bin_labels)
            keep |= self.bins == item.start
        if not keep.any():
            raise DataError("A subcomposition needs at least one bin: name some.")
        with np.errstate(invalid="ignore"):
            share = self.values[:, keep].sum(1) / self.values.sum(1)
        return self._with(
            values=self.values[:, keep],
            bins=self.bins[keep],
            bin_ends=self.bin_ends[keep],
            plus_group=self.plus_group and bool(keep[-1]),
            sample_size=self.sample_size * share,
            open_ended=False,
            truncated=self.truncated or not keep[-1],
        ).close()

    def amalgamate(
        self, cuts: Sequence[float] | None = None, *, min_proportion: float | None = None
    ) -> "Compositions":
        """Pool neighbouring bins, into the same groups for every sample.

        Args:
            cuts: the last value in each group, so (12, 20) gives up to 12, 13 to 20, and the rest.
            min_proportion: in place of cuts, walk up the bins and close a group when it holds this
                share of every sample. What remains joins the last group.

        Returns:
            Compositions with a bin for each group.
        """
        if cuts is not None and min_proportion is None:
            begins = by_cuts(self.bin_ends, cuts)
        elif cuts is None and min_proportion is not None:
            usable = self.values[[not problem for problem in self.close().problems]]
            share = check_min_proportion(min_proportion)
            begins = by_min_proportion(usable, share, common=True)[0]
        else:
            raise DataError(f"Give amalgamate either cuts or {spelled('min_proportion')}.")
        return self._with(
            values=np.add.reduceat(self.values, np.flatnonzero(begins), axis=1),
            bins=self.bins[begins],
            bin_ends=self.bin_ends[np.r_[begins[1:], True]],
        )

    def with_whole_bins(self, round_down: bool = False) -> "Compositions":
        """Return the compositions without the bins that are not whole numbers.

        A sample with fish in such a bin is marked as unusable.

        Args:
            round_down: if all the ages share a fraction, as 1.5 and 2.5 do, round them down
                instead.
        """
        part = np.r_[self.bins, self.bin_ends] % 1
        if round_down and len(self.bins) > 1 and part[0] and np.allclose(part, part[0]):
            warn(f"Ages such as {label(self.bins[0])} were rounded down to whole years.")
            return self._with(bins=np.floor(self.bins), bin_ends=np.floor(self.bin_ends))
        odd = (self.bins % 1 != 0) | (self.bin_ends % 1 != 0)
        if not odd.any():
            return self
        problems = list(self.problems)
        for i, j in np.argwhere(odd & (self.values > 0)).tolist():
            problems[i] = problems[i] or (
                f"{self.place(i)}: {self.kind} {self.bin_labels[j]} is not a whole number, and "
                "this model "
                f"needs whole {self.kind}s. Round it."
            )
        if all(problems) or odd.all():
            raise DataError(next(filter(None, problems), "No bin is a whole number: round them."))
        return self._with(
            values=self.values[:, ~odd],
            bins=self.bins[~odd],
            bin_ends=self.bin_ends[~odd],
            problems=tuple(problems),
        )

    def with_plus_group(self, start: float) -> "Compositions":
        """Return the compositions with their last bins pooled into a plus group.

        Args:
            start: the first age or length in the plus group. A bin must begin there.
        """
        if start not in self.bins:
            raise unknown(f"first {self.kind} of a plus group", label(start), self.bin_labels)
        pooled = self.amalgamate([*self.bin_ends[self.bins < start], self.bin_ends[-1]])
        return pooled._with(plus_group=True, bin_ends=np.r_[pooled.bin_ends[:-1], start])


class FishCounts(NamedTuple):
    """Samples that sum to their sizes. One of unknown size keeps its values.

    Attributes:
        values: the fish, which are zeros in a sample that has a problem.
        scale: what each sample was multiplied by.
        problems: for each sample, why it cannot be used, or "".
        notes: a line if any sample was scaled.
    """

    values: Float[np.ndarray, "samples bins"]
    scale: Float[np.ndarray, " samples"]
    problems: np.ndarray
    notes: tuple[str, ...]


def warn_of_percentages(data: Compositions, used: Bool[np.ndarray, " samples"]) -> None:
    """Warn if every sample whose total stands for its size sums to 100."""
    totals = data.sample_size[data.size_from_total & used]
    # Rounded percentages miss 100 by a few, but so may a lone sample of counts.
    if len(totals) and (np.abs(totals - 100) <= 3 * (len(totals) > 1)).all():
        about = "about " if (totals != 100).any() else ""
        warn(
            f"Every sample sums to {about}100. If these are percentages, give "
            f"{spelled('sample_size')}."
        )


def scale_to_size(data: Compositions) -> FishCounts:
    """Scale each sample to its `sample_size`, and warn if the values look like percentages."""
    problems = np.array(data.problems, object)
    values = np.where((problems == "")[:, None], data.values, 0)
    totals = values.sum(1)
    resized = ~np.isnan(data.sample_size) & (totals > 0) & (data.sample_size != totals)
    scale = np.where(resized, data.sample_size / np.where(resized, totals, 1), 1)
    for i in np.flatnonzero(totals * scale > MAX_FISH).tolist():
        problems[i] = (
            f"{data.place(i)}: its total exceeds {MAX_FISH:g}. Give {spelled('sample_size')}."
        )
    sound = (problems == "") & (totals > 0)
    warn_of_percentages(data, sound)
    values = np.where(sound[:, None], values, 0) * scale[:, None]
    # Counts that were closed to proportions come back exactly whole.
    whole = np.round(values)
    values = np.where(np.abs(values - whole) <= 1e-13 * whole, whole, values)
    notes = (f"Values were scaled to sum to {spelled('sample_size')}, and then taken as fish.",)
    return FishCounts(values, scale, problems, notes if resized.any() else ())
