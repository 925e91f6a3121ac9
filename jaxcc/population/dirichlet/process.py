"""Process error: the five ways for survival to vary, and how chance acts in a step.

Each case says how much it inflates the binomial variance of the survivors. The effective size, the
Dirichlet-multinomial and its Dirichlet approximation all follow from that one number.

A Dirichlet is a set of gamma variates, closed to sum to 1. Sampling them directly does not mix,
because each shape depends on the step before and many are far below 1. Here a variate is a
closed-form approximation to the inverse of its signed root deviance. The latent gets the exact
density that this implies, so the approximation affects only how well chains mix.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxcc.likelihoods.special import log_gamma_and_derivatives, log_gamma_variates
from jaxcc.population.dirichlet.parameters import BELOW_ONE, POSITIVE, Limits, Part, Value
from jaxcc.population.dirichlet.rates import ByClass, ByFleet

Numbers = Float[ArrayLike, "*#batch"]
AT_LEAST_ONE = Limits("1 or more", 1, float("inf"), lambda x: x >= 1)
# Stands for the infinite concentration of independent fish.
_INDEPENDENT = 1e15
Values = Float[Array, "*shape"]
Fish = Float[Array, "areas classes"]
Shares = Float[Array, "areas outcomes"]
Fates = tuple[Fish, Float[Array, "fleets areas classes"], Fish]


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


@jax.custom_jvp
def _log_gamma(x: Values) -> Values:
    return log_gamma_and_derivatives(x)[0]


@_log_gamma.defjvp
def _log_gamma_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    value, slope, _ = log_gamma_and_derivatives(primals[0])
    return value, slope / primals[0] * tangents[0]


def _root(latent: Values, shape: Values) -> Values:
    """Return exp(-asinh(w / 2)), where w is the shifted latent in units of the variate's CV."""
    half = 0.5 * latent * lax.rsqrt(shape) - 1 / (6 * shape + 0.6)
    return jnp.sqrt(1 + half * half) - half


def multiplier(latent: Values, shape: Values) -> Values:
    """Return a gamma variate of this shape, divided by its mean."""
    root = _root(latent, shape)
    return jnp.exp(-0.5 * (1 - root) ** 2) / (root * root)


def latent_log_density(latent: Values, shape: Values) -> Values:
    """Return the log density that makes `multiplier` exactly gamma distributed."""
    root = _root(latent, shape)
    log = -0.5 * (1 - root) ** 2 - 2 * jnp.log(root)
    slope = root * (2 - root + root * root) / (1 + root * root)
    constant = (shape - 0.5) * jnp.log(shape) - shape - _log_gamma(shape)
    return shape * (log + 1 - multiplier(latent, shape)) + jnp.log(slope) + constant


def log_ratio_density(
    ratios: Float[Array, "areas outcomes"], shapes: Values, occurs: Array
) -> tuple[Float[Array, " areas"], Float[Array, " areas"]]:
    """Return the exponent and the log constant of the density of a Dirichlet's log ratios.

    `ratios` are the logarithms of its gamma variates over their means, up to a common term. The
    constant has Stirling's formula in place of each gamma function, since with that Laplace's
    approximation integrates the density to exactly 1, however small the shapes are.
    """
    some = occurs.any(1)
    weights = jnp.where(occurs, shapes, 0)
    whole = jnp.where(some, weights.sum(1), 2 * math.pi)
    mean = jnp.log1p((weights * jnp.expm1(ratios)).sum(1) / whole)
    each = jnp.where(occurs, jnp.log(shapes / (2 * math.pi)), 0).sum(1)
    return (weights * ratios).sum(1) - whole * mean, (each - jnp.log(whole / (2 * math.pi))) / 2


class Expected:
    """No process error: fish divide exactly in proportion. `noise` is each step's random input."""

    def whole(self, fish: Array) -> Array:
        """Round numbers to whole fish, if those are being counted."""
        return fish

    def divide(
        self, fish: Float[Array, "*from"], shares: Float[Array, "*from to"], noise: PyTree, use: int
    ) -> Float[Array, "*from to"]:
        """Divide independent fish among destinations. `use` tells a step's divisions apart."""
        return fish[..., None] * shares

    def given(self, noise: PyTree) -> Fish | None:
        """Return a step's survivors, if they do not depend on the steps before."""
        return None

    def survive(self, fish: Fish, fates: Fates, noise: PyTree) -> tuple[Fish, Any]:
        """Return a step's survivors, and a record from which `deaths` can be worked out."""
        return fish * fates[0], None

    def deaths(self, fish: ByClass, fates: Any, record: Any) -> tuple[ByFleet, ByClass]:
        """Return the fish caught and those that died naturally, for all steps at once."""
        return fish[:, None] * fates[1], fish * fates[2]


