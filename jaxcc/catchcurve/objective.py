"""The catch curve's likelihood, starts and simulator, in the form that the engine runs.

Ages are counted from the first age, and each has a slot. A group's values sit in the slot of its
youngest age, so samples with different groups have arrays of one shape.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxcc import likelihoods
from jaxcc.catchcurve import curve
from jaxcc.catchcurve.curve import CurveLayout
from jaxcc.catchcurve.derivatives import curve_derivatives
from jaxcc.data.compositions import Compositions
from jaxcc.data.labels import Bin, bin_label
from jaxcc.errors import warn
from jaxcc.inference.results.bootstrap import check_replicates
from jaxcc.inference.solve.objective import Derivatives, Objective
from jaxcc.inference.solve.parameters import Parameter, spread
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.keys import replicate_ids, replicate_key
from jaxcc.runtime.tiling import map_rows, take


def crude_mortality(at_age: Float[Any, "*samples ages"]) -> Float[Any, "*samples"]:
    """Return the geometric estimate of Z from the mean age, with the plus group censored."""
    xp = namespace(at_age)
    ages = np.broadcast_to(np.arange(at_age.shape[-1], dtype=at_age.dtype), at_age.shape)
    # A matrix product would round differently in batches of different sizes.
    lived = xp.maximum((at_age * ages).sum(-1), 0.01)
    return xp.log1p(xp.maximum(at_age[..., :-1].sum(-1), 0.01) / lived)


@functools.lru_cache(maxsize=32)
def _pattern(layout: CurveLayout, count: int) -> Float[np.ndarray, "count p"]:
    """Return starts with Z as a multiple of its crude value, and ages as shares of their range."""
    starts = spread(count, sum(layout.sizes))
    unit, start = layout.split(starts.T.copy()), layout.split(starts.T)

    def between(share: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.asarray(low * (high / low) ** share)

    start.Z[:] = between(unit.Z, 0.5, 2.5)
    start.selectivity[:1] = between(unit.selectivity[:1], 0.11, 1.05) - 0.1
    # These reach past each bound, since modes lie there.
    start.selectivity[1:] = between(unit.selectivity[1:], 1.5, 33)
    start.rho[:] = between(unit.rho, 0.1, 20)
    start.tau[:] = between(unit.tau, 0.25, 6)
    if layout.anomalies:
        # Tall, wide anomalies can stand in for mortality: a mode that needs its own starts.
        wide = np.s_[..., 5::6]
        start.Z[wide] /= 8
        start.rho[wide] = between(unit.rho[wide], 3, 25)
        start.tau[wide] = between(unit.tau[wide], 2.5, 7)
    start.dispersion[:] = 0.5 if layout.likelihood == "logistic-normal" else 60
    return starts


def starting_points(
    layout: CurveLayout, crude: Float[Any, " samples"], lower: Any, upper: Any, count: int
) -> Float[Any, "samples count p"]:
    """Spread starts over the plausible range of each parameter, with Z near a crude estimate."""
    xp, pattern = namespace(crude, lower), _pattern(layout, count)
    index = np.arange(pattern.shape[1])[None]
    is_age = np.zeros(index.shape, bool)
    layout.split(is_age[0]).anomaly_ages[:] = True
    factor = xp.where(index == 0, crude[:, None], xp.where(is_age, upper - lower, 1))
    return xp.where(is_age, lower, 0)[:, None] + factor[:, None] * pattern[None]


class CurveData(NamedTuple):
    """One sample's data. In a batch each array has one more axis.

    Attributes:
        statistic: the likelihood's `statistic` of the grouped proportions, by slot.
        leader: for each slot, the slot of its group's youngest age.
        anomaly_ages: counted from the first age. They are not read where they are parameters.
        crude: a rough estimate of Z, for the starts.
    """

    statistic: Any
    leader: Any
    anomaly_ages: Any
    crude: Any = None


class CurveObjective(Objective):
    """The paper's negative log-likelihood (without constants) of one catch-curve design."""

    layout: CurveLayout = eqx.field(static=True)
    first_age: Any
    ramp: Any  # years from the first age to full selectivity
    span: Any  # how many ages there are, up to the last
    is_plain: ClassVar[bool] = True

    def factors(self, values: Float[Array, " p"], sample: CurveData) -> tuple[Array, Array, Array]:
        """Return survival, selectivity and recruitment at each explicit age."""
        layout, parts = self.layout, self.layout.split(values)
        ages = jnp.arange(layout.explicit, dtype=values.dtype)
        survival = jnp.where(ages < self.span, curve.survival(ages, parts.Z[0], 0), 0)
        selectivity = recruitment = jnp.ones_like(ages)
        if layout.selective:
            beta_k, alpha = parts.selectivity
            selectivity = curve.selectivity(ages, beta_k, alpha, 0, self.ramp)
        if layout.anomalies:
            centres = parts.anomaly_ages - self.first_age if layout.moving else sample.anomaly_ages
            recruitment = curve.recruitment(ages, parts.rho, parts.tau, centres)
        return survival, selectivity, recruitment

    def slot_proportions(
        self, values: Float[Array, " p"], sample: CurveData
    ) -> Float[Array, " slots"]:
        """Return the proportion at each age (T2.4). The last slot takes all older fish (T2.5)."""
        layout = self.layout
        survival, selectivity, recruitment = self.factors(values, sample)
        weights = survival * selectivity * recruitment
        tail, _, _ = curve.geometric_tail(values[0], layout.explicit, self.span)
        weights = weights[: layout.slots].at[-1].add(weights[layout.slots :].sum() + tail)
        return weights / weights.sum()

    def expected(self, values: Float[Array, " p"], sample: CurveData) -> tuple[Array, Array]:
        """Return each group's proportion in its slot, and which slots hold a group."""
        slots = self.layout.slots
        grouped = jax.ops.segment_sum(self.slot_proportions(values, sample), sample.leader, slots)
        return grouped, sample.leader == jnp.arange(slots, dtype=sample.leader.dtype)

    def _observed(self, sample: CurveData) -> Any:
        continuous = likelihoods.by_name(self.layout.likelihood).CONTINUOUS
        return namespace(sample.statistic).exp(sample.statistic) if continuous else sample.statistic

    def nll(self, values: Float[Array, " p"], member: CurveData) -> Float[Array, ""]:
        expected, mask = self.expected(values, member)
        likelihood = likelihoods.by_name(self.layout.likelihood)
        return likelihood.kernel_nll(self._observed(member), expected, values[-1], mask)

    def constant(
        self, member: CurveData, lower: Float[Any, "*samples p"]
    ) -> Float[Any, "*samples"]:
        mask = member.leader == np.broadcast_to(
            np.arange(self.layout.slots, dtype=np.int32), member.leader.shape
        )
        likelihood = likelihoods.by_name(self.layout.likelihood)
        return likelihood.nll_constant(self._observed(member), lower[..., -1], mask)

    def sampler_nll(self, values: Float[Array, " p"], member: CurveData) -> Float[Array, ""]:
        """Return `nll`, with the likelihood's own slopes in place of automatic ones."""
        slots = jnp.arange(self.layout.slots, dtype=member.leader.dtype)
        within, mask = member.leader[None] == slots[:, None], member.leader == slots
        expected = jnp.where(within, self.slot_proportions(values, member)[None], 0).sum(1)
        expected = jnp.where(mask, expected, 1)
        held, dispersion = jax.lax.stop_gradient((expected, values[-1:]))
        found = likelihoods.by_name(self.layout.likelihood).curvature(
            member.statistic[:, None], held[:, None], dispersion, mask[:, None]
        )
        # The added terms are zero, and their gradients are the slopes in the logarithms.
        change = (found.slope[:, 0] * (expected / held - 1)).sum()
        return jnp.asarray(
            found.value[0] + change + found.dispersion_slope[0] * (values[-1] / dispersion[0] - 1)
        )

    def starts(
        self, table: Sequence[Parameter], members: CurveData, lower: Any, upper: Any, count: int
    ) -> Float[Any, "members count p"]:
        return starting_points(self.layout, members.crude, lower, upper, count)

    def derivatives(self, x: Float[Array, "p lanes"], members: CurveData) -> Derivatives:
        return curve_derivatives(self.layout, x, *members[:3], self.first_age, self.ramp, self.span)

    def draw_proportions(
        self, key: PRNGKeyArray, values: Float[Array, " p"], sample: CurveData
    ) -> Float[Array, " slots"]:
        """Simulate the proportions in a sample's groups."""
        expected, mask = self.expected(values, sample)
        return likelihoods.by_name(self.layout.likelihood).sample(key, expected, values[-1], mask)

    def draw(self, key: PRNGKeyArray, values: Float[Array, " p"], sample: CurveData) -> CurveData:
        """Simulate a sample with the same groups."""
        drawn = self.draw_proportions(key, values, sample)
        mask = sample.leader == jnp.arange(len(drawn), dtype=sample.leader.dtype)
        statistic = likelihoods.by_name(self.layout.likelihood).statistic(drawn, mask)
        return sample._replace(statistic=statistic, crude=crude_mortality(drawn))


