"""Writing files so that a failure is a plain error, and leaves the old file whole."""

import contextlib
import errno
import io
import json
import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcc.errors import DataError, JaxccWarning, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_SUFFIXES = (".csv", ".tsv", ".json")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
REPORT_SUFFIXES = (".html", ".htm")


class WriteError(DataError):
    """A file could not be written, and any older one of that name is as it was."""


class NotSaved(JaxccWarning):
    """A result is whole, but one of its files could not be written. A command exits with 2."""


def locked(path: Path, error: OSError | None = None) -> str:
    """Say that a spreadsheet program holds a file, if an error or a lock file shows that."""
    marks = (f"~${path.name}", f"~${path.name[2:]}", f".~lock.{path.name}#")
    mark = next((name for name in marks if os.path.exists(path.parent / name)), None)
    # Windows reports a file in use as it does one without permission.
    if mark or (isinstance(error, PermissionError) and os.access(path, os.R_OK | os.W_OK)):
        stale = f", or delete {mark} if none is running" if mark else ""
        return f"it is open in a spreadsheet program, such as Excel. Close it there{stale}."
    return ""


def is_full(error: OSError) -> bool:
    """Say whether a write failed for lack of space, or at a quota or a limit on its size."""
    return errno.errorcode.get(error.errno or 0) in ("ENOSPC", "EDQUOT", "EFBIG")


def _failure(path: Path, error: OSError) -> WriteError:
    remedy = "Free some space or choose" if is_full(error) else "Choose"
    cause = f"{error.strerror or error}. {remedy} another folder."
    return WriteError(f"Cannot write {path}: {locked(path, error) or cause}")


def check_destination(path: Path, suffixes: tuple[str, ...], taken: Iterable[Path] = ()) -> bool:
    """Refuse, before any work is done, a path that cannot be written or that is in `taken`.

    A full disk only returns False: space may yet be freed, and other results can still be had.
    """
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
        if is_full(error):
            return False
        raise _failure(path, error) from None
    return True


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
    target = path.resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):  # a private file stays private
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise _failure(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Save files that belong together. None replaces an older one until all are written.

    They come as bytes, since libraries that write for themselves may not survive a full disk.
    """
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(atomic(path)).write_bytes(content)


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


def figure_bytes(figure: "Figure", suffix: str) -> bytes:
    """Return a Matplotlib figure as the content of a file with this suffix."""
    figure.savefig(stream := io.BytesIO(), format=suffix[1:].lower(), dpi=150)
    return stream.getvalue()


def write_figure(figure: "Figure", path: Path) -> None:
    """Save a Matplotlib figure as PNG, PDF or SVG, by the path's suffix."""
    write_files({path: figure_bytes(figure, path.suffix)})
