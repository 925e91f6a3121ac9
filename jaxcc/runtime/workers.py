"""Running jobs side by side, on every core or device."""

import collections
import contextvars
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxcc.runtime.settings import computing, current, working_on

Job = TypeVar("Job")
Result = TypeVar("Result")


def in_parallel(
    work: Callable[[Job], Result], jobs: Iterable[Job], stop: threading.Event | None = None
) -> Iterator[Result]:
    """Yield `work(job)` for each job, in order, with only a few results waiting at any time.

    Each worker is a thread with a device of its own, or a share of the CPU. Threads are enough,
    because JAX and NumPy release the interpreter lock while they compute. `stop` is set when a
    job fails or the user interrupts, for long jobs to look at.
    """
    workers, devices = current().workers, itertools.cycle(current().devices)
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, 2))
    if workers == 1 or len(first) < 2:
        for job in itertools.chain(first, jobs):
            with computing():
                result = work(job)
            yield result
        return

    own = threading.local()

    def run(job: Job) -> Result:
        if not hasattr(own, "device"):
            own.device = next(devices)
        with working_on(own.device), computing():
            return work(job)

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxcc")
    waiting: collections.deque[Future[Result]] = collections.deque()
    try:
        for job in itertools.chain(first, jobs):
            waiting.append(pool.submit(contextvars.copy_context().run, run, job))
            if len(waiting) >= 3 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)
