"""Keeping large factorisations out of a caller's `vmap`, where on a CPU they can deadlock.

jaxcc's own batches go through `tiling.across`. This is a call that does the same under anyone's
`vmap`, and so do its derivatives, which JAX's `custom_vmap` cannot offer in reverse.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxcc.runtime.settings import current
from jaxcc.runtime.sizes import lapack_costs
from jaxcc.runtime.tiling import across_some
from jaxcc.runtime.traced import opened, run


def guarded(function: Callable[..., Any], *inputs: Any) -> Any:
    """Call a function of arrays so that `vmap` takes only as many rows at once as is safe."""
    if not current().on_cpu:
        return function(*inputs)
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*inputs)
    call = _guarded.bind if lapack_costs(closed) else _run
    found = call(*closed.consts, *jax.tree.leaves(inputs), jaxpr=opened(closed))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _run(*inputs: Any, jaxpr: Jaxpr) -> list[Any]:
    return run(jaxpr, *inputs)


def _of_some(jaxpr: Jaxpr, inputs: Sequence[Any], results: Sequence[int]) -> Callable[..., Any]:
    """Return some results, by position, as a function of the inputs that it is given likewise."""

    def function(given: dict[int, Any]) -> dict[int, Any]:
        found = _run(*(given.get(i, x) for i, x in enumerate(inputs)), jaxpr=jaxpr)
        return {i: found[i] for i in results}

    return function


def _forwards(inputs: Sequence[Any], changes: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[Any, Any]:
    found = _guarded.bind(*inputs, jaxpr=jaxpr)
    moves = {i: x for i, x in enumerate(changes) if type(x) is not ad.Zero}
    smooth = [i for i, x in enumerate(found) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def change(inputs: Sequence[Any], moves: dict[int, Any]) -> Any:
        return jax.jvp(_of_some(jaxpr, inputs, smooth), [{i: inputs[i] for i in moves}], [moves])[1]

    moved = guarded(change, inputs, moves)
    return found, [
        moved[i] if i in moved else ad.Zero(jax.typeof(x).to_tangent_aval())
        for i, x in enumerate(found)
    ]


def _backwards(weights: Sequence[Any], *inputs: Any, jaxpr: Jaxpr) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(inputs) if ad.is_undefined_primal(x)}
    known = [None if i in linear else x for i, x in enumerate(inputs)]

    def pull(known: Sequence[Any], weights: dict[int, Any]) -> Any:
        zeros = {i: jnp.zeros(kind.shape, kind.dtype) for i, kind in linear.items()}
        return jax.vjp(_of_some(jaxpr, known, list(weights)), zeros)[1](weights)[0]

    pulled = guarded(pull, known, {i: x for i, x in enumerate(weights) if type(x) is not ad.Zero})
    return [pulled.get(i) for i in range(len(inputs))]


def _batched(inputs: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[Any, Any]:
    def rows(*inputs: Any) -> Any:
        first = [
            x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(inputs, axes, strict=True)
        ]
        return across_some(lambda *x: _run(*x, jaxpr=jaxpr), first, [i is not None for i in axes])

    return guarded(rows, *inputs), [0] * len(jaxpr.outvars)


_guarded = Primitive("guarded_call")
_guarded.multiple_results = True
_guarded.def_impl(_run)
_guarded.def_abstract_eval(lambda *inputs, jaxpr: [item.aval for item in jaxpr.outvars])
ad.primitive_jvps[_guarded] = _forwards
ad.primitive_transposes[_guarded] = _backwards
batching.primitive_batchers[_guarded] = _batched
mlir.register_lowering(_guarded, mlir.lower_fun(_run, multiple_results=True))
