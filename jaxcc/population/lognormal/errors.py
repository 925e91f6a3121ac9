"""Normal errors about the logarithms of sums of fish, with their second derivatives.

Catches, surveys and next year's survivors are all of this kind. Each age contributes
u = log N + h(log F), and a datum measures one age's u, or the log of the sum of several exp(u).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcc.runtime.programs import stored

Cells = Float[Array, "years series ages lanes"]
ByAge = Float[Array, "years ages lanes"]

LOG_2PI = float(np.log(2 * np.pi))


class ErrorCurvature(NamedTuple):
    """A year's Hessian in log N and log F at age, as a sum of three kinds of part.

    Attributes:
        alone: what joins each age to itself: for (N, N), (N, F) and (F, F).
        pools: pairs of vectors g and h, each as its N part and its F part, that add gh' + hg'.
        pairs: by a distance d, what joins age a to age a - d: for (N, N), (N, F), (F, N), (F, F).
    """

    alone: tuple[ByAge, ...]
    pools: list[tuple[tuple[ByAge, ByAge], tuple[ByAge, ByAge]]]
    pairs: dict[int, tuple[ByAge, ...]]


def _older(cells: Array, by: int) -> Array:
    """Move each age's value to the age that is older `by` some years, which may be negative."""
    shifts = [(0, 0, 0)] * cells.ndim
    shifts[-2] = (by, -by, 0)
    return lax.pad(cells, np.zeros((), cells.dtype), shifts)


def _over_series(cells: Array) -> Array:
    first, *others = (cells[:, i] for i in range(cells.shape[1]))
    return sum(others, first)


class Pools:
    """Each series' plus group. Its first age carries the datum."""

    def __init__(self, pools: tuple[tuple[int, ...], ...], ages: int) -> None:
        self.each = pools
        self.inside = np.array([np.isin(np.arange(ages), pool) for pool in pools])[None, ..., None]
        self.first = self.inside & (np.cumsum(self.inside, 2) == 1)
        self.ages = sorted({age for pool in pools for age in pool})

    def _total(self, cells: Array, where: Bool[np.ndarray, "1 series ages 1"]) -> Array:
        picked = [np.s_[:, :, age : age + 1] for age in self.ages if where[:, :, age].any()]
        return sum(jnp.where(where[at], cells[at], 0) for at in picked)  # type: ignore[return-value]

    def spread(self, cells: Cells) -> Cells:
        """Give every age of a pool the value of its first."""
        return jnp.where(self.inside, self._total(cells, self.first), cells) if self.ages else cells

    def sums(self, logs: Cells) -> tuple[Cells, Cells]:
        """Return the log of each age's sum, and the age's share of it."""
        if not self.ages:
            return logs, jnp.ones_like(logs)
        head = self.spread(logs)
        ratio = stored(jnp.exp(logs - head))
        total = self._total(ratio, self.inside) + ~self.inside.any(2, keepdims=True)
        return (
            head + jnp.where(self.inside, stored(jnp.log(total)), 0),
            jnp.where(self.inside, ratio / total, 1),
        )


class Errors:
    """The errors of some series in every year.

    Args:
        logs: each age's u.
        data: what was measured, on the scale of u. It means nothing where it is not `seen`.
        seen: 1 for a datum, and 0 for none.
        sd: the errors' standard deviations.
        pools: the plus groups.
        correlation: of each age's error with that of the age before.
        span: the furthest apart that two correlated data lie with none between. 0 if none are.
    """

    def __init__(
        self,
        logs: Cells,
        data: Cells,
        seen: Cells,
        sd: Float[Array, "series ages lanes"],
        pools: Pools,
        correlation: Float[Array, "series ages lanes"] | None = None,
        span: int = 0,
    ) -> None:
        self.pools, self.seen, self.sd = pools, seen, sd
        self.scale = stored(1 / sd)[None]
        expected, self.shares = pools.sums(logs)
        self.z = stored(seen * (data - expected) * self.scale)
        # The errors are a Markov chain over ages, so those that were seen are one too. For each
        # distance, here are the data whose nearest younger one lies so far, with its correlation.
        self.links: dict[int, tuple[Cells, Array]] = {}
        looking, r = seen, jnp.ones_like(self.scale)
        for by in range(1, span + 1 if correlation is not None else 0):
            r = r * _older(correlation, by - 1)[None]  # type: ignore[arg-type]
            self.links[by] = stored((looking * _older(seen, by), r))
            looking = looking * (1 - _older(seen, by))

    def standard(self) -> Cells:
        """Return the errors, each standardised given the datum before."""
        z = terms = self.z
        for by, (linked, r) in self.links.items():
            terms += linked * ((z - r * _older(z, by)) * stored(lax.rsqrt(1 - r * r)) - z)
        return terms

    def nll(self) -> Float[Array, " lanes"]:
        """Return the negative log density."""
        terms = self.standard() ** 2 + self.seen * stored(2 * jnp.log(self.sd) + LOG_2PI)[None]
        for linked, r in self.links.values():
            terms += linked * stored(jnp.log1p(-r * r))
        return terms.sum((0, 1, 2)) / 2

    def _precision(self) -> tuple[Cells, Cells, dict[int, Cells]]:
        """Return the precision of z: its diagonal, its product with z, and minus its bands."""
        z, weight, pull, bands = self.z, self.seen, jnp.zeros_like(self.z), {}
        for by, (linked, r) in self.links.items():
            bands[by] = cross = stored(linked * stored(r / (1 - r * r)))
            weight = weight + cross * r + _older(cross * r, -by)
            pull = pull - cross * _older(z, by) - _older(cross * z, -by)
        return weight, pull + weight * z, bands

    def given_others(self) -> Cells:
        """Return each datum's log density given the rest. It means nothing where none is seen."""
        weight, pull, _ = self._precision()
        return (jnp.log(weight * self.scale**2) - pull**2 / weight - LOG_2PI) / 2

    def curvature(self, slope: Cells, bend: Cells) -> ErrorCurvature:
        """Return the Hessian of `nll`, given the first and second derivatives of h."""
        pools, shares, pairs, beside = self.pools, self.shares, {}, jnp.zeros_like(self.z)
        weight, pull, bands = self._precision()
        for by, cross in bands.items():
            cross = -cross * stored(self.scale * _older(self.scale, by))
            beside += _older(jnp.where(pools.first, cross, 0), -by)
            cross, younger = stored(jnp.where(pools.first, 0, cross)), _older(slope, by)
            pairs[by] = tuple(_over_series(cross * x) for x in (1, younger, slope, slope * younger))
        weight, pull = stored((weight * self.scale**2, pull * self.scale))
        bent = pools.spread(pull) * shares
        own = jnp.where(pools.inside, -bent, weight)
        parts = []
        for i, pool in enumerate(pools.each):
            if pool:
                g = jnp.where(pools.inside[:, i], shares[:, i], 0)
                h = g * (weight + pull)[:, i, pool[0], None] / 2 + beside[:, i]
                parts.append(((g, g * slope[:, i]), (h, h * slope[:, i])))
        alone = (own, own * slope, own * slope * slope - bent * bend)
        return ErrorCurvature(tuple(map(_over_series, alone)), parts, pairs)
