"""Parameters that are fixed or have a prior, the parts that hold them, and hierarchical priors."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxcc.errors import DataError, whole_number

# A number, an array, a NumPyro distribution, or a `Prior`.
Value = Any


class Limits(NamedTuple):
    """The values that a parameter may take."""

    words: str
    lower: float
    upper: float
    allows: Callable[[np.ndarray], Any]


REAL = Limits("finite", -np.inf, np.inf, np.isfinite)
POSITIVE = Limits("above 0", 0, np.inf, lambda x: x > 0)
NONNEGATIVE = Limits("0 or more", 0, np.inf, lambda x: x >= 0)
SHARE = Limits("from 0 to 1", 0, 1, lambda x: (x >= 0) & (x <= 1))
BELOW_ONE = Limits("at least 0 and below 1", 0, 1, lambda x: (x >= 0) & (x < 1))
CORRELATION = Limits("between -1 and 1", -1, 1, lambda x: abs(x) < 1)


class Part:
    """A piece of a population model: a frozen dataclass whose `LIMITS` name its parameters."""

    LIMITS: ClassVar[dict[str, Limits]] = {}
    # Parameters that set the spread of others, or of data. A joint mode says little about them.
    SPREADS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, limits in self.LIMITS.items():
            value = checked(f"{type(self).__name__}'s {name}", getattr(self, name), limits)
            object.__setattr__(self, name, value)

    def largest(self) -> float:
        """Return the most that this part can give as a parameter, or NaN if that is not known."""
        return np.nan


class Prior(Part):
    """A hierarchical prior. Subclass it, and call `numpyro.sample` in `draw`."""

    def draw(self, name: str) -> Array:
        """Return the parameter's value. This prior's own parameters are numbers by now.

        Args:
            name: the parameter's path, with which to name any `numpyro.sample`.
        """
        raise NotImplementedError


def is_fixed(value: Value) -> bool:
    """Say whether a parameter is a known number or array."""
    return isinstance(value, np.ndarray)


def largest(value: Value) -> float:
    """Return the most that any parameter can be, or NaN if that is not known."""
    if isinstance(value, Part):
        return value.largest()
    if isinstance(value, dist.Distribution):
        support = getattr(value.support, "base_constraint", value.support)
        simplex = isinstance(support, type(dist.constraints.simplex))
        return 1.0 if simplex else float(np.max(getattr(support, "upper_bound", np.inf)))
    return float(np.max(value))


def checked(name: str, value: Value, limits: Limits) -> Value:
    """Return a parameter with fixed values as an array, or say why it is outside its limits."""
    if isinstance(value, Part) and value.largest() > limits.upper:
        raise DataError(
            f"{name} must be {limits.words}, but this {type(value).__name__} can reach "
            f"{value.largest():g}. Bound its priors, or choose another."
        )
    if value is None or isinstance(value, Part):
        return value
    if isinstance(value, dist.Distribution):
        if value.support.is_discrete:
            raise DataError(f"The prior of {name} is discrete: choose a continuous one.")
        support = getattr(value.support, "base_constraint", value.support)
        simplex = isinstance(support, type(dist.constraints.simplex))
        lower = 0 if simplex else np.min(getattr(support, "lower_bound", -np.inf))
        upper = largest(value)
        if lower < limits.lower or upper > limits.upper:
            raise DataError(
                f"{name} must be {limits.words}, but its prior runs from {lower:g} to {upper:g}. "
                "Truncate the prior or choose another."
            )
        return value
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers or a NumPyro prior, not {value!r}.") from None
    bad = ~(np.isfinite(array) & limits.allows(array))
    if bad.any():
        raise DataError(f"{name} must be {limits.words}, not {array[bad].flat[0]:g}.")
    return array


def check_shares(name: str, value: Value, remedy: str) -> None:
    """Refuse fixed shares that do not sum to 1 along the last axis, or a prior that may not."""
    if isinstance(value, dist.Distribution):
        support = getattr(value.support, "base_constraint", value.support)
        if not isinstance(support, type(dist.constraints.simplex)):
            raise DataError(f"The rows of {name} must sum to 1: give it a Dirichlet prior.")
    elif isinstance(value, Part) and type(value).__module__.startswith("jaxcc."):
        raise DataError(f"The rows of {name} must sum to 1: give it numbers or a Dirichlet prior.")
    elif is_fixed(value):
        sums = np.atleast_1d(np.atleast_1d(value).sum(-1))
        if len(bad := np.argwhere(abs(sums - 1) > 1e-6)):
            place = f"Row {', '.join(str(i + 1) for i in bad[0])} of " if sums.size > 1 else ""
            raise DataError(f"{place}{name} sums to {sums[tuple(bad[0])]:g}, not 1. {remedy}")


def _children(part: Any, prefix: str) -> Iterator[tuple[str, str, Any]]:
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        # Fleets and observations go by their own names.
        name = prefix if isinstance(value, Mapping) else f"{prefix}.{field.name}".lstrip(".")
        yield field.name, name, value


def realise(value: Any, name: str = "") -> Any:
    """Replace each prior inside a part by a NumPyro sample, named by its path."""
    if isinstance(value, dist.Distribution):
        return numpyro.sample(name, value)
    if isinstance(value, Mapping):
        return {key: realise(item, f"{name}.{key}".lstrip(".")) for key, item in value.items()}
    if not isinstance(value, Part):
        return value
    known = copy.copy(value)
    for field, path, child in _children(value, name):
        object.__setattr__(known, field, realise(child, path))
    return known.draw(name) if isinstance(known, Prior) else known


def has_own_parts(value: Any) -> bool:
    """Say whether a part, or any part or prior inside it, is of a class that the user wrote."""
    if isinstance(value, Mapping):
        return any(map(has_own_parts, value.values()))
    if not isinstance(value, Part | dist.Distribution):
        return False
    if not type(value).__module__.startswith(("jaxcc.", "numpyro.")):
        return True
    return isinstance(value, Part) and any(has_own_parts(x) for _, _, x in _children(value, ""))


def spreads(value: Any, name: str = "") -> Iterator[str]:
    """Name the parameters inside a part that set the spread of something else."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from spreads(item, f"{name}.{key}".lstrip("."))
    elif isinstance(value, Part):
        for field, path, child in _children(value, name):
            if field in value.SPREADS:
                yield path
            yield from spreads(child, path)


