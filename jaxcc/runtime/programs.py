"""Compiling the engine's programs, holding the recent ones, and keeping their traces on disk."""

import collections
import contextlib
import dataclasses
import functools
import gc
import hashlib
import importlib
import pickle
import threading
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcc._version import source_stamp
from jaxcc.runtime.cache import active_store
from jaxcc.runtime.cache import default_cache_folder as default_cache_folder  # a released path
from jaxcc.runtime.cache import enable_cache as enable_cache  # a released path
from jaxcc.runtime.settings import current
from jaxcc.runtime.traced import as_remembered

# The options apply to jaxcc's own programs only.
_CPU_OPTIONS: dict[str, Any] = {
    # Leave each operation on one core, since the chunks already fill them all.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    # In jaxlib 0.10.2 this fusion sums wide products wrongly (jax-ml/jax#39103), and it can crash
    # later ones.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# For a program of hundreds of small kernels this halves the compilation.
_LARGE_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
MOST_PROGRAMS = 100
# Besides jaxcc, these decide what a kept trace computes.
_LIBRARIES = ("jax", "jaxlib", "numpy", "equinox", "optax")
_barrier = jax.jit(jax.lax.optimization_barrier)
# NumPyro keeps its handlers on one stack for all threads, so only one may trace a model at a time.
TRACING = threading.RLock()


def stored(values: Any) -> Any:
    """Mark values as worth storing, where a CPU would otherwise compute them again for each use.

    XLA drops a plain barrier before it fuses operations, but not a call that it may not inline.
    That needs no compiler option, so it holds inside a user's own `jit` too.
    """
    if not current().on_cpu:
        return values
    with set_xla_metadata(inlineable="false"):
        return _barrier(values)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Tell whether XLA takes an option. It drops them between versions, and then refuses them."""
    if jax.__version__.startswith("0.10."):  # it takes them all, so spare its start the trial
        return True

    def option_trial() -> int:
        return 0

    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(option_trial).lower().compile({option: value})
        except jax.errors.JaxRuntimeError:
            return False
    return True


def _options(large: bool) -> dict[str, Any]:
    options = _CPU_OPTIONS | _LARGE_OPTIONS if large else _CPU_OPTIONS
    return {name: value for name, value in options.items() if _is_known(name, value)}


def _short_of_maps() -> bool:
    """Tell whether most of the memory maps that Linux allows are taken.

    Each kernel of a program takes some, and a process that runs out of them is aborted.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > 0.75 * allowed
    except (OSError, ValueError):
        return False


class _Recent:
    """The programs that were used last. JAX frees one when its function is no longer held."""

    def __init__(self) -> None:
        self.held: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if (found := self.held.get(key)) is not None:
                self.held.move_to_end(key)
                return found
        made = make()  # it may trace, and so wait for a thread that needs this lock
        with self._lock:
            if len(self.held) >= MOST_PROGRAMS or _short_of_maps():
                for _ in range(-(-len(self.held) // 4)):
                    self.held.popitem(last=False)
                gc.collect()  # JAX's caches hold programs in cycles
            return self.held.setdefault(key, made)


_RECENT = _Recent()


def _jit(function: Callable[..., Any], tree: Any, static: Any, options: dict[str, Any]) -> Any:
    """Jit a function of a tree's leaves. JAX keeps what it compiles under this new wrapper."""

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves), **static)

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=options or None)


def _is_nested(leaves: list[Any]) -> bool:
    """Tell whether a call is part of a caller's program or derivative, and so takes no options."""
    for leaf in (*leaves, jax.device_put(0)):
        while type(leaf).__name__ == "BatchTracer":  # `vmap` alone leaves the program ours
            leaf = leaf.val
        if isinstance(leaf, jax.core.Tracer):
            return True
    return False


def _launch(
    function: Callable[..., Any], large: bool, pure: bool, /, *inputs: Any, **static: Hashable
) -> Any:
    leaves, tree = jax.tree.flatten(inputs)
    on_cpu = current().on_cpu
    tuned = on_cpu and not (pure and _is_nested(leaves))
    shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
    key = (function, tuple(static.items()), tree, shapes, large, on_cpu, tuned)
    run = _RECENT.get(key, lambda: _jit(function, tree, static, _options(large) if tuned else {}))
    with as_remembered():
        return run(*leaves)


def program(
    function: Callable[..., Any], *, large: bool = False, pure: bool = False
) -> Callable[..., Any]:
    """Jit a module-level function, tuned for the device. What is passed by keyword is static.

    A `large` one has hundreds of kernels. A `pure` one may be called inside `jit` or `grad`.
    """
    return lambda *inputs, **static: _launch(function, large, pure, *inputs, **static)


def _runnable(content: bytes) -> Callable[..., Any]:
    code, outputs = pickle.loads(zlib.decompress(content))
    run = jax.jit(jax.export.deserialize(code).call, compiler_options=_options(True) or None)
    return lambda *inputs: jax.tree.unflatten(outputs, run(*jax.tree.leaves(inputs)))


def _traced(function: Callable[..., Any], inputs: Any) -> bytes | None:
    leaves, tree = jax.tree.flatten(inputs)
    outputs = []

    def flat(*leaves: Any) -> Any:
        results, layout = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        outputs.append(layout)
        return results

    exported = jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves)
    if "custom_call @lapack" in exported.mlir_module():  # JAX loads it only as it traces a call
        return None
    return zlib.compress(pickle.dumps((exported.serialize(), outputs[0])))


def kept_program(
    function: Callable[..., Any], /, *inputs: Any, **static: Callable[..., Any]
) -> Any:
    """Run a large `program(function)`, and where the cache is on keep its trace there too.

    JAX's own cache knows a program only once it is traced, which takes seconds for a large one.
    This knows it by the text of its inputs' static parts. A dataclass among them must say that its
    text settles the program, with `is_plain = True`. `static` arguments are jaxcc's own functions.
    """
    run = functools.partial(program(function, large=True), **static)
    store = active_store()
    settled = all(getattr(x, "is_plain", not dataclasses.is_dataclass(x)) for x in inputs)
    if store is None or not (current().on_cpu and settled):
        return run(*inputs)
    leaves, tree = jax.tree.flatten(inputs)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    functions = (function, *static.values())

    def load_or_trace() -> Callable[..., Any]:
        if (stamp := source_stamp()) is None:
            return run
        names = [(item.__module__, item.__name__) for item in functions]
        versions = [importlib.import_module(name).__version__ for name in _LIBRARIES]
        plain = repr((stamp, versions, current().precision, names, tree, kinds))
        name = f"jaxcc-{hashlib.sha256(plain.encode()).hexdigest()[:40]}"
        with contextlib.suppress(Exception):  # one that is absent or damaged is made again
            return _runnable(store.read(name) or b"")
        if (content := _traced(functools.partial(function, **static), inputs)) is None:
            return run
        if source_stamp() == stamp:  # tracing loads modules, which may have just been replaced
            store.write(name, content)
        return _runnable(content)

    return _RECENT.get((store.folder, functions, tree, kinds), load_or_trace)(*inputs)
