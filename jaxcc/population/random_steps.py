"""The ways that chance can act in a step: not at all, through latents, or by random draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc.likelihoods.variates import log_gamma_variates
from jaxcc.population import gamma
from jaxcc.population.process import ProcessError, draw_counts
from jaxcc.population.rates import ByClass, ByFleet

Fish = Float[Array, "areas classes"]
Shares = Float[Array, "areas outcomes"]
Fates = tuple[Fish, Float[Array, "fleets areas classes"], Fish]


class Expected:
    """No process error: fish divide exactly in proportion. `noise` is each step's random input."""

    def whole(self, fish: Array) -> Array:
        """Round numbers to whole fish, if those are being counted."""
        return fish

    def divide(
        self, fish: Float[Array, "*from"], shares: Float[Array, "*from to"], noise: Any, use: int
    ) -> Float[Array, "*from to"]:
        """Divide independent fish among destinations. `use` tells a step's divisions apart."""
        return fish[..., None] * shares

    def given(self, noise: Any) -> Fish | None:
        """Return a step's survivors, if they do not depend on the steps before."""
        return None

    def survive(self, fish: Fish, fates: Fates, noise: Any) -> tuple[Fish, Any]:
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

    def multipliers(self, shapes: Shares, noise: Any) -> Shares:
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

    def survive(self, fish: Fish, fates: Fates, noise: Any) -> tuple[Fish, Any]:
        _, shares, shapes = self.dirichlet(fish, fates)
        multipliers = self.multipliers(shapes, noise)
        multipliers /= (shares * multipliers).sum(1, keepdims=True) + 1e-300
        return fish * fates[0] * multipliers[:, :-1], (multipliers[:, -1], shapes)

    def deaths(self, fish: ByClass, fates: Any, record: Any) -> tuple[ByFleet, ByClass]:
        return super().deaths(fish * record[0][..., None], fates, None)


class Latent(Reparameterised):
    """The same Dirichlet as a smooth function of latents, for inference."""

    def multipliers(self, shapes: Shares, noise: Any) -> Shares:
        return gamma.multiplier(noise, shapes)


class Centred(Reparameterised):
    """The same Dirichlet with its outcome given. `noise` has the log survivors, and which can live.

    The record ends with the exponent and the log constant of the density of those logarithms.
    """

    def given(self, noise: Any) -> Fish:
        return jnp.where(noise[1], jnp.exp(noise[0]), 0)

    def survive(self, fish: Fish, fates: Fates, noise: Any) -> tuple[Fish, Any]:
        (logs, living), survivors = noise, self.given(noise)
        total, shares, shapes = self.dirichlet(fish, fates)
        dead = 1 - survivors.sum(1, keepdims=True) / total[:, None]
        occurs = jnp.concatenate([living, living.any(1, keepdims=True)], 1)
        outcome = jnp.concatenate([logs - jnp.log(total)[:, None], jnp.log(dead)], 1)
        ratios = jnp.where(occurs, outcome - jnp.log(jnp.where(occurs, shares, 1)), 0)
        density, constant = gamma.log_ratio_density(ratios, shapes, occurs)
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
        self, fish: Float[Array, "*from"], shares: Float[Array, "*from to"], noise: Any, use: int
    ) -> Float[Array, "*from to"]:
        key, count = jax.random.fold_in(noise, use), jnp.round(fish * self.unit)
        shares = jnp.broadcast_to(shares, (*fish.shape, shares.shape[-1]))
        return jax.random.multinomial(key, count, shares, dtype=shares.dtype) / self.unit

    def survive(self, fish: Fish, fates: Fates, noise: Any) -> tuple[Fish, Any]:
        # Areas go last, where a process parameter that differs by area has them.
        shares = jnp.concatenate([fates[0][None], fates[1], fates[2][None]]).T
        key, count = jax.random.fold_in(noise, 0), jnp.round(fish.T * self.unit)
        counts = draw_counts(key, self.process, count, shares).T / self.unit
        return counts[0], counts[1:]

    def deaths(self, fish: ByClass, fates: Any, record: Any) -> tuple[ByFleet, ByClass]:
        return record[:, :-1], record[:, -1]
