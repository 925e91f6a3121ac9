"""The survival estimators as pure JAX functions of one curve, for `jit` and `vmap`.

    def mortality(counts):
        found = KERNELS["bayes"](Curve(counts), Options(prior=(1, 1)))
        return found.values["Z"], found.se["Z"], found.status

They raise nothing, and compute in the type of the counts. Return only the fields you need: the
rest, and above all the limits, are then never computed. Kernels do not check that counts are whole.

Each returns `jaxcc.Estimates` of S and Z with their limits, which are NaN where the status is
`invalid_data`. Its `nll` is NaN, and its `details` are:

    reason: a `Reason` code for invalid data.
    n: the fish that the method used.
    last: the oldest recoded age that it used.
    intercept: the log of the fitted catch at the first age.
    dispersion: what multiplies the variances if it exceeds 1, or NaN if the method has none.
    sigma: the sd of the random intercepts, or NaN.
    zero_weights: how many ages a weighted regression gave no weight.

Ages past the oldest fish are observed zeros, so zeros are added up to three times that age, as
far as three times the length of `counts` allows. None are added where older fish exist.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcc.inference.solve.newton import NewtonState, damped_newton
from jaxcc.inference.solve.solution import Estimates
from jaxcc.status import Status
from jaxcc.survival.curve import (
    DEFAULTS,
    Curve,
    CurveSums,
    Options,
    Reason,
    Scalar,
    beta_moments,
    conclude,
    mortality_limits,
    normal_limits,
    t_quantile,
    tally,
)

Vector = Float[Array, " slots"]
_MAX_ITERATIONS = 200
__all__ = ["KERNELS", "Curve", "Estimate", "Options", "Reason"]
Estimate = Estimates


def mle(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Maximum likelihood: S = T / (N + T)."""
    sums = tally(curve)
    N, T = sums.N, sums.T
    Z, se = jnp.log1p(N / T), jnp.sqrt(N / T / (N + T))
    faults = {Reason.FIRST_AGE_ONLY: T == 0, Reason.TOO_FEW_FISH: N == 0}
    limits = normal_limits(Z, se, options.level)
    return conclude(sums, faults, S=T / (N + T), Z=Z, Z_se=se, limits=limits)


def _unbiased(sums: CurveSums) -> tuple[Scalar, Scalar, Scalar, dict[Reason, Scalar]]:
    """Return the unbiased S, its standard error, -log S, and the faults that rule them out."""
    N, T = sums.N, sums.T
    S = T / (N + T - 1)
    # S (S - (T - 1) / (N + T - 2)), without its cancellation.
    se = jnp.sqrt(S * (N - 1) / (N + T - 1) / (N + T - 2))
    faults = {Reason.FIRST_AGE_ONLY: T == 0, Reason.TOO_FEW_FISH: (N <= 1) | (N + T <= 2)}
    return S, se, jnp.log1p((N - 1) / T), faults


