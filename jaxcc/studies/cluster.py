"""Computing a study's chunks on a Dask cluster. Only the client touches the folder."""

import collections
import contextlib
import functools
import pickle
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from jaxcc._version import __version__
from jaxcc.errors import DataError
from jaxcc.runtime.devices import share_gpu_memory
from jaxcc.runtime.settings import computing, current, using
from jaxcc.studies.chunks import Chunk, Span, compute_chunks
from jaxcc.studies.definition import StudyDefinition


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes) -> StudyDefinition:
    """Unpickle a study once in each worker, so that its functions are compiled once."""
    return pickle.loads(payload)  # type: ignore[no-any-return]


def _work(
    payload: bytes, spans: list[Any], seed: int, fetch: bool, precision: str, version: str
) -> list[Chunk]:
    if version != __version__:
        raise DataError(
            f"A worker has jaxcc {__version__} and the client {version}: install the same."
        )
    share_gpu_memory()
    with using(precision=precision, cores=1), computing():
        return compute_chunks(_unpack(payload), [Span(*span) for span in spans], seed, fetch)


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield the caller's client, or one that is connected to an address for this run."""
    if not isinstance(client, str):
        if client is not None and not hasattr(client, "nthreads"):
            raise DataError(
                f"client must be a Dask Client or a scheduler's address, not {client!r}."
            )
        yield client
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
    with own:
        yield own


def on_cluster(
    client: Any, study: StudyDefinition, jobs: Iterable[list[Span]], seed: int, fetch: bool
) -> Iterator[list[Chunk]]:
    """Yield each job's chunks in order. Dask itself repeats the work of a worker that is lost."""
    import cloudpickle
    from distributed import KilledWorker

    payload, precision = cloudpickle.dumps(study), current().precision
    waiting: collections.deque[Any] = collections.deque()
    try:
        window = 0
        for spans in jobs:
            waiting.append(
                client.submit(
                    _work,
                    payload,
                    [*map(tuple, spans)],
                    seed,
                    fetch,
                    precision,
                    __version__,
                    pure=False,
                )
            )
            if len(waiting) >= window:
                window = max(3 * sum(client.nthreads().values()), 6)  # workers come and go
            while len(waiting) >= window:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except KilledWorker as error:
        raise DataError(
            f"Workers died repeatedly on one chunk ({error}). Give them more memory, or lower "
            "chunk_size and width."
        ) from None
    except (CancelledError, OSError) as error:
        raise DataError(
            f"The cluster was lost ({error!r}). Chunks already in a folder are safe: start it "
            "again, and run the same command to resume."
        ) from None
    finally:
        if waiting and client.status == "running":
            client.cancel(list(waiting))
