"""Hierarchical priors for rates that change over time or are shared between classes."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxcc.errors import DataError, whole_number
from jaxcc.population.parameters import NONNEGATIVE, POSITIVE, Limits, Prior, Value, largest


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
