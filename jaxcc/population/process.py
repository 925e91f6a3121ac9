"""Process error: the five ways for survival to vary, and the distributions they lead to.

Each case says how much it inflates the binomial variance of the survivors. The effective size, the
Dirichlet-multinomial and its Dirichlet approximation all follow from that one number.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcc.likelihoods.variates import log_gamma_variates
from jaxcc.population.parameters import BELOW_ONE, POSITIVE, Limits, Part, Value

Numbers = Float[ArrayLike, "*#batch"]
AT_LEAST_ONE = Limits("1 or more", 1, float("inf"), lambda x: x >= 1)
# Stands for the infinite concentration of independent fish.
_INDEPENDENT = 1e15


class ProcessError(Part):
    """How the fates of fish are correlated. To add your own, subclass it and write `inflation`.

    Of N fish with mean survival p, the survivors have the variance N p (1 - p) times the inflation.
    Parameters may differ by area, but not by year.
    """

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the variance of the number of survivors, over that of independent fish.

        Args:
            fish: the number of fish at the start of the step.
            survival: their mean chance of surviving it.
        """
        raise NotImplementedError

    def variance(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the variance of the number of survivors.

        Args:
            fish: the number of fish at the start of the step.
            survival: their mean chance of surviving it.
        """
        return self.inflation(fish, survival) * fish * survival * (1 - survival)

    def effective_size(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return how many independent fish would give the surviving share the same variance.

        Args:
            fish: the number of fish at the start of the step.
            survival: their mean chance of surviving it.
        """
        return jnp.asarray(fish) / self.inflation(fish, survival)

    def concentration(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the concentration of the beta-binomial or Dirichlet-multinomial.

        Args:
            fish: the number of fish at the start of the step.
            survival: their mean chance of surviving it.
        """
        inflation = self.inflation(fish, survival)
        excess = jnp.maximum(inflation - 1, fish / _INDEPENDENT)
        return jnp.maximum((fish - inflation) / excess, 1e-6)

    def dirichlet_concentration(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the concentration of the Dirichlet with the same covariance.

        Args:
            fish: the number of fish at the start of the step.
            survival: their mean chance of surviving it.
        """
        return jnp.maximum(self.effective_size(fish, survival) - 1, 1e-6)


@dataclasses.dataclass(frozen=True, eq=False)
class Independent(ProcessError):
    """Each fish survives independently, so the inflation of the variance is 1."""

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return jnp.ones_like(jnp.asarray(fish) * survival)


@dataclasses.dataclass(frozen=True, eq=False)
class TemporalVariation(ProcessError):
    """Mean survival varies between steps. For N fish, the inflation is (N + eta) / (1 + eta).

    Args:
        eta: the concentration of the beta distribution of survival. A smaller one means more
            variation.
    """

    eta: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"eta": POSITIVE}
    SPREADS = ("eta",)

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return (jnp.asarray(fish) + self.eta) / (1 + self.eta)


@dataclasses.dataclass(frozen=True, eq=False)
class EqualSchools(ProcessError):
    """Schools of equal size live or die together, and mean survival varies between steps too.

    For N fish, the inflation of the variance is (N + size times eta) / (1 + eta).

    Args:
        size: the number of fish in a school.
        eta: the concentration of the beta distribution of survival.
    """

    size: Value
    eta: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"size": AT_LEAST_ONE, "eta": POSITIVE}
    SPREADS = ("size", "eta")

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return (fish + jnp.minimum(self.size, fish) * self.eta) / (1 + self.eta)


@dataclasses.dataclass(frozen=True, eq=False)
class Correlated(ProcessError):
    """The fates of any two fish are correlated.

    For N fish, the inflation of the variance is 1 + (N - 1) times the correlation.

    Args:
        correlation: at least 0, and below 1.
    """

    correlation: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"correlation": BELOW_ONE}
    SPREADS = ("correlation",)

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return 1 + (jnp.asarray(fish) - 1) * self.correlation


@dataclasses.dataclass(frozen=True, eq=False)
class RandomSchools(ProcessError):
    """Fish join schools at random, and each school lives or dies together.

    Args:
        schools: the number of schools.
        correlation: that between two fish's choices of school. A larger one makes the schools more
            unequal.
    """

    schools: Value
    correlation: Value = 0.0

    LIMITS: ClassVar[dict[str, Limits]] = {"schools": AT_LEAST_ONE, "correlation": BELOW_ONE}
    SPREADS = ("schools", "correlation")

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        # Table 1's xi, simplified: survival (1 - survival) times the expected sum of squared sizes.
        schools = jnp.minimum(self.schools, fish)
        joiners = fish - schools
        unevenness = joiners * (1 - 1 / schools) * (1 + (joiners - 1) * self.correlation)
        return fish / schools + unevenness / fish


def draw_counts(
    key: PRNGKeyArray,
    process: ProcessError,
    fish: Float[Array, "*batch"],
    shares: Float[Array, "*batch fates"],
) -> Float[Array, "*batch fates"]:
    """Divide whole fish among fates, the first of which is survival, as a Dirichlet-multinomial."""
    first, second = jax.random.split(key)
    eta = process.concentration(jnp.maximum(fish, 2), shares[..., 0])
    logs = log_gamma_variates(first, jnp.where(shares > 0, eta[..., None] * shares, 1))
    chances = jax.nn.softmax(jnp.where(shares > 0, logs, -jnp.inf))
    return jax.random.multinomial(second, fish, chances, dtype=chances.dtype)
