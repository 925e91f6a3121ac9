"""The order and working coordinates of a catch curve's parameters, and the sizes of its arrays."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxcc.inference.parameters import Linear, Log, Transform

_LEAST_SHARE = 1e-12


@dataclasses.dataclass(frozen=True)
class Spread:
    """The working coordinate of tau: -log(1 - q), where q is an anomaly's share at the next age.

    In tau itself the likelihood is flat from 0 to about 0.25, and a search that strays there
    stays. In q, tau = 0 is an ordinary bound with a slope, and for large tau this is a log scale.
    """

    def to_working(self, value: Any, xp: Any = np) -> Any:
        share = xp.exp(-0.5 / xp.maximum(value, 1e-3) ** 2)
        return -xp.log1p(-xp.maximum(share, _LEAST_SHARE))

    def to_natural(self, x: Any, xp: Any = np) -> Any:
        return xp.sqrt(-0.5 / xp.log(-xp.expm1(-x)))

    def slope(self, x: Any, xp: Any = np) -> Any:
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
class Layout:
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
