"""Compiling the engine's programs, and keeping them between runs."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import sys
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcc.errors import warn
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
def _jit(function: Any, static: tuple[str, ...], cpu: bool, large: bool) -> Callable[..., Any]:
    options = _CPU_OPTIONS | _LARGE_OPTIONS if large else _CPU_OPTIONS
    return jax.jit(function, static_argnames=static, compiler_options=options if cpu else None)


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
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    settled = all(getattr(x, "is_plain", not dataclasses.is_dataclass(x)) for x in inputs)
    if not (folder and current().on_cpu and settled):
        return run(*inputs)
    leaves, tree = jax.tree.flatten(inputs)
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
    names = [(item.__module__, item.__name__) for item in (function, *static.values())]
    plain = repr((_source_stamp(), names, tree, kinds))
    path = Path(folder) / f"jaxcc-{hashlib.sha256(plain.encode()).hexdigest()[:40]}"
    if path not in _KEPT:
        with contextlib.suppress(Exception):  # one that is absent or damaged is made again
            _KEPT[path] = _runnable(path.read_bytes())
    if (
        path not in _KEPT
        and (content := _traced(functools.partial(function, **static), inputs)) is not None
    ):
        partial, _KEPT[path] = path.with_suffix(f".{os.getpid()}"), _runnable(content)
        with contextlib.suppress(OSError):
            partial.write_bytes(content)
            partial.replace(path)
    kept, outputs = _KEPT.setdefault(path, (run, None))
    return run(*inputs) if outputs is None else jax.tree.unflatten(outputs, kept(*leaves))


def default_cache_folder() -> Path:
    """Return `JAXCC_CACHE_DIR` if it is set, and otherwise jaxcc's folder in the user's cache."""
    if chosen := os.environ.get("JAXCC_CACHE_DIR"):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home()) / "jaxcc" / "cache"
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "jaxcc"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcc"


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later runs skip compilation.

    This turns on JAX's persistent cache for the whole process; the command line does it for you.
    The folder holds machine code, so use one that only you can write to. It can be deleted at any
    time. Returns the folder, or None (with a warning) if it cannot be written.
    """
    try:
        path = Path(folder) if folder is not None else default_cache_folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is read-only")
    except (OSError, RuntimeError) as error:
        warn(
            f"Compiled programs will not be kept between runs ({error}). "
            "Set JAXCC_CACHE_DIR to a folder you can write to."
        )
        return None
    jax.config.update("jax_compilation_cache_dir", str(path))
    # By default JAX keeps only the programs that took over a second to compile.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return path
