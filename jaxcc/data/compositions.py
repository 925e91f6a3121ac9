"""Labelled samples by bins."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.data import grouping
from jaxcc.data.frames import as_frame, matching
from jaxcc.data.labels import Bin, bin_label, label, parse_bin
from jaxcc.data.parsed import Parsed, parse_array, parse_table
from jaxcc.data.table import Reading, Table
from jaxcc.errors import DataError, listing, unknown, warn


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
        missing_codes: Any = None,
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
                    f"Give one positive sample_size, or one for each of {count} samples."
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
            begins = grouping.by_cuts(self.bin_ends, cuts)
        elif cuts is None and min_proportion is not None:
            usable = self.values[[not problem for problem in self.close().problems]]
            share = grouping.check_min_proportion(min_proportion)
            begins = grouping.by_min_proportion(usable, share, common=True)[0]
        else:
            raise DataError("Give amalgamate either cuts or min_proportion.")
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
