"""Several years of catch curves as pure JAX functions: pooled, separate and random effects.

Each takes one data set's yearly N (fish of known age) and T (the sum of their recoded ages), and
works under `jit` and `vmap`. A year with N = T = 0 is padding, and changes nothing. `fit_years`
fits all three models:

    fits = fit_years(N, T)
    fits.pooled.dic, fits.random_effects.dic, fits.random_effects.focused_dic

Deviances are those of T given N, which is negative binomial (Griffith et al., equation 14).

With the yearly rates integrated out, two dimensions remain: log tau and logit S*. The posterior is
a funnel whose place and width vary by orders of magnitude with the data, so the nodes follow it.
Rows are even in log tau, over the range that has mass. Each row is centred on its own mode, scaled
by its own curvature, and stretched in the tails. The trapezoidal rule then converges geometrically.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcc.likelihoods.special import log_gamma_and_derivatives
from jaxcc.runtime.programs import stored
from jaxcc.status import Status
from jaxcc.survival.curve import JEFFREYS, Moments, Scalar, beta_moments, polygammas

Years = Float[Array, " years"]
Rows = Float[Array, " rows"]
Nodes = Float[Array, "rows columns"]
ROWS, COLUMNS = 40, 20
_DROP = 19.0  # rows whose log mass is this far below the best are out of range
_STEP, _STRETCH = 0.75, 4.0  # in conditional standard deviations
Given = Float[ArrayLike, " years"]


class Priors(NamedTuple):
    """The priors, by default the paper's.

    Attributes:
        survival: Beta shapes for S in the pooled and separate models.
        mean: Beta shapes for S*, the mean of the yearly rates.
        tau: Gamma shape and rate for tau, their precision.
    """

    survival: tuple[Any, Any] = JEFFREYS
    mean: tuple[Any, Any] = (0.5, 0.5)
    tau: tuple[Any, Any] = (0.001, 0.001)


PAPER = Priors()


class Quadrature(NamedTuple):
    """Nodes, the log of the prior mass that each stands for, and whether their search ended."""

    log_tau: Rows
    logit_mean: Nodes
    log_prior: Nodes
    found: Bool[Array, ""]


def rising(x: Array, steps: Years) -> tuple[Array, Array, Array]:
    """Sum log(gamma(x + steps) / gamma(x)) over years, with two derivatives in log x."""
    stacked = x[None] + jnp.append(steps, 0).reshape(-1, *[1] * x.ndim)
    value, first, second = stored(log_gamma_and_derivatives(stacked))
    share = x[None] / stacked
    parts = value, first * share, (first + second * share) * share
    value, first, second = ((part[:-1] - part[-1:]).sum(0) for part in parts)
    return value, first, second


def _log_prior(log_tau: Array, u: Array, priors: Priors) -> Array:
    (alpha, beta), (shape, rate) = priors.mean, priors.tau
    mean = -alpha * jax.nn.softplus(-u) - beta * jax.nn.softplus(u)
    return jnp.asarray(mean + shape * log_tau - rate * jnp.exp(log_tau))


def _row_modes(log_tau: Rows, N: Years, T: Years, priors: Priors) -> tuple[Rows, Rows, Rows, Array]:
    """Return each row's mode in logit S*, its sd, its log mass, and whether it was found."""
    tau, (alpha, beta) = jnp.exp(log_tau), priors.mean
    a, b = T + 0.5, N + 0.5
    weight = (N > 0)[:, None] / ((1 / a + 1 / b)[:, None] * (1 + (a + b)[:, None] / tau[None]))
    start = (weight * jnp.log(a / b)[:, None]).sum(0) / weight.sum(0)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        u, *_, count = state
        S, dead = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)
        value, first, second = jax.vmap(rising)(jnp.stack([S, dead]) * tau[None], jnp.stack([T, N]))
        # The mode solves u = log(up / down), which is nearly linear in u.
        up, down = alpha + first[0], beta + first[1]
        slope = jnp.maximum(1 - dead * second[0] / up - S * second[1] / down, 1e-12)
        step = jnp.clip((jnp.log(up / down) - u) / slope, -2, 2)
        sd = lax.rsqrt((up * dead + down * S) / 2 * slope)
        height = value.sum(0) + _log_prior(log_tau, u, priors) + (up * dead - down * S) * step / 2
        return u + step, sd, height, jnp.abs(step) > 0.2 * sd, count + 1

    state = (start, start, start, jnp.ones(start.shape, bool), jnp.int32(0))
    u, sd, height, moving, _ = lax.while_loop(lambda s: s[3].any() & (s[4] < 25), improve, state)
    return u, sd, height + jnp.log(sd) - rising(tau, N + T)[0], ~moving


