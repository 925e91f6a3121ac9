"""The logistic-normals LN1, LN2, LN3 and LN3m of Francis (2014), at a cost linear in the bins.

`process` comes from `correlations`, and `scale` multiplies sigma bin by bin. Masked bins are
skipped, so the bins on either side of a gap are neighbours. To weight years, pass
`sigma * year_weights(n)`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcc.likelihoods import base, log_ratios
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions
from jaxcc.likelihoods.correlations import INDEPENDENT, Process
from jaxcc.likelihoods.log_ratios import Sums

DISPERSION = "sigma"
CONTINUOUS = True
PROPER = "yes"

Scale = Float[ArrayLike, "*#batch bins"] | float
Series = Float[Array, "bins *batch"]


def year_weights(n: Float[ArrayLike, "*batch years"]) -> Float[Array, "*batch years"]:
    """Return the paper's W, the root of the mean sample size over each year's."""
    size = jnp.asarray(n)
    return jnp.sqrt(size.mean(-1, keepdims=True) / size)


def _predictors(process: Process, like: Series) -> tuple[tuple[Series, ...], Series]:
    """Return each bin's regression on the two bins and the error before it, and what is left.

    This is the innovations algorithm. It does not depend on the data, so years can share it.
    """
    a, b, psi = process.broadcast(like.shape[1:], like.dtype)
    index = jnp.arange(len(like)).reshape(-1, *(1,) * a.ndim)
    second = jnp.where(index >= 2, b[None], 0)
    noise = ((1 - a * a) / (1 + 2 * a * psi + psi * psi))[None] * (1 - second * second)

    def step(variance: Array, noise: Array) -> tuple[Array, tuple[Array, Array]]:
        gain = psi * noise / variance
        variance = noise * (1 + psi * (psi - gain))
        return variance, (gain, variance)

    gain, variance = lax.scan(step, jnp.ones_like(a), noise[1:])[1]
    gain = jnp.concatenate([jnp.zeros_like(a)[None], gain])
    variance = jnp.concatenate([jnp.ones_like(a)[None], variance])
    return (a[None] * (1 - second), second, gain), variance


def series_sums(
    ratios: Series, ones: Series, keep: Bool[Array, "bins *batch"], process: Process
) -> Sums:
    """Return the sums for series whose bins lie along the first axis, with the kept bins first.

    `ratios` and `ones` are r and 1, each divided by the bin's standard deviation. `ones` and the
    process may have axes of length 1, over which their share of the work is then done once.
    """
    (first, second, gain), variance = _predictors(process, ratios)

    def surprises(values: Series) -> Series:
        padded = jnp.concatenate([jnp.zeros((2, *values.shape[1:]), values.dtype), values])
        return values - first * padded[1:-1] - second * padded[:-2]

    def step(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        error, unit, squares, cross, total, logs = carry
        ratio, one, gain, precision, log_variance, kept = row
        error, unit = ratio - gain * error, one - gain * unit
        weighted, unit_weighted = error * precision, unit * precision
        return (
            error,
            unit,
            squares + kept * error * weighted,
            cross + kept * error * unit_weighted,
            total + kept * (unit * unit_weighted),
            logs + kept * log_variance,
        ), None

    r, u = surprises(ratios), surprises(ones)
    zero = jnp.zeros_like(r[0])
    rows = (r, u, gain, 1 / variance, jnp.log(variance), keep.astype(r.dtype))
    return Sums(*lax.scan(step, (zero, jnp.zeros_like(u[0]), zero, zero, zero, zero), rows)[0][2:])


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
    keep, ratios = log_ratios.centred(observed, expected, mask)
    keep, sd = _spread(sigma, scale, process, keep, ratios.dtype)
    parts = [jnp.broadcast_to(ratios, sd.shape) / sd, 1 / sd, keep]
    if mask is not None:
        order = jnp.argsort(~keep, axis=-1, stable=True)
        parts = [jnp.take_along_axis(part, order, -1) for part in parts]
    r, ones, kept = (jnp.moveaxis(part, -1, 0) for part in parts)
    found = series_sums(r, ones, kept, process)
    return keep, found._replace(log_determinant=found.log_determinant + 2 * jnp.log(sd).sum(-1))


def log_density(
    observed: Proportions,
    expected: Proportions,
    sigma: Dispersion,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> Float[Array, "*batch"]:
    """Return the log density (A8). An observed zero, or an unstable process, gives -inf."""
    return log_ratios.log_density(observed, *sums(observed, expected, sigma, mask, process, scale))


def estimate_dispersion(
    observed: Float[ArrayLike, "*batch years bins"],
    expected: Float[ArrayLike, "*batch years bins"],
    weights: Float[ArrayLike, "*#batch years"] | float = 1.0,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> Float[Array, "*batch"]:
    """Return the best sigma for years whose standard deviations are sigma * weights (A13)."""
    return log_ratios.profiled_sigma(*sums(observed, expected, weights, mask, process, scale))


def sample(
    key: PRNGKeyArray,
    expected: Proportions,
    sigma: Dispersion,
    mask: Mask = None,
    process: Process = INDEPENDENT,
    scale: Scale = 1.0,
) -> Float[Array, "*batch bins"]:
    """Draw proportions (A1)."""
    keep, (p,) = base.masked(mask, expected)
    keep, sd = _spread(sigma, scale, process, keep, p.dtype)
    normal = jnp.moveaxis(jax.random.normal(key, sd.shape, p.dtype), -1, 0)
    coefficients, variance = _predictors(process, normal)

    def step(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (last, before, old_error), (error, first, second, gain) = carry, row
        value = error + first * last + second * before + gain * old_error
        return (value, last, error), value

    start = (jnp.zeros_like(normal[0]),) * 3
    series = lax.scan(step, start, (normal * jnp.sqrt(variance), *coefficients))[1]
    rank = jnp.maximum(jnp.cumsum(keep, -1) - 1, 0)
    errors = jnp.take_along_axis(jnp.moveaxis(series, 0, -1), rank, -1)
    return base.close_logs(jnp.broadcast_to(base.safe_log(p), sd.shape) + sd * errors, keep)
