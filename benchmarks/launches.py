"""Recording the compiled programs that a job launches, at a CPU's sizes or an accelerator's."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxcc
from jaxcc.runtime import programs, settings, sizes

A100_BYTES = 80 * 2**30 * 3 // 4  # JAX takes three quarters of a device


@dataclasses.dataclass(frozen=True)
class Launch:
    """One call of a program: its arguments as shapes, the bytes to and from it, and its time."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    moved: int
    seconds: float

    @property
    def width(self) -> int:
        """How many replicates, searches or chains it computes at once, or 0 if that is hidden."""
        if self.function.__name__ == "solve_rows":
            task = self.arguments[2]
            count, each, _ = task.starts.shape
            return min(self.arguments[0].queue(task.member, count * each).lanes, count * each)
        if "tuning" in self.keywords:
            return self.arguments[2].shape[0]
        if "function" not in self.keywords:
            return 0
        rows = jax.tree.leaves(self.arguments[1])[0].shape[1]
        return rows * getattr(self.keywords["function"], "width", 1)

    @property
    def program(self) -> Any:
        """A value that is equal for launches of one compiled program."""
        leaves, tree = jax.tree.flatten(self.arguments)
        return self.function, tuple(self.keywords.items()), tree, tuple(leaves)

    def trace(self, **placement: Any) -> Any:
        """Trace it again, with its arrays on some device."""

        def placed(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.ShapeDtypeStruct)
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, **placement) if is_array else leaf

        jitted = jax.jit(self.function, static_argnames=tuple(self.keywords))
        with settings.computing():
            return jitted.trace(*jax.tree.map(placed, self.arguments), **self.keywords)


def _shape(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else leaf


@contextlib.contextmanager
def recording(skip: Callable[[Any], bool] = lambda function: False) -> Iterator[list[Launch]]:
    """Yield a list that collects the launches. A program that is skipped gives zeros, unrun."""
    launches, real = [], programs._launch

    def launch(function: Any, large: bool, pure: bool, /, *arguments: Any, **keywords: Any) -> Any:
        run, began = functools.partial(real, function, large, pure, **keywords), time.perf_counter()
        if pure:  # it is part of another program
            return run(*arguments)
        if skip(function):
            shapes = jax.eval_shape(functools.partial(function, **keywords), *arguments)
            result = jax.tree.map(lambda like: jax.numpy.zeros(like.shape, like.dtype), shapes)
        else:
            result = jax.block_until_ready(run(*arguments))
        seconds = time.perf_counter() - began
        sent = [a for a in jax.tree.leaves(arguments) if isinstance(a, np.ndarray)]
        # A sampler's states stay on the device.
        fetched = result[1:] if function.__name__ == "advance_chains" else result
        fetched = () if function.__name__ == "start_chains" else jax.tree.leaves(fetched)
        moved = sum(a.nbytes for a in (*sent, *fetched))
        launches.append(Launch(function, jax.tree.map(_shape, arguments), keywords, moved, seconds))
        return result

    with mock.patch.object(programs, "_launch", launch):
        yield launches


@contextlib.contextmanager
def accelerator_sizes() -> Iterator[None]:
    """Make jaxcc choose its sizes as for one A100, though it computes on the CPU."""
    with (
        mock.patch.object(settings.Settings, "on_cpu", False),
        mock.patch.object(sizes, "device_memory", return_value=A100_BYTES // 4),
        jaxcc.using(device="cpu:0"),
    ):
        yield
