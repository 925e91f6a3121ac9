"""Special functions in a form that vectorises on a CPU."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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
