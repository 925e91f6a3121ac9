"""What a model hands to the optimiser."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcc.inference.solve.newton import damped_newton, default_tolerance
from jaxcc.inference.solve.parameters import Parameter, Transform, table_starts
from jaxcc.inference.solve.searches import Ends, Searches, judge_ends, run_searches
from jaxcc.runtime import sizes
from jaxcc.runtime.programs import stored
from jaxcc.runtime.tiling import across, safe_width
from jaxcc.runtime.traced import Traced
from jaxcc.status import Status

Derivatives = tuple[Float[Array, " lanes"], Float[Array, "p lanes"], Float[Array, "p p lanes"]]


def value_and_derivatives(
    function: Callable[[Array], Array], x: Float[Array, " p"]
) -> tuple[Float[Array, ""], Float[Array, " p"], Float[Array, "p p"]]:
    """Return a function's value, gradient and Hessian, by automatic differentiation."""

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return value.astype(x.dtype), gradient, hessian


class Objective(eqx.Module):
    """A pure negative log-likelihood, in the form that the engine runs.

    Only `nll` is needed. A model gains speed by overriding its starts, derivatives or solver.
    Static fields choose the compiled program. Array fields are data that a whole batch shares.
    """

    transforms: tuple[Transform, ...] = eqx.field(static=True)
    large: ClassVar[bool] = False  # whether its programs have hundreds of kernels

    @abc.abstractmethod
    def nll(self, values: Float[Array, " p"], member: PyTree) -> Float[Array, ""]:
        """Return the negative log-likelihood of one data set at natural parameter values."""

    def constant(self, member: PyTree, lower: Float[Array, " p"]) -> Any:
        """Return what `nll` leaves out of the full likelihood. `lower` has any fixed values."""
        return 0.0

    def sampler_nll(self, values: Float[Array, " p"], member: PyTree) -> Float[Array, ""]:
        """Return `nll` for a sampler, which needs only its first derivatives to be right."""
        return self.nll(values, member)

    def starts(
        self, table: Sequence[Parameter], members: Any, lower: Any, upper: Any, count: int
    ) -> Float[Any, "#members count p"]:
        """Return where each member's searches begin. The arrays may be NumPy's or JAX's."""
        return table_starts(table, count)[None]

    def queue(self, members: Any, searches: int) -> sizes.Queue:
        """Size the solver's program for a job of this many searches."""
        return sizes.queue(searches, sizes.row_bytes(members), len(self.transforms))

    def search(
        self, searches: Searches, count: Int[Array, ""], max_iterations: Int[Array, ""], lanes: int
    ) -> Ends:
        """Run the first `count` searches. The default takes bounded Newton steps."""
        return run_searches(self, searches, count, max_iterations, lanes)

    def working_nll(self, x: Float[Array, " p"], member: PyTree) -> Float[Array, ""]:
        """Return `nll` at working coordinates."""
        values = [transform.to_natural(x[i], jnp) for i, transform in enumerate(self.transforms)]
        return self.nll(jnp.stack(values), member)

    def derivatives(self, x: Float[Array, "p lanes"], members: Any) -> Derivatives:
        """Return the value, gradient and Hessian of `working_nll`, with lanes on every last axis.

        This uses automatic differentiation. A model overrides it to exploit its structure.
        """

        def one(x: Array, member: PyTree) -> tuple[Array, Array, Array]:
            return value_and_derivatives(lambda x: self.working_nll(x, member), x)

        first, lanes = jax.tree.map(lambda leaf: leaf[..., 0], (x, members)), x.shape[-1]
        if safe_width(one, first, lanes) == lanes:
            return jax.vmap(one, in_axes=-1, out_axes=-1)(x, members)
        rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (x, members))
        value, gradient, hessian = across(one, *rows)
        return value, gradient.T, hessian.T

    def free_derivatives(
        self, x: Float[Array, "p lanes"], members: Any, free: Bool[Array, "p lanes"]
    ) -> Derivatives:
        """Return `derivatives` with zeros for fixed parameters, where they may not exist."""
        value, gradient, hessian = self.derivatives(x, members)
        gradient = jnp.where(free, gradient, 0)
        hessian = jnp.where(free[None] & free[:, None], hessian, 0)
        return stored((value, gradient, hessian))


