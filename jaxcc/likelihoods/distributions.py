"""The logistic-normals as NumPyro distributions, for priors, observations and latent states."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxcc.likelihoods import autoregressive, correlated_normal
from jaxcc.likelihoods.base import Dispersion, Proportions
from jaxcc.likelihoods.correlations import INDEPENDENT, Process


class LogisticNormal(Distribution):
    """The logistic-normal as a NumPyro distribution, with independent or autocorrelated errors.

    Args:
        expected: the proportions at the centre. They are not the mean, which has no closed form.
        sigma: the standard deviation of the errors on the log scale.
        process: the correlation between bins, from `ar1`, `ar2` or `arma` in
            `jaxcc.likelihoods.correlations`. The default is none.
        validate_args: whether NumPyro checks the arguments and values.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "expected": constraints.simplex,
        "sigma": constraints.positive,
    }
    support = constraints.simplex
    reparametrized_params: ClassVar[list[str]] = ["expected", "sigma"]
    pytree_data_fields = ("expected", "sigma", "process")

    def __init__(
        self,
        expected: Proportions,
        sigma: Dispersion,
        process: Process = INDEPENDENT,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.expected, self.sigma, self.process = jnp.asarray(expected), sigma, process
        batch = jnp.broadcast_shapes(self.expected.shape[:-1], *map(jnp.shape, (sigma, *process)))
        super().__init__(batch, self.expected.shape[-1:], validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return simulated proportions, with the bins on the last axis.

        Args:
            key: a JAX random key.
            sample_shape: the leading axes of the result, such as (1000,) for that many draws.
        """
        centre = jnp.broadcast_to(self.expected, self.shape(sample_shape))
        return autoregressive.sample(key, centre, self.sigma, None, self.process)

    @validate_sample
    def log_prob(self, value: Proportions) -> Float[Array, "*batch"]:
        """Return each composition's log density.

        Args:
            value: the observed proportions, with the bins on the last axis.
        """
        return autoregressive.log_density(value, self.expected, self.sigma, None, self.process)


class CorrelatedLogisticNormal(Distribution):
    """The logistic-normal with any covariance, such as one for two sexes.

    Args:
        expected: the proportions at the centre.
        covariance: of the errors on the log scale, with a row for every bin.
        validate_args: whether NumPyro checks the arguments and values.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "expected": constraints.simplex,
        "covariance": constraints.positive_definite,
    }
    support = constraints.simplex
    reparametrized_params: ClassVar[list[str]] = ["expected", "covariance"]

    def __init__(
        self,
        expected: Proportions,
        covariance: correlated_normal.Covariance,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.expected, self.covariance = jnp.asarray(expected), jnp.asarray(covariance)
        batch = jnp.broadcast_shapes(self.expected.shape[:-1], self.covariance.shape[:-2])
        super().__init__(batch, self.expected.shape[-1:], validate_args=validate_args)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return simulated proportions, with the bins on the last axis.

        Args:
            key: a JAX random key.
            sample_shape: the leading axes of the result, such as (1000,) for that many draws.
        """
        centre = jnp.broadcast_to(self.expected, self.shape(sample_shape))
        return correlated_normal.sample(key, centre, self.covariance)

    @validate_sample
    def log_prob(self, value: Proportions) -> Float[Array, "*batch"]:
        """Return each composition's log density.

        Args:
            value: the observed proportions, with the bins on the last axis.
        """
        return correlated_normal.log_density(value, self.expected, self.covariance)
