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
from jaxcc.inference.latent.laplace import Lanes, Member, Values, in_one_lane
from jaxcc.mortality import curve
from jaxcc.mortality.curve import Limb, MortalityObjective, Rest, Shape, log_selectivity

FIRST_SIGMA, LEAST_CLASSES = 0.45, 3
FULL = -100.0  # an age50 that leaves every age fully selected


class SampleCounts(NamedTuple):
    """One sample. Ages are at the middle of each class, and `span` is the years that it covers."""

    counts: Float[Any, " classes"]
    logs: Float[Any, " classes"]
    used: Bool[Any, " classes"]
    age: Float[Any, " classes"]
    span: Float[Any, " classes"]
    centre: Float[Any, ""]
    rest: Rest
    limb: Limb


class SampleObjective(MortalityObjective):
    """Its parameters are Z, the `Shape` and an intercept. `even` says that every span is 1."""

    even: bool = eqx.field(static=True, default=True, kw_only=True)

    def log_curve(self, values: Values, data: SampleCounts) -> Float[Array, "classes lanes"]:
        """Return the log of each class's median catch."""
        Z, age = values[:1], data.age
        logs = values[5:] - Z * (age - data.centre[None])
        logs += curve.log_selectivity(self.shape(values), age)
        if self.even:
            return logs
        return logs + Z * (data.span - 1) / 2 + jnp.log(jnp.expm1(-Z * data.span) / jnp.expm1(-Z))

    def log_strengths(self, values: Values, states: States, data: SampleCounts) -> Array:
        return states[:, 0] - self.log_curve(values, data)

    def rest(self, values: Values, data: SampleCounts) -> tuple[Lanes, Lanes]:
        """Return the log mean and squared CV of the fish beyond the classes."""
        first = values[5] - values[0] * (data.rest.age - data.centre)
        return curve.rest_moments(self.shape(values), data.rest, values[0], first)

    def joint(self, values: Values, states: States, data: SampleCounts) -> Lanes:
        u, logs = self.log_strengths(values, states, data), jnp.where(data.used, states[:, 0], 0)
        fish = jnp.where(data.used, curve.poisson_excess(data.counts, data.logs, logs), 0).sum(0)
        return fish + curve.strengths_nll(self.shape(values), u, linked=self.linked)

    def band(self, values: Values, states: States, data: SampleCounts) -> Band:
        means = jnp.exp(jnp.where(data.used, states[:, 0], -jnp.inf))
        return curve.strengths_band(self.shape(values), means, linked=self.linked)

    def outside(self, values: Values, states: States, data: SampleCounts) -> Lanes:
        priors = curve.penalty(self.shape(values), data.limb, linked=self.linked)
        return priors + curve.rest_nll(data.rest, values[0], *self.rest(values, data))

    def expected(self, values: Values, states: States, data: SampleCounts) -> tuple[Array, Array]:
        return jnp.exp(self.log_curve(values, data)), jnp.exp(self.rest(values, data)[0])

    def draw(
        self, key: PRNGKeyArray, values: Float[Array, " p"], data: SampleCounts
    ) -> tuple[Float[Array, " classes"], Float[Array, ""]]:
        """Draw new year classes, and return the mean catch of each class and of the rest."""
        values, data = in_one_lane((values, data))
        first, second = jax.random.split(key)
        u = curve.draw_strengths(first, self.shape(values), len(data.age))
        mean, cv2 = self.rest(values, data)
        rest = jnp.exp(mean) * cv2 * jax.random.gamma(second, 1 / cv2, dtype=cv2.dtype)
        return jnp.exp(self.log_curve(values, data) + u)[:, 0], rest[0]


class AgeGrid(NamedTuple):
    """What a table's bins stand for.

    Attributes:
        age: each bin's middle age. A plus group's is its first age.
        span: the years that it covers.
        inside: which bins are to be fitted as classes.
        plus: which bins make up the plus group.
        beyond: which bins are too old to use. Fish there make the curve stop where `inside` does.
        cut: whether it stops there in any case.
        selective: whether selectivity is estimated.
    """

    age: Float[Any, " bins"]
    span: Float[Any, " bins"]
    inside: Bool[Any, " bins"]
    plus: Bool[Any, " bins"]
    beyond: Bool[Any, " bins"]
    cut: Bool[Any, ""]
    selective: Bool[Any, ""]


def extent(grid: AgeGrid, counts: Float[Array, " bins"]) -> tuple[Array, Rest]:
    """Return the classes to fit, and the rest. Zeros at a table's ends change neither."""
    caught, pooled = grid.inside & (counts > 0), jnp.where(grid.plus, counts, 0).sum()
    cut = grid.cut | (grid.beyond & (counts > 0)).any()
    seen = jnp.cumsum(caught)
    used = grid.inside & ((seen > 0) | ~grid.selective)
    used &= (seen < seen[-1]) | caught | (pooled > 0) | cut
    end = jnp.where(used, grid.age + grid.span / 2, 0).max()
    ends = 1 + jnp.where(used, grid.span, 0).sum() / 6
    return used, Rest(pooled, end + 0.5, ~cut, pooled > 0, ends)


