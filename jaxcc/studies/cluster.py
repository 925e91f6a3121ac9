"""Computing a study's chunks on a Dask cluster. Only the client touches the folder."""

import concurrent.futures
import contextlib
import functools
import itertools
import logging
import numbers
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxcc._version import __version__
from jaxcc.errors import DataError, warn
from jaxcc.runtime.devices import is_absent, share_gpu_memory
from jaxcc.runtime.settings import computing, current, using
from jaxcc.studies.chunks import Chunk, Span, compute_chunks
from jaxcc.studies.definition import StudyDefinition

_POLL_SECONDS = 0.5  # how often the workers are counted while nothing finishes
_MOST_AHEAD = 1000  # finished jobs that may wait for an earlier one, which bounds the memory


def _versions() -> str:
    return f"{__version__} with JAX {jax.__version__}"


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes) -> StudyDefinition:
    """Unpickle a study once in each worker, so that its functions are compiled once."""
    return pickle.loads(payload)  # type: ignore[no-any-return]


def _work(
    payload: bytes, spans: list[Any], seed: int, fetch: bool, choices: Any, versions: str
) -> tuple[list[Chunk], bool]:
    """Compute a job on a worker, and say whether it lacked the device.

    The number of arguments is fixed, so that a worker with any other jaxcc reaches its own check.
    """
    if versions != _versions():
        raise DataError(
            f"A worker has jaxcc {_versions()}, and this computer has {versions}. Install the same "
            "versions on both, since others can give other replicates."
        )
    share_gpu_memory()
    precision, device = choices
    lacking = is_absent(device)
    with using(precision=precision, cores=1, device="cpu" if lacking else device), computing():
        chunks = compute_chunks(_unpack(payload), [Span(*span) for span in spans], seed, fetch)
    return chunks, lacking


class Cluster:
    """A Dask client, and how many seconds to wait while it has no worker."""

    def __init__(self, client: Any, timeout: float | None) -> None:
        self.client, self.timeout = client, timeout
        self._empty_since: float | None = None
        self._had_workers = self._warned = False

    def _threads(self) -> int:
        """Count the workers' threads. Say when there are none, and give up after the timeout."""
        if self.client.status in ("closing", "closed"):
            raise OSError("its client is closed")
        if threads := sum(self.client.nthreads().values()):
            if self._empty_since is not None:
                print("A worker has joined, and the study is running.", file=sys.stderr)
            self._empty_since, self._had_workers = None, True
            return int(threads)
        state = "has lost all its workers" if self._had_workers else "has no workers"
        if self._empty_since is None:
            self._empty_since = time.monotonic()
            wait = "until one joins" if self.timeout is None else f"up to {self.timeout:g} s"
            # A warning would come too late: the command line shows those when it ends.
            print(f"The Dask cluster {state}. Waiting {wait}.", file=sys.stderr, flush=True)
        if self.timeout is not None and time.monotonic() - self._empty_since >= self.timeout:
            raise DataError(
                f"The Dask cluster {state}, and none joined within {self.timeout:g} s. Start some, "
                "or give a longer timeout, and run the study again. Chunks already in a folder "
                "are safe."
            )
        return 0

    def _chunks(self, future: concurrent.futures.Future[Any]) -> list[Chunk]:
        chunks, lacking = future.result()
        if lacking and not self._warned:
            self._warned = True
            warn(
                f"JAX finds no {current().device} on a worker, which uses its CPU instead. Install "
                "jaxcc there with its cuda or tpu extra."
            )
        return chunks  # type: ignore[no-any-return]

    def compute(
        self,
        study: StudyDefinition,
        jobs: Iterable[list[Span]],
        seed: int,
        fetch: bool,
        finish: Callable[[list[Chunk]], list[Chunk]] = list,
    ) -> Iterator[list[Chunk]]:
        """Call `finish` on each job's chunks as they arrive, and yield its results in order.

        So a slow job holds up neither the workers nor the saving of other chunks, and yet sums are
        rounded as in a local run. Dask itself repeats the work of a worker that is lost.
        """
        import cloudpickle

        payload, numbered = cloudpickle.dumps(study), enumerate(jobs)
        rest = (seed, fetch, (current().precision, current().device), _versions())
        pool = self.client.get_executor(pure=False)
        running: dict[concurrent.futures.Future[Any], int] = {}
        finished: dict[int, list[Chunk]] = {}
        turn = 0
        try:
            while True:
                with _explained():
                    # Workers come and go, so they are counted each time.
                    window = max(3 * self._threads(), 6) if running else 6
                    room = window - len(running) if len(finished) < _MOST_AHEAD else 0
                    for index, spans in itertools.islice(numbered, max(room, 0)):
                        running[pool.submit(_work, payload, [*map(tuple, spans)], *rest)] = index
                    if not running:
                        return
                    done, _ = concurrent.futures.wait(
                        running, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED
                    )
                    for future in done:
                        finished[running.pop(future)] = finish(self._chunks(future))
                while turn in finished:
                    yield finished.pop(turn)
                    turn += 1
        finally:
            if running and self.client.status == "running":
                with contextlib.suppress(OSError):  # a lost scheduler has nothing to cancel
                    pool.shutdown(wait=False)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise DataError(
            f"Workers died repeatedly on one chunk ({error}). Give them more memory, or lower "
            "chunk_size and width."
        ) from None
    except (concurrent.futures.CancelledError, OSError) as error:
        cause = str(error) or "its work was cancelled"
        raise DataError(
            f"The cluster was lost ({cause}). Chunks already in a folder are safe: start it "
            "again, and run the same command to resume."
        ) from None


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Hide the tracebacks that Dask logs of a lost scheduler, which `_explained` puts in words."""

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    with contextlib.ExitStack() as stack:
        for handler in logging.getLogger("distributed").handlers:
            handler.addFilter(plain)
            stack.callback(handler.removeFilter, plain)
        yield


@contextlib.contextmanager
def connected(client: Any, timeout: float | None) -> Iterator[Cluster | None]:
    """Yield the cluster of the caller's client, or of an address. Without either, yield None."""
    if timeout is not None:
        if isinstance(timeout, bool) or not (isinstance(timeout, numbers.Real) and timeout >= 0):
            raise DataError(f"timeout must be a number of seconds, 0 or more, not {timeout!r}.")
        if client is None:
            raise DataError(
                "timeout is how long to wait for a cluster's workers, and does not limit a local "
                "run. Name a cluster with client= or --scheduler, or leave timeout out."
            )
    if not isinstance(client, str):
        if client is not None and not hasattr(client, "nthreads"):
            raise DataError(
                f"client must be a Dask Client or a scheduler's address, not {client!r}."
            )
        yield None if client is None else Cluster(client, timeout)
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError("A cluster needs Dask: install jaxcc with its cluster extra.") from None
    try:
        own = Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at {client} ({error}). Check the address."
        ) from None
    with _without_tracebacks(), own:
        yield Cluster(own, timeout)
