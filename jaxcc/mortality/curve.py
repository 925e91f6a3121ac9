"""The expected catch curve and its priors, which one sample and several years share.

Lanes lie on the last axis of every array.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcc.inference.latent.banded import Band, States
from jaxcc.inference.latent.laplace import Lanes, LatentObjective, Member, Values
from jaxcc.likelihoods.special import log_gamma
from jaxcc.runtime.programs import stored

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
SIGMA_SCALE, RISE_SD = 1.0, 0.8
RHO_MEAN, RHO_SD = 0.35, 0.45  # of atanh(rho)
# The prior chance that the curve ends somewhere, because fish have a lifespan or a table was cut.
ENDED = 0.7


class Shape(NamedTuple):
    """The parameters other than Z and the intercepts, in the table's order."""

    sigma: Any
    rho: Any
    age50: Any
    rise: Any


class Limb(NamedTuple):
    """The prior of a sample's selectivity, which is scaled to its own ages."""

    age50: Any
    age50_sd: Any
    rise: Any
    estimated: Bool[Any, "*lanes"]


class Rest(NamedTuple):
    """The fish from some age on: a plus group, or else none, beyond the oldest caught."""

    count: Any
    age: Any
    used: Bool[Any, "*shape"]
    plus: Bool[Any, "*shape"]
    ends: Any  # over how many ages the prior spreads the chance that the curve ends


class MortalityObjective(LatentObjective):
    """What the objectives of one sample and of several years share."""

    periods: int = eqx.field(static=True, default=1, kw_only=True)
    central = False
    large = False

    def shape(self, values: Values) -> Shape:
        """Return the parameters that follow each period's Z."""
        return Shape(*values[self.periods : self.periods + 4])

    @abc.abstractmethod
    def log_strengths(self, values: Values, states: States, data: Any) -> Array:
        """Return each step's log year-class strength."""

    @abc.abstractmethod
    def expected(self, values: Values, states: States, data: Any) -> tuple[Array, Array]:
        """Return the fitted curve at each count, and the mean of the rest."""

    def sampler_nll(self, values: Float[Array, " p"], member: Member) -> Float[Array, ""]:
        """Move the priors from working coordinates to the parameters' own."""
        pairs = zip(self.transforms, values, strict=True)
        slopes = jnp.stack([item.slope(item.to_working(x, jnp), jnp) for item, x in pairs])
        return self.nll(values, member) + jnp.log(slopes).sum()


def like(lanes: Array, array: Array) -> Array:
    """Broadcast a value in each lane against an array."""
    return jnp.broadcast_to(lanes, array.shape)


def _softplus_and_slope(x: Array) -> tuple[Array, Array]:
    """JAX's own takes three more exponentials, and a `log1p` that a CPU does not vectorise."""
    small = stored(jnp.exp(-jnp.abs(x)))
    return stored(
        (jnp.maximum(x, 0) + jnp.log(1 + small), jnp.where(x > 0, 1, small) / (1 + small))
    )  # type: ignore[no-any-return]


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    return _softplus_and_slope(x)[0]


