"""Gamma variates as smooth functions of latents that are close to standard normal.

A Dirichlet is a set of gamma variates, closed to sum to 1. Sampling them directly does not mix,
because each shape depends on the step before and many are far below 1. Here a variate is a
closed-form approximation to the inverse of its signed root deviance. The latent gets the exact
density that this implies, so the approximation affects only how well chains mix.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcc.likelihoods.special import log_gamma_and_derivatives

Values = Float[Array, "*shape"]


@jax.custom_jvp
def _log_gamma(x: Values) -> Values:
    return log_gamma_and_derivatives(x)[0]


@_log_gamma.defjvp
def _log_gamma_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    value, slope, _ = log_gamma_and_derivatives(primals[0])
    return value, slope / primals[0] * tangents[0]


def _root(latent: Values, shape: Values) -> Values:
    """Return exp(-asinh(w / 2)), where w is the shifted latent in units of the variate's CV."""
    half = 0.5 * latent * lax.rsqrt(shape) - 1 / (6 * shape + 0.6)
    return jnp.sqrt(1 + half * half) - half


def multiplier(latent: Values, shape: Values) -> Values:
    """Return a gamma variate of this shape, divided by its mean."""
    root = _root(latent, shape)
    return jnp.exp(-0.5 * (1 - root) ** 2) / (root * root)


def latent_log_density(latent: Values, shape: Values) -> Values:
    """Return the log density that makes `multiplier` exactly gamma distributed."""
    root = _root(latent, shape)
    log = -0.5 * (1 - root) ** 2 - 2 * jnp.log(root)
    slope = root * (2 - root + root * root) / (1 + root * root)
    constant = (shape - 0.5) * jnp.log(shape) - shape - _log_gamma(shape)
    return shape * (log + 1 - multiplier(latent, shape)) + jnp.log(slope) + constant


def log_ratio_density(
    ratios: Float[Array, "areas outcomes"], shapes: Values, occurs: Array
) -> tuple[Float[Array, " areas"], Float[Array, " areas"]]:
    """Return the exponent and the log constant of the density of a Dirichlet's log ratios.

    `ratios` are the logarithms of its gamma variates over their means, up to a common term. The
    constant has Stirling's formula in place of each gamma function, since with that Laplace's
    approximation integrates the density to exactly 1, however small the shapes are.
    """
    some = occurs.any(1)
    weights = jnp.where(occurs, shapes, 0)
    whole = jnp.where(some, weights.sum(1), 2 * math.pi)
    mean = jnp.log1p((weights * jnp.expm1(ratios)).sum(1) / whole)
    each = jnp.where(occurs, jnp.log(shapes / (2 * math.pi)), 0).sum(1)
    return (weights * ratios).sum(1) - whole * mean, (each - jnp.log(whole / (2 * math.pi))) / 2
