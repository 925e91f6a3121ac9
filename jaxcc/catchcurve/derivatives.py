"""The catch curve's gradient and Hessian, written out.

The weight at each age is a product of survival, selectivity and recruitment, which share no
parameter. Its second derivatives are needed only summed over ages, and for an anomaly those sums
are a few moments of its bump. Every array has the lanes last. The tests hold this file equal to
automatic differentiation of `CurveObjective.nll`, which is the readable statement of the model.

A model that can write down the derivatives of its weights gets its Hessian from here, at a
fraction of the cost of automatic differentiation. Every array has the lanes last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcc import likelihoods
from jaxcc.catchcurve.curve import CurveLayout, geometric_tail
from jaxcc.inference.solve.objective import Derivatives
from jaxcc.inference.solve.parameters import Log
from jaxcc.likelihoods import Likelihood
from jaxcc.runtime.programs import stored

_UNROLL = 8  # padded sizes are multiples of this
Rows = Float[Array, "rows lanes"]
Blocks = dict[tuple[str, str], Array]


def _sum_groups(
    weights: Float[Array, "rows slots lanes"], leader: Int[Array, "slots lanes"]
) -> Float[Array, "rows slots lanes"]:
    """Put each group's sum in its first slot, by doubling: lanes may differ in their groups."""
    slots = len(leader)
    slot = jnp.arange(slots, dtype=leader.dtype)[:, None]
    reach = 1
    while reach < slots:
        together = jnp.pad(leader[reach:], ((0, reach), (0, 0)), constant_values=slots) <= slot
        ahead = jnp.pad(weights[:, reach:], ((0, 0), (0, reach), (0, 0)))
        weights = stored(weights + jnp.where(together[None], ahead, 0))
        reach *= 2
    return weights


def _inner_products(
    left: Float[Array, "a slots lanes"], right: Float[Array, "b slots lanes"]
) -> Float[Array, "a b lanes"]:
    """Sum products over slots. Unrolled, this runs several times faster on a CPU than a dot."""
    left, right = (side.reshape(len(side), -1, _UNROLL, side.shape[-1]) for side in (left, right))
    terms = [left[:, None, :, i] * right[None, :, :, i] for i in range(_UNROLL)]
    return jnp.asarray(stored(sum(terms[1:], terms[0])).sum(2))


def chain_through_groups(
    likelihood: Likelihood,
    weights: Float[Array, "p slots lanes"],
    leader: Int[Array, "slots lanes"],
    statistic: Float[Array, "slots lanes"],
    dispersion: Float[Array, " lanes"],
) -> tuple[
    Float[Array, " lanes"],
    Float[Array, "p lanes"],
    Float[Array, "p p lanes"],
    Float[Array, "slots lanes"],
]:
    """Differentiate a likelihood of grouped, closed weights.

    Args:
        likelihood: the likelihood's module.
        weights: the weight in each slot, then its derivatives in the model's p - 1 parameters.
        leader: for each slot, the first slot of its group.
        statistic: the data, in each group's first slot.
        dispersion: the last parameter. Derivatives are in its logarithm.

    Returns:
        The negative log-likelihood kernel, its gradient, its Hessian, and its slope in each
        slot's weight. The Hessian still lacks the weights' second derivatives times that slope.
    """
    weights = stored(weights)
    mask = leader == jnp.arange(len(leader), dtype=leader.dtype)[:, None]
    totals, groups = weights.sum(1), _sum_groups(weights, leader)
    per_total = stored(1 / totals[:1])
    per_group = stored(1 / jnp.where(mask, groups[0], 1))
    mean = stored(totals[1:] * per_total)
    # The derivatives of the log proportions.
    logs = stored(jnp.where(mask[None], groups[1:] * per_group[None] - mean[:, None], 0))

    c = stored(likelihood.curvature(statistic, groups[0] * per_total, dispersion, mask))
    weighted = logs * (c.diagonal - c.slope)[None]
    right = stored(jnp.concatenate(stored([weighted, c.cross[None], c.slope[None]])))
    products = stored(_inner_products(right, logs))
    hessian, cross, gradient = products[:-2], products[-2], products[-1]
    hessian -= gradient[None] * mean[:, None] + gradient[:, None] * mean[None]
    if c.coupling is not None:
        shared = logs.sum(1)
        hessian += c.coupling[None, None] * shared[None] * shared[:, None]

    last = stored(jnp.concatenate([cross, c.dispersion_curvature[None]]))
    hessian = jnp.concatenate([stored(hessian), cross[:, None]], axis=1)
    hessian = jnp.concatenate([stored(hessian), last[None]])
    pull = stored(c.slope * per_group - c.slope.sum(0)[None] * per_total)
    return (
        c.value,
        jnp.concatenate([gradient, c.dispersion_slope[None]]),
        stored(hessian),
        stored(jnp.take_along_axis(pull, leader, axis=0, mode="promise_in_bounds")),
    )


