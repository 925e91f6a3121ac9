"""Symmetric block-tridiagonal matrices: factors, solutions, and the inverse's own band.

Lanes lie on the last axis of every array. Each operation is linear in the number of steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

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
