"""Limits that allow for uncertain variances, by averaging over refits that hold them fixed.

An objective that includes its priors is refitted at a few values of those parameters. Each refit
gives a normal distribution for the others, and Laplace's approximation gives its weight. These
functions are pure, and each is for one data set.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from jaxcc.inference.latent.banded import invert
from jaxcc.inference.solve.parameters import Transform, convert
from jaxcc.inference.solve.solution import Solution

# In standard errors. They lean upwards, because a fit underestimates a variance.
_OFFSETS = (-1.4, 0.1, 1.6, 3.1)
_WIDEST = 0.6


class Nodes(NamedTuple):
    """The refits of one data set: their starts and bounds, and a Hessian to begin with."""

    starts: Float[Any, "nodes p"]
    lower: Float[Any, "nodes p"]
    upper: Float[Any, "nodes p"]
    curvature: Float[Any, "p p"]


class Mixture(NamedTuple):
    """Normal distributions in working coordinates, with weights that sum to 1."""

    weights: Float[Any, " nodes"]
    means: Float[Any, "nodes *quantities"]
    variances: Float[Any, "nodes *quantities"]


def _in_working(transforms: Sequence[Transform], found: Solution) -> tuple[Array, Array, Array]:
    """Return estimates and covariances, with zeros for those that have none, and which do."""
    x = convert(transforms, "to_working", found.values)
    slope = convert(transforms, "slope", x)
    known = jnp.isfinite(jnp.diagonal(found.covariance, axis1=-2, axis2=-1))
    covariance = found.covariance / slope[..., None] / slope[..., None, :]
    return x, jnp.where(jnp.isfinite(covariance), covariance, 0), known


def _filled(covariance: Float[Array, "*batch p p"], known: Bool[Array, "*batch p"]) -> Array:
    """Give unknown parameters a variance of 1, and put the matrices' own axes first."""
    identity = jnp.broadcast_to(jnp.eye(known.shape[-1], dtype=bool), covariance.shape)
    return jnp.where(identity & ~known[..., None], 1, covariance).T[..., None]


def place_nodes(
    transforms: Sequence[Transform], found: Solution, bounds: Any, columns: Sequence[int]
) -> Nodes:
    """Lay a grid about a fit's estimates of some parameters. A failed fit gets starts of NaN."""
    x, covariance, known = _in_working(transforms, found)
    index = np.array(columns)
    grid = np.array(list(itertools.product(_OFFSETS, repeat=len(index))))
    sd = jnp.sqrt(jnp.where(known[index], covariance[index, index], _WIDEST**2))
    moves = grid.astype(x.dtype) * jnp.minimum(sd, _WIDEST)[None]
    # The other parameters begin where their regression on these puts them.
    centre = x[None] + ((moves / (sd * sd)[None])[..., None] * covariance[index][None]).sum(1)
    starts = convert(transforms, "to_natural", centre.at[:, index].set(x[index][None] + moves))
    held = np.isin(np.arange(len(x)), index)[None]
    lower, upper = (jnp.where(held & found.ok, starts, end[None]) for end in bounds)
    curvature = invert(_filled(covariance, known))[0][..., 0]
    return Nodes(jnp.where(found.ok, starts, jnp.nan), lower, upper, curvature)


def mix(
    transforms: Sequence[Transform], refits: Solution, contrasts: Float[Array, "quantities p"]
) -> Mixture:
    """Return the mixture of some sums of working coordinates. It is NaN if every refit failed."""
    x, covariance, known = _in_working(transforms, refits)
    half = jnp.log(invert(_filled(covariance, known))[1][..., 0]).sum(0) / 2
    needed = (known[:, None] | (contrasts == 0)[None]).all((1, 2))
    usable = refits.ok & needed & jnp.isfinite(half)
    evidence = jnp.where(usable, half - refits.nll, -jnp.inf)
    weights = jnp.exp(evidence - evidence.max())
    means = (jnp.where(usable[:, None], x, 0)[:, None] * contrasts[None]).sum(2)
    pairs = contrasts[:, None] * contrasts[..., None]
    variances = (covariance[:, None] * pairs[None]).sum((2, 3))
    return Mixture(weights / weights.sum(), means, jnp.where(usable[:, None], variances, 1))


def spread_of(mixture: Mixture) -> Float[Array, " quantities"]:
    """Return a mixture's standard deviation."""
    weights, means = mixture.weights[:, None], mixture.means
    off = means - (weights * means).sum(0, keepdims=True)
    return jnp.sqrt((weights * (mixture.variances + off * off)).sum(0))


def limits_of(mixture: Mixture, level: Any) -> Float[Array, "2 quantities"]:
    """Return a mixture's equal-tailed limits."""
    weights, means = mixture.weights[:, None, None], mixture.means[:, None]
    sd = jnp.sqrt(mixture.variances)[:, None]
    tail = (1 - level) / 2
    sign = np.array([1, -1], means.dtype)[:, None]

    def refine(_: Any, x: Array) -> Array:
        """Take Newton's step on the normal score of the tail, which is nearly linear."""
        z = sign[None] * (x[None] - means) / sd
        score = ndtri((weights * ndtr(z)).sum(0))
        slope = (weights * jnp.exp((score[None] ** 2 - z * z) / 2) / sd).sum(0)
        return x - sign * (score - ndtri(tail)) / slope  # type: ignore[no-any-return]

    first = (weights * means).sum(0) + sign * ndtri(tail) * spread_of(mixture)[None]
    return lax.fori_loop(0, 5, refine, first)  # type: ignore[no-any-return]
