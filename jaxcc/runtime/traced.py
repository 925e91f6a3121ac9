"""A user's function, traced now, so that a compiled program is reused only if it is the same.

A model's attributes and the globals that it reads may change between fits, and an equal model may
be a new object. So programs are matched by what the function computes, not by its identity.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


class _Code:
    """Operations without their constants. Two are equal if they lower to the same text."""

    def __init__(self, closed: Any, outputs: Any) -> None:
        self.jaxpr, self.shapes, self.tree = closed.jaxpr, outputs, jax.tree.structure(outputs)
        kinds = [jax.typeof(item) for item in closed.consts] + list(closed.in_avals)
        self.types = [kind.dtype for kind in kinds]
        self.count = len(closed.consts)
        shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
        text = jax.jit(lambda leaves: self.run(leaves), keep_unused=True).lower(shapes).as_text()
        self.identity = (hashlib.blake2b(text.encode()).digest(), self.tree)

    def run(self, leaves: list[Any]) -> Any:
        # The engine stores whole numbers in 32 bits, whatever they were traced as.
        typed = [
            leaf if getattr(leaf, "dtype", None) == kind else jnp.asarray(leaf, kind)
            for leaf, kind in zip(leaves, self.types, strict=True)
        ]
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, typed[: self.count]))
        return jax.tree.unflatten(self.tree, function(*typed[self.count :]))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.identity == other.identity


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function of inputs with fixed shapes. The arrays that it closed over are its leaves."""

    code: _Code = dataclasses.field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        return self.code.run([*self.constants, *jax.tree.leaves(inputs)])


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace a function at inputs shaped like these."""
    # A new wrapper each time, since JAX remembers what it traced for a function object.
    closed, outputs = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(
        *examples
    )
    return Traced(_Code(closed, outputs), list(closed.consts))


def call(function: Traced, inputs: tuple[Any, ...]) -> Any:
    """Call a traced function. This is the form that `program` and `map_rows` take."""
    return function(*inputs)