@dataclasses.dataclass(frozen=True)
class Reparameterised(Expected):
    """The paper's reparameterised form: one Dirichlet per area, of survivors by class and the dead.

    A shape a is raised to sqrt(a^2 + floor^2) and its variate rescaled to keep its mean, so the
    floor limits the variance of rare classes but adds no fish to them.
    """

    process: ProcessError
    unit: float
    floor: float

    def multipliers(self, shapes: Shares, noise: PyTree) -> Shares:
        """Return gamma variates over their means. Here `noise` is a random key."""
        logs = log_gamma_variates(jax.random.fold_in(noise, 0), shapes) - jnp.log(shapes)
        return jnp.exp(logs - logs.max(1, keepdims=True))

    def dirichlet(self, fish: Fish, fates: Fates) -> tuple[Float[Array, " areas"], Shares, Shares]:
        """Return each area's fish, the expected shares of its outcomes, and their shapes."""
        total = fish.sum(1) + 1e-100
        alive = fish * fates[0]
        survival = alive.sum(1) / total
        shares = jnp.concatenate([alive / total[:, None], 1 - survival[:, None]], 1)
        eta = self.process.dirichlet_concentration(jnp.maximum(total * self.unit, 2), survival)
        shapes = jnp.sqrt((eta[:, None] * shares) ** 2 + max(self.floor, 1e-100) ** 2)
        return total, shares, shapes

    def survive(self, fish: Fish, fates: Fates, noise: PyTree) -> tuple[Fish, Any]:
        _, shares, shapes = self.dirichlet(fish, fates)
        multipliers = self.multipliers(shapes, noise)
        multipliers /= (shares * multipliers).sum(1, keepdims=True) + 1e-300
        return fish * fates[0] * multipliers[:, :-1], (multipliers[:, -1], shapes)

    def deaths(self, fish: ByClass, fates: Any, record: Any) -> tuple[ByFleet, ByClass]:
        return super().deaths(fish * record[0][..., None], fates, None)


class Latent(Reparameterised):
    """The same Dirichlet as a smooth function of latents, for inference."""

    def multipliers(self, shapes: Shares, noise: PyTree) -> Shares:
        return multiplier(noise, shapes)


class Centred(Reparameterised):
    """The same Dirichlet with its outcome given. `noise` has the log survivors, and which can live.

    The record ends with the exponent and the log constant of the density of those logarithms.
    """

    def given(self, noise: PyTree) -> Fish:
        return jnp.where(noise[1], jnp.exp(noise[0]), 0)

    def survive(self, fish: Fish, fates: Fates, noise: PyTree) -> tuple[Fish, Any]:
        (logs, living), survivors = noise, self.given(noise)
        total, shares, shapes = self.dirichlet(fish, fates)
        dead = 1 - survivors.sum(1, keepdims=True) / total[:, None]
        occurs = jnp.concatenate([living, living.any(1, keepdims=True)], 1)
        outcome = jnp.concatenate([logs - jnp.log(total)[:, None], jnp.log(dead)], 1)
        ratios = jnp.where(occurs, outcome - jnp.log(jnp.where(occurs, shares, 1)), 0)
        density, constant = log_ratio_density(ratios, shapes, occurs)
        # A class that can hold no fish has a standard normal in place of its survivors.
        density -= jnp.where(living, 0, (logs**2 + np.log(2 * np.pi)) / 2).sum(1)
        multiplier = jnp.maximum(dead[:, 0], 1e-12) / jnp.maximum(shares[:, -1], 1e-100)
        return survivors, (multiplier, shapes, density, constant - jnp.log(dead[:, 0]))


@dataclasses.dataclass(frozen=True)
class Counts(Expected):
    """The paper's original form: whole fish, and a Dirichlet-multinomial of fates by class."""

    process: ProcessError
    unit: float

    def whole(self, fish: Array) -> Array:
        return jnp.round(fish * self.unit) / self.unit

    def divide(
        self, fish: Float[Array, "*from"], shares: Float[Array, "*from to"], noise: PyTree, use: int
    ) -> Float[Array, "*from to"]:
        key, count = jax.random.fold_in(noise, use), jnp.round(fish * self.unit)
        shares = jnp.broadcast_to(shares, (*fish.shape, shares.shape[-1]))
        return jax.random.multinomial(key, count, shares, dtype=shares.dtype) / self.unit

    def survive(self, fish: Fish, fates: Fates, noise: PyTree) -> tuple[Fish, Any]:
        # Areas go last, where a process parameter that differs by area has them.
        shares = jnp.concatenate([fates[0][None], fates[1], fates[2][None]]).T
        key, count = jax.random.fold_in(noise, 0), jnp.round(fish.T * self.unit)
        counts = draw_counts(key, self.process, count, shares).T / self.unit
        return counts[0], counts[1:]

    def deaths(self, fish: ByClass, fates: Any, record: Any) -> tuple[ByFleet, ByClass]:
        return record[:, :-1], record[:, -1]
