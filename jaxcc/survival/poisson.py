"""Log-linear Poisson models of the catches, with and without a random intercept for each age.

Ages past the oldest fish are observed zeros, so zeros are added up to three times that age, as
far as three times the length of `counts` allows. None are added where older fish exist.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcc.inference.estimates import Estimates
from jaxcc.inference.newton import NewtonState, damped_newton
from jaxcc.inference.status import Status
from jaxcc.survival.curve import (
    DEFAULTS,
    Curve,
    Options,
    Reason,
    Scalar,
    Tally,
    conclude,
    normal_limits,
    tally,
)

Vector = Float[Array, " slots"]
_MAX_ITERATIONS = 200


def _extend(curve: Curve, sums: Tally) -> tuple[Vector, Vector, Bool[Array, " slots"]]:
    """Return the catches at single ages with zeros added, their ages, and which are observed."""
    size = len(sums.counts)
    y = jnp.pad(jnp.where(sums.plus, 0, sums.counts), (0, 2 * size))
    age = jnp.arange(3 * size, dtype=y.dtype)
    listed = size if curve.mask is None else jnp.sum(jnp.asarray(curve.mask))
    length = jnp.where(curve.truncated, listed, 3 * sums.last + 2 * curve.first_age + 1)
    return y, age, age < jnp.where(sums.plus.any(), sums.last, length)


def _log_linear(y: Vector, age: Vector, seen: Array) -> tuple[Scalar, Scalar, Scalar, Array]:
    """Return the intercept, Z, its information, and whether the search for Z ended."""
    n = y.sum()
    target = (y * age).sum() / n
    tolerance = float(jnp.finfo(y.dtype).eps) ** 0.6

    def moments(Z: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        weight = jnp.where(seen, jnp.exp(-Z * age), 0)
        mean = (weight * age).sum() / weight.sum()
        return weight.sum(), mean, (weight * (age - mean) ** 2).sum() / weight.sum()

    def improve(state: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        Z, _, count = state
        _, mean, variance = moments(Z)
        # The mean is convex in Z > 0, so the steps rise to the root after the first.
        new = jnp.maximum(Z + (mean - target) / variance, 0)
        return new, jnp.abs(new - Z) * jnp.sqrt(variance) > tolerance, count + 1

    start = (jnp.log1p(1 / target), jnp.bool_(True), jnp.int32(0))
    Z, moving, _ = lax.while_loop(lambda s: s[1] & (s[2] < _MAX_ITERATIONS), improve, start)
    total, _, variance = moments(Z)
    return jnp.log(n / total), Z, n * variance, ~moving


def _faults(sums: Tally, Z: Scalar, ages: Array, least: int) -> dict[Reason, Any]:
    return {
        Reason.TOO_FEW_FISH: sums.N == 0,
        Reason.FIRST_AGE_ONLY: sums.T == 0,
        Reason.TOO_FEW_AGES: ages < least,
        Reason.RISING: 100 * jnp.finfo(Z.dtype).eps >= Z,
    }


def poisson(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """A Poisson regression, with variances inflated by any overdispersion. It censors a plus group.

    The dispersion is Pearson's, over the ages expected to hold at least one fish.
    """
    sums = tally(curve)
    y, age, seen = _extend(curve, sums)
    intercept, Z, information, ended = _log_linear(y, age, seen)

    # With a cell for all older fish the model is the censored geometric.
    censored, N, T = sums.plus.any(), sums.N, sums.T
    Z = jnp.where(censored, jnp.log1p(N / T), Z)
    information = jnp.where(censored, T * (N + T) / N, information)
    intercept = jnp.where(censored, jnp.log(sums.n * N / (N + T)), intercept)
    tail = censored & (age == sums.last)
    y = jnp.where(tail, sums.n - N, y)
    expected = jnp.exp(intercept - Z * age) * jnp.where(tail, (N + T) / N, 1)

    counted = (seen | tail) & (expected >= 1)
    df = counted.sum(dtype=y.dtype) - 2
    pearson = jnp.where(counted, (y - expected) ** 2 / expected, 0).sum()
    dispersion = jnp.where(df > 0, jnp.maximum(pearson / df, 1), 1)
    se = jnp.sqrt(dispersion / information)
    return conclude(
        sums,
        _faults(sums, Z, (seen | tail).sum(), 2),
        Z=Z,
        Z_se=se,
        limits=normal_limits(Z, se, options.level),
        status=jnp.where(ended | censored, int(Status.CONVERGED), int(Status.MAX_ITERATIONS)),
        intercept=intercept,
        dispersion=dispersion,
    )


def _modes(y: Vector, line: Vector, variance: Scalar) -> Vector:
    """Solve m = line + variance (y - exp(m)) for each age's likeliest log catch."""
    # Winitzki's approximation to Lambert's W is within 2%, which three Newton steps finish.
    size = jnp.log(variance) + line + variance * y
    soft = jax.nn.softplus(size)
    w = soft * (1 - jnp.log1p(soft) / (2 + soft))
    start = jnp.where(size > 0, jnp.log(w / variance), line + variance * y - w)

    def improve(_: Any, m: Vector) -> Vector:
        return m - (m - line - variance * (y - jnp.exp(m))) / (1 + variance * jnp.exp(m))

    return jnp.asarray(lax.fori_loop(0, 3, improve, start))


