"""Laplace's approximation: the states' mode, and the search over the parameters around it.

`objective` is a `LatentObjective`. Lanes lie on the last axis of every array.

Each turn of the loop factorises one Hessian of the states. That is a step of the inner problem,
and where the mode is then near enough it is a step of the outer one too. The outer step is the
engine's bounded Newton step, on a BFGS estimate of the Hessian. At the optimum the true Hessian is
measured, by differences of the exact gradient.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.latent import banded
from jaxcc.inference.latent.banded import Band, Factor, States
from jaxcc.inference.solve.newton import NewtonState, damped_newton
from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.parameters import Parameter, convert, starts_about
from jaxcc.inference.solve.searches import FLAT, Ends, Searches, choose, record_of, work_through
from jaxcc.runtime import sizes
from jaxcc.runtime.programs import stored
from jaxcc.runtime.settings import current
from jaxcc.status import Status

Lanes = Float[Array, " lanes"]
Values = Float[Array, "p lanes"]
# The most Newton steps to a mode from cold, and from the mode at nearby parameters.
COLD_STEPS, WARM_STEPS = 600, 60
_LEAST_DAMPING = 1e-4
Matrix = Float[Array, "p p lanes"]
# The states' gap may be this share of the fall that the next outer step expects.
_SLACK = 0.05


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


def least_gap(dtype: DTypeLike) -> float:
    """Return the gap that rounding may leave."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def value_and_slope(
    objective: "LatentObjective", values: Values, states: States, data: Any
) -> tuple[Any, Any]:
    """Return the joint negative log density, and its gradient in the states."""
    value, pull = jax.vjp(lambda x: objective.joint(values, x, data), states)
    return value, pull(jnp.ones_like(value))[0]


def visit(
    objective: "LatentObjective", values: Values, now: Descent, data: Any, joint: Any
) -> Visit:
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


def find_mode(objective: "LatentObjective", values: Values, states: States, data: Any) -> States:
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
def as_mode(objective: "LatentObjective", values: Values, states: States, data: Any) -> States:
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
    objective: "LatentObjective", values: Values, states: States, data: Any, seen: Visit, pull: Any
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


class _Lane(NamedTuple):
    x: Values
    inner: Descent
    outer: NewtonState
    best: States  # the mode at `outer.params`
    iterations: Int[Array, " lanes"]
    probe: Int[Array, " lanes"]  # which difference of the gradient is being taken, or -1
    measured: Matrix


def _tolerance(objective: "LatentObjective", dtype: DTypeLike) -> Any:
    least = 1e-8 if jnp.finfo(dtype).bits >= 64 else 1e-4
    return least if objective.tolerance is None else jnp.maximum(objective.tolerance, least)


def _bfgs(hessian: Matrix, step: Values, change: Values) -> Matrix:
    """Update a Hessian with a step and its change in gradient, damped to stay positive definite."""
    expected = (hessian * step[None]).sum(1)
    believed, found = (step * expected).sum(0), (step * change).sum(0)
    share = jnp.where(found < 0.2 * believed, 0.8 * believed / (believed - found), 1)[None]
    change = share * change + (1 - share) * expected
    new = hessian + change[:, None] * (change / (step * change).sum(0)[None])[None]
    new -= expected[:, None] * (expected / believed[None])[None]
    return jnp.where(jnp.isfinite(new).all((0, 1))[None, None], new, hessian)