def summarise(grid: AgeGrid, counts: Array, rest: Rest) -> tuple[Array, Array, Limb]:
    """Return a sample's mean age, a rough Z, and the prior of its selectivity."""
    age, span, total = grid.age, grid.span, counts.sum() + rest.count
    centre = ((counts * age).sum() + rest.count * rest.age) / total
    sd = jnp.sqrt(
        ((counts * (age - centre) ** 2).sum() + rest.count * (rest.age - centre) ** 2) / total
    )
    below = jnp.cumsum(counts) - counts

    def quantile(share: Any) -> tuple[Array, Array]:
        """Return an age with that share of the classes' fish below it, and its class's span."""
        wanted = share * counts.sum()
        j = ((counts > 0) & (below + counts >= wanted)).argmax()
        return age[j] + span[j] * ((wanted - below[j]) / counts[j] - 0.5), span[j]

    middle, step = quantile(0.5)[0], quantile(0.2)[1]
    older = jnp.clip((age - middle) / span + 0.5, 0, 1) * counts
    lived = (older * jnp.maximum(age - middle, span / 4)).sum() + rest.count * (rest.age - middle)
    Z, unit = older.sum() / lived, step * jnp.maximum(sd / step, 1) ** 0.2
    # The faster fish die while selectivity rises, the more of the catch is younger than age50.
    young = quantile(jnp.clip(0.4 * Z * unit, 0.02, 0.5))[0]
    return centre, Z, Limb(young, 2 * unit, 1.4 * unit, grid.selective)


def first_shape(limb: Limb) -> Shape:
    """Return where the search for a `Shape` begins. Without selectivity it stays there."""
    age50, rise = (
        jnp.where(limb.estimated, limb.age50, FULL),
        jnp.where(limb.estimated, limb.rise, 1),
    )
    return Shape(FIRST_SIGMA + 0 * rise, 0 * rise, age50, rise)


def can_fit(grid: AgeGrid, counts: Float[Array, "*years bins"]) -> Bool[Array, ""]:
    """Tell whether counts are sound, and have fish in enough classes."""
    caught = grid.inside & (counts.reshape(-1, len(grid.age)) > 0).any(0)
    return (jnp.isfinite(counts) & (counts >= 0)).all() & (caught.sum() >= LEAST_CLASSES)


def member_of(grid: AgeGrid, counts: Float[Array, " bins"]) -> tuple[Member, Bool[Array, ""]]:
    """Return one sample's member, and whether it can be fitted."""
    valid = can_fit(grid, counts)
    counts = jnp.where(valid, counts, 1)  # so that a bad sample's arrays stay finite
    used, rest = extent(grid, counts)
    counts = jnp.where(used, counts, 0)
    centre, Z, limb = summarise(grid, counts, rest)
    shape = first_shape(limb)
    logs = jnp.log(grid.span) - Z * (grid.age - centre)
    logs += log_selectivity(shape, grid.age)
    intercept = jnp.log(counts.sum() / jnp.exp(jnp.where(used, logs, -jnp.inf)).sum())
    trust = (counts + 0.5) / (counts + 0.5 + FIRST_SIGMA**-2)
    states = logs + intercept
    states += jnp.where(counts > 0, trust * (jnp.log(counts + 0.1) - states), 0)
    guess = jnp.stack([Z, *shape, intercept])
    data = SampleCounts(
        counts,
        jnp.log(jnp.where(counts > 0, counts, 1)),
        used,
        grid.age,
        grid.span,
        centre,
        rest,
        limb,
    )
    return Member(data, guess, states[:, None], jnp.full((6, 6), jnp.nan, counts.dtype)), valid


def draw_counts(
    objective: SampleObjective, grid: AgeGrid, key: Array, values: Array, member: Member
) -> Float[Array, " bins"]:
    """Draw a sample of as many fish as were fitted, from new year classes."""
    first, second = jax.random.split(key)
    data = member.data
    means, rest = objective.draw(first, values, data)
    open_ended = data.rest.used & ~data.rest.plus
    means = jnp.where(jnp.where(open_ended, grid.inside, data.used), means, 0)
    means += jnp.where(grid.plus & (jnp.cumsum(grid.plus) == 1) & data.rest.plus, rest, 0)
    fish = jnp.round(data.counts.sum() + data.rest.count)
    return jax.random.multinomial(second, fish, means / means.sum(), dtype=means.dtype)


def draw_member(
    objective: SampleObjective, grid: AgeGrid, key: Array, values: Array, member: Member
) -> Member:
    """Draw a sample, ready to refit. It ends where the original does."""
    grid = grid._replace(cut=~member.data.rest.used)
    return member_of(grid, draw_counts(objective, grid, key, values, member))[0]
