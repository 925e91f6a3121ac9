"""Compiling the engine's programs, and keeping their traces between runs."""

import contextlib
import dataclasses
import functools
import hashlib
import pickle
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcc.runtime.cache import active_store
from jaxcc.runtime.cache import default_cache_folder as default_cache_folder  # a released path
from jaxcc.runtime.cache import enable_cache as enable_cache  # a released path
from jaxcc.runtime.settings import current

# The options apply to jaxcc's own programs only, and change speed, not results.
_CPU_OPTIONS: dict[str, Any] = {
    # Leave each operation on one core, since the chunks already fill them all.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
# For a program of hundreds of small kernels these halve the compilation, and speed up its sums.
_LARGE_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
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


@functools.cache
def _jit(function: Any, static: tuple[str, ...], cpu: bool, large: bool) -> Callable[..., Any]:
    options = _CPU_OPTIONS | _LARGE_OPTIONS if large else _CPU_OPTIONS
    known = {name: value for name, value in options.items() if cpu and _is_known(name, value)}
    return jax.jit(function, static_argnames=static, compiler_options=known or None)


def program(function: Callable[..., Any], *static: str, large: bool = False) -> Callable[..., Any]:
    """Jit a module-level function, tuned for the device. `static` names its static arguments."""
    return _jit(function, static, current().on_cpu, large)


@functools.cache
def _source_stamp() -> bytes:
    """Digest all that decides a traced program besides its inputs."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join([jax.__version__.encode(), *sources])).digest()


_KEPT: dict[Path, tuple[Callable[..., Any], Any]] = {}


def _runnable(content: bytes) -> tuple[Callable[..., Any], Any]:
    code, outputs = pickle.loads(zlib.decompress(content))
    return program(jax.export.deserialize(code).call, large=True), outputs


def _traced(function: Callable[..., Any], inputs: Any) -> bytes | None:
    leaves, tree = jax.tree.flatten(inputs)
    outputs = []

    def flat(*leaves: Any) -> Any:
        results, layout = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        outputs.append(layout)
        return results

    exported = jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves)
    if "lapack" in exported.mlir_module():  # JAX loads LAPACK only as it traces a call to it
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
    run = functools.partial(program(function, *static, large=True), **static)
    store = active_store()
    settled = all(getattr(x, "is_plain", not dataclasses.is_dataclass(x)) for x in inputs)
    if store is None or not (current().on_cpu and settled):
        return run(*inputs)
    leaves, tree = jax.tree.flatten(inputs)
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
    names = [(item.__module__, item.__name__) for item in (function, *static.values())]
    plain = repr((_source_stamp(), names, tree, kinds))
    path = store.folder / f"jaxcc-{hashlib.sha256(plain.encode()).hexdigest()[:40]}"
    if path not in _KEPT:
        with contextlib.suppress(Exception):  # one that is absent or damaged is made again
            _KEPT[path] = _runnable(store.read(path.name) or b"")
    if (
        path not in _KEPT
        and (content := _traced(functools.partial(function, **static), inputs)) is not None
    ):
        _KEPT[path] = _runnable(content)
        store.write(path.name, content)
    kept, outputs = _KEPT.setdefault(path, (run, None))
    return run(*inputs) if outputs is None else jax.tree.unflatten(outputs, kept(*leaves))
