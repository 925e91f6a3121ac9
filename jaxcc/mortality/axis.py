"""What a table's bins stand for: ages as they are, or lengths turned into ages by growth."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcc.data.columns import folded, role_of
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import Bin, bin_label, label
from jaxcc.errors import DataError, listing, warn
from jaxcc.mortality.classes import Ruler
from jaxcc.mortality.options import MortalityOptions
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.sizes import bucket

# Nearer to Linf than this, a fish's length says almost nothing of its age.
NEAR_LINF = 0.95


class Axis(NamedTuple):
    """The classes that a model fits, padded to a size that other tables share.

    Attributes:
        ruler: their ages, and which are used.
        slots: the class of each of the table's bins.
        labels: each class in words, without the padding.
        middles: each class's middle age or length.
        notes: what was assumed.
    """

    ruler: Ruler
    slots: Int[np.ndarray, " bins"]
    labels: list[str]
    middles: Float[np.ndarray, " classes"]
    notes: list[str]

    @property
    def even(self) -> bool:
        """Whether every class is one year."""
        return bool((self.ruler.span == 1).all())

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
    edges = {"first_age": (options.first_age, first), "plus_age": (options.plus_age, first)}
    for name, (age, allowed) in (edges | {"last_age": (options.last_age, last)}).items():
        if age is not None and first[0] < age < ends[-1] and age not in allowed:
            raise DataError(f"{_place(data)}: {name} {age} lies within a bin. Choose one's edge.")
    if data.plus_group and (options.plus_age or 0) > data.bins[-1]:
        warn(
            f"plus_age is beyond the table's own plus group, {data.bin_labels[-1]}, which was kept."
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
    ruler = Ruler((first + last) / 2, last - first + 1, inside, plus, beyond, *flags)
    marked = (first == data.bins[-1]) & data.plus_group
    labels = [bin_label(Bin(*item)) for item in zip(first, last, marked, strict=True)][:real]
    return Axis(ruler, np.searchsorted(first, data.bins), labels, ruler.age, notes)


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
        notes.append(f"Read the lengths as the {kind} of their classes.")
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
    ruler = Ruler(
        age, span, inside & (not data.truncated or np.arange(len(age)) < real), plus, beyond, *flags
    )
    ends = zip(edges.round(9), edges[1:].round(9), marked, strict=False)
    return Axis(ruler, slots, [bin_label(Bin(*item)) for item in ends][:real], middles, notes)


def axis_of(options: MortalityOptions, data: Compositions) -> Axis:
    """Match a table's bins to a model's options."""
    if data.kind == "length" and options.growth is None:
        raise DataError(
            f"{_place(data)} holds lengths. Give growth=(Linf, K), or name the column of ages "
            "as bin_column."
        )
    roles = {} if data.reading is None else data.reading.roles
    aged = any(role == "length" and role_of(column) == "age" for column, role in roles.items())
    if (data.kind == "age" or aged) and options.growth is not None:
        raise DataError(
            f"{_place(data)} holds ages, and growth=(Linf, K) is for lengths. Leave it out, or "
            "head the column 'length'."
        )
    return _of_ages(options, data) if options.growth is None else _of_lengths(options, data)
