"""What the likelihood kernels have in common.

A kernel compares `observed` with `expected` proportions along the last axis. Both sum to 1 over
the bins where `mask` is true; other bins may hold anything, NaN included, and affect neither the
value nor the gradient.

With r = log(observed / expected), C the covariance and Q its inverse, the matrix V of Francis's
(2014) A8 has w'V^-1 w = r'Qr - (1'Qr)^2 / 1'Q1 and |V| = |C| 1'Q1. So no bin is a reference.
"""

import math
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
    """The functions that the Dirichlet, logistic-normal and multinomial modules all provide.

    Attributes:
        DISPERSION: the name of the parameter that sets the scatter.
        CONTINUOUS: whether it is a density of proportions, and not a probability of counts.
        PROPER: "yes" if its integral does not depend on its parameters, "partly" if it depends on
            the sample size alone, or "no".
    """

    DISPERSION: str
    CONTINUOUS: bool
    PROPER: str

    def log_density(
        self, observed: Proportions, expected: Proportions, dispersion: Dispersion, mask: Mask, /
    ) -> Float[Array, "*batch"]:
        """Return each composition's log density, with every constant.

        Args:
            observed: the observed proportions, with the bins on the last axis.
            expected: the expected proportions, with the bins on the last axis.
            dispersion: the likelihood's own parameter, which `DISPERSION` names.
            mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        """

    def kernel_nll(
        self, observed: Proportions, expected: Proportions, dispersion: Dispersion, mask: Mask, /
    ) -> Float[Array, "*batch"]:
        """Return each composition's negative log-likelihood, without its constant.

        Args:
            observed: the observed proportions, with the bins on the last axis.
            expected: the expected proportions, with the bins on the last axis.
            dispersion: the likelihood's own parameter, which `DISPERSION` names.
            mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        """

    def nll_constant(self, observed: Any, dispersion: Any, mask: Any, /) -> Float[Any, "*batch"]:
        """Return what `kernel_nll` leaves out of the full negative log-likelihood.

        Args:
            observed: the observed proportions, with the bins on the last axis.
            dispersion: the likelihood's own parameter, which `DISPERSION` names.
            mask: True for the bins to use.
        """

    def sample(
        self, key: PRNGKeyArray, expected: Proportions, dispersion: Dispersion, mask: Mask, /
    ) -> Float[Array, "*batch bins"]:
        """Return simulated proportions, in the shape of `expected`.

        Args:
            key: a JAX random key.
            expected: the expected proportions, with the bins on the last axis.
            dispersion: the likelihood's own parameter, which `DISPERSION` names.
            mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        """

    def moments(self, expected: Proportions, dispersion: Dispersion, mask: Mask, /) -> Moments:
        """Return the mean and the covariance matrix of the proportions.

        Args:
            expected: the expected proportions, with the bins on the last axis.
            dispersion: the likelihood's own parameter, which `DISPERSION` names.
            mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        """

    def statistic(self, observed: Any, mask: Any, /) -> Any:
        """Return the form of the data that `curvature` reads.

        Args:
            observed: the observed proportions, with the bins on the last axis.
            mask: True for the bins to use.
        """

    def curvature(
        self, statistic: Array, expected: Array, dispersion: Array, mask: Array, /
    ) -> Curvature:
        """Return `kernel_nll` and its derivatives, for the optimiser.

        Args:
            statistic: the data, from `statistic`, as bins by fits.
            expected: the expected proportions, as bins by fits.
            dispersion: the likelihood's own parameter, which `DISPERSION` names.
            mask: True for the bins to use, as bins by fits.
        """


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


class Sums(NamedTuple):
    """r'Qr, 1'Qr, 1'Q1 and log |C| for each composition. They add over independent blocks."""

    squares: Float[Array, "*batch"]
    cross: Float[Array, "*batch"]
    ones: Float[Array, "*batch"]
    log_determinant: Float[Array, "*batch"]

    def reduced(self) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """Return w'V^-1 w and log |V|. Both are zero for a composition with no bins."""
        ones = jnp.where(self.ones == 0, 1, self.ones)
        return self.squares - self.cross**2 / ones, self.log_determinant + jnp.log(ones)


def centred(
    observed: Proportions, expected: Proportions, mask: Mask
) -> tuple[Bool[Array, "*batch bins"], Float[Array, "*batch bins"]]:
    """Return the mask, and r less its mean, with zeros in the masked bins."""
    keep, (y, p) = masked(mask, observed, expected)
    ratios = safe_log(y) - safe_log(p)
    mean = total(ratios, keep) / jnp.maximum(keep.sum(-1, dtype=p.dtype), 1)
    return keep, jnp.where(keep, ratios - mean[..., None], 0)


def density_from_sums(
    observed: Proportions, mask: Bool[Array, "*batch bins"], sums: Sums
) -> Float[Array, "*batch"]:
    """Return minus A8. An observed zero, or a covariance that is not valid, gives -inf."""
    keep, (y,) = masked(mask, observed)
    freedom = jnp.maximum(keep.sum(-1, dtype=y.dtype) - 1, 0)
    constant = 0.5 * freedom * math.log(2 * math.pi) + total(safe_log(y), keep)
    distance, log_determinant = sums.reduced()
    constant, outside, distance = jnp.broadcast_arrays(constant, (y <= 0).any(-1), distance)
    value = -constant - 0.5 * (distance + log_determinant)
    return jnp.where(outside | jnp.isnan(sums.log_determinant), -jnp.inf, value)


def profiled_sigma(mask: Bool[Array, "*batch years bins"], sums: Sums) -> Float[Array, "*batch"]:
    """Return the factor on every standard deviation that maximises the likelihood (A11, A13)."""
    distance = sums.reduced()[0]
    freedom = jnp.maximum(mask.sum(-1, dtype=distance.dtype) - 1, 0)
    return jnp.sqrt(distance.sum(-1) / jnp.broadcast_to(freedom, distance.shape).sum(-1))