def _definite(hessian: Matrix) -> Matrix:
    """Return a measured Hessian, or the size of its diagonal if it is not positive definite."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)[..., None]
    hessian = jnp.nan_to_num(hessian, posinf=0, neginf=0) + 1e-6 * identity
    pivots = banded.invert(hessian)[1]
    return jnp.where((pivots > 0).all(0)[None, None], hessian, jnp.abs(hessian) * identity)


def _probed(
    centre: Values, inputs: Searches, probe: Int[Array, " lanes"], central: bool
) -> tuple[Values, Values]:
    """Return a probe's point, and the weight of its gradient in each row of the Hessian."""
    reach = float(jnp.finfo(centre.dtype).eps) ** (0.25 if central else 1 / 3)
    high, low = jnp.minimum(centre + reach, inputs.upper), jnp.maximum(centre - reach, inputs.lower)
    row = jnp.arange(len(centre))[:, None]
    if central:
        moved, up = row == (probe // 2)[None], (probe % 2 == 0)[None]
        end, width = jnp.where(up, high, low), jnp.where(up, high - low, low - high)
        weight = jnp.where(moved, 1, 0)
    else:  # the first probe is of the centre itself
        moved, end = row == (probe - 1)[None], jnp.where(high - centre >= centre - low, high, low)
        width, weight = end - centre, jnp.where(moved, 1, -1 * (probe == 0)[None])
    return jnp.where(moved, end, centre), jnp.where(width != 0, weight / width, 0)


def _next_probe(inputs: Searches, probe: Int[Array, " lanes"], central: bool) -> Array:
    """Return the probe that follows, or -1 after the last. A fixed parameter needs none."""
    free = inputs.lower < inputs.upper
    wanted = jnp.repeat(free, 2, 0) if central else jnp.concatenate([free[:1] & False, free])
    index = jnp.arange(len(wanted), dtype=jnp.int32)[:, None]
    following = jnp.where(wanted & (index > probe[None]), index, len(wanted)).min(0)
    return jnp.where(following < len(wanted), following, -1)


def _outer_step(
    objective: "LatentObjective", now: _Lane, inputs: Searches, value: Lanes, gradient: Values
) -> tuple[_Lane, Bool[Array, " lanes"]]:
    """Move on from a point whose value and gradient are known. Also says who has converged."""
    old, errors, central = now.outer, objective.errors, objective.central
    tolerance = _tolerance(objective, value.dtype)
    probing, following = now.probe >= 0, _next_probe(inputs, now.probe, central)
    ending = probing & (following < 0)
    weight = _probed(old.params, inputs, now.probe, central)[1]
    measured = jnp.where(probing[None, None], now.measured + weight[:, None] * gradient[None], 0)
    symmetric = (measured + measured.swapaxes(0, 1)) / 2
    measured = jnp.where(ending[None, None], symmetric, measured)

    first = jnp.isinf(old.value)
    unknown = first & jnp.isnan(old.hessian[0, 0])
    learnt = _bfgs(old.hessian, now.x - old.params, gradient - old.gradient)
    learnt = jnp.where(first[None, None], jnp.nan_to_num(old.hessian), learnt)
    learnt = lax.cond(
        ending.any(), lambda: choose(ending, _definite(symmetric), learnt), lambda: learnt
    )
    # After its probes, a search visits its best point again with the Hessian that they gave.
    x, value, gradient = choose(
        probing, (old.params, old.value, old.gradient), (now.x, value, gradient)
    )
    before = old._replace(hessian=learnt, predicted=jnp.where(probing, 0, old.predicted))
    step, outer = damped_newton(tolerance=tolerance).update(
        gradient, before, x, value=value, hessian=learnt, lower=inputs.lower, upper=inputs.upper
    )
    outer = choose(probing & ~ending, old, outer)

    settled = ~probing & ~unknown & outer.converged
    confirmed = ending & (outer.converged | (old.converged & (outer.predicted < 100 * tolerance)))
    probe = jnp.where(probing, following, -1)
    probe = jnp.where(unknown | (settled & errors), 0, probe)
    improved = ~probing & (outer.params == now.x).all(0) & (outer.value == value)
    new = _Lane(
        x=jnp.clip(x + step, inputs.lower, inputs.upper),
        inner=now.inner,
        outer=outer,
        best=choose(improved, now.inner.states, now.best),
        iterations=now.iterations + ~probing,
        probe=probe,
        measured=measured,
    )
    x = choose(probe >= 0, _probed(outer.params, inputs, probe, central)[0], new.x)
    return new._replace(x=x), confirmed if errors else settled


def search_latent(
    objective: "LatentObjective",
    searches: Searches,
    count: Int[Array, ""],
    max_iterations: Int[Array, ""],
    lanes: int,
) -> Ends:
    """Run a `LatentObjective`'s first `count` searches. Their ends hold the states too."""
    dtype = searches.start.dtype
    least, tolerance = least_gap(dtype), _tolerance(objective, dtype)

    def begin(inputs: Searches) -> _Lane:
        member, zero = inputs.member, jnp.zeros(lanes, jnp.int32)
        outer = damped_newton(damping=1e-3).init(inputs.start)._replace(hessian=member.curvature)
        inner, blank = Descent.begin(member.states), jnp.zeros_like(member.curvature)
        return _Lane(inputs.start, inner, outer, member.states, zero, zero - 1, blank)

    def advance(inputs: Searches, now: _Lane) -> tuple[_Lane, Array, Array]:
        data, states = inputs.member.data, now.inner.states
        values, to_working = jax.vjp(objective.natural, now.x)
        joint, pull = jax.vjp(lambda p: value_and_slope(objective, p, states, data), values)
        seen = visit(objective, values, now.inner, data, joint)
        # Differences magnify what is left of the gap, so a probe closes it altogether.
        again = (now.inner.steps == 0) & (objective.central | (now.probe == 0))
        closed = (seen.gap <= least) & ~again
        near = jnp.where(now.probe >= 0, closed, seen.gap < 1)

        def evaluate() -> tuple[Lanes, Values]:
            value, slope = marginal_and_gradient(objective, values, states, data, seen, pull)
            return value, jnp.where(inputs.lower < inputs.upper, to_working(slope)[0], 0)

        value, gradient = lax.cond(near.any(), evaluate, lambda: (seen.value, now.x))
        nothing = seen.worse & jnp.isinf(now.inner.last_value)
        most = jnp.where(jnp.isinf(now.outer.value), COLD_STEPS, WARM_STEPS)
        lost = nothing | (now.inner.steps >= most)
        value, gradient = jnp.where(lost, jnp.inf, value), choose(lost, jnp.nan, gradient)
        new, converged = _outer_step(objective, now, inputs, value, gradient)
        enough = jnp.fmax(_SLACK * jnp.fmax(new.outer.predicted, tolerance), least)
        enough = jnp.where(new.probe >= 0, jnp.fmax(_SLACK * tolerance, least), enough)
        ready = lost | (near & (seen.gap <= enough))
        new = choose(ready, new, now)

        ahead = value_and_slope(objective, objective.natural(new.x), states, data)
        inner = descend(now.inner, seen, *ahead)
        inner = inner._replace(steps=jnp.where(ready, 0, inner.steps))
        new = new._replace(inner=choose(lost, Descent.begin(new.best), inner))

        status = jnp.full(lanes, int(Status.MAX_ITERATIONS), jnp.int32)
        status = jnp.where(new.outer.stalled, int(Status.STALLED), status)
        status = jnp.where(converged, int(Status.CONVERGED), status)
        unstarted = jnp.isinf(new.outer.value)
        status = jnp.where(unstarted, int(Status.NON_FINITE), status)
        hopeless = (unstarted & ~nothing) | new.outer.stalled | (now.probe >= 0)
        status = jnp.where(lost & hopeless, int(Status.NO_MODE), status)
        spent = (new.iterations >= max_iterations) & (new.probe < 0)
        done = ready & ((status != int(Status.MAX_ITERATIONS)) | spent)
        hessian = new.measured if objective.errors else new.outer.hessian
        outer = new.outer._replace(hessian=hessian)
        return new, done, record_of(outer, new.iterations, status, new.best)

    shape = searches.member.states.shape[1:]
    flat = FLAT if objective.central else 1e-4  # the error of the measured Hessian
    ends = work_through(objective.transforms, searches, count, lanes, begin, advance, shape, flat)
    return ends if objective.errors else ends._replace(covariance=ends.covariance * jnp.nan)


class Member(NamedTuple):
    """One data set, and where its search begins. A refit begins where a fit ended.

    Attributes:
        data: what the joint density reads.
        guess: the parameters. NaN leaves one to the table.
        states: the states, by step.
        curvature: the Hessian in working coordinates. If it is NaN, it is measured first.
    """

    data: Any
    guess: Float[Any, " p"]
    states: Float[Any, "steps k"]
    curvature: Float[Any, "p p"]


def in_one_lane(tree: Any) -> Any:
    """Give each array of a tree a last axis of one lane."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], tree)


def by_lane(function: Any, *inputs: Any) -> Any:
    """Apply a function of one data set to each lane. A lone lane skips `vmap`."""
    if jax.tree.leaves(inputs)[0].shape[-1] > 1:
        return jax.vmap(function, -1, -1)(*inputs)
    return in_one_lane(function(*jax.tree.map(lambda leaf: leaf[..., 0], inputs)))


class LatentObjective(Objective):
    """A joint density of data and states, whose states Laplace's approximation integrates out.

    Only `joint` is needed. Each of its terms may hold the states of one step, or if `linked` those
    of two neighbouring steps. Its members are `Member`s.

    Attributes:
        linked: whether the steps form a chain, and are not independent.
        errors: whether to measure the Hessian at the optimum, which standard errors need.
        tolerance: a gain too small to search for, where a rough optimum will do. It is an array,
            so one program serves any.
        central: whether to measure it by central differences. One-sided ones take a quarter of
            the time, and serve a model whose parameters are well scaled and not nearly confounded.
    """

    linked: bool = eqx.field(static=True, default=True, kw_only=True)
    errors: bool = eqx.field(static=True, default=True, kw_only=True)
    tolerance: Any = eqx.field(default=None, kw_only=True)
    central: ClassVar[bool] = True
    large: ClassVar[bool] = True

    @abc.abstractmethod
    def joint(self, values: Values, states: States, data: Any) -> Lanes:
        """Return the negative log density of data and states, with lanes on every last axis."""

    def band(self, values: Values, states: States, data: Any) -> Band:
        """Return the Hessian of `joint` in the states. A model gains speed by writing it out."""
        return banded.hessian_band(
            lambda x: self.joint(values, x, data), states, linked=self.linked
        )

    def outside(self, values: Values, states: States, data: Any) -> Lanes:
        """Return any terms to leave out of `joint`, and only evaluate at its mode.

        That suits a normalising constant that depends on the states. In `joint` it would drag the
        mode, although the log determinant nearly cancels it.
        """
        return jnp.zeros_like(values[0])

    def natural(self, x: Values) -> Values:
        """Map working coordinates to the parameters' values."""
        return convert(self.transforms, "to_natural", x.T).T  # type: ignore[no-any-return]

    def nll(self, values: Float[Array, " p"], member: Member) -> Float[Array, ""]:
        values, states, data = in_one_lane((values, member.states, member.data))
        states = find_mode(*lax.stop_gradient((self, values, states, data)))
        states = as_mode(self, values, states, data)
        factor = banded.factorise(self.band(values, states, data))
        joint = self.joint(values, states, data) + self.outside(values, states, data)
        return marginal(joint, factor)[0]

    def starts(
        self, table: Sequence[Parameter], members: Member, lower: Any, upper: Any, count: int
    ) -> Float[Any, "members count p"]:
        return starts_about(table, members.guess, count)

    def queue(self, members: Member, searches: int) -> sizes.Queue:
        size = members.states.shape[-1]
        band = 2 * size * sizes.row_bytes(members.states)
        found = sizes.queue(searches, sizes.row_bytes(members) + band // 4, len(self.transforms))
        if not current().on_cpu:
            return found
        return sizes.Queue(1 if size > banded.SMALL else found.lanes, min(found.capacity, 512))

    def search(
        self, searches: Searches, count: Int[Array, ""], max_iterations: Int[Array, ""], lanes: int
    ) -> Ends:
        return search_latent(self, searches, count, max_iterations, lanes)
