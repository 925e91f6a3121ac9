"""The logistic-normals LN1, LN2, LN3 and LN3m of Francis (2014), at a cost linear in the bins.

`process` comes from `correlations`, and `scale` multiplies sigma bin by bin. Masked bins are
skipped, so the bins on either side of a gap are neighbours. To weight years, pass
`sigma * year_weights(n)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import (
    Dispersion,
    Mask,
    Proportions,
    Sums,
    centred,
    density_from_sums,
    profiled_sigma,
)
from jaxcc.likelihoods.correlations import INDEPENDENT, Process
from jaxcc.runtime.programs import stored

DISPERSION = "sigma"
CONTINUOUS = True
PROPER = "yes"

Scale = Float[ArrayLike, "*#batch bins"] | float


def year_weights(n: Float[ArrayLike, "*batch years"]) -> Float[Array, "*batch years"]:
    """Return each year's factor on sigma: the root of the mean sample size over its own.

    Args:
        n: each year's sample size.
    """
    size = jnp.asarray(n)
    return jnp.sqrt(size.mean(-1, keepdims=True) / size)


def _predictor(process: Process, place: Array, variance: Array) -> tuple[Array, ...]:
    """Return a bin's regression on the two bins and the error before it, and what is left.

    This is a step of the innovations algorithm, from what was left at the bin before.
    """
    a, b, psi = (jnp.asarray(part) for part in process)
    second = jnp.where(place >= 2, b, 0)
    noise = (1 - a * a) / (1 + psi * (2 * a + psi)) * (1 - second * second)
    first, gain = (jnp.where(place >= 1, c, 0) for c in (a * (1 - second), psi * noise / variance))
    return first, second, gain, jnp.where(place >= 1, noise * (1 + psi * (psi - gain)), 1)


class Filter(NamedTuple):
    """The likelihood's sums, part of the way along a series, and what the next bin needs.

    `ratios` and `ones` hold the last two values of r and of 1, and the last prediction error.
    """

    sums: Sums
    ratios: tuple[Array, ...]
    ones: tuple[Array, ...]
    variance: Array

    @classmethod
    def start(cls, ratio: Array, one: Array, coefficient: Array) -> "Filter":
        """Begin, given arrays of the right shapes. Axes of length 1 share their work."""
        zero = jnp.zeros_like(ratio)
        return cls(
            Sums(*(zero,) * 4), (zero,) * 3, (jnp.zeros_like(one),) * 3, jnp.ones_like(coefficient)
        )

    def add(
        self, process: Process, place: Array, ratio: Array, one: Array, kept: Array
    ) -> "Filter":
        """Take in a bin's r and 1, each over its standard deviation.

        Place 0 begins a new, independent series. Bins not `kept` must come at a series' end.
        """
        first, second, gain, variance = stored(_predictor(process, place, self.variance))
        ratio, weight = stored((ratio, kept.astype(ratio.dtype)))

        def advance(value: Array, past: tuple[Array, ...]) -> tuple[Array, ...]:
            return (
                value,
                past[0],
                stored(value - first * past[0] - second * past[1] - gain * past[2]),
            )

        ratios, ones = advance(ratio, self.ratios), advance(one, self.ones)
        error, unit, inverse = ratios[2], ones[2], 1 / variance
        inverse, scaled, *rest = stored(
            (inverse, unit * inverse, unit * unit * inverse, jnp.log(variance))
        )
        terms = (error * error * inverse, error * scaled, *rest)
        sums = (total + weight * term for total, term in zip(self.sums, terms, strict=True))
        return Filter(Sums(*sums), ratios, ones, variance)


def _spread(
    sigma: Dispersion, scale: Scale, process: Process, keep: Array, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """Return the mask and each bin's standard deviation, with every batch axis."""
    parts = [jnp.asarray(part, dtype)[..., None] for part in (sigma, *process)]
    keep, factor, sd, *_ = jnp.broadcast_arrays(keep, jnp.asarray(scale, dtype), *parts)
    return keep, jnp.where(keep, sd * factor, 1)


def sums(
    observed: Proportions,
    expected: Proportions,
    sigma: Dispersion,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> tuple[Bool[Array, "*batch bins"], Sums]:
    """Return the mask at full size, and the sums that make up the likelihood."""
    keep, ratios = centred(observed, expected, mask)
    keep, sd = _spread(sigma, scale, process, keep, ratios.dtype)
    parts = [jnp.broadcast_to(ratios, sd.shape) / sd, 1 / sd, keep]
    if mask is not None:
        order = jnp.argsort(~keep, axis=-1, stable=True)
        parts = [jnp.take_along_axis(part, order, -1) for part in parts]
    r, ones, kept = (jnp.moveaxis(part, -1, 0) for part in parts)
    full = Process(*process.broadcast(r.shape[1:], r.dtype))
    start, rows = (
        Filter.start(r[0], ones[0], jnp.asarray(full.first)),
        (jnp.arange(len(r)), r, ones, kept),
    )
    found = lax.scan(lambda state, row: (state.add(full, *row), None), start, rows)[0].sums
    return keep, found._replace(log_determinant=found.log_determinant + 2 * jnp.log(sd).sum(-1))


def log_density(
    observed: Proportions,
    expected: Proportions,
    sigma: Dispersion,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> Float[Array, "*batch"]:
    """Return the log density. An observed zero, or an unstable process, gives -inf.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        process: the correlation between bins, from `ar1`, `ar2` or `arma` in `correlations`. The
            default is none.
        scale: a factor on sigma for each bin.
    """
    return density_from_sums(observed, *sums(observed, expected, sigma, mask, process, scale))


def estimate_dispersion(
    observed: Float[ArrayLike, "*batch years bins"],
    expected: Float[ArrayLike, "*batch years bins"],
    weights: Float[ArrayLike, "*#batch years"] | float = 1.0,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> Float[Array, "*batch"]:
    """Return the best sigma for years whose standard deviations are sigma * weights (A13)."""
    return profiled_sigma(*sums(observed, expected, weights, mask, process, scale))


def sample(
    key: PRNGKeyArray,
    expected: Proportions,
    sigma: Dispersion,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> Float[Array, "*batch bins"]:
    """Return simulated proportions.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        process: the correlation between bins, from `ar1`, `ar2` or `arma` in `correlations`. The
            default is none.
        scale: a factor on sigma for each bin.
    """
    keep, (p,) = base.masked(mask, expected)
    keep, sd = _spread(sigma, scale, process, keep, p.dtype)
    normal = jnp.moveaxis(jax.random.normal(key, sd.shape, p.dtype), -1, 0)
    full = Process(*process.broadcast(normal.shape[1:], p.dtype))

    def step(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        last, before, old_error, variance = carry
        first, second, gain, variance = _predictor(full, row[0], variance)
        error = row[1] * jnp.sqrt(variance)
        value = error + first * last + second * before + gain * old_error
        return (value, last, error, variance), value

    start: tuple[Array, ...] = (*(jnp.zeros_like(normal[0]),) * 3, jnp.ones_like(full.first))
    series = lax.scan(step, start, (jnp.arange(len(normal)), normal))[1]
    rank = jnp.maximum(jnp.cumsum(keep, -1) - 1, 0)
    errors = jnp.take_along_axis(jnp.moveaxis(series, 0, -1), rank, -1)
    return base.close_logs(jnp.broadcast_to(base.safe_log(p), sd.shape) + sd * errors, keep)
