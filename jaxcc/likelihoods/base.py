"""What the likelihood kernels have in common.

A kernel compares `observed` with `expected` proportions along the last axis. Both sum to 1 over
the bins where `mask` is true; other bins may hold anything, NaN included, and affect neither the
value nor the gradient.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcc.runtime.arrays import namespace

Proportions = Float[ArrayLike, "*batch bins"]
Dispersion = Float[ArrayLike, "*#batch"]
Mask = Bool[ArrayLike, "*#batch bins"] | None
Moments = tuple[Float[Array, "*batch bins"], Float[Array, "*batch bins bins"]]


class Curvature(NamedTuple):
    """A kernel's value and derivatives in log expected proportions and log dispersion.

    The second derivative over bins is `diag(diagonal) + coupling`, the last for every pair of
    unmasked bins. Bins come first and fits last, which is the layout a CPU vectorises.
    """

    value: Float[Array, " lanes"]
    slope: Float[Array, "bins lanes"]
    diagonal: Float[Array, "bins lanes"]
    coupling: Float[Array, " lanes"] | None
    cross: Float[Array, "bins lanes"]
    dispersion_slope: Float[Array, " lanes"]
    dispersion_curvature: Float[Array, " lanes"]


class Likelihood(Protocol):
    """The functions that each likelihood module provides."""

    DISPERSION: str
    CONTINUOUS: bool
    PROPER: str

    def log_density(
        self, observed: Proportions, expected: Proportions, dispersion: Dispersion, mask: Mask, /
    ) -> Float[Array, "*batch"]: ...

    def kernel_nll(
        self, observed: Proportions, expected: Proportions, dispersion: Dispersion, mask: Mask, /
    ) -> Float[Array, "*batch"]: ...

    def nll_constant(
        self, observed: Any, dispersion: Any, mask: Any, /
    ) -> Float[Any, "*batch"]: ...

    def sample(
        self, key: PRNGKeyArray, expected: Proportions, dispersion: Dispersion, mask: Mask, /
    ) -> Float[Array, "*batch bins"]: ...

    def moments(self, expected: Proportions, dispersion: Dispersion, mask: Mask, /) -> Moments: ...

    def statistic(self, observed: Any, mask: Any, /) -> Any: ...

    def curvature(
        self, statistic: Array, expected: Array, dispersion: Array, mask: Array, /
    ) -> Curvature: ...


def masked(
    mask: Mask, *proportions: Proportions
) -> tuple[Bool[Array, "*batch bins"], list[Float[Array, "*batch bins"]]]:
    """Broadcast the inputs together, and put a harmless 1 in the masked bins."""
    arrays = [jnp.asarray(item) for item in proportions]
    keep, *arrays = jnp.broadcast_arrays(jnp.asarray(True if mask is None else mask, bool), *arrays)
    dtype = jnp.result_type(float, *arrays)
    return keep, [jnp.where(keep, array.astype(dtype), 1) for array in arrays]


def floored(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Lift exact zeros just enough to keep logarithms and their two derivatives finite."""
    return jnp.maximum(x, float(jnp.finfo(x.dtype).tiny) ** 0.45)


def safe_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Take a logarithm that is exact for every normal number, and finite at zero."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    return jnp.log(jnp.where(x < tiny, tiny, x))


def total(x: Float[Array, "*batch bins"], mask: Bool[Array, "*batch bins"]) -> Array:
    """Sum over the unmasked bins."""
    return jnp.where(mask, x, 0).sum(-1)


def per_bin(dispersion: Dispersion, like: Array) -> Float[Array, "*batch bins"]:
    """Repeat a dispersion across the bins of `like`, in its type."""
    return jnp.broadcast_arrays(jnp.asarray(dispersion, like.dtype)[..., None], like)[0]


def multinomial_moments(expected: Proportions, divisor: Dispersion, mask: Mask) -> Moments:
    """Return the mean p and the covariance (diag(p) - p p') / divisor."""
    keep, (p,) = masked(mask, expected)
    p, scale = jnp.broadcast_arrays(jnp.where(keep, p, 0), per_bin(divisor, p))
    eye = jnp.broadcast_to(jnp.eye(p.shape[-1], dtype=p.dtype), (*p.shape, p.shape[-1]))
    return p, (p / scale)[..., None] * (eye - p[..., None, :])


def close_logs(
    logs: Float[Array, "*batch bins"], mask: Bool[Array, "*batch bins"]
) -> Float[Array, "*batch bins"]:
    """Turn log weights into proportions that are positive in every unmasked bin."""
    logs = jnp.where(mask, logs, -jnp.inf)
    weights = jnp.exp(logs - logs.max(-1, keepdims=True))
    shares = weights / weights.sum(-1, keepdims=True)
    return jnp.where(mask, jnp.maximum(shares, float(jnp.finfo(logs.dtype).tiny)), 0)


def masked_log(observed: Any, mask: Any) -> Float[Any, "*batch bins"]:
    """Return log proportions, with 0 in the masked bins, from NumPy or JAX arrays."""
    xp = namespace(observed, mask)
    return xp.log(xp.where(mask, observed, 1.0))
