"""The one way that a table is loaded, whatever its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, unknown
from jaxcc.io import lowestoft, r_data, spreadsheets
from jaxcc.io.grid import Table, choose
from jaxcc.io.text import decode, parse_text

MAX_BYTES = 500_000_000
OPTIONS = ("sheet", "table", "header_line", "encoding", "delimiter", "decimal")
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91": bz2.open, b"\xfd7zXZ\x00": lzma.open}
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

    def whole(stream: Any) -> bytes:
        parts, size = [], 0
        while size <= MAX_BYTES and (part := stream.read(1 << 22)):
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
                raw = whole(stream)
        unpack = next((opener for mark, opener in _PACKED.items() if raw.startswith(mark)), None)
        return raw if unpack is None else whole(unpack(io.BytesIO(raw)))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(
            f"{name} cannot be read: {getattr(error, 'strerror', None) or error}. Check the file "
            "and its path."
        ) from None


def _from_lowestoft(raw: bytes, name: str, head: str, table: str | int | None) -> Table:
    if _LOWESTOFT.match(head):
        frame = lowestoft.read_table(name, raw)
        frame = frame.rename(columns={frame.columns[-1]: f"{frame.columns[-1]}+"})
        note = "This is a Lowestoft file, so its last age was taken as a plus group."
    else:
        surveys = lowestoft.read_surveys(name, raw)
        key = list(surveys)[choose(list(surveys), table, "table", name)]
        frame, note = (
            surveys[key].index,
            f"The survey {key!r} of this Lowestoft file was read, per unit effort.",
        )
    return Table(
        frame.rename_axis(columns=None).reset_index(), np.arange(1, len(frame) + 1), [note]
    )


def parse_table(raw: bytes, name: str, **options: Any) -> Table:
    """Read a table from a file's bytes. The format is told by the content, never by the name."""
    for option in options:
        if option not in OPTIONS:
            raise unknown("option", option, OPTIONS)
    sheet, table, header_line, encoding, delimiter, decimal = map(options.get, OPTIONS)
    if raw.startswith(spreadsheets.SIGNATURES):
        return spreadsheets.parse_workbook(
            raw, name, sheet=sheet, decimal=decimal, table=table, header_line=header_line
        )
    if sheet is not None:
        raise DataError(
            f"{name} is not a workbook, so it has no sheet {sheet!r}: drop that option."
        )
    if raw.startswith(r_data.SIGNATURES):
        return r_data.parse_r(raw, name, table)
    head = io.StringIO(decode(raw, name, encoding)[:4096], None).read()
    if header_line is None and (_LOWESTOFT.match(head) or _TUNING.match(head)):
        return _from_lowestoft(raw, name, head, table)
    return parse_text(
        raw,
        name,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        table=table,
        header_line=header_line,
    )


def load_table(source: str | os.PathLike[str], **options: Any) -> Table:
    """Read the table in a file. The options are those of `jaxcc.read` that describe a file."""
    return parse_table(read_bytes(source), source_name(source), **options)


def read_table(source: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Return a file's table as it stands, with columns of numbers as numbers.

    It reads every format that `jaxcc.read` does, and takes the same options for files. Use it to
    look at a table, or to mend one before handing it to a model.
    """
    from jaxcc.data.labels import parse_numbers

    frame = load_table(source, **options).frame.copy()
    for j in range(frame.shape[1]):
        values, blank = parse_numbers(frame.iloc[:, j].to_numpy())
        if (~np.isnan(values) | blank).all():
            frame.isetitem(j, values)
    return frame
