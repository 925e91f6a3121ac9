"""The inner problem: the states' mode at given parameters, and Laplace's approximation there.

`objective` is a `LatentObjective`. Lanes lie on the last axis of every array.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.latent import banded
from jaxcc.inference.latent.banded import Band, Factor, States
from jaxcc.runtime.programs import stored

Lanes = Float[Array, " lanes"]
Values = Float[Array, "p lanes"]

# The most Newton steps to a mode from cold, and from the mode at nearby parameters.
COLD_STEPS, WARM_STEPS = 600, 60
_LEAST_DAMPING = 1e-4


class Descent(NamedTuple):
    """Newton's method on the states: the point to try, and the last that was no worse."""

    states: States
    last: States
    last_value: Lanes
    damping: Lanes
    steps: Int[Array, " lanes"]

    @classmethod
    def begin(cls, states: States) -> "Descent":
        """Start at some states."""
        lanes = jnp.zeros_like(states[0, 0])
        return cls(states, states, lanes + jnp.inf, lanes, jnp.zeros(lanes.shape, jnp.int32))


class Visit(NamedTuple):
    """The joint density at a descent's point.

    Attributes:
        gap: twice the fall that a Newton step would bring. It is infinite unless the point is no
            worse than the last, and its undamped Hessian is positive definite.
    """

    value: Lanes
    slope: States
    factor: Factor
    worse: Bool[Array, " lanes"]
    gap: Lanes


def least_gap(dtype: Any) -> float:
    """Return the gap that rounding may leave."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def value_and_slope(objective: Any, values: Values, states: States, data: Any) -> tuple[Any, Any]:
    """Return the joint negative log density, and its gradient in the states."""
    value, pull = jax.vjp(lambda x: objective.joint(values, x, data), states)
    return value, pull(jnp.ones_like(value))[0]


def visit(objective: Any, values: Values, now: Descent, data: Any, joint: Any) -> Visit:
    """Factorise the Hessian at a descent's point. `joint` is `value_and_slope` there."""
    value, slope = joint
    own, link = objective.band(values, now.states, data)
    diagonal = np.eye(own.shape[1], dtype=bool)[None, ..., None]
    # A diagonal entry can pass through zero, so damping goes by the size of the whole row.
    rows = lax.cond((now.damping > 0).any(), lambda: jnp.abs(own).sum(1), lambda: 0 * slope)
    own += jnp.where(diagonal, stored(now.damping[None, None] * (rows + 1e-3))[:, None], 0)
    factor = banded.factorise(Band(own, link))
    noise = 1e3 * float(jnp.finfo(value.dtype).eps) * (jnp.abs(value) + slope[..., 0].size)
    worse = ~(jnp.isfinite(value) & (value <= now.last_value + noise))
    gap = banded.forwards(factor, slope)[1]
    usable = ~worse & factor.definite & (now.damping == 0) & jnp.isfinite(gap)
    return Visit(value, slope, factor, worse, jnp.where(usable, gap, jnp.inf))


def descend(now: Descent, seen: Visit, value: Lanes, slope: States) -> Descent:
    """Take a Newton step, or shorten the last, or damp a Hessian that is not positive definite.

    `value` and `slope` may belong to new parameters. The step then predicts their mode.
    """
    step = banded.solve(seen.factor, slope)
    go = seen.factor.definite & jnp.isfinite(step).all((0, 1))
    ahead = jnp.where(go[None, None], now.states - step, now.states)
    far = (step * slope).sum((0, 1)) > 1e-2
    less = jnp.where(far & (now.damping > _LEAST_DAMPING), now.damping / 2, 0)
    damping = jnp.where(go, less, jnp.maximum(8 * now.damping, _LEAST_DAMPING))
    back = seen.worse[None, None]
    return Descent(
        states=jnp.where(back, now.last + 0.3 * (now.states - now.last), ahead),
        last=jnp.where(back, now.last, now.states),
        last_value=jnp.where(
            seen.worse, now.last_value, jnp.where(value < jnp.inf, value, jnp.inf)
        ),
        damping=jnp.where(seen.worse, now.damping, damping),
        steps=now.steps + 1,
    )


def find_mode(objective: Any, values: Values, states: States, data: Any) -> States:
    """Return the mode, searching from `states`. It is NaN where there is none to be found."""
    least = least_gap(states.dtype)

    def advance(carry: tuple[Descent, Lanes]) -> tuple[Descent, Lanes]:
        now = carry[0]
        joint = value_and_slope(objective, values, now.states, data)
        seen = visit(objective, values, now, data, joint)
        return descend(now, seen, *joint), seen.gap

    first = Descent.begin(states)
    end, gap = lax.while_loop(
        lambda carry: ((carry[1] > least) & (carry[0].steps < COLD_STEPS)).any(),
        advance,
        (first, first.last_value),
    )
    return jnp.where((gap <= least)[None, None], end.states, jnp.nan)


@jax.custom_jvp
def as_mode(objective: Any, values: Values, states: States, data: Any) -> States:
    """Return states that are the mode, with the derivatives that being the mode gives them."""
    return states


@as_mode.defjvp
def _move_mode(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[States, States]:
    objective, values, _, data = primals
    states = as_mode(*primals)
    pull = jax.jvp(
        lambda objective, values, data: value_and_slope(objective, values, states, data)[1],
        (objective, values, data),
        (tangents[0], tangents[1], tangents[3]),
    )[1]
    return states, -banded.solve(banded.factorise(objective.band(values, states, data)), pull)


def marginal(value: Lanes, factor: Factor) -> Lanes:
    """Return Laplace's approximation, from the joint value and the Hessian at the mode."""
    count = factor.pivots[..., 0].size
    return value + (factor.log_determinant - count * float(np.log(2 * np.pi))) / 2


def marginal_and_gradient(
    objective: Any, values: Values, states: States, data: Any, seen: Visit, pull: Any
) -> tuple[Lanes, Values]:
    """Return the approximation and its exact gradient. `pull` is the vjp of `value_and_slope`.

    Both are corrected to first order for states that are a little off their mode, so that one
    Newton step on the states usually serves one step on the parameters.
    """
    inverse = banded.inverse_band(seen.factor)
    # The log determinant's derivative is the inverse's band against the Hessian's own derivative.
    (_, outside), back = jax.vjp(
        lambda p, x: (objective.band(p, x, data), objective.outside(p, x, data)), values, states
    )
    by_values, by_states = back((Band(inverse.own / 2, inverse.link), jnp.ones_like(outside)))
    shift = banded.solve(seen.factor, by_states + seen.slope)
    value = marginal(seen.value + outside, seen.factor)
    value += seen.gap / 2 - (shift * seen.slope).sum((0, 1))
    return value, by_values + pull((jnp.ones_like(value), -shift))[0]
