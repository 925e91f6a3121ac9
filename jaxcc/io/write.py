"""Writing tables and plots so that a failure leaves the old file whole."""

import contextlib
import json
import math
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcc.errors import DataError, listing

TABLE_SUFFIXES = (".csv", ".tsv", ".json")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
REPORT_SUFFIXES = (".html", ".htm")


def locked(path: Path, error: OSError | None = None) -> str:
    """Say that a spreadsheet program holds a file, if an error or a lock file shows that."""
    marks = (f"~${path.name}", f"~${path.name[2:]}", f".~lock.{path.name}#")
    mark = next((name for name in marks if os.path.exists(path.parent / name)), None)
    # Windows reports a file in use as it does one without permission.
    if mark or (isinstance(error, PermissionError) and os.access(path, os.R_OK | os.W_OK)):
        stale = f", or delete {mark} if none is running" if mark else ""
        return f"it is open in a spreadsheet program, such as Excel. Close it there{stale}."
    return ""


def _failure(path: Path, error: OSError) -> DataError:
    cause = f"{error.strerror or error}. Free some space or choose another folder."
    return DataError(f"Cannot write {path}: {locked(path, error) or cause}")


def check_destination(path: Path, suffixes: tuple[str, ...], taken: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is in `taken`."""
    if path.suffix.lower() not in suffixes:
        raise DataError(f"Cannot tell the format of {path}: end its name with {listing(suffixes)}.")
    if not os.path.isdir(path.parent) or os.path.isdir(path):
        raise DataError(f"Cannot write {path}: name a file in a folder that exists.")
    for other in taken:
        both = os.path.exists(path) and os.path.exists(other)
        if path.resolve() == other.resolve() or (both and path.samefile(other)):
            raise DataError(f"Writing {path} would overwrite {other}: choose another name.")
    if cause := locked(path):
        raise DataError(f"Cannot write {path}: {cause}")
    try:
        with tempfile.TemporaryFile(dir=path.resolve().parent) as trial:
            trial.write(b"trial")
        with contextlib.suppress(FileNotFoundError):
            path.open("rb+").close()
    except OSError as error:
        raise _failure(path, error) from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
    target = path.resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        raise _failure(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def to_json(frame: pd.DataFrame) -> str:
    """Return rows as one JSON array of flat objects, with null for what is missing or infinite."""

    def plain(value: Any) -> Any:
        return None if pd.isna(value) or (isinstance(value, float) and math.isinf(value)) else value

    rows = [{key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")]
    return "[\n" + ",\n".join(json.dumps(row, allow_nan=False) for row in rows) + "\n]"


def _as_text(value: Any) -> Any:
    """Stop a spreadsheet from running a label as a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky else value


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Save a table as CSV, TSV or JSON, by the path's suffix."""
    suffix = path.suffix.lower()
    with atomic(path) as partial:
        if suffix == ".json":
            partial.write_text(to_json(frame) + "\n", encoding="utf-8")
            return
        safe = frame.rename(columns=_as_text)
        for column in safe.select_dtypes(exclude=["number", "bool"]):
            safe[column] = safe[column].map(_as_text)
        safe.to_csv(partial, sep="\t" if suffix == ".tsv" else ",", index=False)


def write_figure(figure: Any, path: Path) -> None:
    """Save a Matplotlib figure as PNG, PDF or SVG, by the path's suffix."""
    with atomic(path) as partial:
        figure.savefig(partial, dpi=150)