class _Anomalies(NamedTuple):
    """Each anomaly is rho * exp(decay * d^2), at a distance d from its centre."""

    rho: Rows
    centre: Rows
    decay: Rows  # -1 / (2 tau^2)
    slope: Rows  # the derivative of decay in tau's working coordinate
    bend: Rows  # its second derivative, plus slope^2


def _anomalies(layout: CurveLayout, rho: Rows, centre: Rows, x: Rows) -> _Anomalies:
    if layout.whole_ages:
        slope = 1 / jnp.expm1(x)
        return _Anomalies(*stored((rho, centre, jnp.log(-jnp.expm1(-x)), slope, -slope)))
    decay = -0.5 * jnp.exp(-2 * x)
    return _Anomalies(*stored((rho, centre, decay, -2 * decay, 4 * decay * (1 + decay))))


def _moments(bump: Array, d: Float[Array, "anomalies ages lanes"]) -> list[Rows]:
    """Sum the bumps times 1, d, d^2, d^3 and d^2 (d^2 - 1). The last must not cancel at d = 1."""
    square = d * d
    terms = [bump, bump * d, bump * square, bump * square * d, bump * square * (square - 1)]
    return [term.sum(1) for term in stored(terms)]


def _pool_spreads(layout: CurveLayout, rows: Array) -> Array:
    """Add up the anomalies' contributions where they share one tau."""
    return rows if layout.spreads > 1 else jnp.asarray(sum(rows[1:], rows[0]))[None]


def _first_terms(
    layout: CurveLayout, a: _Anomalies, m0: Array, m1: Array, m2: Array
) -> list[Array]:
    """From moments 0 to 2, return the anomalies' total and its slopes in rho, tau and age."""
    heights = a.rho * m0
    terms = [sum(heights[1:], heights[0])[None], m0, _pool_spreads(layout, a.rho * a.slope * m2)]
    return [*terms, -2 * a.rho * a.decay * m1] if layout.moving else terms


def _second_terms(layout: CurveLayout, a: _Anomalies, m: list[Rows]) -> Blocks:
    """Return the anomalies' second derivatives, from moments weighted by the likelihood's slope."""
    count, lanes = a.rho.shape

    def diagonal(rows: Rows) -> Array:
        return jnp.where(np.eye(count, dtype=bool)[..., None], rows[None], 0)

    def by_tau(rows: Rows) -> Array:
        return diagonal(rows) if layout.spreads > 1 else rows[None]

    # A derivative in Z multiplies by minus the age, which is d + centre.
    aged = [-(m[k + 1] + a.centre * m[k]) for k in range(3)]
    _, *by_z = _first_terms(layout, a, *aged)
    widening = a.rho * (a.slope**2 * m[4] + a.bend * m[2])
    blocks = {
        ("Z", "Z"): -(a.rho * (aged[1] + a.centre * aged[0])).sum(0).reshape(1, 1, lanes),
        ("Z", "rho"): jnp.concatenate(by_z)[None],
        ("tau", "rho"): by_tau(a.slope * m[2]),
        ("tau", "tau"): diagonal(widening) if layout.spreads > 1 else widening.sum(0)[None, None],
    }
    if layout.moving:
        blocks["rho", "anomaly_ages"] = diagonal(-2 * a.decay * m[1])
        blocks["tau", "anomaly_ages"] = by_tau(-2 * a.rho * a.slope * (m[1] + a.decay * m[3]))
        blocks["anomaly_ages", "anomaly_ages"] = diagonal(
            2 * a.rho * a.decay * (m[0] + 2 * a.decay * m[2])
        )
    return blocks


def _place(layout: CurveLayout, blocks: list[Blocks], size: int) -> Float[Array, "p p lanes"]:
    """Build a symmetric matrix from blocks, each keyed by the parts where its corner lies."""
    sizes = layout.sizes
    corner = dict(zip(sizes._fields, np.cumsum([0, *sizes]).tolist(), strict=False))
    corner["beta_k"], corner["alpha"] = 1, 2
    padded = []
    for (row, column), block in (item for some in stored(blocks) for item in some.items()):
        top, left = corner[row], corner[column]
        edges = ((top, size - top - block.shape[0]), (left, size - left - block.shape[1]), (0, 0))
        padded.append(jnp.pad(block / 2 if row == column else block, edges))
    half = stored(sum(padded[1:], padded[0]))
    return jnp.asarray(half + half.swapaxes(0, 1))