def place_nodes(N: Years, T: Years, priors: Priors) -> Quadrature:
    """Narrow the range of log tau until most rows have mass, then lay out each row."""
    index = jnp.arange(ROWS, dtype=N.dtype)
    shape, rate = priors.tau
    # The likelihood grows no faster than tau**years, so the prior ends the range.
    power = shape + (N > 0).sum(dtype=N.dtype)
    top = jnp.log((power + 7 * jnp.sqrt(power) + 25) / rate)

    def narrow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, *_, count = state
        spacing = (high - low) / (ROWS - 1)
        log_tau = low + spacing * index
        u, sd, mass, found = _row_modes(log_tau, N, T, priors)
        held = mass > jnp.nanmax(mass) - _DROP
        first = jnp.maximum(jnp.where(held, index, ROWS).min() - 1, 0)
        last = jnp.minimum(jnp.where(held, index, 0).max() + 1, ROWS - 1)
        loose = (last - first < 0.85 * ROWS) & held.any()
        ends = low + spacing * first, low + spacing * last
        return *ends, log_tau, u, sd, (found | ~held).all(), loose, count + 1

    yes = jnp.bool_(True)
    state = (jnp.minimum(top - 10, -22), top, index, index, index, yes, yes, jnp.int32(0))
    _, _, log_tau, centre, sd, found, loose, _ = lax.while_loop(
        lambda s: s[6] & (s[7] < 12), narrow, state
    )
    z = (np.arange(COLUMNS) - (COLUMNS - 1) / 2)[None] * _STEP / _STRETCH
    u = centre[:, None] + sd[:, None] * (_STRETCH * np.sinh(z)).astype(N.dtype)
    width = jnp.log(sd)[:, None] + np.log(np.cosh(z)).astype(N.dtype)
    return Quadrature(log_tau, u, _log_prior(log_tau[:, None], u, priors) + width, found & ~loose)


class YearsFit(NamedTuple):
    """One model's posterior summaries. They are NaN where its status is `invalid_data`.

    Attributes:
        overall: `S`, `S_sd`, `Z` and `Z_sd` of the pooled rate, of S*, or of the average of the
            separate years.
        yearly: the same for each year.
        process_sd: the posterior mean of sqrt(S* (1 - S*) / (tau + 1)), and `process_sd_sd` its
            sd. These and `tau` are NaN without random effects.
        dic: the deviance information criterion, and `pD` its effective number of parameters.
        focused_dic: the same with the yearly rates integrated out, and `focused_pD` likewise.
            Without random effects they equal `dic` and `pD`.
        status: a `jaxcc.Status` code.
    """

    overall: Moments
    yearly: Moments
    process_sd: Scalar
    process_sd_sd: Scalar
    tau: Scalar
    dic: Scalar
    pD: Scalar
    focused_dic: Scalar
    focused_pD: Scalar
    status: Int[Array, ""]


class YearsFits(NamedTuple):
    """The three models of one data set."""

    separate: YearsFit
    pooled: YearsFit
    random_effects: YearsFit


def _prepare(N: Given, T: Given, priors: Priors) -> tuple[Years, Years, Priors]:
    dtype = jnp.result_type(jnp.asarray(N), jnp.asarray(T), float)
    priors = jax.tree.map(lambda value: jnp.asarray(value, dtype), priors)
    return jnp.asarray(N, dtype), jnp.asarray(T, dtype), priors


def _log_coefficient(N: Years, T: Years) -> Scalar:
    """Sum the negative binomial's constants, which every model shares."""
    total, fish, ages = polygammas(jnp.stack([N + T, N, T + 1]))[0]
    return jnp.where(N > 0, total - fish - ages, 0).sum()


def _dic(N: Years, T: Years, S: Years, log_S: Years, log_dead: Years) -> tuple[Scalar, Scalar]:
    """Return DIC and pD from the posterior means of S, log S and log(1 - S)."""
    mean = -2 * jnp.where(N > 0, T * log_S + N * log_dead, 0).sum()
    gap = T * (jnp.log(S) - log_S) + N * (jnp.log1p(-S) - log_dead)
    pD = 2 * jnp.where(N > 0, gap, 0).sum()
    return mean + pD - 2 * _log_coefficient(N, T), pD


