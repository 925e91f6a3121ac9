"""One sample's objective: Poisson counts whose log means scatter about a catch curve.

With a free intercept that is Francis's logistic-normal-multinomial. Each class's state is its log
mean itself, whose mode hardly moves with the parameters where there are many fish.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcc.inference.latent.banded import Band, States
from jaxcc.inference.latent.mode import Lanes, Values
from jaxcc.inference.latent.objective import in_one_lane
from jaxcc.mortality import curve
from jaxcc.mortality.curve import CurveObjective, Limb, Rest


class Classes(NamedTuple):
    """One sample. Ages are at the middle of each class, and `span` is the years that it covers."""

    counts: Float[Any, " classes"]
    logs: Float[Any, " classes"]
    used: Bool[Any, " classes"]
    age: Float[Any, " classes"]
    span: Float[Any, " classes"]
    centre: Float[Any, ""]
    rest: Rest
    limb: Limb


class SampleObjective(CurveObjective):
    """Its parameters are Z, the `Shape` and an intercept. `even` says that every span is 1."""

    even: bool = eqx.field(static=True, default=True, kw_only=True)

    def log_curve(self, values: Values, data: Classes) -> Float[Array, "classes lanes"]:
        """Return the log of each class's median catch."""
        Z, age = values[:1], data.age
        logs = values[5:] - Z * (age - data.centre[None])
        logs += curve.log_selectivity(self.shape(values), age)
        if self.even:
            return logs
        return logs + Z * (data.span - 1) / 2 + jnp.log(jnp.expm1(-Z * data.span) / jnp.expm1(-Z))

    def log_strengths(self, values: Values, states: States, data: Classes) -> Array:
        return states[:, 0] - self.log_curve(values, data)

    def rest(self, values: Values, data: Classes) -> tuple[Lanes, Lanes]:
        """Return the log mean and squared CV of the fish beyond the classes."""
        first = values[5] - values[0] * (data.rest.age - data.centre)
        return curve.rest_moments(self.shape(values), data.rest, values[0], first)

    def joint(self, values: Values, states: States, data: Classes) -> Lanes:
        u, logs = self.log_strengths(values, states, data), jnp.where(data.used, states[:, 0], 0)
        fish = jnp.where(data.used, curve.poisson_excess(data.counts, data.logs, logs), 0).sum(0)
        return fish + curve.strengths_nll(self.shape(values), u, linked=self.linked)

    def band(self, values: Values, states: States, data: Classes) -> Band:
        means = jnp.exp(jnp.where(data.used, states[:, 0], -jnp.inf))
        return curve.strengths_band(self.shape(values), means, linked=self.linked)

    def outside(self, values: Values, states: States, data: Classes) -> Lanes:
        priors = curve.penalty(self.shape(values), data.limb, linked=self.linked)
        return priors + curve.rest_nll(data.rest, values[0], *self.rest(values, data))

    def expected(self, values: Values, states: States, data: Classes) -> tuple[Array, Array]:
        return jnp.exp(self.log_curve(values, data)), jnp.exp(self.rest(values, data)[0])

    def draw(
        self, key: PRNGKeyArray, values: Float[Array, " p"], data: Classes
    ) -> tuple[Float[Array, " classes"], Float[Array, ""]]:
        """Draw new year classes, and return the mean catch of each class and of the rest."""
        values, data = in_one_lane((values, data))
        first, second = jax.random.split(key)
        u = curve.draw_strengths(first, self.shape(values), len(data.age))
        mean, cv2 = self.rest(values, data)
        rest = jnp.exp(mean) * cv2 * jax.random.gamma(second, 1 / cv2, dtype=cv2.dtype)
        return jnp.exp(self.log_curve(values, data) + u)[:, 0], rest[0]
