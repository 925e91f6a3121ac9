"""Numbers of fish in a model's classes, with what was left out and what cannot be fitted."""

import copy
import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.data.compositions import Compositions, scale_to_size
from jaxcc.data.labels import Bin, bin_label, folded, headed, label, parse_numbers, role_of
from jaxcc.data.table import Table, as_frame, find_column
from jaxcc.errors import DataError, JaxccWarning, listing, unknown, warn
from jaxcc.messages import either, headline, spelled
from jaxcc.mortality.options import MortalityOptions
from jaxcc.mortality.single import LEAST_CLASSES, AgeGrid
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.sizes import bucket

Rows = Int[np.ndarray, " rows"]
# Nearer to Linf than this, a fish's length says almost nothing of its age.
NEAR_LINF = 0.95
MAX_YEARS = 200
_LONG_GAP = 5  # years between samples


def _names(unit: str) -> list[str]:
    return [name.strip() for name in unit.split(",")]


def read_hauls(
    table: Table,
    unit: str,
    read: Callable[[Table, list[str] | None], Compositions],
    samples: Sequence[str] | None = None,
) -> Compositions:
    """Read a table with a sample for each haul. Rows with no haul are left out, with a warning.

    `read` takes the table and the columns that tell hauls apart. `samples` are those of them
    that tell samples apart, which by default are found by reading the table once without any.
    """
    headers = [name for name in table.frame.columns if name]
    if unit == "sample" and table.find(unit) is None:
        return read(table, None if samples is None else [*samples])
    if absent := [name for name in _names(unit) if table.find(name) is None]:
        raise unknown(f"unit in {table.file or 'the table'}:", absent[0], [*headers, "sample"])
    table.units = [table.column(name) for name in _names(unit)]
    if samples is None:
        with warnings.catch_warnings(action="ignore", category=JaxccWarning):
            roles = read(copy.deepcopy(table), None).reading.roles  # type: ignore[union-attr]
        samples = [column for column, role in roles.items() if role == "sample"]
    return read(table, [*dict.fromkeys([*map(table.column, samples), *table.units])])


def _numbered(keys: pd.DataFrame) -> tuple[Rows, list[str]]:
    names = ["/".join(map(label, row)) or "all" for row in keys.to_numpy(object)]
    codes, labels = pd.factorize(np.array(names, object))
    return codes, list(labels)