def predict(objective: CurveObjective, row: tuple[Array, CurveData]) -> Float[Array, " slots"]:
    """Return one sample's proportions at age, from its parameters and data."""
    return objective.slot_proportions(*row)


def _draw(
    objective: CurveObjective, row: tuple[Array, CurveData, UInt32[Array, " 3"]]
) -> Float[Array, " slots"]:
    return objective.draw_proportions(replicate_key(row[2]), *row[:2])


def whole_fish(objective: CurveObjective, values: Float[np.ndarray, "samples p"]) -> np.ndarray:
    """Round a multinomial's sample sizes, since only whole fish can be drawn."""
    if objective.layout.likelihood != "multinomial":
        return values
    sizes = np.maximum(np.round(values[:, -1:]), 1)
    if (np.abs(sizes - values[:, -1:]) > 1e-6).any():
        warn("Sample sizes were rounded to whole numbers of fish for the simulation.")
    return np.concatenate([values[:, :-1], sizes], axis=1)


def simulate_one(
    objective: CurveObjective,
    values: Float[np.ndarray, "1 p"],
    sample: CurveData,
    stream: str,
    replicates: int,
    seed: int,
) -> Compositions:
    """Simulate one curve as compositions, with a bin for each group."""
    values = whole_fish(objective, values)
    index = np.arange(check_replicates(replicates))
    rows = (
        *take((values, sample._replace(statistic=None, crude=None)), 0 * index),
        replicate_ids(seed, stream, index),
    )
    drawn = map_rows(_draw, objective, rows, label="Simulating")
    slots = np.unique(sample.leader[0])
    drawn, ages = drawn[:, slots], slots + objective.first_age
    bins = [Bin(start, end - 1) for start, end in itertools.pairwise(ages)]
    if objective.layout.likelihood == "multinomial":
        drawn = np.round(drawn * values[0, -1])
    result = Compositions(drawn, [*map(bin_label, bins), f"{ages[-1]:g}+"], range(replicates))
    result.notes = (
        f"Simulated from a {objective.layout.likelihood} catch curve with seed {seed}.",
    )
    return result
