"""Several years' objective. Each cohort has one strength, in every year that it is caught.

Counts lie in a table of cohorts by years. They are negative binomial about their means, so that
scatter which no cohort explains still widens the limits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.latent.banded import Band, States
from jaxcc.inference.latent.laplace import Lanes, Member, Values
from jaxcc.mortality import curve
from jaxcc.mortality.curve import Limb, MortalityObjective, Rest, like
from jaxcc.mortality.single import AgeGrid, can_fit, extent, first_shape, summarise

_NOISE_SCALE, _FIRST_NOISE = 0.5, 0.15


class Calendar(NamedTuple):
    """Where each cohort is found in each year, and when it died at which period's rate.

    Attributes:
        slot: the bin that holds it, or -1.
        history: marks the period at whose rate a year's fish died one year before, two, and so on.
    """

    slot: Int[Any, "cohorts years"]
    history: Float[Any, "periods years bins"]


def calendar(years: np.ndarray, bins: int, changes: np.ndarray, settled: bool) -> Calendar:
    """Lay out some years. A new rate applies from each year of `changes` to the next year's sample.

    If `settled`, each year's fish have instead lived all their lives at its period's rate.
    """
    since = years - years[0]
    slot = since[None] + bins - 1 - np.arange(since[-1] + bins)[:, None]
    past = np.arange(bins)[None]
    period = np.searchsorted(changes, years[:, None] - (0 if settled else 1) * (past + 1), "right")
    marks = period[None] == np.arange(len(changes) + 1)[:, None, None]
    return Calendar(np.where(slot < bins, slot, -1).clip(-1), marks * 1.0)


class YearCells(NamedTuple):
    """Counts by cohort and year.

    Attributes:
        lived: the years spent in each period, less those of that year's fish of the mean age.
        earliest: marks the period whose rate holds for fish older than the oldest class.
    """

    counts: Float[Any, "cohorts years"]
    used: Bool[Any, "cohorts years"]
    age: Float[Any, "cohorts years"]
    lived: Float[Any, "periods cohorts years"]
    rest: Rest
    rest_lived: Float[Any, "periods years"]
    earliest: Float[Any, "periods years"]
    limb: Limb


def member_of(
    shared: tuple[AgeGrid, Calendar], counts: Float[Array, "years bins"]
) -> tuple[Member, Bool[Array, ""]]:
    """Return the member of several years' counts, and whether they can be fitted."""
    grid, (slot, history) = shared
    fitted = (grid.inside | grid.plus)[None]
    valid = can_fit(grid, counts) & (jnp.where(fitted, counts, 0).sum(1) > 0).all()
    counts = jnp.where(valid, counts, 1)
    used, rest = extent(grid, counts.sum(0))
    pooled = jnp.where(grid.plus[None], counts, 0).sum(1)
    counts = jnp.where(used[None], counts, 0)
    centre, Z, limb = summarise(grid, counts.sum(0), rest)
    shape, year = first_shape(limb), jnp.arange(len(counts))[None]

    middle, last = jnp.abs(grid.age - centre).argmin(), jnp.where(used, grid.age, -1).argmax()
    lived, earliest = jnp.cumsum(history, 2) - history, history[..., last]
    lived -= lived[..., middle, None]
    logs = curve.log_selectivity(shape, grid.age) - Z * (grid.age - grid.age[middle])
    share = jnp.exp(jnp.where(used, logs, -jnp.inf)).sum()
    intercepts = jnp.log((counts.sum(1) + 0.5) / share)
    cells = jnp.where(slot >= 0, counts[year, slot], 0)
    rest = Rest(pooled, *(like(x, pooled) for x in rest[1:]))
    data = YearCells(
        cells, (slot >= 0) & used[slot], grid.age[slot],
        lived[:, year, slot], rest, lived[..., last] + earliest, earliest, limb,
    )  # fmt: skip
    others = jnp.stack([*shape, _FIRST_NOISE + 0 * Z])
    guess = jnp.concatenate([jnp.full(len(lived), Z), others, intercepts])
    blank = jnp.full((len(guess),) * 2, jnp.nan, guess.dtype)
    return Member(data, guess, jnp.zeros_like(cells[:, :1]), blank), valid


class JointObjective(MortalityObjective):
    """Its parameters are each period's Z, the `Shape`, the noise, and each year's intercept."""

    def log_strengths(self, values: Values, states: States, data: YearCells) -> Array:
        return states[:, 0]

    def _log_means(self, values: Values, states: States, data: YearCells) -> tuple[Array, Array]:
        """Return each cell's log mean, and the size of its negative binomial."""
        deaths = (values[: self.periods, None, None] * data.lived).sum(0)
        logs = values[None, self.periods + 5 :] - deaths + states
        logs += curve.log_selectivity(self.shape(values), data.age)
        return jnp.where(data.used, logs, 0), like(values[self.periods + 4] ** -2, logs)

    def _rest(self, values: Values, data: YearCells) -> tuple[Array, Array, Array]:
        """Return the rate, log mean and squared CV of each year's oldest fish."""
        rates = values[: self.periods, None]
        Z = (rates * data.earliest).sum(0)
        first = values[self.periods + 5 :] - (rates * data.rest_lived).sum(0)
        mean, cv2 = curve.rest_moments(self.shape(values), data.rest, Z, first)
        # The same cohorts make up the rest for years on end, so those years count as one.
        repeats = 1 / (jnp.tanh(Z / 2) * (1 - 1 / len(Z)) + 1 / len(Z))
        return Z, mean, cv2 * repeats + like(values[self.periods + 4] ** 2, Z)

    def joint(self, values: Values, states: States, data: YearCells) -> Lanes:
        logs, size = self._log_means(values, states, data)
        terms = curve.negative_binomial_excess(data.counts, logs, size)
        strengths = curve.strengths_nll(self.shape(values), states[:, 0], linked=self.linked)
        return jnp.where(data.used, terms, 0).sum((0, 1)) + strengths

    def band(self, values: Values, states: States, data: YearCells) -> Band:
        logs, size = self._log_means(values, states, data)
        odds = jnp.exp(logs) / size
        curvature = jnp.where(data.used, (data.counts + size) * odds / (1 + odds) ** 2, 0)
        return curve.strengths_band(self.shape(values), curvature.sum(1), linked=self.linked)

    def outside(self, values: Values, states: States, data: YearCells) -> Lanes:
        noise = values[self.periods + 4]
        constants = curve.negative_binomial_constant(data.counts, like(noise**-2, data.counts))
        priors = curve.penalty(self.shape(values), data.limb, linked=self.linked)
        # Only a plus group counts. If the curve ends, each year would repeat that lack of fish.
        pooled = data.rest._replace(used=data.rest.used & data.rest.plus)
        rest = curve.rest_nll(pooled, *self._rest(values, data)).sum(0)
        return constants.sum((0, 1)) + rest + priors + curve.half_normal(noise, _NOISE_SCALE)

    def expected(self, values: Values, states: States, data: YearCells) -> tuple[Array, Array]:
        logs = self._log_means(values, 0 * states, data)[0]
        return jnp.exp(logs), jnp.exp(self._rest(values, data)[1])
