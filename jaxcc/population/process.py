"""Process error: the five survival cases of Table 1, and the distributions they lead to.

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
    """How the fates of fish are correlated. A new case need only define `inflation`."""

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the variance of the number of survivors, over that of independent fish."""
        raise NotImplementedError

    def variance(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the variance of the number of survivors."""
        return self.inflation(fish, survival) * fish * survival * (1 - survival)

    def effective_size(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return how many independent fish would give the surviving share the same variance."""
        return jnp.asarray(fish) / self.inflation(fish, survival)

    def concentration(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the concentration of the beta-binomial or Dirichlet-multinomial (Table 1)."""
        inflation = self.inflation(fish, survival)
        excess = jnp.maximum(inflation - 1, fish / _INDEPENDENT)
        return jnp.maximum((fish - inflation) / excess, 1e-6)

    def dirichlet_concentration(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        """Return the concentration of the Dirichlet with the same covariance (Appendix 3)."""
        return jnp.maximum(self.effective_size(fish, survival) - 1, 1e-6)


@dataclasses.dataclass(frozen=True, eq=False)
class Independent(ProcessError):
    """Case 1: each fish survives independently."""

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return jnp.ones_like(jnp.asarray(fish) * survival)


@dataclasses.dataclass(frozen=True, eq=False)
class TemporalVariation(ProcessError):
    """Case 2: mean survival varies between steps, as a beta with concentration `eta`."""

    eta: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"eta": POSITIVE}
    SPREADS = ("eta",)

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return (jnp.asarray(fish) + self.eta) / (1 + self.eta)


@dataclasses.dataclass(frozen=True, eq=False)
class EqualSchools(ProcessError):
    """Case 3: schools of `size` fish live or die together, and mean survival varies too."""

    size: Value
    eta: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"size": AT_LEAST_ONE, "eta": POSITIVE}
    SPREADS = ("size", "eta")

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return (fish + jnp.minimum(self.size, fish) * self.eta) / (1 + self.eta)


@dataclasses.dataclass(frozen=True, eq=False)
class Correlated(ProcessError):
    """Case 4: the fates of any two fish have this `correlation` (the paper's rho, or kappa)."""

    correlation: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"correlation": BELOW_ONE}
    SPREADS = ("correlation",)

    def inflation(self, fish: Numbers, survival: Numbers) -> Float[Array, "*batch"]:
        return 1 + (jnp.asarray(fish) - 1) * self.correlation


@dataclasses.dataclass(frozen=True, eq=False)
class RandomSchools(ProcessError):
    """Case 5: fish join `schools` at random, with `correlation` (psi) in their choice."""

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
