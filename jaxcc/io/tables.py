"""The one way that a table is loaded, whatever its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.data.labels import parse_numbers
from jaxcc.data.table import Table, as_frame
from jaxcc.errors import DataError, unknown
from jaxcc.io import datras, lowestoft_file
from jaxcc.io.grid import choose
from jaxcc.io.lowestoft_file import read_surveys
from jaxcc.io.other_formats import (
    R_SIGNATURES,
    WORKBOOK_SIGNATURES,
    parse_r,
    parse_workbook,
    refuse_known,
)
from jaxcc.io.text import decode, parse_text
from jaxcc.io.write import locked

MAX_BYTES = 500_000_000
OPTIONS = ("sheet", "table", "header_line", "encoding", "delimiter", "decimal")
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_NOT_DATA = r"/$|__MACOSX|(^|/)(\.|disclaimer|read_?me|licen[cs]e)|\.(pdf|html?|docx?)$"
# After a title: two codes, then either the years, the ages and a layout; or a tuning file's count.
_LOWESTOFT = re.compile(
    r"\A.*\n\s*\d+[ \t,]+\d+\D*\n\s*\d{4}[ \t,]+\d{4}\D*\n\s*\d+[ \t,]+\d+\D*\n\s*[1-5]\D*\n"
)
_TUNING = re.compile(r"\A.*\n\s*\d{1,3}\b\D*?\n.*[A-Za-z].*\n\s*\d{4}[ \t,]+\d{4}\D*\n")


def source_name(source: str | os.PathLike[str]) -> str:
    """Name a file for messages."""
    return "standard input" if os.fspath(source) == "-" else os.fspath(source)


def read_bytes(source: str | os.PathLike[str]) -> bytes:
    """Read a whole file, unpacked if it is compressed. "-" is standard input."""
    name = source_name(source)
    too_big = DataError(f"{name} exceeds the limit of {MAX_BYTES // 10**6} MB: split it.")

    def whole(stream: Any, step: int = 1 << 22) -> bytes:
        parts, size = [], 0
        while size <= MAX_BYTES and (part := stream.read(step)):
            parts.append(part)
            size += len(part)
        if size > MAX_BYTES:
            raise too_big
        return b"".join(parts)

    try:
        if os.fspath(source) == "-":
            raw = whole(sys.stdin.buffer)
        elif (file := Path(source).expanduser()).stat().st_size > MAX_BYTES:
            raise too_big
        else:
            with file.open("rb") as stream:
                raw = whole(stream, max(file.stat().st_size, 1 << 16))
        unpack = next((opener for mark, opener in _PACKED.items() if raw.startswith(mark)), None)
        return raw if unpack is None else whole(unpack(io.BytesIO(raw)))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, PermissionError) and (cause := locked(Path(source), error)):
            raise DataError(f"{name} cannot be read: {cause}") from None
        raise DataError(
            f"{name} cannot be read: {getattr(error, 'strerror', None) or error}. Check the file "
            "and its path."
        ) from None


def _unzip(raw: bytes, name: str, table: str | int | None) -> tuple[bytes, str | int | None]:
    """Take the data out of a zip archive that is no workbook. `table` picks among several files."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            paths = archive.namelist()
            if any(path == "mimetype" or path.startswith("xl/") for path in paths):
                return raw, table
            paths = [p for p in paths if not re.search(_NOT_DATA, p, re.IGNORECASE)] or paths
            path = paths[choose(paths, table if len(paths) > 1 else None, "table", name)]
            if archive.getinfo(path).file_size > MAX_BYTES:
                raise DataError(f"{name} exceeds the limit of {MAX_BYTES // 10**6} MB: split it.")
            return archive.read(path), None if len(paths) > 1 else table
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, IndexError, RuntimeError) as error:
        raise DataError(f"{name} cannot be unpacked ({error}). Save it again, or as CSV.") from None


def _from_lowestoft(raw: bytes, name: str, head: str, table: str | int | None) -> Table:
    if _LOWESTOFT.match(head):
        frame = lowestoft_file.read_table(name, raw)
        frame = frame.rename(columns={frame.columns[-1]: f"{frame.columns[-1]}+"})
        note = "This is a Lowestoft file, so its last age was taken as a plus group."
    else:
        surveys = read_surveys(name, raw)
        key = list(surveys)[choose(list(surveys), table, "table", name)]
        frame = surveys[key].index
        note = f"The survey {key!r} of this Lowestoft file was read, per unit effort."
    found = Table(frame, name)
    found.notes.append(note)
    return found


def parse_table(raw: bytes, name: str, record: str = "", **options: Any) -> Table:
    """Read a table from a file's bytes. The format is told by the content, never by the name.

    `record` is the kind, "length" or "age", to take from a file that holds both.
    """
    sheet, table, header_line, encoding, delimiter, decimal = map(options.get, OPTIONS)
    if raw.startswith(WORKBOOK_SIGNATURES[0]):
        raw, table = _unzip(raw, name, table)
    if raw.startswith(WORKBOOK_SIGNATURES):
        return parse_workbook(
            raw, name, sheet=sheet, decimal=decimal, table=table, header_line=header_line
        )
    if sheet is not None:
        raise DataError(
            f"{name} is not a workbook, so it has no sheet {sheet!r}: drop that option."
        )
    if raw.startswith(R_SIGNATURES):
        return parse_r(raw, name, table)
    if header_line is None and table is None:
        refuse_known(raw[:20_000], name)
    notes: list[str] = []
    text = decode(raw, name, encoding, notes)
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if header_line is None and (_LOWESTOFT.match(text[:4096]) or _TUNING.match(text[:4096])):
        return _from_lowestoft(raw, name, text[:4096], table)
    if header_line is None and datras.is_exchange(text):
        return datras.parse_exchange(text, name, record, table)
    del raw
    place: dict[str, Any] = {"table": table, "header_line": header_line}
    return parse_text(text, name, notes, delimiter=delimiter, decimal=decimal, **place)


def load_table(source: Any, record: str = "", **options: Any) -> Table:
    """Take a table from a file, or from pandas, Polars or xarray. The options describe a file."""
    for option in options:
        if option not in OPTIONS:
            raise unknown("option", option, OPTIONS)
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        try:
            return parse_table(read_bytes(source), source_name(source), record, **options)
        except MemoryError:
            raise DataError(
                f"There is not enough memory to read {source_name(source)}. Split it, or remove "
                "the columns that are not needed."
            ) from None
    if (frame := as_frame(source)) is None:
        raise DataError(
            f"Give a file's path, or a pandas, Polars or xarray table, not {type(source).__name__}."
        )
    return Table(frame)


def read_table(source: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Return a file's table as it stands, with columns of numbers as numbers.

    Use it to look at a table, or to mend one before handing it to a model.

    Args:
        source: the path of any file that `jaxcc.read` takes.
        **options: `sheet`, `table`, `header_line`, `encoding`, `delimiter` and `decimal`, as in
            `jaxcc.read`.
    """
    frame = load_table(source, "any", **options).frame
    for j in range(frame.shape[1]):
        values, blank = parse_numbers(cells := frame.iloc[:, j].to_numpy())
        if (np.isfinite(values) | blank).all():
            frame.isetitem(j, values)
        elif isinstance(frame.dtypes.iloc[j], pd.ArrowDtype):
            frame.isetitem(j, cells)
    return frame
