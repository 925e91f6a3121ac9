"""Straight lines through log catches. They omit zero catches and any plus group."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcc.inference.estimates import Estimates
from jaxcc.survival.beta import t_quantile
from jaxcc.survival.curve import DEFAULTS, Curve, Options, Reason, Scalar, conclude, tally

Vector = Float[Array, " ages"]


def _line(age: Vector, y: Vector, weight: Vector) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """Return the intercept, Z, its standard error and its degrees of freedom."""
    mean_age, mean_y = (weight * age).sum() / weight.sum(), (weight * y).sum() / weight.sum()
    x, y = age - mean_age, y - mean_y
    spread = (weight * x * x).sum()
    Z = -(weight * x * y).sum() / spread
    df = (weight > 0).sum(dtype=age.dtype) - 2
    return mean_y + Z * mean_age, Z, jnp.sqrt((weight * (y + Z * x) ** 2).sum() / df / spread), df


def _regress(curve: Curve, options: Options, weighted: bool) -> Estimates:
    sums = tally(curve)
    stop = jnp.where(sums.counts < options.min_count, sums.age, jnp.inf).min()
    used = (sums.counts > 0) & ~sums.plus & (sums.age < stop)
    y = jnp.log(jnp.where(used, sums.counts, 1))
    intercept, Z, se, df = _line(sums.age, y, used.astype(y.dtype))
    flat = 100 * jnp.finfo(y.dtype).eps  # equal catches leave a slope of rounding error
    faults, extra = {Reason.TOO_FEW_AGES: df < 1}, {}
    if weighted:
        weight = jnp.where(used, jnp.maximum(intercept - Z * sums.age, 0), 0)
        intercept, Z, se, kept = _line(sums.age, y, weight)
        faults[Reason.TOO_FEW_WEIGHTS], extra["zero_weights"], df = kept < 1, df - kept, kept
    half = t_quantile(options.level, df) * se
    return conclude(
        sums,
        {**faults, Reason.RISING: flat >= Z},
        Z=Z,
        Z_se=se,
        limits=(Z - half, Z + half),
        intercept=intercept,
        n=jnp.where(used, sums.counts, 0).sum(),
        last=jnp.where(used, sums.age, 0).max(),
        **extra,
    )


def regression(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Least squares, with Student limits. It takes catch rates and proportions too."""
    return _regress(curve, options, weighted=False)


def weighted_regression(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Least squares weighted by the unweighted line's log catches. Negative weights become 0."""
    return _regress(curve, options, weighted=True)
