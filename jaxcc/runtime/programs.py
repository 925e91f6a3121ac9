"""Compiling the engine's programs, and keeping them between runs."""

import functools
import os
import sys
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
def _jit(function: Callable[..., Any], static: tuple[str, ...], cpu: bool) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static, compiler_options=_CPU_OPTIONS if cpu else None)


def program(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """Jit a module-level function, tuned for the device. `static` names its static arguments."""
    return _jit(function, static, current().on_cpu)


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