class Dimensions(NamedTuple):
    """A model's sizes, and the rules by which parameters spread over them."""

    years: int
    seasons: int
    areas: int
    classes: int

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.years * self.seasons

    def _over_steps(self, name: str, full: Array, given: Any, last: int, forms: str) -> Array:
        rows, areas, classes = full.shape
        if not (
            rows in (1, self.years, self.steps)
            and areas in (1, self.areas)
            and classes in (1, last)
        ):
            raise DataError(
                f"{name} has shape {jnp.shape(given)}, but the model has {self.years} years, "
                f"{self.steps} steps, {self.areas} areas and {self.classes} classes. Give {forms}."
            )
        if rows == self.years and self.seasons > 1:
            full = jnp.repeat(full, self.seasons, 0)
        return jnp.broadcast_to(full, (self.steps, self.areas, last))

    def by_class(self, name: str, value: Value) -> Float[Array, "steps areas classes"]:
        """Spread a number, or an array by [class], [time, class] or [time, area, class]."""
        x = jnp.asarray(spread_to(name, value, np.shape(value), ""))
        forms = "a number, or values by [class], [time, class] or [time, area, class]"
        if x.ndim > 3:
            raise DataError(f"{name} has {x.ndim} axes. Give {forms}.")
        full = x if x.ndim == 3 else jnp.atleast_2d(x)[:, None]
        return self._over_steps(name, full, x, self.classes, forms)

    def by_time(self, name: str, value: Value) -> Float[Array, "steps areas"]:
        """Spread a number, or an array by [time] or [time, area]."""
        x = jnp.asarray(spread_to(name, value, np.shape(value), ""))
        forms = "a number, or values by [time] or [time, area]"
        if x.ndim > 2:
            raise DataError(f"{name} has {x.ndim} axes. Give {forms}.")
        return self._over_steps(name, x.reshape(len(x) if x.ndim else 1, -1, 1), x, 1, forms)[
            ..., 0
        ]


