"""The catch curve's likelihood and simulator, in the form the engine runs.

Ages are counted from the first age, and each has a slot. A group's values sit in the slot of its
youngest age, so samples with different groups have arrays of one shape.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc import likelihoods
from jaxcc.catchcurve import curve
from jaxcc.catchcurve.derivatives import curve_derivatives
from jaxcc.catchcurve.layout import Layout
from jaxcc.catchcurve.starts import crude_mortality, starting_points
from jaxcc.inference.objective import Derivatives, Objective
from jaxcc.inference.parameters import Parameter
from jaxcc.runtime.arrays import namespace


class Sample(NamedTuple):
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

    layout: Layout = eqx.field(static=True)
    first_age: Any
    ramp: Any  # years from the first age to full selectivity
    span: Any  # how many ages there are, up to the last
    is_plain: ClassVar[bool] = True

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

    def _observed(self, sample: Sample) -> Any:
        continuous = likelihoods.by_name(self.layout.likelihood).CONTINUOUS
        return namespace(sample.statistic).exp(sample.statistic) if continuous else sample.statistic

    def nll(self, values: Float[Array, " p"], member: Sample) -> Float[Array, ""]:
        expected, mask = self.expected(values, member)
        likelihood = likelihoods.by_name(self.layout.likelihood)
        return likelihood.kernel_nll(self._observed(member), expected, values[-1], mask)

    def constant(self, member: Sample, lower: Float[Any, "*samples p"]) -> Float[Any, "*samples"]:
        mask = member.leader == np.broadcast_to(
            np.arange(self.layout.slots, dtype=np.int32), member.leader.shape
        )
        likelihood = likelihoods.by_name(self.layout.likelihood)
        return likelihood.nll_constant(self._observed(member), lower[..., -1], mask)

    def sampler_nll(self, values: Float[Array, " p"], member: Sample) -> Float[Array, ""]:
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
        self, table: Sequence[Parameter], members: Sample, lower: Any, upper: Any, count: int
    ) -> Float[Any, "members count p"]:
        return starting_points(self.layout, members.crude, lower, upper, count)

    def derivatives(self, x: Float[Array, "p lanes"], members: Sample) -> Derivatives:
        return curve_derivatives(self.layout, x, *members[:3], self.first_age, self.ramp, self.span)

    def draw_proportions(
        self, key: PRNGKeyArray, values: Float[Array, " p"], sample: Sample
    ) -> Float[Array, " slots"]:
        """Simulate the proportions in a sample's groups."""
        expected, mask = self.expected(values, sample)
        return likelihoods.by_name(self.layout.likelihood).sample(key, expected, values[-1], mask)

    def draw(self, key: PRNGKeyArray, values: Float[Array, " p"], sample: Sample) -> Sample:
        """Simulate a sample with the same groups."""
        drawn = self.draw_proportions(key, values, sample)
        mask = sample.leader == jnp.arange(len(drawn), dtype=sample.leader.dtype)
        statistic = likelihoods.by_name(self.layout.likelihood).statistic(drawn, mask)
        return sample._replace(statistic=statistic, crude=crude_mortality(drawn))


def predict(objective: CurveObjective, row: tuple[Array, Sample]) -> Float[Array, " slots"]:
    """Return one sample's proportions at age, from its parameters and data."""
    return objective.slot_proportions(*row)
