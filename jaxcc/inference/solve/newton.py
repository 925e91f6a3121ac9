"""A bounded, damped Newton step, as an optax transformation.

Parameters are an array with the parameter axis first. Any further axes are independent problems
("lanes"), so a batch needs no `vmap` and each operation runs along contiguous memory.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxcc.runtime.programs import stored

Vector = Float[Array, "p *lanes"]
Matrix = Float[Array, "p p *lanes"]
Scalar = Float[Array, "*lanes"]
_LEAST_DAMPING, _TRUSTED_DAMPING, _MOST_DAMPING = 1e-8, 1e-2, 1e16


class NewtonState(NamedTuple):
    """The best point so far with its derivatives, and the controls of the next step."""

    params: Vector
    value: Scalar
    gradient: Vector
    hessian: Matrix
    damping: Scalar
    radius: Scalar
    predicted: Scalar
    converged: Bool[Array, "*lanes"]

    @property
    def stalled(self) -> Bool[Array, "*lanes"]:
        """Whether even the shortest steps have failed."""
        return self.damping >= _MOST_DAMPING


def default_tolerance(dtype: DTypeLike) -> float:
    """Return the remaining decrease of the objective that counts as none."""
    return 1e-10 if jnp.finfo(dtype).bits >= 64 else 1e-5


def bound_slack(x: Vector, hessian: Matrix) -> Vector:
    """Return how far short of its bound rounding may leave a parameter that has reached it.

    It is less for a parameter that the data fix to a tiny fraction of its working unit.
    """
    curvature = jnp.stack([hessian[j, j] for j in range(len(x))])
    unit = 1e3 * lax.rsqrt(jnp.fmax(curvature, 1e6))
    return 8 * float(jnp.finfo(x.dtype).eps) * (unit + jnp.abs(x))


def _solve(hessian: Matrix, target: Vector, free: Array, damping: Scalar) -> Vector:
    """Solve (hessian + damping I) step = target on the free rows; other rows return `target`.

    A negative pivot is replaced by its size, so the step goes downhill from a saddle too.
    Elimination across lanes is far quicker than a LAPACK call for each small matrix.
    """
    size = len(target)
    index = lax.broadcasted_iota(jnp.int32, (size, size + 1, *damping.shape), 0)
    diagonal = index == lax.broadcasted_iota(jnp.int32, index.shape, 1)
    both = free[:, None] & free[None]
    matrix = jnp.concatenate([jnp.where(both, hessian, 0), target[:, None]], axis=1)
    matrix += jnp.where(diagonal, jnp.where(free, damping[None], 1)[:, None], 0)
    least = jnp.minimum(damping, 1)

    def eliminate(k: Array, matrix: Array) -> Array:
        pivot = matrix[k, k]
        pivot = jnp.where(pivot > 0.1 * least, pivot, jnp.maximum(-pivot, least))
        row = (matrix[k] * (1 / pivot)[None])[None]
        row, column = stored((row, matrix[:, k][:, None]))
        return jnp.where(index == k, row, matrix - column * row)

    return jnp.asarray(lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, matrix)[:, -1])


def _propose(state: NewtonState, lower: Vector, upper: Vector) -> tuple[Vector, Scalar, Scalar]:
    """Return the next step, the decrease predicted for it, and the decrease that remains."""
    x, gradient, hessian = state.params, state.gradient, state.hessian
    slack = stored(bound_slack(x, hessian))
    down, up = lower - x, upper - x
    free = ~(((down >= -slack) & (gradient >= 0)) | ((up <= slack) & (gradient <= 0)))

    def shrinkage(step: Vector) -> Vector:
        longest = jnp.abs(jnp.clip(step, down, up)).max(0)
        return (state.radius / jnp.maximum(longest, state.radius))[None]

    step = _solve(hessian, jnp.where(free, -gradient, 0), free, state.damping)
    remaining = -0.5 * jnp.where(free, gradient * step, 0).sum(0)

    # Clipping alone spoils a step along a ridge, so pin what crosses a bound and solve again.
    step *= shrinkage(step)
    crossing = (step < down) | (step > up)
    pinned = jnp.where(crossing, jnp.clip(step, down, up), 0)
    free &= ~crossing
    target = jnp.where(free, -gradient - (hessian * pinned[None]).sum(1), pinned)
    step = _solve(hessian, target, free, state.damping)
    step = jnp.clip(step, down, up) * shrinkage(step)
    predicted = -(step * (gradient + 0.5 * (hessian * step[None]).sum(1))).sum(0)
    return step, predicted, remaining


def damped_newton(
    *, tolerance: float | None = None, damping: float = 2.0, radius: float = 0.5
) -> optax.GradientTransformationExtraArgs:
    """Build the default optimiser: Levenberg-Marquardt steps within bounds and a step limit.

    Call `update(gradient, state, params, value=..., hessian=..., lower=..., upper=...)` with the
    derivatives at `params`; the bounds are optional. A point that is no improvement is discarded,
    and the next update leads to a shorter step from the best point, which is `state.params`.
    Stop when `state.converged`.

    Args:
        tolerance: converge when a Newton step would lower the objective by less than this. The
            default is 1e-10, or 1e-5 in float32.
        damping: what is first added to the Hessian's diagonal.
        radius: the first limit on the change in any one parameter.

    Returns:
        An optax optimiser, whose state is a `NewtonState`.
    """

    def init(params: Vector) -> NewtonState:
        lanes = jnp.zeros_like(params[0])
        return NewtonState(
            params=params,
            value=lanes + jnp.inf,
            gradient=jnp.zeros_like(params),
            hessian=jnp.zeros((len(params), *params.shape), params.dtype),
            damping=lanes + damping,
            radius=lanes + radius,
            predicted=lanes,
            converged=jnp.zeros(lanes.shape, bool),
        )

    def update(
        gradient: Vector,
        state: NewtonState,
        params: Vector,
        *,
        value: Scalar,
        hessian: Matrix,
        lower: Any = -jnp.inf,
        upper: Any = jnp.inf,
        **unused: Any,
    ) -> tuple[Vector, NewtonState]:
        eps = float(jnp.finfo(params.dtype).eps)
        enough = default_tolerance(params.dtype) if tolerance is None else tolerance
        finite = jnp.isfinite(value + gradient.sum(0) + hessian.sum((0, 1)))
        first = jnp.isinf(state.value)
        decrease = state.value - value
        # Changes below rounding error say nothing, so there the derivatives are trusted instead.
        noise = eps**0.4 + 32 * eps * jnp.abs(value)
        unseen = (state.predicted >= 0) & (state.predicted < noise) & (decrease > -noise)
        accept = finite & ((decrease > 0) | unseen)
        good = accept & (unseen | (decrease > 0.75 * state.predicted))
        poor = ~good & (decrease < 0.25 * state.predicted)

        length = jnp.abs(params - state.params).max(0)
        stretch = good & (length > 0.99 * state.radius)
        new_radius = jnp.where(stretch, 1.5 * state.radius, state.radius)
        new_radius = jnp.where(accept & ~poor, new_radius, jnp.maximum(new_radius / 2, radius))
        new_damping = jnp.where(
            good, state.damping / 10, state.damping * (1 + poor.astype(value.dtype))
        )
        new_damping = jnp.where(accept, new_damping, jnp.maximum(5 * state.damping, 0.1))
        new_damping = jnp.clip(new_damping, _LEAST_DAMPING, _MOST_DAMPING)
        state = state._replace(
            params=jnp.where(accept[None], params, state.params),
            value=jnp.where(accept, value, state.value),
            gradient=jnp.where(accept[None], gradient, state.gradient),
            hessian=jnp.where(accept[None, None], hessian, state.hessian),
            damping=jnp.where(first, state.damping, new_damping),
            radius=new_radius,
        )
        state = stored(state)
        step, predicted, remaining = _propose(
            state,
            jnp.broadcast_to(jnp.asarray(lower, params.dtype), params.shape),
            jnp.broadcast_to(jnp.asarray(upper, params.dtype), params.shape),
        )
        converged = (remaining <= enough) & (state.damping < _TRUSTED_DAMPING)
        state = state._replace(predicted=predicted, converged=converged & jnp.isfinite(state.value))
        return state.params + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)
