"""What a model hands to the optimiser."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcc.inference.parameters import Transform

Derivatives = tuple[Float[Array, " lanes"], Float[Array, "p lanes"], Float[Array, "p p lanes"]]


class Objective(eqx.Module):
    """A pure negative log-likelihood.

    Static fields choose the compiled program. Array fields are data that a whole batch shares.
    """

    transforms: tuple[Transform, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def nll(self, values: Float[Array, " p"], member: Any) -> Float[Array, ""]:
        """Return the negative log-likelihood of one data set at natural parameter values."""

    def working_nll(self, x: Float[Array, " p"], member: Any) -> Float[Array, ""]:
        """Return `nll` at working coordinates."""
        values = [transform.to_natural(x[i], jnp) for i, transform in enumerate(self.transforms)]
        return self.nll(jnp.stack(values), member)

    def derivatives(self, x: Float[Array, "p lanes"], members: Any) -> Derivatives:
        """Return the value, gradient and Hessian of `working_nll`, with lanes on every last axis.

        This uses automatic differentiation. A model overrides it to exploit its structure.
        """

        def one(x: Array, member: Any) -> tuple[Array, Array, Array]:
            def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
                value, gradient = jax.value_and_grad(self.working_nll)(x, member)
                return gradient, (value, gradient)

            hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
            return value.astype(x.dtype), gradient, hessian

        return jax.vmap(one, in_axes=-1, out_axes=-1)(x, members)

    def free_derivatives(
        self, x: Float[Array, "p lanes"], members: Any, free: Bool[Array, "p lanes"]
    ) -> Derivatives:
        """Return `derivatives` with zeros for fixed parameters, where they may not exist."""
        value, gradient, hessian = self.derivatives(x, members)
        gradient = jnp.where(free, gradient, 0)
        hessian = jnp.where(free[None] & free[:, None], hessian, 0)
        return jax.lax.optimization_barrier((value, gradient, hessian))


class FunctionObjective(Objective):
    """A user's function of a dictionary of parameters and one data set."""

    function: Callable[[dict[str, Array], Any], Array] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def nll(self, values: Float[Array, " p"], member: Any) -> Float[Array, ""]:
        return self.function(dict(zip(self.names, values, strict=True)), member)
