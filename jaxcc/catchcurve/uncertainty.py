"""What a fit's inverse Hessian leaves out of its errors, and whether the data contradict it.

A curve with k fitted parameters absorbs some of the scatter in its m = groups - 1 proportions, so
the dispersion is overfitted, and is known only to m - k degrees of freedom. The corrections here
are exact for a normal linear model. The Hessian also takes a parameter on a bound as known.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcc.catchcurve.objective import CurveData, CurveObjective
from jaxcc.catchcurve.problem import CurveSetup
from jaxcc.catchcurve.samples import AgeGroups
from jaxcc.data.compositions import leaders, sum_in_place
from jaxcc.inference.results import assumptions
from jaxcc.inference.results.assumptions import ALARM, Rows, Table, add_remark, chi_squared_tail
from jaxcc.inference.results.bootstrap import Bootstrap
from jaxcc.inference.results.profile import student
from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.optimum import Task, as_estimates, as_working
from jaxcc.inference.solve.searches import invert_information
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.runtime.arrays import namespace, special_functions
from jaxcc.runtime.programs import program

Pairs = Float[np.ndarray, "samples 2"]
UNEVEN = assumptions.scattered(
    "some stray further than the fitted dispersion allows, as strong and weak year classes do"
)
BEYOND_SAMPLING = (
    "The ages vary more than in a random sample. The limits allow for that if it comes from "
    "clustered catches, but are too narrow if it comes from uneven recruitment: see jaxcc "
    "mortality."
)


class Freedom(NamedTuple):
    """What fits have left to estimate their dispersion from.

    Attributes:
        proportions: the number of groups, less one.
        left: that, less the curve's parameters that were free to follow the data.
        estimated: whether the dispersion was estimated, and not fixed or a known sample size.
    """

    proportions: Any
    left: Any
    estimated: Any

    @classmethod
    def of(cls, found: Solution, proportions: Any) -> "Freedom":
        """Count them for one fit or a batch, on the host or the device."""
        left = proportions - interior(found)[..., :-1].sum(-1)
        return cls(proportions, left, found.free[..., -1] & (left > 0))

    @property
    def df(self) -> Any:
        """The degrees of freedom of Student's t, which are infinite for a known dispersion."""
        return namespace(self.left).where(self.estimated, self.left, np.inf)

    @property
    def overfit(self) -> Any:
        """The factor by which the fitted dispersion understates variances."""
        xp = namespace(self.left)
        return xp.where(self.estimated, self.proportions / xp.maximum(self.left, 1), 1)

    def chi_squared(self, level: float) -> Pairs:
        """Return the limits of the fitted variance over the true one."""
        tails = np.array([1 + level, 1 - level]) / 2
        limits = special_functions().chdtri(np.maximum(self.left, 1)[:, None], tails)
        return np.asarray(limits / np.maximum(self.proportions, 1)[:, None])

    def root_deviance(self, name: str, level: float) -> Pairs:
        """Return the root of twice the rise in `nll` at a parameter's lower and upper limits."""
        m, t = np.maximum(self.proportions, 1)[:, None], student(self.df, level)[:, None]
        if name in ("n", "sigma"):
            u = self.chi_squared(level)
            # The interval keeps the estimate, though the overfit may put both limits beyond it.
            u = np.c_[np.minimum(u[:, 0], 0.99), np.maximum(u[:, 1], 1.01)]
            return np.asarray(np.sqrt(m * (u - 1 - np.log(u)))[:, :: 1 if name == "n" else -1])
        adjusted = np.sqrt(m * np.log1p(t * t / self.df[:, None]))
        return np.where(self.estimated[:, None], adjusted, t).repeat(2, axis=1)


def interior(found: Solution) -> Bool[Any, "*fits p"]:
    """Tell which parameters the data moved: those not fixed, on a bound or undetermined."""
    return found.free & ~found.at_bound & ~found.undetermined


