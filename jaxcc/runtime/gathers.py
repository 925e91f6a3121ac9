"""A gather from fixed places whose derivative is a gather too.

Reverse differentiation turns indexing into a scatter, which a CPU runs one element at a time.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int


@dataclasses.dataclass(frozen=True, eq=False)
class Gather:
    """Each output is the sum of the inputs in its column of `places`, in which -1 is none."""

    places: Int[np.ndarray, "terms outputs"]
    inputs: int

    @functools.cached_property
    def transposed(self) -> "Gather":
        """The gather that sends each output back to the inputs that it came from."""
        outputs, sources = np.nonzero(self.places >= 0)[1], self.places[self.places >= 0]
        order = np.argsort(sources, stable=True)
        outputs, sources = outputs[order], sources[order]
        term = np.arange(len(sources)) - np.searchsorted(sources, sources)
        places = np.full((term.max() + 1, self.inputs), -1)
        places[term, sources] = outputs
        return Gather(places, self.places.shape[1])

    def __call__(self, x: Float[Array, "*rows inputs"]) -> Float[Array, "*rows outputs"]:
        return _gather.bind(x, plan=self)  # type: ignore[no-any-return]


def _apply(x: Array, *, plan: Gather) -> Any:
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    padded = jnp.concatenate([jnp.zeros_like(x[..., :1]), x], -1)
    return sum(padded.at[..., (row + 1).astype(np.int32)].get(**options) for row in plan.places)


def _shape(x: Any, *, plan: Gather) -> Any:
    return x.update(shape=(*x.shape[:-1], plan.places.shape[1]))


def _batched(inputs: Any, axes: Any, *, plan: Gather) -> tuple[Array, int]:
    return plan(jnp.moveaxis(inputs[0], axes[0], 0)), 0


_gather = Primitive("fixed_gather")
_gather.def_impl(lambda x, plan: _apply(jnp.asarray(x), plan=plan))
_gather.def_abstract_eval(_shape)
ad.deflinear2(_gather, lambda weights, _, plan: [plan.transposed(ad.instantiate_zeros(weights))])
batching.primitive_batchers[_gather] = _batched
mlir.register_lowering(_gather, mlir.lower_fun(_apply, multiple_results=False))
