"""How a population is divided, by age, size or stage, and how fish pass between the classes."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcc.errors import DataError, whole_number
from jaxcc.population.parameters import (
    POSITIVE,
    REAL,
    SHARE,
    Limits,
    Part,
    Value,
    check_shares,
    spread_to,
)

MAX_CLASSES = 300


def checked_edges(name: str, edges: ArrayLike | Sequence[float]) -> np.ndarray:
    """Return the bounds of length classes, or say why they are not."""
    array = np.asarray(edges, float)
    if not (
        array.ndim == 1
        and 3 <= len(array) <= MAX_CLASSES + 1
        and np.isfinite(array).all()
        and array[0] >= 0
        and (np.diff(array) > 0).all()
    ):
        raise DataError(
            f"{name} must be 3 to {MAX_CLASSES + 1} increasing lengths: each class's lower "
            "bound, then the last one's upper bound."
        )
    return array


def normal_shares(
    edges: np.ndarray, mean: Float[Array, "*batch"], sd: Float[Array, "*batch"]
) -> Float[Array, "*batch bins"]:
    """Divide a normal distribution, truncated at the outer edges, among length classes."""
    z = (edges.reshape((1,) * mean.ndim + (-1,)) - mean[..., None]) / sd[..., None]
    # Far below the first edge the differences cancel, so use the upper tail there.
    side = jnp.where(z[..., :1] > 0, -1.0, 1.0)
    mass = side * jnp.diff(ndtr(side * z)) + 1e-300
    return mass / mass.sum(-1, keepdims=True)


@dataclasses.dataclass(frozen=True, eq=False)
class VonBertalanffy(Part):
    """Growth towards `L_inf` at rate `k`. Size classes need `sd`, that of old fish's length."""

    L_inf: Value
    k: Value
    t0: Value = 0.0
    sd: Value = None

    LIMITS: ClassVar[dict[str, Limits]] = {
        "L_inf": POSITIVE,
        "k": POSITIVE,
        "t0": REAL,
        "sd": POSITIVE,
    }

    def length(self, age: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Return the mean length at each age, which is a millionth of `L_inf` before `t0`."""
        return self.L_inf * jnp.maximum(-jnp.expm1(-self.k * (age - self.t0)), 1e-6)

    def matrix(self, edges: np.ndarray, duration: float = 1.0) -> Float[Array, "classes classes"]:
        """Return the chance of growing from each class (row) to each other (Appendix 2)."""
        middles, kept = (edges[:-1] + edges[1:]) / 2, jnp.exp(-self.k * duration)
        mean = self.L_inf + (middles - self.L_inf) * kept
        return normal_shares(edges, mean, jnp.full_like(mean, self.sd * jnp.sqrt(1 - kept**2)))


@dataclasses.dataclass(frozen=True, eq=False)
class Curve(Part):
    """A parameter that is a function of length, or of age where the model has no lengths."""

    def at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the parameter at each length or age."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Logistic(Curve):
    """Selectivity, maturity or discarding: a half at `midpoint`. A negative `slope` falls."""

    midpoint: Value
    slope: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"midpoint": REAL, "slope": REAL}

    def at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / (1 + jnp.exp(jnp.minimum(self.slope * (self.midpoint - x), 80)))


@dataclasses.dataclass(frozen=True, eq=False)
class Allometric(Curve):
    """Weight at length: exp(`log_a`) times length to the power `b`."""

    log_a: Value
    b: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"log_a": REAL, "b": REAL}

    def at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(self.log_a + self.b * jnp.log(x))


class Classes(Part):
    """A way to divide a population. Subclasses give `labels`, and growth or ageing."""

    @property
    def labels(self) -> np.ndarray:
        """Each class's age, lower length or name."""
        raise NotImplementedError

    def positions(self, seasons: np.ndarray) -> Float[Array, "seasons classes"]:
        """Return what a `Curve` is a function of, in each season."""
        return jnp.tile(jnp.arange(1.0, len(self.labels) + 1), (len(seasons), 1))

    def transitions(self, seasons: np.ndarray) -> Float[Array, "seasons classes classes"] | None:
        """Return the growth matrix that opens each season, if there is one."""
        return None

    def close_step(
        self, fish: Float[Array, "areas classes"], year_ends: Bool[Array, ""] | None
    ) -> Float[Array, "areas classes"]:
        """Relabel a step's survivors. `year_ends` is None where every step is a year."""
        return fish


@dataclasses.dataclass(frozen=True, eq=False)
class Ages(Classes):
    """Ages from `first` to `plus`, which holds all older fish. `growth` gives them lengths."""

    first: int
    plus: int
    growth: VonBertalanffy | None = None

    def __post_init__(self) -> None:
        first = whole_number("The first age", self.first, 0, 100)
        plus = whole_number("The plus age", self.plus, first + 1, MAX_CLASSES)
        vars(self).update(first=first, plus=plus)

    @property
    def labels(self) -> np.ndarray:
        return np.arange(self.first, self.plus + 1)

    def positions(self, seasons: np.ndarray) -> Float[Array, "seasons classes"]:
        ages = self.labels[None] + (np.cumsum(seasons) - seasons)[:, None]
        return jnp.asarray(ages) if self.growth is None else self.growth.length(ages)

    def close_step(
        self, fish: Float[Array, "areas classes"], year_ends: Bool[Array, ""] | None
    ) -> Float[Array, "areas classes"]:
        parts = [jnp.zeros_like(fish[:, :1]), fish[:, :-2], fish[:, -2:-1] + fish[:, -1:]]
        older = jnp.concatenate(parts, 1)
        return older if year_ends is None else jnp.where(year_ends, older, fish)


@dataclasses.dataclass(frozen=True, eq=False)
class Sizes(Classes):
    """Length classes between `edges`, with a von Bertalanffy growth matrix."""

    edges: np.ndarray
    growth: VonBertalanffy

    def __post_init__(self) -> None:
        object.__setattr__(self, "edges", checked_edges("The edges of Sizes", self.edges))
        if self.growth.sd is None:
            raise DataError("Size classes need the spread of growth: give VonBertalanffy an sd.")

    @property
    def labels(self) -> np.ndarray:
        return self.edges[:-1]

    def positions(self, seasons: np.ndarray) -> Float[Array, "seasons classes"]:
        return jnp.tile((self.edges[:-1] + self.edges[1:]) / 2, (len(seasons), 1))

    def transitions(self, seasons: np.ndarray) -> Float[Array, "seasons classes classes"]:
        return jnp.stack([self.growth.matrix(self.edges, duration) for duration in seasons])


@dataclasses.dataclass(frozen=True, eq=False)
class Stages(Classes):
    """Named stages. `transition` is the chance of going from each (row) to each in one step."""

    names: Sequence[str]
    transition: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"transition": SHARE}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= len(set(self.names)) == len(self.names) <= MAX_CLASSES:
            raise DataError(f"Stages needs 2 to {MAX_CLASSES} different names.")
        check_shares("the stage transition", self.transition, "Include the fish that stay.")

    @property
    def labels(self) -> np.ndarray:
        return np.asarray(self.names)

    def transitions(self, seasons: np.ndarray) -> Float[Array, "seasons classes classes"]:
        shape = (len(seasons), len(self.names), len(self.names))
        if jnp.shape(self.transition)[-2:] != shape[1:]:
            raise DataError(f"The stage transition needs {shape[1]} rows and {shape[1]} columns.")
        return spread_to("The stage transition", self.transition, shape, "season, from, to")
