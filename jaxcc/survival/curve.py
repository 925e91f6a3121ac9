"""What every survival kernel takes and returns."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcc.inference.solve.solution import Estimates
from jaxcc.likelihoods.special import log_gamma_and_derivatives
from jaxcc.status import Status

Scalar = Float[Array, ""]
JEFFREYS = (0.5, 0.0)
OVERDISPERSIONS = ("fishmethods", "fsa", "none")
Values = Float[Array, "*shape"]


class Curve(NamedTuple):
    """One catch curve. `Curve(counts)` is enough for single ages with no older fish left out.

    Attributes:
        counts: fish by recoded age, so that the first age is at index 0.
        mask: True for the leading ages that belong to the curve, False for padding. None is all.
        plus_group: whether the curve's last age also holds all older fish.
        truncated: whether fish older than its last age were left out.
        first_age: the true age at index 0. Only the Poisson models' added zeros depend on it.
    """

    counts: Float[ArrayLike, " ages"]
    mask: Bool[ArrayLike, " ages"] | None = None
    plus_group: Any = False
    truncated: Any = False
    first_age: Any = 0


class Options(NamedTuple):
    """The estimators' settings. All may be traced, so changing one compiles nothing.

    Attributes:
        level: the level of the limits.
        prior: the Beta prior on S of `bayes`.
        min_count: the regressions stop before the first age with fewer fish than this.
        overdispersion: for `chapman-robson-corrected`, an index into `OVERDISPERSIONS`.
    """

    level: Any = 0.95
    prior: tuple[Any, Any] = JEFFREYS
    min_count: Any = 0.0
    overdispersion: Any = 0


DEFAULTS = Options()


class Reason(enum.IntEnum):
    """Why a kernel returned the status `invalid_data`."""

    NONE = 0
    BAD_COUNTS = 1
    NO_FISH = 2
    FIRST_AGE_ONLY = 3
    TOO_FEW_FISH = 4
    TOO_FEW_AGES = 5
    TOO_FEW_WEIGHTS = 6
    EMPTY_FIRST_AGE = 7
    RISING = 8


class CurveSums(NamedTuple):
    """A curve's counts and sums. The geometric likelihood is S**T * (1 - S)**N.

    Attributes:
        counts: the counts, with zeros for padding.
        age: the recoded ages.
        plus: marks the plus group, if it holds fish. An empty one is the same as none.
        n: all fish.
        N: the fish of known age.
        T: the sum of recoded ages, counting the plus group at its youngest.
        last: the oldest recoded age with fish.
    """

    counts: Float[Array, " ages"]
    age: Float[Array, " ages"]
    plus: Bool[Array, " ages"]
    n: Scalar
    N: Scalar
    T: Scalar
    last: Scalar


def tally(curve: Curve) -> CurveSums:
    """Sum a curve."""
    counts = jnp.asarray(curve.counts)
    counts = counts.astype(jnp.result_type(counts, float))
    age = jnp.arange(len(counts), dtype=counts.dtype)
    end: Any = len(counts) - 1
    if curve.mask is not None:
        counts, end = jnp.where(curve.mask, counts, 0), jnp.where(curve.mask, age, -1).max()
    plus = (age == end) & (counts > 0) & curve.plus_group
    n = counts.sum()
    known = n if curve.plus_group is False else jnp.where(plus, 0, counts).sum()
    return CurveSums(counts, age, plus, n, known, (counts * age).sum(), (age * (counts > 0)).max())


def normal_limits(Z: Scalar, se: Scalar, level: Any) -> tuple[Scalar, Scalar]:
    """Return Wald limits for a mortality that cannot be negative."""
    half = -ndtri(jnp.asarray((1 - level) / 2, Z.dtype)) * se
    return jnp.maximum(Z - half, 0), Z + half


def conclude(
    sums: CurveSums,
    faults: dict[Reason, Any],
    *,
    Z: Scalar,
    Z_se: Scalar,
    limits: tuple[Scalar, Scalar],
    status: Any = int(Status.CONVERGED),
    **given: Any,
) -> Estimates:
    """Complete an estimate from Z and its limits, and blank it at the first fault that holds."""
    sound = (sums.counts.min() >= 0) & jnp.isfinite(sums.n)
    faults = {Reason.BAD_COUNTS: ~sound, Reason.NO_FISH: sums.n == 0, **faults}
    reason = jnp.int32(Reason.NONE)
    for code, holds in reversed(faults.items()):
        reason = jnp.where(holds, jnp.int32(code), reason)
    S = given.pop("S", jnp.exp(-Z))
    n, last = given.pop("n", sums.n), given.pop("last", sums.last)
    values = {
        "S": S,
        "S_se": S * Z_se,
        "S_lower": jnp.exp(-limits[1]),
        "S_upper": jnp.exp(-limits[0]),
        "Z": Z,
        "Z_se": Z_se,
        "Z_lower": limits[0],
        "Z_upper": limits[1],
        "intercept": jnp.log(sums.n * (1 - S)),
        **dict.fromkeys(("dispersion", "sigma", "zero_weights"), jnp.full_like(Z, jnp.nan)),
        **given,
    }
    status = jnp.where(jnp.isfinite(Z + Z_se), jnp.int32(status), jnp.int32(Status.NON_FINITE))
    known = {name: jnp.where(reason == 0, value, jnp.nan) for name, value in values.items()}
    parts = [
        {name: known.pop(name + end) for name in "SZ"} for end in ("", "_se", "_lower", "_upper")
    ]
    status = jnp.where(reason == 0, status, jnp.int32(Status.INVALID_DATA))
    details = {"reason": reason, "n": n, "last": last, **known}
    return Estimates(
        parts[0], parts[1], jnp.full_like(Z, jnp.nan), status, parts[2], parts[3], details
    )


class Moments(NamedTuple):
    """The means and standard deviations of S and of Z = -log S."""

    S: Values
    S_sd: Values
    Z: Values
    Z_sd: Values


def polygammas(x: Values) -> tuple[Values, Values, Values]:
    """Return log-gamma, digamma and trigamma."""
    value, first, second = log_gamma_and_derivatives(x)
    return value, first / x, second / (x * x)


def beta_moments(a: Values, b: Values) -> Moments:
    """Return the exact moments when S is Beta(a, b)."""
    total = a + b
    _, psi_a, slope_a = polygammas(a)
    _, psi_total, slope_total = polygammas(total)
    sd = jnp.sqrt((a / total) * (b / total) / (total + 1))
    return Moments(a / total, sd, psi_total - psi_a, jnp.sqrt(slope_a - slope_total))


def logit_quantile(tail: Any, a: Values, b: Values) -> Values:
    """Return the logit of the point that has the probability `tail` of Beta(a, b) below it."""
    tail = jnp.asarray(tail, a.dtype)
    eps = float(jnp.finfo(a.dtype).eps)
    (log_a, psi_a, slope_a), (log_b, psi_b, slope_b) = polygammas(a), polygammas(b)
    log_beta = log_a + log_b - polygammas(a + b)[0]

    # The Cornish-Fisher expansion is the start, and for large shapes it is more exact than betainc.
    z, sd = ndtri(tail), jnp.sqrt(slope_a + slope_b)
    skew = (slope_b**2 - slope_a**2) / sd**3
    kurtosis = 2 * (slope_a**3 + slope_b**3) / sd**4
    shift = skew * (z**2 - 1) / 6 + kurtosis * (z**3 - 3 * z) / 24
    shift -= skew**2 * (2 * z**3 - 5 * z) / 36
    least = jnp.minimum(a, b)
    start = psi_a - psi_b + sd * (z + jnp.where(least > 3, shift, 0))
    settled = ~((least > 0) & (least < (1e4 if eps < 1e-10 else 50)))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Take a Newton step on the log of the cdf, or else bisect."""
        u, low, high, done, count = state
        near, far = jnp.where(u > 0, b, a), jnp.where(u > 0, a, b)
        # Shapes of 1 end betainc's loop at once, so finished members do not hold up the others.
        area = betainc(
            jnp.where(done, 1, near), jnp.where(done, 1, far), jax.nn.sigmoid(-jnp.abs(u))
        )
        area = jnp.where(jnp.abs(u) > 60, jnp.exp(-near * jnp.abs(u) - log_beta) / near, area)
        cdf = jnp.where(u > 0, 1 - area, area)
        density = jnp.exp(-a * jax.nn.softplus(-u) - b * jax.nn.softplus(u) - log_beta)
        low, high = jnp.where(cdf < tail, u, low), jnp.where(cdf < tail, high, u)
        new = u + jnp.log(tail / cdf) * cdf / density
        trusted = (new >= low) & (new <= high) & (cdf > 1e-4 * tail)
        close = trusted & (jnp.abs(new - u) < eps**0.4 * jnp.minimum(sd, 1))
        new = jnp.where(trusted, new, (low + high) / 2)
        return jnp.where(done, u, new), low, high, done | close | (new == u), count + 1

    # Cantelli's inequality brackets the quantile.
    odds = jnp.sqrt(tail / (1 - tail))
    mean = psi_a - psi_b
    state: tuple[Array, ...] = (start, mean - sd / odds, mean + sd * odds, settled, jnp.int32(0))
    return lax.while_loop(lambda s: ~s[3].all() & (s[4] < 100), improve, state)[0]


def mortality_limits(a: Values, b: Values, level: Any) -> tuple[Values, Values]:
    """Return the equal-tailed limits of Z when S is Beta(a, b)."""
    low, high = logit_quantile((1 - level) / 2, jnp.stack([b, a]), jnp.stack([a, b]))
    return jax.nn.softplus(low), jax.nn.softplus(-high)


def t_quantile(level: Any, df: Values) -> Values:
    """Return the multiple of a standard error that a two-sided Student interval needs."""
    return jnp.sqrt(df * jnp.exp(-logit_quantile(1 - level, df / 2, jnp.full_like(df, 0.5))))