def spread_to(name: str, value: Value, shape: tuple[int, ...], axes: str) -> Array:
    """Broadcast a parameter to a shape, or say what shape it needs."""
    if value is None or isinstance(value, Part):
        raise DataError(f"{name} must be numbers or a prior, not {type(value).__name__}.")
    given = jnp.shape(value)
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise DataError(f"{name} has shape {given}, which does not fit [{axes}] = {shape}.")
    return jnp.broadcast_to(jnp.asarray(value), shape)


@dataclasses.dataclass(frozen=True, eq=False)
class RandomWalk(Prior):
    """A positive series whose logarithm is a Gaussian random walk.

    Args:
        length: the number of years, or of time steps.
        start: the first value: a number, or one for each class or area.
        step_sd: the standard deviation of one step in the logarithm.
        every: put a knot at every so many steps and interpolate, for slow change.
    """

    length: int
    start: Value
    step_sd: Value
    every: int = 1

    LIMITS: ClassVar[dict[str, Limits]] = {"start": POSITIVE, "step_sd": POSITIVE}
    SPREADS = ("step_sd",)

    def __post_init__(self) -> None:
        super().__post_init__()
        length = whole_number("A random walk's length", self.length, 2, 5000)
        vars(self).update(length=length, every=whole_number("A random walk's every", self.every, 1))

    def largest(self) -> float:
        return np.inf

    def draw(self, name: str) -> Float[Array, "length *columns"]:
        gaps = -(-(self.length - 1) // self.every)
        sd = jnp.broadcast_to(self.step_sd, jnp.shape(self.start))
        sd = sd * np.sqrt((self.length - 1) / gaps)
        # Data usually pin the steps down, so they are sampled as they are, not standardised.
        steps = numpyro.sample(f"{name}.steps", dist.Normal(0.0, sd).expand((gaps, *sd.shape)))
        taken = np.clip(np.linspace(0, gaps, self.length)[:, None] - np.arange(gaps), 0, 1)
        if self.every == 1:
            path = jnp.concatenate([jnp.zeros_like(steps[:1]), jnp.cumsum(steps, 0)])
        else:
            path = jnp.tensordot(taken, steps, 1)
        return jnp.broadcast_to(self.start, path.shape) * jnp.exp(path)


@dataclasses.dataclass(frozen=True, eq=False)
class Grouped(Prior):
    """A parameter that groups of classes share, such as one catchability for the oldest ages.

    Args:
        value: each group's value or prior, on the last axis.
        groups: each class's group, counting from 0. A class with -1 takes the value 1.
    """

    value: Value
    groups: Sequence[int]

    LIMITS: ClassVar[dict[str, Limits]] = {"value": NONNEGATIVE}

    def largest(self) -> float:
        return largest(self.value)

    def draw(self, name: str) -> Float[Array, "*rows classes"]:
        value = jnp.atleast_1d(self.value)
        groups = np.asarray(self.groups)
        if groups.dtype.kind != "i" or groups.min() < -1 or groups.max() >= value.shape[-1]:
            raise DataError(
                f"The groups of {name} must be whole numbers from -1 to {value.shape[-1] - 1}."
            )
        value = jnp.concatenate([value, jnp.ones_like(value[..., :1])], -1)
        return jnp.stack([value[..., int(group)] for group in groups], -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled(Prior):
    """A known pattern times an estimated level.

    Args:
        multiplier: the level, which usually has a prior.
        pattern: the values to multiply, such as M by year and age.
    """

    multiplier: Value
    pattern: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"multiplier": NONNEGATIVE, "pattern": NONNEGATIVE}

    def largest(self) -> float:
        return largest(self.multiplier) * largest(self.pattern)

    def draw(self, name: str) -> Array:
        return jnp.asarray(self.pattern) * self.multiplier


def check_by_class(part: object, *names: str) -> None:
    """Refuse a walk over time where a one-axis array would be read as running over classes."""
    for name in names:
        value = getattr(part, name)
        if isinstance(value, RandomWalk) and not isinstance(value.start, Prior):
            start = value.start
            if (start.shape() if isinstance(start, dist.Distribution) else np.shape(start)) == ():
                raise DataError(
                    f"{name} goes by class, so its RandomWalk needs a start with a class axis: "
                    "[0.2] for one walk that all classes share, or a value for each."
                )