def _laplace(
    point: Float[Array, " 3"], y: Vector, x: Vector, seen: Array
) -> tuple[Scalar, Float[Array, " 3"], Float[Array, "3 3"]]:
    """Return the negative Laplace log-likelihood and its derivatives in intercept, slope and sd."""
    sigma = point[2]
    v = sigma * sigma
    m = _modes(y, jnp.where(seen, point[0] - point[1] * x, 0), v)
    mu = jnp.exp(m)
    r, d = y - mu, 1 / (1 + v * mu)

    def slopes(m: Vector, v: Scalar) -> tuple[Vector, Vector]:
        """Differentiate each age's term by its line and by the variance, letting its mode move."""
        mu = jnp.exp(m)
        r, d = y - mu, 1 / (1 + v * mu)
        return v * mu * d * d / 2 - r, (d * mu * (1 + v * r * d) - r * r) / 2

    (by_line, by_v), (line_line, line_v) = jax.jvp(slopes, (m, v), (d, jnp.zeros_like(v)))
    v_v = jax.jvp(slopes, (m, v), (r * d, jnp.ones_like(v)))[1][1]
    value = y * (jnp.log(jnp.where(y > 0, y, 1)) - m) - r + (v * r * r - jnp.log(d)) / 2
    cross = 2 * sigma * line_v
    terms = [value, by_line, -x * by_line, 2 * sigma * by_v, line_line, -x * line_line, cross]
    terms += [x * x * line_line, -x * cross, 2 * by_v + 4 * v * v_v]
    total = jnp.where(seen[None], jnp.stack(terms), 0).sum(1)
    return total[0], total[1:4], total[jnp.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])]


def poisson_random_intercept(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Millar's model: a normal effect on each age's log catch, by the Laplace approximation.

    A plus group is left out. The status is `at_bound` where the effects' sd is estimated as 0.
    """
    sums = tally(curve)
    y, age, seen = _extend(curve, sums)
    intercept, start, _, _ = _log_linear(y, age, seen)
    # Two ages with fish keep the slope finite, whatever the effects.
    ages = jnp.where((y > 0).sum() > 1, seen.sum(), 0)
    scale = 1 + (y * age).sum() / y.sum()
    optimizer = damped_newton()

    def advance(carry: tuple[Array, NewtonState, Array]) -> tuple[Array, NewtonState, Array]:
        point, state, count = carry
        value, gradient, hessian = _laplace(point, y, age / scale, seen)
        step, state = optimizer.update(gradient, state, point, value=value, hessian=hessian)
        return point + step, state, count + 1

    def unfinished(carry: tuple[Array, NewtonState, Array]) -> Array:
        _, state, count = carry
        return (ages >= 3) & ~state.converged & ~state.stalled & (count < _MAX_ITERATIONS)

    point = jnp.stack([intercept, start * scale, jnp.full_like(start, 0.5)])
    _, state, _ = lax.while_loop(unfinished, advance, (point, optimizer.init(point), jnp.int32(0)))

    # The slope's information, less what the intercept and the sd take from it.
    h = state.hessian
    for k in (0, 2):
        h = h - jnp.outer(h[k], h[k]) / h[k, k]
    Z, se, sigma = state.params[1] / scale, lax.rsqrt(h[1, 1]) / scale, jnp.abs(state.params[2])
    none = sigma * sigma * y.max() < 1e-4  # the share of variance that the effects add
    status = jnp.where(none, int(Status.AT_BOUND), int(Status.CONVERGED))
    failure = jnp.where(state.stalled, int(Status.STALLED), int(Status.MAX_ITERATIONS))
    return conclude(
        sums,
        _faults(sums, Z, ages, 3),
        Z=Z,
        Z_se=se,
        limits=normal_limits(Z, se, options.level),
        status=jnp.where(state.converged, status, failure),
        intercept=state.params[0],
        sigma=jnp.where(none, 0, sigma),
        n=sums.N,
        last=jnp.where(y > 0, age, 0).max(),
    )
