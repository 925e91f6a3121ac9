"""Gamma variates for whole arrays at once."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.runtime.programs import stored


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