@_softplus.defjvp
def _move_softplus(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _softplus_and_slope(*primals)
    return value, slope * tangents[0]


def log_selectivity(shape: Shape, age: Float[Array, "*shape lanes"]) -> Array:
    """Return the log of a logistic curve, which is 0.5 at `age50` and 0.95 a `rise` later."""
    return -_softplus((like(shape.age50, age) - age) * like(math.log(19) / shape.rise, age))


def half_normal(sd: Lanes, scale: float) -> Lanes:
    """Return the negative log density of the logarithm of a half-normal sd."""
    return (sd / scale) ** 2 / 2 - jnp.log(sd * (2 / scale)) + LOG_ROOT_TWO_PI


def _normal(x: Array, mean: Any, sd: Any) -> Array:
    return ((x - mean) / sd) ** 2 / 2 + jnp.log(sd) + LOG_ROOT_TWO_PI  # type: ignore[no-any-return]


def penalty(shape: Shape, limb: Limb, *, linked: bool) -> Lanes:
    """Return the priors' negative log density, in working coordinates."""
    rising = _normal(shape.age50, limb.age50, limb.age50_sd)
    rising += _normal(jnp.log(shape.rise / limb.rise), 0, RISE_SD)
    total = half_normal(shape.sigma, SIGMA_SCALE) + jnp.where(limb.estimated, rising, 0)
    return total + _normal(jnp.arctanh(shape.rho), RHO_MEAN, RHO_SD) if linked else total


def strengths_nll(shape: Shape, u: Float[Array, "steps lanes"], *, linked: bool) -> Lanes:
    """Return the negative log density of log strengths, independent or first-order correlated."""
    squares, logs = (u * u).sum(0), len(u) * (jnp.log(shape.sigma) + LOG_ROOT_TWO_PI)
    if linked:
        fresh, new = 1 - shape.rho**2, u[1:] - shape.rho[None] * u[:-1]
        squares = u[0] ** 2 + (new * new).sum(0) / fresh
        logs += (len(u) - 1) / 2 * jnp.log(fresh)
    return squares / (2 * shape.sigma**2) + logs  # type: ignore[no-any-return]


def draw_strengths(key: Array, shape: Shape, steps: int) -> Float[Array, "steps lanes"]:
    """Draw log strengths."""
    z = jax.random.normal(key, (steps, *shape.sigma.shape), shape.sigma.dtype)
    fresh = jnp.sqrt(1 - shape.rho**2)
    later = jax.lax.scan(lambda u, z: (shape.rho * u + fresh * z,) * 2, z[0], z[1:])[1]
    return shape.sigma[None] * jnp.concatenate([z[:1], later])  # type: ignore[no-any-return]


def strengths_band(shape: Shape, counts: Float[Array, "steps lanes"], *, linked: bool) -> Band:
    """Return the Hessian of `strengths_nll`, plus the curvature that the counts give each step."""
    precision = 1 / shape.sigma**2
    if not linked:
        return Band((counts + precision[None])[:, None, None], None)
    step, rho = jnp.arange(len(counts))[:, None], shape.rho[None]
    scale, last = precision[None] / (1 - rho * rho), step == len(counts) - 1
    own = counts + scale * jnp.where((step == 0) | last, 1, 1 + rho * rho)
    return Band(own[:, None, None], jnp.where(last, 0, -rho * scale)[:, None, None])


def rest_moments(shape: Shape, rest: Rest, Z: Array, first: Array) -> tuple[Array, Array]:
    """Return the log mean and squared CV of a sum over year classes, given its first's log."""
    S, variance, rho = jnp.exp(-Z), like(shape.sigma**2, Z), like(shape.rho, Z)
    A = -jnp.expm1(-Z)
    mean = first + A * log_selectivity(shape, rest.age) + variance / 2 - jnp.log(A)
    return mean, jnp.expm1(variance) * A / (1 + S) * (1 + rho * S) / (1 - rho * S)


def poisson_excess(count: Array, logs: Array, log_mean: Array) -> Array:
    """Return a Poisson count's negative log probability, less its least value.

    `logs` is the count's log, or 0 if it is 0. The series keeps millions of fish from rounding it.
    """
    d = log_mean - logs
    ratio, series = stored(jnp.exp(d)), 1 + d / 3 * (1 + d / 4 * (1 + d / 5 * (1 + d / 6)))
    excess = jnp.where(jnp.abs(d) < 0.02, d * d / 2 * series, ratio - 1 - d)
    return jnp.where(count > 0, count * excess, ratio)


def negative_binomial_excess(count: Array, log_mean: Array, size: Array) -> Array:
    """Return a negative binomial count's negative log probability, less its least value."""
    mean, some = jnp.exp(log_mean), jnp.where(count > 0, count, 1)
    odds = jnp.log1p(size / jnp.where(count > 0, mean, 1)) - jnp.log1p(size / some)
    return count * odds + size * jnp.log1p((mean - count) / (count + size))


def _stirling_error(x: Array) -> Array:
    small, power = jnp.minimum(x, 10), jnp.maximum(x, 10) ** -2
    exact = log_gamma(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_TWO_PI
    series = (1 / 12 - power * (1 / 360 - power * (1 / 1260 - power / 1680))) / x
    return jnp.where(x < 10, exact, series)


def negative_binomial_constant(count: Array, size: Array) -> Array:
    """Return that least value, less a Poisson's."""
    return jnp.log1p(count / size) / 2 + _stirling_error(size) - _stirling_error(size + count)


def rest_nll(rest: Rest, Z: Array, log_mean: Array, cv2: Array) -> Array:
    """Return the rest's term, as a negative binomial with those moments.

    Where there are no older fish, the curve may also have ended. Summed over the ages at which it
    could, that has a chance that levels off as the mean grows, so an abrupt end cannot drag Z up.
    """
    size = 1 / cv2
    nll = negative_binomial_excess(rest.count, log_mean, size)
    nll += negative_binomial_constant(rest.count, size)
    following = -jnp.expm1(-Z) * jnp.exp(log_mean)
    ended = ENDED * (1 + following) / (1 + rest.ends * following)
    unseen = -jnp.log(ended + (1 - ENDED) * jnp.exp(-jnp.where(rest.plus, 0, nll)))
    return jnp.where(rest.used, jnp.where(rest.plus, nll, unseen), 0)
