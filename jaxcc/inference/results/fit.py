"""What every fitted model has in common, and the file that it is saved in.

A fit stores its options, data and results as plain values, never jaxcc's inner objects, so that a
later release can rebuild it.
"""

import abc
import dataclasses
import importlib
import io
import json
import numbers
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcc._version import __version__
from jaxcc.data.compositions import Compositions
from jaxcc.data.sets import CompositionSet, Origin, Sample
from jaxcc.data.table import Reading
from jaxcc.data.zeros import Zeros
from jaxcc.errors import DataError
from jaxcc.inference.results.result import Result
from jaxcc.inference.solve.solution import Solution
from jaxcc.io.contents import number_text
from jaxcc.io.netcdf import SIGNATURE
from jaxcc.io.write import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
# These classes' fields are part of the format: a new one needs a default, and none may go.
_RECORDS: dict[str, Any] = {
    "solution": Solution, "reading": Reading, "set": CompositionSet, "origin": Origin,
    "zeros": Zeros,
}  # fmt: skip
_COMPOSITIONS = (
    "values", "bins", "bin_ends", "sample_size", "size_from_total", "samples", "problems", "notes",
    "covariates", "plus_group", "open_ended", "truncated", "kind", "source", "reading",
)  # fmt: skip


def fields_of(item: Any) -> dict[str, Any]:
    """Return a dataclass's fields, without copying them."""
    return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}


def _encode(item: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Turn a value into JSON, in which anything but a number, word or list is {kind: content}."""

    def each(values: Any) -> list[Any]:
        return [_encode(value, arrays) for value in values]

    if isinstance(item, np.generic):
        return item.item()
    if item is None or isinstance(item, str | numbers.Real):
        return item
    if isinstance(item, list):
        return each(item)
    if isinstance(item, Sample):
        return {"sample": each(item)}
    if isinstance(item, tuple | range):
        return {"tuple": each(item)}
    if isinstance(item, Mapping):
        return {"dict": [each(pair) for pair in item.items()]}
    if isinstance(item, pd.DataFrame):
        table = np.frombuffer(item.to_parquet(), np.uint8)
        return {"table": [_encode(table, arrays), len(item)]}
    for kind, record in _RECORDS.items():
        if isinstance(item, record):
            return {kind: _encode(fields_of(item), arrays)}
    if isinstance(item, Compositions):
        return {"compositions": _encode({k: getattr(item, k) for k in _COMPOSITIONS}, arrays)}
    if not hasattr(item, "__array__"):
        raise DataError(f"A {type(item).__name__} cannot be saved: give plain numbers or words.")
    if (array := np.asarray(item)).dtype == object:
        return {"objects": each(array)}
    arrays[name := f"array{len(arrays)}"] = array
    return {"array": name}


def _decode(item: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(item, list):
        return [_decode(value, arrays) for value in item]
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    if kind == "array":
        return arrays[content]
    content = _decode(content, arrays)
    if kind == "table":
        frame = pd.read_parquet(io.BytesIO(content[0].tobytes()))
        return frame if frame.shape[1] else pd.DataFrame(index=range(content[1]))
    if kind == "compositions":
        data = Compositions.__new__(Compositions)
        vars(data).update({name: content[name] for name in _COMPOSITIONS})
        return data
    if kind in _RECORDS:
        return _RECORDS[kind](**content)
    if kind == "objects":
        return np.array(content, object)
    builders: dict[str, Any] = {"tuple": tuple, "dict": dict, "sample": Sample._make}
    return builders[kind](content)


def pack_archive(kind: str, version: str, state: Any) -> bytes:
    """Return a fit's state as the bytes of a file, with the public name of its class."""
    arrays: dict[str, Any] = {}
    record = {"format": FORMAT_VERSION, "jaxcc": version, "kind": kind}
    text, stream = json.dumps({**record, "state": _encode(state, arrays)}), io.BytesIO()
    np.savez_compressed(stream, record=np.frombuffer(text.encode(), np.uint8), **arrays)
    return stream.getvalue()


def read_saved(path: str | os.PathLike[str], size: int = -1) -> bytes:
    """Return a saved result's bytes, or the first `size` of them."""
    try:
        with open(path, "rb") as stream:
            return stream.read(size)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _unzip(content: bytes) -> dict[str, np.ndarray]:
    """Read each array's bytes to their end, since only there does a zip test its checksum."""
    if not content.startswith(b"PK"):
        raise zipfile.BadZipFile
    with zipfile.ZipFile(io.BytesIO(content)) as members:
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(members.read(name)), allow_pickle=False)
            for name in members.namelist()
        }


def read_archive(
    path: str | os.PathLike[str], content: bytes | None = None
) -> tuple[str, str, dict[str, Any]]:
    """Return a saved fit's kind, the version of jaxcc that made it, and its state.

    `content` is the archive itself, where the file only wraps it.
    """
    content = read_saved(path) if content is None else content
    try:
        arrays = _unzip(content)
        record = json.loads(arrays["record"].tobytes())
        if record["format"] <= FORMAT_VERSION:
            return record["kind"], record["jaxcc"], _decode(record["state"], arrays)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # a changed byte can name any feature of the zip format
        raise DataError(
            f"{path} is damaged, or is not a fit that jaxcc saved. Check the path, or fit again."
        ) from error
    raise DataError(
        f"{path} has format {record['format']}, from a newer jaxcc: upgrade to read it."
    )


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


class Fit(Result, abc.ABC):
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
