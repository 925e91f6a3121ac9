"""Symmetric block-tridiagonal matrices: factors, solutions, and the inverse's own band.

Lanes lie on the last axis of every array. Each operation is linear in the number of steps.

The unknowns come in series, such as one age's survivors in each year. Put in order of time, they
have a banded Hessian, and so a block-tridiagonal one whose blocks are as wide as the band.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcc.runtime.gathers import Gather
from jaxcc.runtime.programs import stored

States = Float[Array, "steps k lanes"]
Blocks = Float[Array, "steps k k lanes"]
Block = Float[Array, "k k *lanes"]
# Above this size LAPACK is quicker than elimination across lanes.
SMALL = 32


class Band(NamedTuple):
    """`own[t]` is the block of step t with itself, and `link[t]` with step t + 1.

    The last link is zero. Independent steps have no links.
    """

    own: Blocks
    link: Blocks | None


class Factor(NamedTuple):
    """Each step's Schur complement, inverted; that times its link; and the pivots."""

    inverse: Blocks
    gain: Blocks | None
    pivots: States

    @property
    def definite(self) -> Bool[Array, " lanes"]:
        """Whether the matrix is positive definite."""
        return ((self.pivots > 0) & (self.pivots < jnp.inf)).all((0, 1))

    @property
    def log_determinant(self) -> Float[Array, " lanes"]:
        """The logarithm of the matrix's determinant."""
        return jnp.log(self.pivots).sum((0, 1))


def _product(a: Float[Array, "k m lanes"], b: Float[Array, "k n lanes"]) -> Array:
    """Return a'b. A CPU runs a written-out sum several times faster than a reduction."""
    if len(a) > SMALL:
        return jnp.einsum("kml,knl->mnl", a, b)
    first, *others = (a[j][:, None] * b[j][None] for j in range(len(a)))
    return sum(others, first)


def _times(a: Block, x: Float[Array, "k lanes"]) -> Array:
    """Return a'x."""
    return (a * x[:, None]).sum(0)


def _sweep(table: Array, _: None) -> tuple[Array, Array]:
    """Take a Gauss-Jordan step on the corner, and rotate its row and column to the far side."""
    pivot = table[0, 0]
    row = jnp.concatenate([table[:1, 1:], jnp.ones_like(table[:1, :1])], 1) / pivot[None, None]
    rest = jnp.concatenate([table[1:, 1:], jnp.zeros_like(table[1:, :1])], 1)
    return jnp.concatenate([rest - table[1:, :1] * row, row]), pivot


def invert(matrix: Block) -> tuple[Block, Float[Array, "k *lanes"]]:
    """Return a symmetric matrix's inverse, and its pivots."""
    return lax.scan(_sweep, matrix, length=len(matrix))


def _eliminate(matrix: Block, right: Block) -> tuple[Block, Block, Array]:
    """Return a symmetric matrix's inverse, the inverse times `right`, and its pivots."""
    size = len(matrix)
    if size > SMALL:
        root = jnp.linalg.cholesky(jnp.moveaxis(matrix, -1, 0))
        identity = jnp.broadcast_to(jnp.eye(size, dtype=root.dtype), root.shape)
        both = jnp.concatenate([identity, jnp.moveaxis(right, -1, 0)], 2)
        both = jnp.moveaxis(jax.scipy.linalg.cho_solve((root, True), both), 0, -1)
        return both[:, :size], both[:, size:], jnp.diagonal(root, 0, 1, 2).T ** 2

    table, pivots = lax.scan(_sweep, jnp.concatenate([matrix, right], 1), length=size)
    return table[:, size:], table[:, :size], pivots


def factorise(band: Band) -> Factor:
    """Eliminate the steps in order."""
    if band.link is None:  # the steps then serve as further lanes
        inverse, pivots = invert(jnp.moveaxis(band.own, 0, 2))
        return Factor(jnp.moveaxis(inverse, 2, 0), None, pivots.swapaxes(0, 1))

    def step(passed: Block, now: Band) -> tuple[Block, Factor]:
        assert now.link is not None
        inverse, gain, pivots = _eliminate(now.own - passed, now.link)
        return _product(now.link, gain), Factor(inverse, gain, pivots)

    return lax.scan(step, jnp.zeros_like(band.own[0]), band)[1]


