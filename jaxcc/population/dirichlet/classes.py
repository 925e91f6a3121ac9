"""How a population is divided, by age, size or stage, and how fish pass between the classes."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcc.errors import DataError, whole_number
from jaxcc.population.dirichlet.parameters import (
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
    """Von Bertalanffy growth, which gives `Ages` their lengths and moves fish between `Sizes`.

    Args:
        L_inf: the mean length of very old fish.
        k: the rate of growth towards it, per year.
        t0: the age at which length would be 0.
        sd: the standard deviation of old fish's length, which only `Sizes` needs.
    """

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
        """Return the mean length at each age, which is a millionth of `L_inf` before `t0`.

        Args:
            age: the ages, in years.
        """
        return self.L_inf * jnp.maximum(-jnp.expm1(-self.k * (age - self.t0)), 1e-6)

    def matrix(self, edges: np.ndarray, duration: float = 1.0) -> Float[Array, "classes classes"]:
        """Return the chance of growing from each length class (row) to each other (column).

        Args:
            edges: each class's lower bound, and then the last one's upper bound.
            duration: the time of growth, in years.
        """
        middles, kept = (edges[:-1] + edges[1:]) / 2, jnp.exp(-self.k * duration)
        mean = self.L_inf + (middles - self.L_inf) * kept
        return normal_shares(edges, mean, jnp.full_like(mean, self.sd * jnp.sqrt(1 - kept**2)))


@dataclasses.dataclass(frozen=True, eq=False)
class Curve(Part):
    """A parameter that is a function of length, or of age where the model has no lengths.

    To add your own, subclass it and write `at`.
    """

    def at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Return the parameter at each length or age.

        Args:
            x: the lengths or ages.
        """
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Logistic(Curve):
    """A logistic curve of length or age, for selectivity, maturity or discarding.

    Args:
        midpoint: the length or age at which it is a half.
        slope: the change in its logit for each unit of length or age. A negative slope makes it
            fall.
    """

    midpoint: Value
    slope: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"midpoint": REAL, "slope": REAL}

    def at(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / (1 + jnp.exp(jnp.minimum(self.slope * (self.midpoint - x), 80)))


@dataclasses.dataclass(frozen=True, eq=False)
class Allometric(Curve):
    """Weight at length: exp(`log_a`) times length to the power `b`.

    Args:
        log_a: the natural logarithm of the weight at a length of 1.
        b: the exponent, which is usually near 3.
    """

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
        """Return what a `Curve` is a function of, in each season.

        Args:
            seasons: the length of each step in the year, as a share of the year.
        """
        return jnp.tile(jnp.arange(1.0, len(self.labels) + 1), (len(seasons), 1))

    def transitions(self, seasons: np.ndarray) -> Float[Array, "seasons classes classes"] | None:
        """Return the growth matrix that opens each season, if there is one.

        Args:
            seasons: the length of each step in the year, as a share of the year.
        """
        return None

    def close_step(
        self, fish: Float[Array, "areas classes"], year_ends: Bool[Array, ""] | None
    ) -> Float[Array, "areas classes"]:
        """Return a step's survivors in the classes that they have in the next step.

        Args:
            fish: the survivors, as areas by classes.
            year_ends: whether this step ends a year, or None where every step is a year.
        """
        return fish


@dataclasses.dataclass(frozen=True, eq=False)
class Ages(Classes):
    """Classes of age, which advance at the end of each year.

    Args:
        first: the age of recruits.
        plus: the last age, which holds all older fish too.
        growth: a `VonBertalanffy`, which makes every `Curve` a function of length and not of age.
    """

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
    """Classes of length, between which fish grow.

    Args:
        edges: each class's lower bound, and then the last one's upper bound.
        growth: a `VonBertalanffy` that has an `sd`.
    """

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
    """Named stages, such as juveniles and adults.

    Args:
        names: the stages' names, in order.
        transition: the chance of going from each stage (row) to each (column) in one step. Each row
            sums to 1.
    """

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
