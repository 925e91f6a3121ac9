"""A progress bar on stderr."""

import contextlib
from collections.abc import Callable, Iterator

from jaxcc.runtime.settings import current


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. It shows only under `using(progress=True)`."""
    if label is None or not current().progress:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)