def student_limits(value: Any, se: Any, quantile: Any) -> tuple[Any, Any]:
    """Return the limits of a parameter that cannot be negative."""
    return namespace(value).maximum(value - quantile * se, 0), value + quantile * se


class Local(NamedTuple):
    """A curve near its estimates.

    Attributes:
        expected: each group's proportion in its slot, and 0 in the other slots.
        slopes: the derivatives of their logarithms in the curve's parameters.
        recruitment: the relative strength of each age.
        widening: what each variance gains if the parameters on a bound are not taken as known.
    """

    expected: Float[Any, "*fits slots"]
    slopes: Float[Any, "*fits slots k"]
    recruitment: Float[Any, "*fits slots"]
    widening: Float[Any, "*fits p"]


def linearise(objective: CurveObjective, row: tuple[Array, CurveData, Array, Array]) -> Local:
    """Examine one fit, from its values, sample, widths of bounds, and which bounds it is on."""
    values, sample, width, at_bound = row

    def logs(curve: Array) -> tuple[Array, Array]:
        expected = objective.expected(jnp.append(curve, values[-1]), sample)[0]
        return jnp.log(jnp.where(expected > 1e-15, expected, 1)), expected

    slopes, expected = jax.jacfwd(logs, has_aux=True)(values[:-1])
    recruitment = objective.factors(values, sample)[2][: len(expected)]
    if slopes.shape[1] == 1:
        return Local(expected, slopes, recruitment, jnp.ones_like(values))
    # The precision of each group's log proportion. The Dirichlet's is near 1 / trigamma(n p).
    weight = {
        "dirichlet": values[-1] * expected + 0.5,
        "logistic-normal": values[-1] ** -2,
        "multinomial": values[-1] * expected,
    }[objective.layout.likelihood]
    weight = jnp.where(expected > 1e-15, weight, 0)[:, None]
    centred = slopes - ((weight * slopes).sum(0) / weight.sum())[None]
    information = ((weight * centred)[:, :, None] * centred[:, None]).sum(0)
    # A parameter that barely moves the curve is still no more uncertain than its bounds allow.
    free = width[:-1] > 0
    information += jnp.diag((12 / jnp.where(free, width[:-1], 1) ** 2).at[0].set(0))
    moving = jnp.stack([free, free & ~at_bound[:-1]], axis=1)
    every, held = jnp.diagonal(invert_information(jnp.stack([information] * 2, 2), moving)[0])
    ratio = jnp.where(held > 0, every, 1) / jnp.where(held > 0, held, 1)
    return Local(expected, slopes, recruitment, jnp.append(jnp.where(ratio > 1, ratio, 1), 1))


def local_row(found: Solution, sample: CurveData, lower: Any, upper: Any) -> tuple[Any, ...]:
    """Return the input of `linearise`, with a harmless stand-in for a fit that failed."""
    values = namespace(found.values).where(found.ok[..., None], found.values, 1)
    return values, sample._replace(statistic=None, crude=None), upper - lower, found.at_bound


def corrected(found: Solution, freedom: Freedom, widening: Float[Any, "*fits p"]) -> Solution:
    """Return fits with their covariances corrected."""
    xp, known = namespace(found.covariance), found.covariance == found.covariance
    scale = xp.sqrt(freedom.overfit[..., None] * widening).astype(found.covariance.dtype)
    scaled = xp.where(known, found.covariance, 0) * scale[..., None] * scale[..., None, :]
    return dataclasses.replace(found, covariance=xp.where(known, scaled, np.nan))


class Corrected(NamedTuple):
    """One pure fit, with the covariance and the limits of Z that `fit` would give it."""

    solution: Solution
    df: Float[Array, ""]
    quantile: Float[Array, ""]

    def named(self, names: Sequence[str | None]) -> Estimates:
        """Name the estimates. A parameter whose name is None is left out."""
        found = as_estimates(self.solution, names)
        lower, upper = ({"Z": end} for end in student_limits(found.Z, found.Z_se, self.quantile))
        details = {**found.details, "df": self.df}
        return Estimates(found.values, found.se, found.nll, found.status, lower, upper, details)


