"""From counts to what the objective reads, with priors and first guesses. All of it is pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcc.inference.latent.objective import Member
from jaxcc.mortality.curve import Limb, Rest, Shape, log_selectivity
from jaxcc.mortality.single import Classes, SampleObjective

FIRST_SIGMA, LEAST_CLASSES = 0.45, 3
FULL = -100.0  # an age50 that leaves every age fully selected


class Ruler(NamedTuple):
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


def extent(ruler: Ruler, counts: Float[Array, " bins"]) -> tuple[Array, Rest]:
    """Return the classes to fit, and the rest. Zeros at a table's ends change neither."""
    caught, pooled = ruler.inside & (counts > 0), jnp.where(ruler.plus, counts, 0).sum()
    cut = ruler.cut | (ruler.beyond & (counts > 0)).any()
    seen = jnp.cumsum(caught)
    used = ruler.inside & ((seen > 0) | ~ruler.selective)
    used &= (seen < seen[-1]) | caught | (pooled > 0) | cut
    end = jnp.where(used, ruler.age + ruler.span / 2, 0).max()
    ends = 1 + jnp.where(used, ruler.span, 0).sum() / 6
    return used, Rest(pooled, end + 0.5, ~cut, pooled > 0, ends)


def summarise(ruler: Ruler, counts: Array, rest: Rest) -> tuple[Array, Array, Limb]:
    """Return a sample's mean age, a rough Z, and the prior of its selectivity."""
    age, span, total = ruler.age, ruler.span, counts.sum() + rest.count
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
    return centre, Z, Limb(young, 2 * unit, 1.4 * unit, ruler.selective)


def first_shape(limb: Limb) -> Shape:
    """Return where the search for a `Shape` begins. Without selectivity it stays there."""
    age50, rise = (
        jnp.where(limb.estimated, limb.age50, FULL),
        jnp.where(limb.estimated, limb.rise, 1),
    )
    return Shape(FIRST_SIGMA + 0 * rise, 0 * rise, age50, rise)


def can_fit(ruler: Ruler, counts: Float[Array, "*years bins"]) -> Bool[Array, ""]:
    """Tell whether counts are sound, and have fish in enough classes."""
    caught = ruler.inside & (counts.reshape(-1, len(ruler.age)) > 0).any(0)
    return (jnp.isfinite(counts) & (counts >= 0)).all() & (caught.sum() >= LEAST_CLASSES)


def member_of(ruler: Ruler, counts: Float[Array, " bins"]) -> tuple[Member, Bool[Array, ""]]:
    """Return one sample's member, and whether it can be fitted."""
    valid = can_fit(ruler, counts)
    counts = jnp.where(valid, counts, 1)  # so that a bad sample's arrays stay finite
    used, rest = extent(ruler, counts)
    counts = jnp.where(used, counts, 0)
    centre, Z, limb = summarise(ruler, counts, rest)
    shape = first_shape(limb)
    logs = jnp.log(ruler.span) - Z * (ruler.age - centre)
    logs += log_selectivity(shape, ruler.age)
    intercept = jnp.log(counts.sum() / jnp.exp(jnp.where(used, logs, -jnp.inf)).sum())
    trust = (counts + 0.5) / (counts + 0.5 + FIRST_SIGMA**-2)
    states = logs + intercept
    states += jnp.where(counts > 0, trust * (jnp.log(counts + 0.1) - states), 0)
    guess = jnp.stack([Z, *shape, intercept])
    data = Classes(
        counts,
        jnp.log(jnp.where(counts > 0, counts, 1)),
        used,
        ruler.age,
        ruler.span,
        centre,
        rest,
        limb,
    )
    return Member(data, guess, states[:, None], jnp.full((6, 6), jnp.nan, counts.dtype)), valid


def draw_counts(
    objective: SampleObjective, ruler: Ruler, key: Array, values: Array, member: Member
) -> Float[Array, " bins"]:
    """Draw a sample of as many fish as were fitted, from new year classes."""
    first, second = jax.random.split(key)
    data = member.data
    means, rest = objective.draw(first, values, data)
    open_ended = data.rest.used & ~data.rest.plus
    means = jnp.where(jnp.where(open_ended, ruler.inside, data.used), means, 0)
    means += jnp.where(ruler.plus & (jnp.cumsum(ruler.plus) == 1) & data.rest.plus, rest, 0)
    fish = jnp.round(data.counts.sum() + data.rest.count)
    return jax.random.multinomial(second, fish, means / means.sum(), dtype=means.dtype)


def draw_member(
    objective: SampleObjective, ruler: Ruler, key: Array, values: Array, member: Member
) -> Member:
    """Draw a sample, ready to refit. It ends where the original does."""
    ruler = ruler._replace(cut=~member.data.rest.used)
    return member_of(ruler, draw_counts(objective, ruler, key, values, member))[0]
