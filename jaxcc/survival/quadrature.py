"""Placing quadrature nodes on the posterior of the Beta random-effects model.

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
from jaxtyping import Array, Bool, Float

from jaxcc.likelihoods.special import log_gamma_and_derivatives
from jaxcc.runtime.programs import stored
from jaxcc.survival.curve import JEFFREYS

Years = Float[Array, " years"]
Rows = Float[Array, " rows"]
Nodes = Float[Array, "rows columns"]

ROWS, COLUMNS = 40, 20
_DROP = 19.0  # rows whose log mass is this far below the best are out of range
_STEP, _STRETCH = 0.75, 4.0  # in conditional standard deviations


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
