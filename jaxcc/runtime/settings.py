"""Where and how precisely jaxcc computes. Nothing here changes JAX outside a `with` block."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxcc.errors import unknown, warn, whole_number
from jaxcc.runtime.devices import available_cores, find_devices
from jaxcc.runtime.traced import Traced

PRECISIONS = ("float64", "float32")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The choices made through `using`."""

    precision: str = "float64"
    cores: int | None = None
    progress: bool = False
    chosen_devices: tuple[Any, ...] = ()
    device: str = "auto"  # as it was asked for, since a cluster's workers have devices of their own

    @property
    def devices(self) -> tuple[Any, ...]:
        """The devices that share the work."""
        return self.chosen_devices or tuple(jax.local_devices())

    @property
    def dtype(self) -> np.dtype[Any]:
        """The floating-point type of the kernels' inputs."""
        return np.dtype(self.precision)

    @property
    def on_cpu(self) -> bool:
        """Whether JAX will run the work on a CPU."""
        return bool(self.devices[0].platform == "cpu")

    @property
    def workers(self) -> int:
        """How many chunks run at once. An accelerator is kept busy by one."""
        if not self.on_cpu:
            return len(self.devices)
        return self.cores or max(available_cores(), len(self.devices))


_CURRENT: ContextVar[Settings] = ContextVar("jaxcc_settings", default=Settings())  # noqa: B039


def current() -> Settings:
    """Return the settings in force."""
    return _CURRENT.get()


@contextlib.contextmanager
def using(
    *,
    precision: str | None = None,
    cores: int | None = None,
    progress: bool | None = None,
    device: str | None = None,
) -> Iterator[Settings]:
    """Change how jaxcc computes within a `with` block. What you leave out stays as it was.

    Args:
        precision: "float64" (the default) or "float32". Results are returned as float64.
        cores: how many CPU cores to use. The default is all that the process may use, within any
            quota that a container sets.
        progress: whether to show a progress bar on stderr for long batches.
        device: "auto" (the default), "cpu", "gpu" or "tpu" to share the work among all of that
            kind, or one of them, such as "gpu:1". A kind that is absent falls back to the CPU, with
            a warning. A study passes this and the precision on to a cluster's workers.

    Yields:
        The settings in force inside the block.

    Examples:
        >>> with jaxcc.using(cores=1, device="cpu") as settings:
        ...     settings.workers
        1
    """
    changes: dict[str, Any] = {}
    if precision is not None:
        if precision not in PRECISIONS:
            raise unknown("precision", precision, PRECISIONS)
        changes["precision"] = precision
    if cores is not None:
        changes["cores"] = whole_number("cores", cores, 1, 4096)
    if progress is not None:
        changes["progress"] = bool(progress)
    if device is not None:
        changes.update(chosen_devices=find_devices(device), device=device)
    with _changed(**changes) as settings:
        yield settings


def working_on(device: Any) -> contextlib.AbstractContextManager[Settings]:
    """Confine a worker to one device, so that work it tiles further stays on its own thread."""
    return _changed(chosen_devices=(device,), cores=1, progress=False)


@contextlib.contextmanager
def _changed(**changes: Any) -> Iterator[Settings]:
    token = _CURRENT.set(dataclasses.replace(current(), **changes))
    try:
        yield current()
    finally:
        _CURRENT.reset(token)


@contextlib.contextmanager
def computing() -> Iterator[Settings]:
    """Give JAX the chosen precision and device. It keeps them per thread, for each worker."""
    settings = current()
    double = settings.precision == "float64"
    if double and settings.devices[0].platform == "tpu":
        warn(
            "A TPU only emulates float64, slowly, and lacks it in some operations. Choose "
            "device='cpu'. Anything but a stock assessment can also use precision='float32'."
        )
    with jax.enable_x64(double), jax.default_device(settings.devices[0]), full_products():
        yield settings


def full_products() -> contextlib.AbstractContextManager[None]:
    """Stop an accelerator from rounding the inputs of float32 matrix products to 10 bits or 7."""
    return jax.default_matmul_precision("highest")  # type: ignore[no-any-return]


def cast(tree: Any) -> Any:
    """Give a tree's host arrays the working precision, and its integers 32 bits."""
    dtype = current().dtype

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Traced):  # its constants keep the types that they were traced with
            return leaf
        array = np.asarray(leaf)
        target = {"f": dtype, "i": np.dtype(np.int32)}.get(array.dtype.kind, array.dtype)
        return array.astype(target, copy=False)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))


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