def chapman_robson(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """The minimum-variance unbiased estimator, S = T / (N + T - 1), with Z = -log S."""
    sums = tally(curve)
    S, se, Z, faults = _unbiased(sums)
    limits = normal_limits(Z, se / S, options.level)
    return conclude(sums, faults, S=S, S_se=se, Z=Z, Z_se=se / S, limits=limits)


def chapman_robson_corrected(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Chapman-Robson with Z corrected for bias, and standard errors for overdispersion."""
    sums = tally(curve)
    S, S_se, raw, faults = _unbiased(sums)
    N, T, kind = sums.N, sums.T, options.overdispersion
    Z = raw - (N - 1) / N * (N - 2) / (T + 1) / (N + T - 1)

    # fishmethods scales the expected catches to all the fish, and FSA to those of the first age.
    first = jnp.where(kind == 1, sums.counts[0], sums.n * (1 - S))
    expected = first * jnp.exp(-raw * sums.age) / jnp.where(sums.plus, 1 - S, 1)
    pearson = jnp.where(sums.counts > 0, (sums.counts - expected) ** 2 / expected, expected)
    dispersion = jnp.where(sums.age <= sums.last, pearson, 0).sum() / sums.last
    dispersion = jnp.where(kind == 2, 1, dispersion)
    at = jnp.where(kind == 0, S, jnp.exp(-Z))
    # With few ages the dispersion is often below 1 by chance, and the limits would not cover.
    inflation = jnp.sqrt(jnp.maximum(dispersion, 1))
    se = inflation * (1 - at) / jnp.sqrt(N * at)
    return conclude(
        sums,
        {**faults, Reason.EMPTY_FIRST_AGE: first == 0},
        S=S,
        S_se=inflation * S_se,
        Z=Z,
        Z_se=se,
        limits=normal_limits(Z, se, options.level),
        dispersion=dispersion,
    )


def heincke(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """The share of fish older than the first age, with a binomial's error and Jeffreys's limits."""
    sums = tally(curve)
    young, old = sums.counts[0], sums.counts[1:].sum()
    S = old / sums.n
    return conclude(
        sums,
        {
            Reason.TOO_FEW_FISH: sums.N == 0,
            Reason.FIRST_AGE_ONLY: old == 0,
            Reason.EMPTY_FIRST_AGE: young == 0,
        },
        S=S,
        S_se=jnp.sqrt(S * (1 - S) / sums.n),
        Z=jnp.log1p(young / old),
        Z_se=jnp.sqrt(young / sums.n / old),
        limits=mortality_limits(old + 0.5, young + 0.5, options.level),
    )


def bayes(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Posterior means, sds and equal-tailed limits: S is Beta(T + alpha, N + beta)."""
    sums = tally(curve)
    alpha, beta = (jnp.asarray(shape, sums.T.dtype) for shape in options.prior)
    a, b = sums.T + alpha, sums.N + beta
    S, S_sd, Z, Z_sd = beta_moments(a, b)
    faults = {Reason.FIRST_AGE_ONLY: a <= 0, Reason.TOO_FEW_FISH: (b <= 0) | (sums.N == 0)}
    limits = mortality_limits(a, b, options.level)
    return conclude(sums, faults, S=S, S_se=S_sd, Z=Z, Z_se=Z_sd, limits=limits)


def _line(age: Vector, y: Vector, weight: Vector) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """Return the intercept, Z, its standard error and its degrees of freedom."""
    mean_age, mean_y = (weight * age).sum() / weight.sum(), (weight * y).sum() / weight.sum()
    x, y = age - mean_age, y - mean_y
    spread = (weight * x * x).sum()
    Z = -(weight * x * y).sum() / spread
    df = (weight > 0).sum(dtype=age.dtype) - 2
    return mean_y + Z * mean_age, Z, jnp.sqrt((weight * (y + Z * x) ** 2).sum() / df / spread), df


def _regress(curve: Curve, options: Options, weighted: bool) -> Estimates:
    sums = tally(curve)
    stop = jnp.where(sums.counts < options.min_count, sums.age, jnp.inf).min()
    used = (sums.counts > 0) & ~sums.plus & (sums.age < stop)
    y = jnp.log(jnp.where(used, sums.counts, 1))
    intercept, Z, se, df = _line(sums.age, y, used.astype(y.dtype))
    flat = 100 * jnp.finfo(y.dtype).eps  # equal catches leave a slope of rounding error
    faults, extra = {Reason.TOO_FEW_AGES: df < 1}, {}
    if weighted:
        weight = jnp.where(used, jnp.maximum(intercept - Z * sums.age, 0), 0)
        intercept, Z, se, kept = _line(sums.age, y, weight)
        faults[Reason.TOO_FEW_WEIGHTS], extra["zero_weights"], df = kept < 1, df - kept, kept
    half = t_quantile(options.level, df) * se
    return conclude(
        sums,
        {**faults, Reason.RISING: flat >= Z},
        Z=Z,
        Z_se=se,
        limits=(Z - half, Z + half),
        intercept=intercept,
        n=jnp.where(used, sums.counts, 0).sum(),
        last=jnp.where(used, sums.age, 0).max(),
        **extra,
    )


def regression(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Least squares, with Student limits. It takes catch rates and proportions too."""
    return _regress(curve, options, weighted=False)


def weighted_regression(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Least squares weighted by the unweighted line's log catches. Negative weights become 0."""
    return _regress(curve, options, weighted=True)


def _extend(curve: Curve, sums: CurveSums) -> tuple[Vector, Vector, Bool[Array, " slots"]]:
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


def _faults(sums: CurveSums, Z: Scalar, ages: Array, least: int) -> dict[Reason, Any]:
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


KERNELS: dict[str, Callable[..., Estimates]] = {
    "mle": mle,
    "chapman-robson": chapman_robson,
    "chapman-robson-corrected": chapman_robson_corrected,
    "regression": regression,
    "weighted-regression": weighted_regression,
    "heincke": heincke,
    "poisson": poisson,
    "poisson-random-intercept": poisson_random_intercept,
    "bayes": bayes,
}
