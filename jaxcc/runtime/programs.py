"""Compiling the engine's programs, and keeping them between runs."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize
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
def _source_stamp() -> str:
    """Describe all that decides a program besides its inputs, the machine included."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    sizes = [(path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    versions = (jax.__version__, jaxlib.__version__, sys.version, os.environ.get("XLA_FLAGS"))
    return repr((sizes, versions, platform.node(), platform.machine()))


_LOADED: dict[Path, Any] = {}


def kept_program(function: Callable[..., Any], *inputs: Any) -> Any:
    """Run `program(function)`, and where the cache is on keep it in a form that needs no tracing.

    JAX's own cache knows a program only once it is traced, which takes seconds for a large one.
    This knows it by the text of its inputs' static parts, so each must be a plain value.
    """
    run, folder = program(function, large=True), jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    leaves, tree = jax.tree.flatten(inputs)
    if not (folder and current().on_cpu) or not all(getattr(x, "is_plain", True) for x in inputs):
        return run(*inputs)
    device = current().devices[0]
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
    plain = (_source_stamp(), function.__module__, function.__name__, tree, kinds, str(device))
    path = Path(folder) / f"jaxcc-{hashlib.sha256(repr(plain).encode()).hexdigest()[:40]}"
    if path not in _LOADED:
        with contextlib.suppress(Exception):  # one that is absent or damaged is made again
            payload, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
            layout = jax.tree.structure((inputs, {}))
            _LOADED[path] = deserialize_and_load(
                payload, layout, outputs, execution_devices=[device]
            )
    if path not in _LOADED:
        lowered = run.lower(*inputs)  # type: ignore[attr-defined]
        _LOADED[path] = lowered.compile()
        if "lapack" not in lowered.as_text():  # JAX loads LAPACK only as it traces a call to it
            payload, _, outputs = serialize(_LOADED[path])
            partial = path.with_suffix(f".{os.getpid()}")
            with contextlib.suppress(OSError):
                partial.write_bytes(zlib.compress(pickle.dumps((payload, outputs)), 1))
                partial.replace(path)
    return _LOADED[path](*inputs)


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
