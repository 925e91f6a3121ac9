"""The file of a saved fit: a zip of NumPy arrays with one JSON record. It holds no code.

A fit stores its options, data and results as plain values, never jaxcc's inner objects, so that a
later release can rebuild it.
"""

import dataclasses
import io
import json
import numbers
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.compositions import Compositions
from jaxcc.data.origin import Origin, Sample
from jaxcc.data.sets import CompositionSet
from jaxcc.data.table import Reading
from jaxcc.data.zeros import Zeros
from jaxcc.errors import DataError
from jaxcc.inference.solution import Solution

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
