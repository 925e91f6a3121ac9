"""The catch curve's likelihood and simulator, in the form the engine runs.

Ages are counted from the first age, and each has a slot. A group's values sit in the slot of its
youngest age, so samples with different groups have arrays of one shape.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxcc import likelihoods
from jaxcc.catchcurve import curve
from jaxcc.catchcurve.derivatives import curve_derivatives
from jaxcc.catchcurve.layout import Layout
from jaxcc.inference.objective import Derivatives, Objective
from jaxcc.runtime.keys import replicate_key


class Sample(NamedTuple):
    """One sample's data. In a batch each array has one more axis.

    Attributes:
        statistic: the likelihood's `statistic` of the grouped proportions, by slot.
        leader: for each slot, the slot of its group's youngest age.
        anomaly_ages: counted from the first age. They are not read where they are parameters.
    """

    statistic: Any
    leader: Any
    anomaly_ages: Any


class CurveObjective(Objective):
    """The paper's negative log-likelihood (without constants) of one catch-curve design."""

    layout: Layout = eqx.field(static=True)
    first_age: Any
    ramp: Any  # years from the first age to full selectivity
    span: Any  # how many ages there are, up to the last

    def factors(self, values: Float[Array, " p"], sample: Sample) -> tuple[Array, Array, Array]:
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
        self, values: Float[Array, " p"], sample: Sample
    ) -> Float[Array, " slots"]:
        """Return the proportion at each age (T2.4). The last slot takes all older fish (T2.5)."""
        layout = self.layout
        survival, selectivity, recruitment = self.factors(values, sample)
        weights = survival * selectivity * recruitment
        tail, _, _ = curve.geometric_tail(values[0], layout.explicit, self.span)
        weights = weights[: layout.slots].at[-1].add(weights[layout.slots :].sum() + tail)
        return weights / weights.sum()

    def expected(self, values: Float[Array, " p"], sample: Sample) -> tuple[Array, Array]:
        """Return each group's proportion in its slot, and which slots hold a group."""
        slots = self.layout.slots
        grouped = jax.ops.segment_sum(self.slot_proportions(values, sample), sample.leader, slots)
        return grouped, sample.leader == jnp.arange(slots, dtype=sample.leader.dtype)

    def nll(self, values: Float[Array, " p"], member: Sample) -> Float[Array, ""]:
        likelihood = likelihoods.by_name(self.layout.likelihood)
        expected, mask = self.expected(values, member)
        observed = jnp.exp(member.statistic) if likelihood.CONTINUOUS else member.statistic
        return likelihood.kernel_nll(observed, expected, values[-1], mask)

    def derivatives(self, x: Float[Array, "p lanes"], members: Sample) -> Derivatives:
        return curve_derivatives(self.layout, x, *members, self.first_age, self.ramp, self.span)


def predict(objective: CurveObjective, row: tuple[Array, Sample]) -> Float[Array, " slots"]:
    """Return one sample's proportions at age, from its parameters and data."""
    return objective.slot_proportions(*row)


def draw(
    objective: CurveObjective, row: tuple[Array, Sample, UInt32[Array, " 3"]]
) -> Float[Array, " slots"]:
    """Simulate one replicate's grouped proportions, from its parameters, groups and identity."""
    values, sample, identity = row
    expected, mask = objective.expected(values, sample)
    likelihood = likelihoods.by_name(objective.layout.likelihood)
    return likelihood.sample(replicate_key(identity), expected, values[-1], mask)