def groups_of(
    unit: str | None, data: Compositions, notes: list[str]
) -> tuple[Rows, Rows, list[str]]:
    """Return the sample and the cluster that each row belongs to, and the samples' labels."""
    table, rows = data.covariates, np.arange(len(data))
    roles = {} if data.reading is None else data.reading.roles
    if unit is None:
        if pooled := [c for c in headed(roles, "haul", "unit") if roles[c] == "pooled"]:
            warn(
                f"Fish were pooled over {pooled[0]!r}. Fish of one haul are alike, so the limits "
                f"may be too narrow: give "
                f"{either(f'unit={pooled[0]!r}', f'--unit {pooled[0]}')}."
            )
        return rows, rows, list(data.samples)
    units = [c for name in _names(unit) if (c := find_column(table.columns, name))]
    if len(units) < len(_names(unit)) and unit != "sample":
        raise DataError(
            f"The samples are not told apart by {unit!r}. Read the table with that among its "
            f"{spelled('sample_columns')}, or give {spelled('unit', 'sample')} if each sample is a "
            "haul."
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


def years_of(
    data: Compositions, owner: Rows, labels: list[str]
) -> Int[np.ndarray, " samples"] | None:
    """Return each sample's year, if every sample has one."""
    column = headed(data.covariates.columns, "year")
    first = np.unique(owner, return_index=True)[1]
    cells = data.covariates[column[0]].to_numpy()[first] if column else np.array(labels, object)
    years = parse_numbers(cells)[0]
    return years.astype(int) if ((years % 1 == 0) & (np.abs(years) < 1e6)).all() else None


class Axis(NamedTuple):
    """The classes that a model fits, padded to a size that other tables share.

    Attributes:
        grid: their ages, and which are used.
        slots: the class of each of the table's bins.
        labels: each class in words, without the padding.
        middles: each class's middle age or length.
        notes: what was assumed.
    """

    grid: AgeGrid
    slots: Int[np.ndarray, " bins"]
    labels: list[str]
    middles: Float[np.ndarray, " classes"]
    notes: list[str]

    @property
    def even(self) -> bool:
        """Whether every class is one year."""
        return bool((self.grid.span == 1).all())

    def pool(self, values: Float[Any, "*samples bins"]) -> Float[Any, "*samples classes"]:
        """Move a table's values to their classes."""
        xp = namespace(values)
        counts = xp.zeros((*values.shape[:-1], len(self.middles)), values.dtype)
        if xp is not np:
            return counts.at[..., self.slots].add(values)
        np.add.at(counts.T, self.slots, values.T)
        return counts


def _place(data: Compositions) -> str:
    return data.source or "The table"


def _of_ages(options: MortalityOptions, data: Compositions) -> Axis:
    ends, notes = data.bin_ends.copy(), []
    ends[-1] = data.bins[-1] if data.plus_group else ends[-1]
    listed = np.concatenate([np.arange(a, b + 1) for a, b in zip(data.bins, ends, strict=True)])
    if len(absent := np.setdiff1d(np.arange(data.bins[0], ends[-1]), listed)):
        notes.append(
            f"Ages {listing(map(label, absent))} are not in the table, and count as having no fish."
        )
        if not data.open_ended:
            warn(notes[-1])
    real = len(data.bins) + len(absent)
    padding = ends[-1] + 1 + np.arange(bucket(real) - real)
    first, last = (np.sort(np.r_[x, absent, padding]) for x in (data.bins, ends))
    # Unlike a catch curve's `check_edges`, this allows any age from a plus group's first on.
    edges = {"first_age": (options.first_age, first), "plus_age": (options.plus_age, first)}
    for name, (age, allowed) in (edges | {"last_age": (options.last_age, last)}).items():
        if age is not None and first[0] < age < ends[-1] and age not in allowed:
            raise DataError(
                f"{_place(data)}: {spelled(name)} {age} lies within a bin. Choose one's edge."
            )
    if data.plus_group and (options.plus_age or 0) > data.bins[-1]:
        warn(
            f"{spelled('plus_age')} is beyond the table's own plus group, {data.bin_labels[-1]}, "
            "which was kept."
        )
    plus_from = min(options.plus_age or np.inf, data.bins[-1] if data.plus_group else np.inf)
    beyond = first > (np.inf if options.last_age is None else options.last_age)
    if data.truncated:
        beyond |= (first > ends[-1]) | (first >= plus_from)
        notes.append("The oldest fish were cut from this subcomposition.")
    beyond &= ~((first >= plus_from) & (plus_from <= (options.last_age or -1)))
    plus = (first >= plus_from) & ~beyond
    inside = (first >= (options.first_age or 0)) & ~plus & ~beyond
    flags = np.bool_(data.truncated), np.bool_(options._selective)
    grid = AgeGrid((first + last) / 2, last - first + 1, inside, plus, beyond, *flags)
    marked = (first == data.bins[-1]) & data.plus_group
    labels = [bin_label(Bin(*item)) for item in zip(first, last, marked, strict=True)][:real]
    return Axis(grid, np.searchsorted(first, data.bins), labels, grid.age, notes)


def _are_midpoints(data: Compositions, step: float) -> bool:
    roles = {} if data.reading is None else data.reading.roles
    headers = [folded(name) for name, role in roles.items() if role == "length"]
    return any("mid" in name for name in headers) or np.allclose(data.bins / step % 1, 0.5)


def _length_edges(
    options: MortalityOptions, data: Compositions, notes: list[str]
) -> tuple[Any, Any]:
    """Return the edges of the classes, and the length that places each of the table's bins."""
    assert options.growth is not None
    bins, gaps = data.bins, np.diff(data.bins).round(9)
    step = float(gaps.min()) if len(gaps) else 1.0
    ranges = (data.bin_ends > bins).any()
    regular = np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=1e-4)
    regular &= not ranges or bool((data.bin_ends - bins <= step + 1e-9).all())
    fine = step < options.growth[0] / 75 and not (ranges and not regular)
    middle = options.midpoints
    middle = not ranges and (_are_midpoints(data, step) if middle is None else middle)
    if not ranges:
        kind = "midpoints" if middle else "lower limits"
        notes.append(headline(f"Read the lengths as the {kind} of their classes."))
    lower = bins - middle * (step if regular or fine else np.r_[gaps[0], gaps]) / 2
    if options.width is None and not fine and not regular:
        top = bins[-1] + gaps[-1] / (1 + middle)
        return np.r_[lower, max(top, data.bin_ends[-1])], lower
    width = options.width or (options.growth[0] / 40 if fine else step)
    if regular and step > width / 20:  # so that every class holds as many of the table's own
        if options.width and not np.isclose(width / step, round(width / step)):
            raise DataError(f"{_place(data)}: width must be a multiple of its step, {step:g}.")
        width = step * max(round(width / step), 1)
    if not np.isclose(width, step):
        notes.append(f"Lengths were pooled into classes {width:.4g} wide.")
    origin = lower[0] % step if regular else 0.0
    low, high = np.floor((lower[[0, -1]] - origin) / width + 1e-6)
    return origin + width * np.arange(low, high + 2), lower


