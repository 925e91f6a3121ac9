"""Special functions and gamma variates, in forms that vectorise on a CPU."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.runtime.programs import stored

_SHIFT = 8
# Bernoulli numbers B2 to B14. At 8 the first term left out is below 1e-14.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _series(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = coefficients[-1] * x
    for coefficient in reversed(coefficients[1:-1]):
        total = (total + coefficient) * x
    return total + coefficients[0]


def log_gamma_and_derivatives(
    x: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return log-gamma(x), x * digamma(x) and x**2 * trigamma(x), for positive x.

    One Stirling series serves all three, at the cost of two logarithms. The powers of x keep the
    derivatives finite as x goes to zero.
    """
    small = x < _SHIFT
    low = jnp.where(small, x, 1)
    # (x + 1) ... (x + 7), paired from both ends, and its first two derivatives.
    middle = low + 4
    square = middle * middle
    product = middle * (((square - 14) * square + 49) * square - 36)
    first = (((7 * square - 70) * square + 147) * square - 36) * low / product
    second = middle * ((42 * square - 280) * square + 294) * low * low / product

    z = jnp.where(small, x + _SHIFT, x)
    log_z, inverse = jnp.log(z), 1 / z
    power = inverse * inverse
    orders = range(2, 2 * len(_BERNOULLI) + 1, 2)
    terms = list(zip(_BERNOULLI, orders, strict=True))
    value = (z - 0.5) * log_z - z + 0.5 * math.log(2 * math.pi)
    value += inverse * _series([b / (k * (k - 1)) for b, k in terms], power)
    digamma = log_z - 0.5 * inverse - power * _series([b / k for b, k in terms], power)
    trigamma = inverse + power * (0.5 + inverse * _series(list(_BERNOULLI), power))
    return (
        value - jnp.where(small, jnp.log(low * product), 0),
        x * digamma - jnp.where(small, 1 + first, 0),
        x * x * trigamma + jnp.where(small, 1 + first * first - second, 0),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_gamma(x: Float[Array, "*shape"], order: int = 0) -> Float[Array, "*shape"]:
    """Return log-gamma of a positive x, or its derivative of some order.

    JAX's own higher derivatives go through the zeta function, which is very slow to compile.
    """
    if order < 2:
        return (jax.scipy.special.digamma if order else jax.scipy.special.gammaln)(x)
    near = sum((x + i) ** -order for i in range(_SHIFT)) * math.factorial(order - 1)
    inverse = 1 / (x + _SHIFT)
    terms = [b * math.perm(2 * k + order - 2, order - 2) for k, b in enumerate((1, *_BERNOULLI))]
    far = _series(terms, inverse * inverse) + math.factorial(order - 1) / 2 * inverse
    return stored((-1) ** order * (near + far * inverse ** (order - 1)))  # type: ignore[no-any-return]


@log_gamma.defjvp
def _log_gamma_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return log_gamma(primals[0], order), log_gamma(primals[0], order + 1) * tangents[0]


@jax.custom_jvp
def _gamma(shapes: Float[Array, "*shape"], key: PRNGKeyArray) -> Float[Array, "*shape"]:
    """Draw by Marsaglia and Tsang's rejection method, which needs shapes of at least 1."""
    d = shapes - 1 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, drawn, waiting = carry
        pair = jax.random.uniform(jax.random.fold_in(key, count), (*d.shape, 2), d.dtype)
        pair = stored(jnp.maximum(pair, float(jnp.finfo(d.dtype).eps) / 4))
        x = stored(2**0.5 * lax.erf_inv(2 * pair[..., 0] - 1))
        t = jnp.maximum(x * lax.rsqrt(9 * d), -1)
        # d (1 - v + log v) with v = (1 + t)^3, in a form that holds its digits for large d.
        bound = x * x / 2 + d * (3 * (jnp.log1p(t) - t) - t * t * (3 + t))
        rejected = jnp.log(pair[..., 1]) >= bound
        return count + 1, jnp.where(waiting, d * (1 + t) ** 3, drawn), waiting & rejected

    start = (jnp.uint32(0), shapes, jnp.isfinite(shapes) & (shapes >= 1))
    return lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]


_gamma.defjvps(lambda dot, drawn, shapes, key: dot * lax.random_gamma_grad(shapes, drawn), None)


def log_gamma_variates(key: PRNGKeyArray, shapes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Draw the logarithms of gamma variates, which stay finite however small the shapes.

    On a CPU this is faster than `jax.random.loggamma`, which splits a key for every element.
    """
    main, boost = jax.random.split(key)
    uniform = jax.random.uniform(boost, shapes.shape, shapes.dtype)
    return jnp.log(_gamma(shapes + 1, main)) + jnp.log(1 - uniform) / shapes
