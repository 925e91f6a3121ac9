"""A user's function, traced now, so that a compiled program is reused only if it is the same.

A model's attributes and the globals that it reads may change between fits, and an equal model may
be a new object. So programs are matched by what the function computes, not by its identity. The
numbers and arrays that it read are copied, and go to the program as inputs.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxcc.errors import DataError
from jaxcc.runtime import jaxprs

CHANGED = "Something that the model reads has changed since the fit: fit it again."


class _Code:
    """Operations without their constants. `places` has those of the numbers in each vector."""

    def __init__(
        self, jaxpr: Jaxpr, outputs: Any, places: list[list[jaxprs.Place]], fitted: bool
    ) -> None:
        self.jaxpr, self.shapes, self.tree = jaxpr, outputs, jax.tree.structure(outputs)
        self.places, self.types = places, [kind.dtype for kind in jaxpr.in_avals]
        ignored = {place for vector in places for place in vector}
        self.fingerprint = jaxprs.Fingerprint(self.jaxpr, ignored, derivatives=fitted)

    def run(self, vectors: Sequence[Any], leaves: Sequence[Any]) -> Any:
        if not self.fingerprint.is_current:
            raise DataError(CHANGED)
        # The engine stores whole numbers in 32 bits, whatever they were traced as.
        typed = [
            leaf if getattr(leaf, "dtype", None) == kind else jnp.asarray(leaf, kind)
            for leaf, kind in zip(leaves, self.types, strict=True)
        ]
        if not self.places:
            return jax.tree.unflatten(self.tree, jaxprs.run(self.jaxpr, *typed))
        # A number has no derivative, and one of 0 times infinity would spoil the others.
        given = {
            place: vector[i]
            for places, vector in zip(self.places, jax.lax.stop_gradient(vectors), strict=True)
            for i, place in enumerate(places)
        }
        return jax.tree.unflatten(self.tree, jaxprs.evaluate(self.jaxpr, typed, given))

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Code)
            and self.fingerprint == other.fingerprint
            and self.tree == other.tree  # type: ignore[operator]
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of inputs with fixed shapes. Its leaves are the arrays and numbers it read."""

    code: _Code = dataclasses.field(metadata={"static": True})
    constants: list[Any]
    numbers: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        return self.code.run(self.numbers, [*self.constants, *jax.tree.leaves(inputs)])


def trace(function: Callable[..., Any], *examples: Any, fitted: bool = True) -> Traced:
    """Trace a function at inputs shaped like these.

    One that is not `fitted` is never differentiated, and its single numbers stay in its program.
    """
    # A new wrapper each time, since JAX remembers what it traced for a function object.
    closed, outputs = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(
        *examples
    )
    jaxpr = jaxprs.opened(closed)
    by_type: dict[Any, dict[jaxprs.Place, np.ndarray]] = {}
    for place, value in jaxprs.numbers(jaxpr) if fitted else ():
        by_type.setdefault(value.dtype, {})[place] = value
    return Traced(
        _Code(jaxpr, outputs, [list(found) for found in by_type.values()], fitted),
        [item if isinstance(item, jax.Array) else np.array(item) for item in closed.consts],
        [np.array(list(found.values())) for found in by_type.values()],
    )


def same_functions(one: Any, other: Any) -> bool:
    """Tell whether two trees of traced functions have the same code, and read the same values."""
    (first, tree), (second, again) = map(jax.tree.flatten, (one, other))
    return tree == again and all(  # type: ignore[operator]
        jaxprs.digest(a) == jaxprs.digest(b) for a, b in zip(first, second, strict=True)
    )


def call(function: Traced, inputs: tuple[Any, ...]) -> Any:
    """Call a traced function. This is the form that `program` and `map_rows` take."""
    return function(*inputs)