def _correct(objective: CurveObjective, task: Task, quantiles: Array, found: Solution) -> Corrected:
    leader = task.member.leader
    freedom = Freedom.of(found, (leader == jnp.arange(len(leader), dtype=leader.dtype)).sum() - 1)
    local = linearise(objective, local_row(found, *task[:3]))
    quantile = quantiles[jnp.where(freedom.estimated, freedom.left, 0)]
    return Corrected(corrected(found, freedom, local.widening), freedom.df, quantile)


def correct_on_device(objective: Objective, task: Task, found: Solution, level: float) -> Corrected:
    """Correct one pure fit. JAX lacks Student's quantiles, so they are looked up in a table."""
    assert isinstance(objective, CurveObjective)
    quantiles = student(np.r_[np.inf, 1 : objective.layout.slots], level)
    return program(_correct, pure=True)(*as_working((objective, task, quantiles)), found)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveBootstrap(Bootstrap):
    """A catch curve's refits. They are drawn with the overfitted dispersion, so limits are widened.

    Attributes:
        freedom: each sample's degrees of freedom.
        bounds: each sample's lower and upper bounds.
    """

    freedom: Freedom
    bounds: Float[np.ndarray, "samples p 2"]

    def _limits(self, row: int, column: int, level: float) -> Float[np.ndarray, " 2"]:
        limits, best = super()._limits(row, column, level), self.estimates[row, column]
        freedom = Freedom(*(part[row : row + 1] for part in self.freedom))
        if not freedom.estimated[0]:
            return limits
        if (name := self.solution.names[column]) in ("n", "sigma"):
            # Refits overfit the dispersion a second time, so their percentiles miss the truth.
            u = freedom.chi_squared(level)[0]
            limits = best * u if name == "n" else best / np.sqrt(u[::-1])
            # An estimate that a bound stopped might lie anywhere beyond it.
            limits = np.where(self.bounds[row, column] == best, best, limits)
        else:
            t, normal = student(np.r_[freedom.df, np.inf], level)
            limits = best + (limits - best) * np.sqrt(freedom.overfit) * t / normal
        return np.asarray(limits.clip(*self.bounds[row, column]))


def rising_limbs(grouped: AgeGroups, likelihood: str, recruitment: Any = 1.0) -> np.ndarray:
    """Give each sample's warning of a rising limb, or "". Fitted anomalies may rise."""
    begins, counted = grouped.begins, ~np.isnan(grouped.sample_size)
    # A table's bin may hold several ages, so each group's fish are shared evenly among its ages.
    totals, widths = (
        sum_in_place(x, begins) for x in (grouped.at_age / recruitment, 1.0 + 0 * begins)
    )
    lead = leaders(begins)
    even = np.take_along_axis(totals / np.maximum(widths, 1), lead, axis=1)
    counts = even * np.where(counted, grouped.sample_size, 1)[:, None]
    lognormal = likelihood == "logistic-normal"
    return assumptions.rising_limbs(counts, lead[:, -1], counted, grouped.first_age, lognormal)


