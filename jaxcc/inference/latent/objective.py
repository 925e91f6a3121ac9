"""What a model with latent states hands to the optimiser."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcc.inference.latent import banded
from jaxcc.inference.latent.banded import Band, States
from jaxcc.inference.latent.laplace import (
    Lanes,
    Values,
    as_mode,
    find_mode,
    marginal,
    search_latent,
)
from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.parameters import Parameter, convert, starts_about
from jaxcc.inference.solve.searches import Ends, Searches
from jaxcc.runtime import sizes
from jaxcc.runtime.settings import current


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