def curve_derivatives(
    layout: CurveLayout,
    x: Float[Array, "p lanes"],
    statistic: Float[Array, "slots lanes"],
    leader: Int[Array, "slots lanes"],
    anomaly_ages: Float[Array, "anomalies lanes"],
    first_age: Float[Array, ""],
    ramp: Float[Array, ""],
    span: Float[Array, ""],
) -> Derivatives:
    """Return the value, gradient and Hessian of the likelihood in working coordinates."""
    logged = np.array([isinstance(t, Log) for t in layout.transforms])[:, None]
    shift = np.array([getattr(t, "shift", 0) for t in layout.transforms], x.dtype)[:, None]
    grown = stored(jnp.exp(jnp.where(logged, x, 0)))
    value = layout.split(stored(jnp.where(logged, jnp.maximum(grown - shift, 0), x)))

    # The weights and their first derivatives, before selectivity: rows for 1, Z, rho, tau and age.
    ages = jnp.arange(layout.slots, dtype=x.dtype)[:, None]
    survival = stored(jnp.where(ages < span, jnp.exp(-value.Z * ages), 0))
    tail = stored(geometric_tail(value.Z[0], layout.slots, span))
    whole, others = survival, []
    older = [tail[0][None], tail[1][None]]
    if layout.anomalies:
        centre = value.anomaly_ages - first_age if layout.moving else anomaly_ages
        a = _anomalies(layout, value.rho, centre, layout.split(x).tau)
        d = ages[None] - a.centre[:, None]
        bumps = stored(survival[None] * jnp.exp(a.decay[:, None] * d * d))
        per_age = _Anomalies(*(item[:, None] for item in a))
        extra, *others = _first_terms(layout, per_age, bumps, bumps * d, bumps * d * d)
        whole = survival + extra[0]

        late = jnp.arange(layout.slots, layout.explicit, dtype=x.dtype)[None, :, None]
        late_d = late - a.centre[:, None]
        late_bumps = jnp.exp(a.decay[:, None] * late_d * late_d - value.Z[:, None] * late)
        late_moments = _moments(stored(jnp.where(late < span, late_bumps, 0)), late_d)
        extra, *late_others = _first_terms(layout, a, *late_moments[:3])
        by_z = -(a.rho * (late_moments[1] + a.centre * late_moments[0])).sum(0)
        older = [older[0] + extra, older[1] + by_z[None], *late_others]
    whole = stored(whole)
    unselected = weights = stored(
        jnp.concatenate(stored([whole[None], (-ages * whole)[None], *others]))
    )

    beta = jnp.ones_like(survival)
    if layout.selective:
        log_gap = stored(jnp.log(jnp.where(ages < ramp, 1 - ages / ramp, 1)))
        power = stored(jnp.where(ages < ramp, jnp.exp(value.selectivity[1:] * log_gap), 0))
        loss = value.selectivity[:1] - 1
        beta = 1 + loss * power
        by_beta = (power * whole)[None]
        rows = [beta[None] * weights[:2], by_beta, (loss * log_gap)[None] * by_beta]
        weights = jnp.concatenate(stored([*rows, beta[None] * weights[2:]]))
        older.insert(2, jnp.zeros_like(value.selectivity))
    weights = weights + jnp.where(
        (ages == layout.slots - 1)[None], stored(jnp.concatenate(older))[:, None], 0
    )

    nll, gradient, hessian, pull = chain_through_groups(
        likelihoods.by_name(layout.likelihood), weights, leader, statistic, value.dispersion[0]
    )

    # The second derivatives of the weights, each times the likelihood's slope in that weight.
    by_z_twice = (pull * beta * survival * ages**2).sum(0) + pull[-1] * tail[2]
    blocks = [{("Z", "Z"): by_z_twice[None, None]}]
    if layout.anomalies:
        moments = _moments(stored((pull * beta)[None] * bumps), d)
        moments = [m + pull[-1:] * late_m for m, late_m in zip(moments, late_moments, strict=True)]
        blocks.append(_second_terms(layout, a, moments))
    if layout.selective:
        pulled = stored((pull * power)[None] * unselected)
        by_beta, by_both = pulled.sum(1), stored(pulled * log_gap[None]).sum(1)
        selectivity = jnp.stack([by_beta, loss * by_both])
        blocks.append({
            ("beta_k", "Z"): selectivity[:, 1:2],
            ("beta_k", "alpha"): by_both[None, :1],
            ("alpha", "alpha"): (loss * stored(pulled[0] * log_gap**2).sum(0)[None])[None],
        })  # fmt: skip
        if layout.anomalies:
            blocks.append({("beta_k", "rho"): selectivity[:, 2:]})
    hessian += _place(layout, blocks, len(x))

    # Tau and the dispersion are in working coordinates already. The other logs are not.
    pending = logged.copy()
    layout.split(pending).tau[:] = pending[-1] = False
    slope = stored(jnp.where(pending, grown, 1))
    gradient *= slope
    diagonal = (np.eye(len(x), dtype=bool) & pending)[..., None]
    return (
        nll,
        gradient,
        hessian * slope[None] * slope[:, None] + jnp.where(diagonal, gradient[None], 0),
    )
