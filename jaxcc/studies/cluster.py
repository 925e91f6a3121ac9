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
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax

from jaxcc._version import __version__
from jaxcc.errors import DataError, warn
from jaxcc.messages import spelled
from jaxcc.runtime.devices import is_absent, share_gpu_memory
from jaxcc.runtime.settings import computing, current, using
from jaxcc.studies.chunks import Chunk, Span, compute_chunks
from jaxcc.studies.definition import StudyDefinition

_POLL_SECONDS = 0.5  # how often the workers are counted while nothing finishes
_MOST_AHEAD = 1000  # finished jobs that may wait for an earlier one, which bounds the memory
_KEY = "jaxcc-"  # begins the name of each of our tasks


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
        try:
            chunks = compute_chunks(_unpack(payload), [Span(*span) for span in spans], seed, fetch)
        except (SystemExit, KeyboardInterrupt) as error:  # Dask would shut the worker down
            raise RuntimeError(
                f"The study's own code raised {error!r} on a worker. Mend it, and run again."
            ) from error
    return chunks, lacking


class _Job(NamedTuple):
    """A job that was sent out: its place in the order, its spans, and its name in Dask."""

    place: int
    spans: list[Span]
    key: str


class Cluster:
    """A Dask client, and how many seconds to wait while none of its workers can work."""

    def __init__(self, client: Any, timeout: float | None) -> None:
        self.client, self.timeout = client, timeout
        self._empty_since: float | None = None
        self._had_workers = self._warned = False
        self._halted: list[str] = []  # workers that neither take work nor are finishing any

    def _ask(self, question: str) -> Any:
        with _reaching(self.client):
            return self.client.sync(getattr(self.client.scheduler, question))

    def _threads(self) -> int:
        """Count the threads that take work. Say when all is still, and give up at the timeout."""
        every, able = self._ask("ncores"), self._ask("ncores_running")
        others = every.keys() - able.keys()  # paused for memory, or being retired
        known = self._ask("identity")["workers"] if others else {}
        busy = {
            address: known[address]["metrics"].get("task_counts", {}).get("executing")
            for address in others & known.keys()
        }
        self._halted = [address for address in busy if not busy[address]]
        self._had_workers |= bool(every)
        if not able and not any(busy.values()):
            self._wait()
        elif self._empty_since is not None:
            self._empty_since = None
            print("A worker has joined or resumed, and the study is running.", file=sys.stderr)
        return int(sum(able.values()))

    def _wait(self) -> None:
        state = "has lost all its workers" if self._had_workers else "has no workers"
        awaited, missed, remedy = "joins", "joined", "Start some"
        if self._halted:
            state = "has only workers that are paused for lack of memory, or are closing"
            awaited, missed = "resumes or joins", "resumed or joined"
            remedy = f"Start workers with more memory, lower {spelled('chunk_size')} and width"
        if self._empty_since is None:
            self._empty_since = time.monotonic()
            wait = f"until one {awaited}" if self.timeout is None else f"up to {self.timeout:g} s"
            # A warning would come too late: the command line shows those when it ends.
            print(f"The Dask cluster {state}. Waiting {wait}.", file=sys.stderr, flush=True)
        if self.timeout is not None and time.monotonic() - self._empty_since >= self.timeout:
            raise DataError(
                f"The Dask cluster {state}, and none {missed} within {self.timeout:g} s. {remedy}, "
                "or give a longer timeout, and run the study again. Chunks already in a folder "
                "are safe."
            )

    def _stranded(self) -> set[str]:
        """Name the tasks that halted workers hold. Dask can leave them there while others idle."""
        held = self._ask("processing") if self._halted else {}  # naming a lost worker would fail
        return {key for address in self._halted for key in held.get(address, ())}

    def _chunks(self, future: concurrent.futures.Future[Any]) -> list[Chunk]:
        """Return a job's chunks. An error of the study's own code is raised as it is."""
        from distributed.scheduler import KilledWorker, NoWorkerError

        if future.cancelled():
            raise _lost("its work was cancelled")
        error = future.exception()
        # The study's code may use Dask too, and fail in the same ways.
        if isinstance(error, KilledWorker | NoWorkerError) and str(error.task).startswith(_KEY):
            raise DataError(
                f"Workers died repeatedly on one chunk ({error}). Give them more memory, or lower "
                f"{spelled('chunk_size')} and width."
                if isinstance(error, KilledWorker)
                else f"The Dask scheduler gave up waiting for a worker ({error}). Start some, and "
                "run the study again. Chunks already in a folder are safe."
            )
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
        running: dict[concurrent.futures.Future[Any], _Job] = {}
        finished: dict[int, list[Chunk]] = {}
        turn = 0

        def submit(place: int, spans: list[Span]) -> None:
            job = _Job(place, spans, _KEY + uuid.uuid4().hex)
            with _reaching(self.client):
                running[pool.submit(_work, payload, [*map(tuple, spans)], *rest, key=job.key)] = job

        try:
            while True:
                # Workers come and go, so they are counted each time.
                threads = self._threads() if running else 0
                stranded = self._stranded() if threads else set()
                for future in [future for future, job in running.items() if job.key in stranded]:
                    with _reaching(self.client):
                        future.cancel()
                    submit(*running.pop(future)[:2])
                room = max(3 * threads, 6) - len(running) if len(finished) < _MOST_AHEAD else 0
                for place, spans in itertools.islice(numbered, max(room, 0)):
                    submit(place, spans)
                if not running:
                    return
                done, _ = concurrent.futures.wait(
                    running, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED
                )
                for future in done:
                    finished[running.pop(future).place] = finish(self._chunks(future))
                while turn in finished:
                    yield finished.pop(turn)
                    turn += 1
        finally:
            if running and self.client.status == "running":
                with contextlib.suppress(OSError):  # a lost scheduler has nothing to cancel
                    pool.shutdown(wait=False)


def _lost(cause: str) -> DataError:
    return DataError(
        f"The cluster was lost ({cause}). Chunks already in a folder are safe: start it again, and "
        "run the same command to resume."
    )


@contextlib.contextmanager
def _reaching(client: Any) -> Iterator[None]:
    """Explain a failed call to Dask. Nothing else belongs inside: any code can raise OSError."""
    if client.status in ("closing", "closed"):
        raise _lost("its client is closed")
    try:
        yield
    except (concurrent.futures.CancelledError, OSError) as error:
        raise _lost(str(error) or "its work was cancelled") from None


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Hide the tracebacks that Dask logs of a lost scheduler, which `_reaching` puts in words."""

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