def _of_lengths(options: MortalityOptions, data: Compositions) -> Axis:
    assert options.growth is not None
    notes: list[str] = []
    (Linf, K), (edges, lower) = options.growth, _length_edges(options, data, notes)
    real = len(edges) - 1
    slots = np.searchsorted(edges, lower + 1e-6 * np.diff(edges).min(), "right") - 1
    edges = np.r_[
        edges, edges[-1] + (edges[-1] - edges[-2]) * np.arange(1, bucket(real) - real + 1)
    ]
    middles, valid = (edges[1:] + edges[:-1]) / 2, edges[1:] < Linf
    t = -np.log1p(-np.where(edges < Linf, edges, 0) / Linf) / K
    age, span = np.where(valid, (t[1:] + t[:-1]) / 2, 0), np.where(valid, np.diff(t), 1)
    beyond = edges[1:] > NEAR_LINF * Linf
    if options.last_length is not None:
        beyond = ~valid | (edges[:-1] > options.last_length + 1e-9)
    marked = (np.arange(len(age)) >= slots[-1]) & data.plus_group
    plus = marked & ~beyond[slots[-1]]
    beyond &= ~plus
    inside = (edges[1:] > (options.first_length or 0) + 1e-9) & ~beyond & ~plus
    flags = np.bool_(data.truncated), np.bool_(options._selective)
    grid = AgeGrid(
        age, span, inside & (not data.truncated or np.arange(len(age)) < real), plus, beyond, *flags
    )
    ends = zip(edges.round(9), edges[1:].round(9), marked, strict=False)
    return Axis(grid, slots, [bin_label(Bin(*item)) for item in ends][:real], middles, notes)


def axis_of(options: MortalityOptions, data: Compositions) -> Axis:
    """Match a table's bins to a model's options."""
    if data.kind == "length" and options.growth is None:
        raise DataError(
            f"{_place(data)} holds lengths. Give {either('growth=(Linf, K)', '--growth Linf,K')}, "
            f"or name the column of ages as {spelled('bin_column')}."
        )
    roles = {} if data.reading is None else data.reading.roles
    aged = any(role == "length" and role_of(column) == "age" for column, role in roles.items())
    if (data.kind == "age" or aged) and options.growth is not None:
        raise DataError(
            f"{_place(data)} holds ages, and {either('growth=(Linf, K)', '--growth Linf,K')} is "
            "for lengths. Leave it out, or head the column 'length'."
        )
    return _of_ages(options, data) if options.growth is None else _of_lengths(options, data)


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
            f"fish. Give {spelled('sample_size')}."
        )
    return values, problems


def _describe(options: MortalityOptions, axis: Axis, counts: np.ndarray) -> list[str]:
    """Say what was left out or pooled. Fish near or beyond Linf get a warning."""
    grid, notes, totals = axis.grid, [], np.maximum(counts.sum(1), 1e-300)
    young = ~(grid.inside | grid.plus | grid.beyond)
    for name, classes in (("below", young), ("above", grid.beyond)):
        if (lost := counts[:, classes].sum(1)).any():
            notes.append(
                f"Fish {name} the classes fitted were left out: at most "
                f"{(lost / totals).max():.1%} of a sample."
            )
    if counts[:, grid.plus].any():
        notes.append(f"The classes from {axis.labels[grid.plus.argmax()]} on are a plus group.")
    if options.growth is not None:
        Linf, caught = options.growth[0], counts.sum(0)
        late = grid.beyond & (caught > 0)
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
                f"period in the year of the change, or give {spelled('settled', True)}."
            )


def _check_years(found: Samples, options: MortalityOptions) -> None:
    where, usable = found.data.source or "The table", found.problems == ""
    if found.years is None or len(set(found.years)) < len(found.years):
        raise DataError(
            f"{where}: joint needs one sample for each year, and these are "
            f"{listing(found.labels, 6)}. Label them by year, or choose some with "
            f"{either('where=COLUMN', '--where COLUMN=VALUE')}."
        )
    if not found.axis.even:
        raise DataError(
            f"{where}: joint follows cohorts, so it needs single ages. Set {spelled('plus_age')}."
        )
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

    fitted, classes = axis.grid.inside | axis.grid.plus, counts[:, axis.grid.inside] > 0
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