def _judge(N: Years, T: Years, usable: Array, ended: Any, *values: Any) -> YearsFit:
    """Give a fit its status, and blank it if the data cannot be used."""
    sound = jnp.isfinite(N + T) & (T >= 0) & ((N > 0) | ((N == 0) & (T == 0)))
    usable &= sound.all() & (N > 0).any()
    fit = YearsFit(*jax.tree.map(lambda value: jnp.where(usable, value, jnp.nan), values), usable)  # type: ignore[call-arg]
    status = jnp.where(ended, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    status = jnp.where(jnp.isfinite(fit.dic + fit.focused_dic), status, int(Status.NON_FINITE))
    return fit._replace(status=jnp.int32(jnp.where(usable, status, int(Status.INVALID_DATA))))


def _conjugate(N: Years, T: Years, a: Years, b: Years, shared: bool) -> YearsFit:
    """Summarise a model in which each year's S is Beta(a, b)."""
    yearly, present = beta_moments(a, b), N > 0
    criteria = _dic(N, T, yearly.S, -yearly.Z, -beta_moments(b, a).Z)
    if shared:
        overall = Moments(*(value[0] for value in yearly))
    else:
        S, S_sd, Z, Z_sd = (jnp.where(present, value, 0) / present.sum() for value in yearly)
        overall = Moments(S.sum(), jnp.linalg.norm(S_sd), Z.sum(), jnp.linalg.norm(Z_sd))
    proper = (((a > 0) & (b > 0)) | ~present).all()
    none = [jnp.full_like(overall.S, jnp.nan)] * 3
    return _judge(N, T, proper, True, overall, yearly, *none, *criteria, *criteria)


def pooled(N: Given, T: Given, priors: Priors = PAPER) -> YearsFit:
    """Fit one survival rate to all years."""
    N, T, priors = _prepare(N, T, priors)
    a, b = T.sum() + priors.survival[0], N.sum() + priors.survival[1]
    return _conjugate(N, T, jnp.full_like(N, a), jnp.full_like(N, b), shared=True)


def separate(N: Given, T: Given, priors: Priors = PAPER) -> YearsFit:
    """Fit each year its own survival rate."""
    N, T, priors = _prepare(N, T, priors)
    return _conjugate(N, T, T + priors.survival[0], N + priors.survival[1], shared=False)


def log_marginal(N: Years, T: Years, S: Scalar, tau: Scalar) -> Scalar:
    """Return the log of equation 14: the likelihood with the yearly rates integrated out."""
    parts = jax.vmap(rising)(tau * jnp.stack([S, 1 - S, S**0]), jnp.stack([T, N, N + T]))[0]
    return parts[0] + parts[1] - parts[2] + _log_coefficient(N, T)


def random_effects_on_grid(
    N: Given, T: Given, priors: Priors = PAPER
) -> tuple[YearsFit, Quadrature, Nodes]:
    """Fit the random-effects model, and also return its nodes and their log posterior weights."""
    N, T, priors = _prepare(N, T, priors)
    grid = place_nodes(N, T, priors)
    tau, u = jnp.exp(grid.log_tau)[:, None], grid.logit_mean
    S, dead = stored((jax.nn.sigmoid(u), jax.nn.sigmoid(-u)))

    # Given the node, a year's S is Beta(a, b). An empty year is added: it has the prior's terms.
    fish, ages = (jnp.append(x, 0)[:, None, None] for x in (N, T))
    a, b, total = ages + (tau * S)[None], fish + (tau * dead)[None], ages + fish + tau[None]
    (log_a, psi_a, slope_a), (log_b, psi_b, _), (log_total, psi_total, slope_total) = (
        polygammas(x) for x in (a, b, total)
    )
    log_beta, Z, Z_variance, log_dead = stored(
        (log_a + log_b - log_total, psi_total - psi_a, slope_a - slope_total, psi_b - psi_total)
    )
    likelihood = (log_beta[:-1] - log_beta[-1:]).sum(0)
    log_weight = likelihood + grid.log_prior
    log_weight -= log_weight.max()
    weight = jnp.exp(log_weight)
    weight = stored(weight / weight.sum()).ravel()

    def mean(values: Array) -> Array:
        return jnp.dot(values.reshape(len(values), -1), weight, precision="highest")

    def moments(values: Array, variance: Any = 0) -> tuple[Array, Array]:
        centre = mean(values)
        return centre, jnp.sqrt(mean((values - centre[:, None, None]) ** 2 + variance))

    rate = (a / total)[:-1]
    yearly = Moments(
        *moments(rate, rate * (b / total / (total + 1))[:-1]), *moments(Z[:-1], Z_variance[:-1])
    )
    top = likelihood.max()
    features = [S, jax.nn.softplus(-u), jnp.sqrt(S * dead / (tau + 1)), tau, likelihood - top]
    means, sds = moments(jnp.stack(jnp.broadcast_arrays(*features)))
    deviance = -2 * (means[4] + top + _log_coefficient(N, T))
    focused_pD = deviance + 2 * log_marginal(N, T, means[0], means[3])
    fit = _judge(
        N,
        T,
        ((N > 0).sum() > 1) & (T > 0).any(),
        grid.found,
        Moments(means[0], sds[0], means[1], sds[1]),
        yearly,
        means[2],
        sds[2],
        means[3],
        *_dic(N, T, yearly.S, -yearly.Z, mean(log_dead[:-1])),
        deviance + focused_pD,
        focused_pD,
    )
    return fit, grid, log_weight


def random_effects(N: Given, T: Given, priors: Priors = PAPER) -> YearsFit:
    """Fit yearly rates drawn from Beta(tau S*, tau (1 - S*)), by quadrature.

    It needs two years, and a fish older than the first age.
    """
    return random_effects_on_grid(N, T, priors)[0]


def fit_years(N: Given, T: Given, priors: Priors = PAPER) -> YearsFits:
    """Fit the three models of `multiyear` to one data set, as a pure JAX function.

    It computes in the type that it is given. In float32, the DICs err by up to about 0.01 at 100
    fish a year, 0.1 at 1,000 and 1 at 10,000.

    Args:
        N: each year's fish of known age.
        T: the sum of their ages, recoded so that the first age is 0.
        priors: the priors, which by default are those of `multiyear`.

    Returns:
        The posterior summaries of the `separate`, `pooled` and `random_effects` models.
    """
    return YearsFits(separate(N, T, priors), pooled(N, T, priors), random_effects(N, T, priors))
