"""The parameter table: names, bounds, working coordinates, and where searches start."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxcc.errors import DataError, unknown
from jaxcc.runtime.arrays import namespace


class Transform(Protocol):
    """An increasing map to a working coordinate, in which a step of 0.5 is a fair size.

    It only helps the search: bounds are mapped with it, and can be reached exactly. `xp` is
    `numpy` or `jax.numpy`.
    """

    def to_working(self, value: Any, xp: ModuleType = np) -> Any:
        """Map a parameter's value to the working coordinate."""

    def to_natural(self, x: Any, xp: ModuleType = np) -> Any:
        """Map the working coordinate back."""

    def slope(self, x: Any, xp: ModuleType = np) -> Any:
        """Return the derivative of `to_natural`."""


@dataclasses.dataclass(frozen=True)
class Linear(Transform):
    """Search for a parameter on its own scale. It is the default `transform` of a `Parameter`.

    Args:
        scale: the unit that the search works in. Choose it so that half a unit is a fair step.
    """

    scale: float = 1.0

    def to_working(self, value: Any, xp: ModuleType = np) -> Any:
        return value / self.scale

    def to_natural(self, x: Any, xp: ModuleType = np) -> Any:
        return x * self.scale

    def slope(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.full_like(x, self.scale)


@dataclasses.dataclass(frozen=True)
class Log(Transform):
    """Search for a parameter on the log scale, which suits a positive one of unknown size.

    Give it as the `transform` of a `Parameter`. Bounds and results stay on the natural scale.

    Args:
        shift: the search works in log(value + shift), so a positive shift lets the value reach
            zero.
    """

    shift: float = 0.0

    def to_working(self, value: Any, xp: ModuleType = np) -> Any:
        with np.errstate(divide="ignore"):
            return xp.log(xp.maximum(value + self.shift, 0))

    def to_natural(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.exp(x) - self.shift

    def slope(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.exp(x)


@dataclasses.dataclass(frozen=True)
class AnySize(Transform):
    """Work in asinh(value): plain units near zero, and a log scale far from it on either side."""

    def to_working(self, value: Any, xp: ModuleType = np) -> Any:
        return xp.arcsinh(value)

    def to_natural(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.sinh(x)

    def slope(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.cosh(x)


@dataclasses.dataclass(frozen=True)
class Correlation(Transform):
    """Work in atanh(value), for a parameter between -1 and 1."""

    def to_working(self, value: Any, xp: ModuleType = np) -> Any:
        return xp.arctanh(value)

    def to_natural(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.tanh(x)

    def slope(self, x: Any, xp: ModuleType = np) -> Any:
        return 1 - xp.tanh(x) ** 2


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One row of a model's parameter table. Equal bounds fix the parameter.

    Args:
        name: its name in results.
        lower: its smallest value, which a fit may reach.
        upper: its largest value, which a fit may reach.
        start: where the first search begins. The default is the middle of `search`.
        search: the range over which further starts are spread. The default is the bounds, or two
            working units each way from `start` where there is no bound.
        transform: `Linear(scale)` or `Log(shift)`, the coordinate that the optimiser steps in.
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    start: float | None = None
    search: tuple[float, float] | None = None
    transform: Transform = Linear()

    def __post_init__(self) -> None:
        if not (self.lower <= self.upper and self.lower < math.inf and self.upper > -math.inf):
            raise DataError(
                f"The bounds of {self.name} are {self.lower} and {self.upper}: give the lower "
                "first, then an upper that is no smaller."
            )

    @property
    def fixed(self) -> bool:
        """Whether the parameter is held at one value."""
        return self.lower == self.upper

    def fix(self, value: float) -> "Parameter":
        """Return a copy of this parameter that is not estimated.

        Args:
            value: the value to hold it at.
        """
        return dataclasses.replace(self, lower=value, upper=value)


def adjust(
    table: Sequence[Parameter],
    fixed: Mapping[str, float] | None,
    bounds: Mapping[str, tuple[float, float]] | None,
) -> tuple[Parameter, ...]:
    """Apply a user's bounds, then their fixed values, to a table."""
    rows = {row.name: row for row in table}
    limits: dict[str, Any] = {**(bounds or {}), **{k: (v, v) for k, v in (fixed or {}).items()}}
    for name, pair in limits.items():
        if name not in rows:
            raise unknown("parameter", name, rows)
        if np.shape(pair) != (2,) or not all(isinstance(end, numbers.Real) for end in pair):
            raise DataError(f"{name} needs one number to be fixed, or two as its (lower, upper).")
        rows[name] = dataclasses.replace(rows[name], lower=float(pair[0]), upper=float(pair[1]))
    return tuple(rows.values())


def convert(transforms: Sequence[Transform], method: str, values: Any) -> Any:
    """Apply a method of each parameter's transform along the last axis of `values`."""
    xp, first, parts = namespace(values), 0, []
    for item, run in itertools.groupby(transforms):
        last = first + len(list(run))
        parts.append(getattr(item, method)(values[..., first:last], xp))
        first = last
    return xp.concatenate(parts, axis=-1) if parts else values


def check_table(rows: Any) -> tuple[Parameter, ...]:
    """Return a user's parameter table, or say what is wrong with it."""
    table = tuple(rows) if isinstance(rows, Iterable) else (None,)
    if not all(isinstance(row, Parameter) for row in table):
        raise DataError(f"The parameter table must be a list of jaxcc.Parameter, not {rows!r}.")
    names = tuple(row.name for row in table)
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give at least one parameter, and each a name of its own, not {names}.")
    return table  # type: ignore[return-value]


def bounds_of(table: Sequence[Parameter], members: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's lower and upper bounds, with a row for each member of a batch."""
    lower, upper = ([float(getattr(row, end)) for row in table] for end in ("lower", "upper"))
    return np.tile(lower, (members, 1)), np.tile(upper, (members, 1))


def spread(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Spread points evenly over the unit cube, the centre first.

    This is an additive recurrence on powers of the generalised golden ratio. Every prefix is
    even too, so asking for more starts keeps the earlier ones and cannot give a worse fit.
    """
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    steps = ratio ** -np.arange(1.0, size + 1)
    return np.asarray((0.5 + np.arange(count)[:, None] * steps) % 1)


def table_starts(table: Sequence[Parameter], count: int) -> Float[np.ndarray, "count p"]:
    """Spread starts over each parameter's search range, evenly in working coordinates."""
    starts = spread(count, len(table))
    for column, row in enumerate(table):
        to_working = row.transform.to_working
        low, high = (float(to_working(end)) for end in row.search or (row.lower, row.upper))
        guess = 0.0 if row.start is None else float(to_working(row.start))
        guess = (
            float(np.clip(guess, low + min(1, high - low), high)) if row.start is None else guess
        )
        low, high = low if low > -np.inf else guess - 2, high if high < np.inf else guess + 2
        starts[:, column] = row.transform.to_natural(low + (high - low) * starts[:, column])
        if row.start is not None:
            starts[0, column] = row.start
    return starts


def starts_about(
    table: Sequence[Parameter], guess: Float[Any, "members p"], count: int
) -> Float[Any, "members count p"]:
    """Begin at each member's own guess, and spread about it where the table gives no range."""
    xp, plain = namespace(guess), table_starts(table, count)
    transforms = [row.transform for row in table]
    open_ended = np.array([not np.isfinite(r.search or (r.lower, r.upper)).all() for r in table])
    x = convert(transforms, "to_working", plain)
    centre = convert(transforms, "to_working", guess)[:, None]
    moved = convert(transforms, "to_natural", centre + (x - x[:1])[None])
    use = (open_ended[None] | (np.arange(count) == 0)[:, None])[None] & xp.isfinite(moved)
    return xp.where(use, moved, plain[None])