def forwards(factor: Factor, right: States) -> tuple[States, Float[Array, " lanes"]]:
    """Do the first half of `solve`. Also returns right' H^-1 right."""
    if factor.gain is None:
        reduced, half = right, jax.vmap(_times)(factor.inverse, right)
    else:

        def step(passed: Array, now: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            inverse, gain, given = now
            reduced = given - passed
            return _times(gain, reduced), (reduced, _times(inverse, reduced))

        inputs = (factor.inverse, factor.gain, right)
        reduced, half = lax.scan(step, jnp.zeros_like(right[0]), inputs)[1]
    return half, (reduced * half).sum((0, 1))


def backwards(factor: Factor, half: States) -> States:
    """Do the second half of `solve`."""
    if factor.gain is None:
        return half

    def step(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        x = now[1] - (now[0] * later[None]).sum(1)
        return x, x

    return lax.scan(step, jnp.zeros_like(half[0]), (factor.gain, half), reverse=True)[1]


def solve(factor: Factor, right: States) -> States:
    """Return H^-1 right. A factor with one lane serves any number of right-hand sides."""
    return backwards(factor, forwards(factor, right)[0])


def inverse_band(factor: Factor) -> Band:
    """Return the blocks of H^-1 that lie where H has its own."""
    if factor.gain is None:
        return Band(factor.inverse, None)

    def step(later: Block, now: tuple[Array, Array]) -> tuple[Block, Band]:
        gain = stored(now[1].swapaxes(0, 1))
        link = stored(-_product(gain, later))
        own = now[0] - _product(link.swapaxes(0, 1), gain)
        return own, Band(own, link)

    inputs = (factor.inverse, factor.gain)
    return lax.scan(step, jnp.zeros_like(factor.inverse[0]), inputs, reverse=True)[1]


def hessian_band(function: Callable[[States], Array], x: States, *, linked: bool) -> Band:
    """Return the band of a function's Hessian, by automatic differentiation.

    Steps three apart share no term, so one product with the Hessian serves them all.
    """
    steps, size, _ = x.shape
    period = 3 if linked else 1
    phase = np.arange(steps) % period
    chosen = np.eye(period, dtype=bool)[:, None, phase, None] & np.eye(size, dtype=bool)[:, None]
    directions = jnp.broadcast_to(chosen[..., None], (period, size, *x.shape)).astype(x.dtype)
    slope = jax.grad(lambda x: function(x).sum())
    found = jax.vmap(lambda move: jax.jvp(slope, (x,), (move,))[1])(
        directions.reshape(-1, *x.shape)
    )
    found = jnp.moveaxis(found.reshape(directions.shape), 1, 3)

    def with_step(ahead: int) -> Blocks:
        which = ((phase + ahead) % period)[:, None, None, None]
        return lax.select_n(jnp.broadcast_to(which, found.shape[1:]).astype(jnp.int32), *found)

    return Band(with_step(0), with_step(1) if linked else None)


def merged(band: Band, count: int) -> Band:
    """Join every `count` steps into one, for terms that reach further than the next step.

    Steps are added at the end to fill the last, with the identity as their block.
    """
    assert band.link is not None
    if count == 1:
        return band
    steps, size, _, lanes = band.own.shape
    extra = (-steps % count, size, size, lanes)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=band.own.dtype)[None, ..., None], extra)
    own, link = (
        jnp.concatenate([part, filler]).reshape(-1, count, size, size, lanes)
        for part, filler in ((band.own, identity), (band.link, 0 * identity))
    )

    def table(cells: dict[tuple[int, int], Blocks]) -> Blocks:
        blank, places = jnp.zeros_like(own[:, 0]), range(count)
        rows = [jnp.concatenate([cells.get((i, j), blank) for j in places], 2) for i in places]
        return jnp.concatenate(rows, 1)

    cells = {(i, i): own[:, i] for i in range(count)}
    for i in range(count - 1):
        cells[i, i + 1], cells[i + 1, i] = link[:, i], link[:, i].swapaxes(1, 2)
    return Band(table(cells), table({(count - 1, 0): link[:, -1]}))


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
