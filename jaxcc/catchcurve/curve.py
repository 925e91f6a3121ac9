"""The catch curve as pure JAX functions (Schnute and Haigh's Table 2).

Ages run along the last axis, and each parameter is a scalar, or a vector over anomalies. Use
`vmap` for a batch.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Ages = Float[Array, " ages"]
Scalar = float | Float[Array, ""]
Anomalies = Float[ArrayLike, "*anomalies"]

# Below this spread an anomaly is a single spike, to rounding.
_LEAST_SPREAD = 1e-3


def survival(ages: Ages, Z: Scalar, first_age: Scalar) -> Ages:
    """Return survival from the first age (T2.1)."""
    return jnp.exp(-Z * (ages - first_age))


def selectivity(
    ages: Ages, beta_k: Scalar, alpha: Scalar, first_age: Scalar, full_selectivity_age: Scalar
) -> Ages:
    """Return selectivity, which rises from `beta_k` at the first age to 1 (T2.2)."""
    young = ages < full_selectivity_age
    ramp = jnp.asarray(full_selectivity_age - first_age, ages.dtype)
    gap = jnp.where(young, (full_selectivity_age - ages) / jnp.where(ramp > 0, ramp, 1), 1)
    return jnp.where(young, 1 - (1 - beta_k) * gap**alpha, 1)


def recruitment(ages: Ages, rho: Anomalies, tau: Anomalies, anomaly_ages: Anomalies) -> Ages:
    """Return relative recruitment (T2.3). `tau` is one spread, or one for each anomaly."""
    height, spread, centre = (
        jnp.asarray(item, ages.dtype).reshape(-1, 1) for item in (rho, tau, anomaly_ages)
    )
    distance = (ages[None] - centre) / jnp.maximum(spread, _LEAST_SPREAD)
    return 1 + (height * jnp.exp(-0.5 * distance**2)).sum(0)


def _geometric(u: Array) -> tuple[Array, Array, Array]:
    """Return the integral of exp(-u t) over t in [0, 1], and t's mean and variance under it."""
    # The closed forms cancel badly near zero, where their series take over.
    small = u < (0.02 if jnp.finfo(u.dtype).bits >= 64 else 0.3)
    safe = jnp.where(small, 1, u)
    lost = -jnp.expm1(-safe)
    odds, square = (1 - lost) / lost, u * u
    series = u * (u * (u * (u * (u * (u / 5040 - 1 / 720) + 1 / 120) - 1 / 24) + 1 / 6) - 0.5) + 1
    return (
        jnp.where(small, series, lost / safe),
        jnp.where(small, 0.5 - u / 12 * (1 - square / 60 * (1 - square / 42)), 1 / safe - odds),
        jnp.where(small, 1 / 12 - square / 240 * (1 - square / 25.2), safe**-2 - odds / lost),
    )


def geometric_tail(Z: Array, start: int, stop: Array) -> tuple[Array, Array, Array]:
    """Return the sum of exp(-Z x) for whole x in [start, stop), and its two derivatives in Z."""
    count = jnp.maximum(stop - start, 0)
    whole, one = _geometric(Z * count), _geometric(Z)
    mass = jnp.exp(-Z * start) * count * whole[0] / one[0]
    mean = start + count * whole[1] - one[1]
    return mass, -mass * mean, mass * (mean**2 + count**2 * whole[2] - one[2])
