"""The catch curve as pure JAX functions (Schnute and Haigh's Table 2).

Ages run along the last axis, and each parameter is a scalar, or a vector over anomalies. Use
`vmap` for a batch.
"""

import dataclasses
import functools
import itertools
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcc.inference.solve.parameters import Linear, Log, Transform

_LEAST_SHARE = 1e-12
Ages = Float[Array, " ages"]
Scalar = float | Float[Array, ""]
Anomalies = Float[ArrayLike, "*anomalies"]
# Below this spread an anomaly is a single spike, to rounding.
_LEAST_SPREAD = 1e-3


@dataclasses.dataclass(frozen=True)
class Spread:
    """The working coordinate of tau: -log(1 - q), where q is an anomaly's share at the next age.

    In tau itself the likelihood is flat from 0 to about 0.25, and a search that strays there
    stays. In q, tau = 0 is an ordinary bound with a slope, and for large tau this is a log scale.
    """

    def to_working(self, value: Any, xp: ModuleType = np) -> Any:
        share = xp.exp(-0.5 / xp.maximum(value, 1e-3) ** 2)
        return -xp.log1p(-xp.maximum(share, _LEAST_SHARE))

    def to_natural(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.sqrt(-0.5 / xp.log(-xp.expm1(-x)))

    def slope(self, x: Any, xp: ModuleType = np) -> Any:
        return self.to_natural(x, xp) ** 3 / xp.expm1(x)


class Parts(NamedTuple):
    """A parameter vector, split along its first axis. Parts that a model lacks are empty."""

    Z: Any
    selectivity: Any
    rho: Any
    tau: Any
    anomaly_ages: Any
    dispersion: Any


@dataclasses.dataclass(frozen=True)
class CurveLayout:
    """All that decides which program a catch curve compiles to. The rest is data.

    Attributes:
        likelihood: the likelihood's name.
        selective: whether there are selectivity parameters.
        anomalies: how many anomalies there are.
        spreads: how many values of tau there are.
        moving: whether the anomalies' ages are parameters.
        whole_ages: whether every anomaly stays on a whole age.
        slots: how many ages, from the first, cover the groups and the selectivity ramp (padded).
        explicit: how many ages are summed one by one (padded). Older ones are a geometric sum.
    """

    likelihood: str
    selective: bool
    anomalies: int
    spreads: int
    moving: bool
    whole_ages: bool
    slots: int
    explicit: int

    @functools.cached_property
    def sizes(self) -> Parts:
        """The length of each part."""
        moving = self.anomalies if self.moving else 0
        return Parts(1, 2 if self.selective else 0, self.anomalies, self.spreads, moving, 1)

    @functools.cached_property
    def transforms(self) -> tuple[Transform, ...]:
        """Each parameter's working coordinate."""
        sizes = self.sizes
        return (
            Log(0.05),
            *((Log(0.1), Log()) if self.selective else ()),
            *[Log(1.0)] * sizes.rho,
            *[Spread() if self.whole_ages else Log()] * sizes.tau,
            *[Linear()] * sizes.anomaly_ages,
            Log(),
        )

    def split(self, vector: Any) -> Parts:
        """Split a vector, or the first axis of an array, into its parts."""
        ends = itertools.accumulate(self.sizes)
        return Parts(
            *(vector[end - size : end] for end, size in zip(ends, self.sizes, strict=True))
        )


def survival(ages: Ages, Z: Scalar, first_age: Scalar) -> Ages:
    """Return survival from the first age (T2.1)."""
    return jnp.exp(-Z * (ages - first_age))


def selectivity(
    ages: Ages, beta_k: Scalar, alpha: Scalar, first_age: Scalar, full_selectivity_age: Scalar
) -> Ages:
    """Return selectivity, which rises from `beta_k` at the first age to 1 (T2.2)."""
    young = ages < full_selectivity_age
    ramp = jnp.asarray(full_selectivity_age - first_age, ages.dtype)
    gap = jnp.where(young, (full_selectivity_age - ages) / jnp.where(ramp > 0, ramp, 1), 1)
    return jnp.where(young, 1 - (1 - beta_k) * gap**alpha, 1)


def recruitment(ages: Ages, rho: Anomalies, tau: Anomalies, anomaly_ages: Anomalies) -> Ages:
    """Return relative recruitment (T2.3). `tau` is one spread, or one for each anomaly."""
    height, spread, centre = (
        jnp.asarray(item, ages.dtype).reshape(-1, 1) for item in (rho, tau, anomaly_ages)
    )
    distance = (ages[None] - centre) / jnp.maximum(spread, _LEAST_SPREAD)
    return 1 + (height * jnp.exp(-0.5 * distance**2)).sum(0)


def _geometric(u: Array) -> tuple[Array, Array, Array]:
    """Return the integral of exp(-u t) over t in [0, 1], and t's mean and variance under it."""
    # The closed forms cancel badly near zero, where their series take over.
    small = u < (0.02 if jnp.finfo(u.dtype).bits >= 64 else 0.3)
    safe = jnp.where(small, 1, u)
    lost = -jnp.expm1(-safe)
    odds, square = (1 - lost) / lost, u * u
    series = u * (u * (u * (u * (u * (u / 5040 - 1 / 720) + 1 / 120) - 1 / 24) + 1 / 6) - 0.5) + 1
    return (
        jnp.where(small, series, lost / safe),
        jnp.where(small, 0.5 - u / 12 * (1 - square / 60 * (1 - square / 42)), 1 / safe - odds),
        jnp.where(small, 1 / 12 - square / 240 * (1 - square / 25.2), safe**-2 - odds / lost),
    )


def geometric_tail(Z: Array, start: int, stop: Array) -> tuple[Array, Array, Array]:
    """Return the sum of exp(-Z x) for whole x in [start, stop), and its two derivatives in Z."""
    count = jnp.maximum(stop - start, 0)
    whole, one = _geometric(Z * count), _geometric(Z)
    mass = jnp.exp(-Z * start) * count * whole[0] / one[0]
    mean = start + count * whole[1] - one[1]
    return mass, -mass * mean, mass * (mean**2 + count**2 * whole[2] - one[2])
