"""Reading compositions from a file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError
from jaxcc.io.text import parse_text

MAX_BYTES = 500_000_000


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a whole file, or say why it cannot be read."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            raw = b"" if file.stat().st_size > MAX_BYTES else stream.read(MAX_BYTES + 1)
        if max(len(raw), file.stat().st_size) > MAX_BYTES:
            raise DataError(f"{path} exceeds the limit of {MAX_BYTES // 10**6} MB: split it.")
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    return raw


def read(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Compositions:
    """Read age or length compositions from a delimited text file or a DataFrame.

    The layout is recognised from the headers: ages in rows, ages in columns, long form, or one
    row per fish. The result's `notes` say how the table was understood.

    Args:
        source: the file's path, or a DataFrame.
        encoding: the file's encoding, if it is not Unicode or Windows-1252.
        delimiter: the character between cells, if it is not recognised.
        decimal: "." or ",", where a number such as 1,234 could be read either way.
        **options: the keywords of `Compositions`, such as `layout`, `sample_columns` or `where`.
    """
    if not isinstance(source, str | os.PathLike):
        return Compositions(source, **options)
    name = os.fspath(source)
    table = parse_text(
        read_bytes(source), name, encoding=encoding, delimiter=delimiter, decimal=decimal
    )
    return Compositions(table.frame, **options, _origin=(name, table.lines, table.notes))
