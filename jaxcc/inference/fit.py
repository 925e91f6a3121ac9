"""What every fitted model has in common."""

import abc
import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pandas as pd

from jaxcc._version import __version__
from jaxcc.errors import DataError
from jaxcc.inference.archive import pack_archive, read_archive, read_saved
from jaxcc.inference.reportable import Reportable
from jaxcc.io.contents import number_text
from jaxcc.io.netcdf import SIGNATURE
from jaxcc.io.write import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scores(NamedTuple):
    """Fits to the same data, ready to rank.

    Attributes:
        names: a short name for each fit.
        frames: each fit's row for each sample, with `nll`, `aic`, `aicc`, `status` and `message`.
        leading: the columns that say which model a row is.
        estimates: the parameters among the columns, in the order to show them.
        notes: what the ranking assumes.
    """

    names: list[str]
    frames: list[pd.DataFrame]
    leading: tuple[str, ...]
    estimates: Sequence[str] = ()
    notes: tuple[str, ...] = ()


class Fit(Reportable, abc.ABC):
    """The base of every fitted model: a table, a plot, a report, and a file to save it in.

    Every fit also has `notes`, which say what was left out, pooled or assumed; the `options` it
    was made with; and the `version` of jaxcc that made it.
    """

    version: str = __version__

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the results as a table."""

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """Draw the results.

        Returns:
            The Matplotlib figure.
        """

    def _state(self) -> dict[str, Any]:
        """Return the plain values that `_restore` rebuilds this fit from."""
        raise DataError(f"A {type(self).__name__} cannot be saved: save its to_frame().")

    @classmethod
    def _restore(cls, state: dict[str, Any], model: Any) -> Self:
        raise DataError(f"no {cls.__name__} is saved in this format. Check the path.")

    def _archive(self) -> bytes:
        kind = next(c.__name__ for c in type(self).__mro__ if public_class(c.__name__) is c)
        return pack_archive(kind, self.version, self._state())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its data and options to one file, which `jaxcc.load_fit` reads.

        Args:
            path: the file, such as "fit.npz". A file of that name is replaced.
        """
        write_files({Path(path): self._archive()})

    def _candidates(self) -> Sequence["Fit"]:
        """Return the fits that this one enters in a comparison."""
        return [self]

    @classmethod
    def _score(cls, fits: Sequence[Any]) -> Scores:
        """Lay out fits of this kind for ranking, or say why they cannot be ranked."""
        raise DataError(f"A {cls.__name__} has no AIC, so compare cannot rank it.")

    @classmethod
    def _plot_ranking(cls, fits: Sequence[Any], names: list[str], sample: Any) -> "Figure | None":
        """Draw several fits of this kind over their data, if there is a way to."""
        return None


def public_class(name: str) -> Any:
    """Return one of jaxcc's public classes, or None. Files refer to them by these lasting names."""
    package = importlib.import_module("jaxcc")
    return getattr(package, name) if name in package.__all__ else None


def printed(
    title: str, table: pd.DataFrame, notes: Sequence[str] = (), remarks: Any = (), digits: int = 4
) -> str:
    """Lay out a result for the console. `remarks` are pairs of a label and its message."""
    text = table.to_string(
        index=False, float_format=lambda x: number_text(x, digits), max_rows=60, na_rep="-"
    )
    first: dict[str, str] = {}
    for name, message in remarks:
        if message and len(first) < 5:
            first.setdefault(message, f"{name}: {message}")
    return "\n".join([title, text, *notes[:20], *first.values()])


def load_fit(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read any fit that its `save` method wrote. Nothing is fitted again.

    Args:
        path: the file.
        model: your own `Model` or `PopulationModel`, since a file holds no code. Without it the
            fit gives its tables, but no profile, bootstrap or projection.

    Returns:
        A fit of the kind that was saved.

    Examples:
        >>> fit = jaxcc.CatchCurve(first_age=12).fit(jaxcc.example_data().select(2024))
        >>> fit.save("curve.npz")
        >>> jaxcc.load_fit("curve.npz").to_frame().equals(fit.to_frame())
        True
    """
    if os.path.isfile(path) and read_saved(path, len(SIGNATURE)) == SIGNATURE:
        return public_class("PopulationFit").load(path, model)
    return restored(path, None, model)


def restored(path: str | os.PathLike[str], content: bytes | None, model: Any) -> Any:
    """Rebuild a fit from its archive, which is a file or some `content` of one."""
    name, version, state = read_archive(path, content)
    kind = public_class(name)
    if not (isinstance(kind, type) and issubclass(kind, Fit)):
        raise DataError(f"{path} holds a {name}, from jaxcc {version}: upgrade to read it.")
    try:
        fit = kind._restore(state, model)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    object.__setattr__(fit, "version", version)
    return fit
