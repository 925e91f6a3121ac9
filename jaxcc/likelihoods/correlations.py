"""Correlation between bins: Francis's (2014) LN1 to LN3m, and their forms for two sexes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

Coefficient = Float[ArrayLike, "*#batch"]


class Process(NamedTuple):
    """A stationary series over the bins, with variance 1. Build one with `ar1`, `ar2` or `arma`.

    `first` and `second` are the partial autocorrelations of its autoregressive part, so any values
    between -1 and 1 are valid. At most one of `second` and `moving` may differ from zero.
    """

    first: Coefficient = 0.0
    second: Coefficient = 0.0
    moving: Coefficient = 0.0

    def broadcast(self, shape: tuple[int, ...], dtype: jnp.dtype) -> tuple[Array, ...]:
        """Return the coefficients in one type and shape, with at least the rank of `shape`."""
        parts = [jnp.asarray(part, dtype) for part in self]
        common = jnp.broadcast_shapes((1,) * len(shape), *(part.shape for part in parts))
        return tuple(jnp.broadcast_to(part, common) for part in parts)


INDEPENDENT = Process()


def ar1(phi: Coefficient) -> Process:
    """Return the AR(1) process of LN2, whose correlation at lag k is `phi**k`.

    Args:
        phi: the correlation between neighbouring bins, between -1 and 1.
    """
    return Process(phi)


def ar2(phi1: Coefficient, phi2: Coefficient) -> Process:
    """Return the AR(2) process of LN3.

    Its correlation at lag 1 is phi1 / (1 - phi2), where Francis (2014) prints phi1 / phi2.

    Args:
        phi1: the coefficient on the bin before.
        phi2: the coefficient on the bin before that. It must lie between -1 and `1 - abs(phi1)`.
    """
    return Process(jnp.asarray(phi1) / (1 - jnp.asarray(phi2)), phi2)


def arma(phi: Coefficient, psi: Coefficient) -> Process:
    """Return the ARMA(1, 1) process of LN3m.

    Args:
        phi: the autoregressive coefficient, between -1 and 1.
        psi: the moving-average coefficient. psi and 1 / psi give the same correlations.
    """
    return Process(phi, 0.0, psi)


def autocorrelations(process: Process, lags: int) -> Float[Array, "*batch lags"]:
    """Return the correlations at lags 0 to `lags` - 1."""
    a, b, psi = process.broadcast((), jnp.result_type(float, *process))
    lag_one = a + psi * (1 - a * a) / (1 + 2 * a * psi + psi * psi)

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        now, following = pair
        return (following, a * (1 - b) * following + b * now), now

    return jnp.moveaxis(lax.scan(step, (jnp.ones_like(a), lag_one), length=lags)[1], 0, -1)


def correlation_matrix(process: Process, bins: int) -> Float[Array, "*batch bins bins"]:
    """Return the correlations of bins in one sequence. Two sexes "in bin order" are one."""
    index = jnp.arange(bins)
    return autocorrelations(process, bins)[..., jnp.abs(index[:, None] - index[None])]


def sexed_correlation_matrix(
    process: Process,
    position: Int[ArrayLike, "*years bins"],
    sex: Int[ArrayLike, " bins"],
    between: Float[ArrayLike, ""] = 0.0,
    extra_lag: Int[ArrayLike, ""] = 0,
) -> Float[Array, "*years bins bins"]:
    """Return the correlations of bins that each have a sex, and a position from 0 to bins - 1.

    | structure | `between` | `extra_lag` |
    | --- | --- | --- |
    | independent sexes | 0 | 0 |
    | separable | the correlation of the sexes at one age | 0 |
    | lag plus one | 1 | 1 |

    Lag plus one lengthens the lag of every pair of bins, whatever their sexes. It is not always
    positive definite: see `positive_definite`.
    """
    place, group = jnp.asarray(position), jnp.asarray(sex)
    lag = jnp.abs(place[..., :, None] - place[..., None, :])
    differ = jnp.broadcast_to(group[:, None] != group[None], lag.shape)
    distinct = jnp.broadcast_to(~jnp.eye(len(group), dtype=bool), lag.shape)
    values = autocorrelations(process, len(group) + 1)[lag + jnp.where(distinct, extra_lag, 0)]
    return jnp.where(differ, values * jnp.asarray(between, values.dtype), values)


def positive_definite(matrix: Float[ArrayLike, "*batch bins bins"]) -> Array:
    """Tell whether each symmetric matrix is a valid covariance."""
    return jnp.isfinite(jnp.linalg.cholesky(jnp.asarray(matrix))).all((-2, -1))