class LaneByLane(Objective):
    """For a likelihood that branches, or is so costly that idle lanes should not pay."""

    def lane(self, x: Float[Array, " p"], member: PyTree) -> tuple[Array, ...]:
        """Return one search's value, gradient and Hessian."""
        return value_and_derivatives(lambda x: self.working_nll(x, member), x)

    def derivatives(self, x: Float[Array, "p lanes"], members: Any) -> Derivatives:
        rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (x, members))
        # An idle lane repeats its neighbour.
        same = [(a[1:] == a[:-1]).all(tuple(range(1, a.ndim))) for a in jax.tree.leaves(rows)]
        repeats = jnp.concatenate([jnp.zeros(1, bool), jnp.stack(same).all(0)])

        def step(last: Any, inputs: Any) -> tuple[Any, Any]:
            found = lax.cond(inputs[0], lambda: last, lambda: self.lane(*inputs[1]))
            return found, found

        start = tuple(jnp.zeros((len(x),) * rank, x.dtype) for rank in range(3))
        value, gradient, hessian = lax.scan(step, start, (repeats, rows))[1]
        return value, gradient.T, hessian.T


class TracedObjective(Objective):
    """A user's function of a vector of parameters and one data set."""

    function: Traced

    def nll(self, values: Float[Array, " p"], member: PyTree) -> Float[Array, ""]:
        return jnp.asarray(self.function(values, member))


def _fold(u: Float[Array, " p"], lower: Array, upper: Array) -> Float[Array, " p"]:
    """Map the real line into the bounds so that they are reached at finite points.

    An optimum on a bound becomes an ordinary stationary point, which an unbounded method finds.
    """
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    rise = jnp.sqrt(u * u + 1) - 1
    one_sided = jnp.where(has_lower, low + rise, jnp.where(has_upper, high - rise, u))
    return jnp.where(has_lower & has_upper, low + (high - low) * jnp.sin(u) ** 2, one_sided)


def _unfold(x: Float[Array, " p"], lower: Array, upper: Array) -> Float[Array, " p"]:
    """Invert `_fold`, a little inside the bounds because its slope is zero on them."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    share = jnp.clip((x - lower) / jnp.where(upper > lower, upper - lower, 1), 1e-3, 1 - 1e-3)
    gap = jnp.maximum(jnp.where(has_lower, x - lower, upper - x), 1e-3)
    one_sided = jnp.where(has_lower | has_upper, jnp.sqrt((gap + 1) ** 2 - 1), x)
    return jnp.where(has_lower & has_upper, jnp.arcsin(jnp.sqrt(share)), one_sided)


def _search(
    objective: Objective,
    search: Searches,
    max_iterations: Array,
    optimizer: optax.GradientTransformation,
) -> tuple[Array, Array]:
    lower, upper = search.lower, search.upper
    tolerance = default_tolerance(search.start.dtype)

    def value_fn(u: Array) -> Array:
        x = jnp.where(lower < upper, _fold(u, lower, upper), lower)
        return objective.working_nll(x, search.member)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, state, _, count = carry
        value, gradient = jax.value_and_grad(value_fn)(u)
        updates, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=value_fn
        )
        moving = (gradient**2).sum() > tolerance * 1e-2
        return jnp.where(moving, u + updates, u), state, moving, count + 1

    start = _unfold(search.start, lower, upper)
    carry = (start, optimizer.init(start), jnp.array(True), jnp.int32(0))
    u, _, _, count = lax.while_loop(lambda c: c[2] & (c[3] < max_iterations), step, carry)
    x, near = _fold(u, lower, upper), tolerance**0.5
    return jnp.where(x - lower < near, lower, jnp.where(upper - x < near, upper, x)), count


def run_with_optimizer(
    objective: Objective,
    searches: Searches,
    max_iterations: Array,
    optimizer: optax.GradientTransformation,
) -> Ends:
    """Run a tile of searches, then judge each end point by Newton's test, without moving it."""
    extended = optax.with_extra_args_support(optimizer)
    x, iterations = jax.vmap(lambda one: _search(objective, one, max_iterations, extended))(
        searches
    )
    _, lower, upper, members = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), searches)
    value, gradient, hessian = objective.free_derivatives(x.T, members, lower < upper)
    judge = damped_newton(tolerance=100 * default_tolerance(x.dtype), damping=1e-3)
    _, state = judge.update(
        gradient, judge.init(x.T), x.T, value=value, hessian=hessian, lower=lower, upper=upper
    )
    status = jnp.where(iterations < max_iterations, int(Status.STALLED), int(Status.MAX_ITERATIONS))
    status = jnp.where(state.converged, int(Status.CONVERGED), status)
    status = jnp.where(jnp.isinf(state.value), int(Status.NON_FINITE), status)
    return judge_ends(
        objective.transforms, x.T, state.value, state.hessian, iterations, status, lower, upper
    )
