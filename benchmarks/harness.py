"""What the benchmarks share: reference data, pinning to cores, timing, R, and the report."""

import contextlib
import multiprocessing
import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

PEERS = Path(__file__).parent / "peers"


def reference_file(name: str) -> Path:
    """Return a file of the reference data, such as "data/quillback.csv"."""
    folder = os.environ.get("JAXCC_REFERENCE_DIR", Path(__file__).resolve().parents[2] / "shared")
    path = Path(folder) / name
    if not path.exists():
        sys.exit(f"{path} is missing: set JAXCC_REFERENCE_DIR to the reference data.")
    return path


@contextlib.contextmanager
def pinned(cores: int) -> Iterator[None]:
    """Hold the processes started in this block to some cores. It needs Linux."""
    allowed = os.sched_getaffinity(0)
    if len(allowed) < cores:
        sys.exit(f"This benchmark needs {cores} cores.")
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextlib.contextmanager
def worker(cores: int) -> Iterator[Callable[..., Any]]:
    """Start a fresh process on some cores, and yield a function that makes calls in it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pinned(cores):
            pool.submit(os.getpid).result()
        yield lambda function, *args: pool.submit(function, *args).result()


def on_cores(cores: int, function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a fresh process that is held to some cores."""
    with worker(cores) as call:
        return call(function, *args)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median seconds that a call takes, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def run_r(script: str, *args: object, needs: str, cores: int = 1) -> str:
    """Run a script of peers/, and return its output. `needs` names Debian packages."""
    if shutil.which("Rscript") is None:
        sys.exit(f"This benchmark needs R. On Debian: apt-get install {needs}")
    command = ["Rscript", str(PEERS / script), *map(str, args)]
    with pinned(cores):
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{done.stderr}\n{script} failed. On Debian it needs: apt-get install {needs}")
    return done.stdout


def report(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def describe_machine() -> None:
    """Print the hardware and versions that the figures belong to."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    print(
        f"{names[0] if names else platform.machine()}, {len(os.sched_getaffinity(0))} cores; "
        f"Python {platform.python_version()}, JAX {version('jax')}\n"
    )
