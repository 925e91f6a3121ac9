"""What lets one function serve NumPy on the host and JAX on the device."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcc.errors import DataError


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of these is a JAX array, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic) and hasattr(array, "__array_namespace__"):
            return array.__array_namespace__()
    return np


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, rows: tuple[Any, ...]) -> Any:
    """Stack what `step(carry, row)` gives beside its new carry, for each row of some arrays."""
    if namespace(*rows) is not np:
        from jax import lax

        return lax.scan(step, carry, rows)[1]
    results = []
    for row in zip(*rows, strict=True):
        carry, result = step(carry, row)
        results.append(result)
    return np.array(results)


def special_functions(*arrays: Any) -> Any:
    """Return the `scipy.special` that suits these arrays: JAX's or SciPy's own."""
    return importlib.import_module(
        "scipy.special" if namespace(*arrays) is np else "jax.scipy.special"
    )


def running_maximum(values: Any) -> Any:
    """Return the largest value so far along the last axis."""
    if namespace(values) is np:
        return np.maximum.accumulate(values, axis=-1)
    from jax import lax

    return lax.cummax(values, values.ndim - 1)


def is_traced(tree: Any) -> bool:
    """Tell whether any array of a tree is one that JAX is tracing."""
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refuse_traced(data: Any, name: str, remedy: str) -> None:
    """Point a caller inside `jit`, `vmap`, `scan` or `grad` to the pure form of a host function."""
    # Sorting a dictionary's keys, as JAX does, fails where they are of mixed types.
    if is_traced(list(data.values()) if isinstance(data, dict) else data):
        raise DataError(
            f"{name} checks and labels its data on the host, so JAX cannot trace it. Inside jit, "
            f"vmap, scan or grad, use {remedy}."
        )
