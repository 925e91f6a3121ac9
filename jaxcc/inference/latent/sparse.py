"""The band of a sparse Hessian whose pattern is known only by trying it.

The unknowns come in series, such as one age's survivors in each year. Put in order of time, they
have a banded Hessian, and so a block-tridiagonal one whose blocks are as wide as the band.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.latent.banded import Band
from jaxcc.runtime.gathers import Gather


def _colour(pattern: Bool[np.ndarray, "n n"], series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the same colour to columns that one product with the Hessian can tell apart.

    An entry is read from the column of whichever series reaches further, so the others need few
    colours. Also returns each column's rank in that order.
    """
    reach = np.zeros(series.max() + 1)
    np.maximum.at(reach, series, pattern.sum(0))
    rank = np.argsort(np.argsort(-reach, stable=True))[series]
    colours, used = np.zeros(len(series), int), 0
    for own in np.unique(rank):
        columns = np.flatnonzero(rank == own)
        wanted = pattern[rank >= own][:, columns]
        period = next(
            n
            for n in range(1, len(columns) + 1)
            if all((wanted[:, phase::n].sum(1) <= 1).all() for phase in range(n))
        )
        colours[columns], used = used + np.arange(len(columns)) % period, used + period
    return colours, rank


@dataclasses.dataclass(frozen=True, eq=False)
class Arrangement:
    """How a vector of unknowns lies in the engine's steps. Standard normals fill the last.

    Attributes:
        order: the unknown in each place.
        colours: each place's product with the Hessian, or -1 for a filler.
        sources: where each entry of a `Band` lies among those products, or -1 for a zero.
    """

    order: Int[np.ndarray, " n"]
    colours: Int[np.ndarray, "steps k"]
    sources: Int[np.ndarray, "2 steps k k"]

    @classmethod
    def of(
        cls, pattern: Bool[np.ndarray, "n n"], times: np.ndarray, series: np.ndarray
    ) -> "Arrangement":
        """Arrange unknowns, given which pairs share a term, and each one's time and series."""
        order, count = np.lexsort([series, times]), len(times)
        pattern = (pattern | pattern.T | np.eye(count, dtype=bool))[np.ix_(order, order)]
        rows, columns = np.nonzero(pattern)
        size = next(k for k in range(1, count + 1) if (np.abs(rows // k - columns // k) <= 1).all())
        steps = -(-count // size)
        colours, rank = _colour(pattern, series[order])
        read = np.where(rank[columns] <= rank[rows], (columns, rows), (rows, columns))
        ahead, sources = columns // size - rows // size, np.full((2, steps, size, size), -1)
        place = np.array([ahead, rows // size, rows % size, columns % size])
        sources[*place[:, ahead >= 0]] = (colours[read[0]] * steps * size + read[1])[ahead >= 0]
        colours = np.pad(colours, (0, steps * size - count), constant_values=-1)
        return cls(order, colours.reshape(steps, size), sources)

    @functools.cached_property
    def _laid_out(self) -> Gather:
        filler = (0, self.colours.size - len(self.order))
        return Gather(np.pad(self.order, filler, constant_values=-1)[None], len(self.order))

    @functools.cached_property
    def _entries(self) -> Gather:
        return Gather(self.sources.reshape(1, -1), (self.colours.max() + 1) * self.colours.size)

    def states(self, unknowns: Float[Array, " n"]) -> Float[Array, "steps k"]:
        """Lay out a vector of unknowns."""
        return self._laid_out(unknowns).reshape(self.colours.shape)

    def unknowns(self, states: Float[Array, "steps k"]) -> Float[Array, " n"]:
        """Invert `states`."""
        return self._laid_out.transposed(states.ravel())

    def filler_nll(self, states: Float[Array, "steps k"]) -> Float[Array, ""]:
        """Return the negative log density of the fillers, which integrates to nothing."""
        return (states.ravel()[len(self.order) :] ** 2 + float(np.log(2 * np.pi))).sum() / 2

    def band(self, function: Callable[[Array], Array], states: Float[Array, "steps k"]) -> Band:
        """Return the band, without lanes, of a function that includes `filler_nll`."""
        directions = self.colours == np.arange(self.colours.max() + 1)[:, None, None]
        products = jax.vmap(lambda move: jax.jvp(jax.grad(function), (states,), (move,))[1])(
            jnp.asarray(directions, states.dtype)
        )
        own, link = self._entries(products.ravel()).reshape(self.sources.shape)
        return Band(own + ((self.colours < 0)[:, None] * np.eye(states.shape[1])), link)