def _uneven(
    residual: Table,
    design: Float[np.ndarray, "samples ages k"],
    used: np.ndarray,
    size: Table | None,
) -> Rows:
    """Return the chance of residuals so uneven, whatever their common variance.

    One test looks for an outlier. The other, if there is a `size`, asks whether they grow with it.
    """
    special, (basis, values, _) = special_functions(), np.linalg.svd(design, full_matrices=False)
    kept = values > 1e-7 * values[:, :1]
    basis, df = basis * kept[:, None], used.sum(1) - kept.sum(1)
    enough, df = df > 2, np.maximum(df, 3)
    residual = residual - (basis * (basis * residual[..., None]).sum(1)[:, None]).sum(2)
    share = residual**2 / np.maximum((residual**2).sum(1, keepdims=True), 1e-300)
    unfitted = used - (basis**2).sum(2)
    # A squared residual over its share of the sum of squares is Beta(1/2, (df - 1) / 2).
    largest = (share / np.where(unfitted > 1e-6, unfitted, np.inf)).max(1).clip(0, 1)
    chance = used.sum(1) * special.betainc((df - 1) / 2, 0.5, 1 - largest)
    if size is not None:
        # The residuals' mean size, with a Beta distribution matched to its exact moments.
        mean = (unfitted * size).sum(1) / df
        cross = (basis * size[..., None]).transpose(0, 2, 1) @ basis
        square = ((2 * unfitted - used) * size**2).sum(1) + (cross**2).sum((1, 2))
        variance = np.maximum(2 * (square / df - mean**2) / (df + 2), 1e-12)
        total = np.maximum(mean * (1 - mean) / variance - 1, 1e-9)
        found = (share * size).sum(1).clip(0, 1)
        growing = special.betainc((1 - mean) * total + 1e-9, mean * total + 1e-9, 1 - found)
        chance = 2 * np.minimum(chance, growing)
    return np.where(enough, chance, 1)


def scatter_remarks(setup: CurveSetup, solution: Solution, local: Local) -> np.ndarray:
    """Say of each sample whether it scatters more than its limits allow for, or give ""."""
    grouped, likelihood = setup.grouped, setup.objective.layout.likelihood
    ages, moved = grouped.at_age.shape[1], interior(solution)
    used: Bool[np.ndarray, "samples ages"] = grouped.begins & solution.ok[:, None]
    y, p = grouped.observed * used, local.expected[:, :ages] * used
    counted, k = ~np.isnan(grouped.sample_size), moved[:, :-1].sum(1)
    fish = np.where(counted, grouped.sample_size, 0)[:, None]
    statistic, cells = assumptions.pearson(fish * y, fish * p)
    beyond = chi_squared_tail(statistic, cells - 1 - k) < ALARM
    words = np.full(len(y), "", object)
    if likelihood == "multinomial":
        add_remark(words, beyond, assumptions.scattered())
        return words

    y, p = (np.where(used, np.maximum(x, 1e-300), 1) for x in (y, p))
    dispersion, size = np.where(solution.ok, solution.values[:, -1], 1)[:, None], None
    if likelihood == "dirichlet":
        # The cube root of a gamma variate is close to normal, if its shape is not tiny.
        used &= dispersion * p > 0.2
        shape = np.where(used, dispersion * p, 1)
        weight = used * np.sqrt(shape)
        residual = 3 * weight * (np.cbrt(y) / np.cbrt(p) - 1 + 1 / (9 * shape))
        # Recruitment's variance grows with the mean squared, and the Dirichlet's with the mean.
        size = weight / np.maximum(weight.max(1, keepdims=True), 1e-300)
    else:
        weight = used / dispersion
        residual = weight * (np.log(y) - np.log(p))
        residual -= used * (residual.sum(1) / np.maximum(used.sum(1), 1))[:, None]
    slopes = np.where(moved[:, None, :-1], local.slopes[:, :ages], 0)
    design = weight[..., None] * np.concatenate([np.ones((*y.shape, 1)), slopes], axis=2)
    squares = (residual**2).sum(1)
    # A dispersion that is fixed or on a bound cannot follow the scatter.
    held = ~moved[:, -1] & (chi_squared_tail(squares, used.sum(1) - 1 - k) < ALARM)
    # Counts that random sampling explains need no other cause, nor does a curve fitted exactly.
    doubted = np.where(counted, beyond, squares > 1e-3) & ~held
    uneven = np.zeros(len(y), bool)
    size = None if size is None else size[doubted]
    uneven[doubted] = _uneven(residual[doubted], design[doubted], used[doubted], size) < ALARM
    add_remark(words, held, assumptions.scattered())
    add_remark(words, uneven, UNEVEN)
    add_remark(words, beyond & (words == "") & (likelihood == "dirichlet"), BEYOND_SAMPLING)
    return words
