"""Reading delimited text: its encoding, delimiter and decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from jaxcc.data.columns import is_bin_header
from jaxcc.errors import DataError, unknown
from jaxcc.io.grid import Row, Table, find_table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ ']\d{3})+([.,]\d+)?")
_GUARDED = re.compile(r'="(.*)"|\'([-+=@\d].*)')  # how spreadsheets keep a cell as text
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""}
)


def decode(
    raw: bytes, name: str, encoding: str | None = None, notes: list[str] | None = None
) -> str:
    """Decode a text file by its byte-order mark, as UTF-8, or else as Windows-1252 with a note."""
    chosen = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if chosen is None and raw[:200].count(0) * 3 > len(raw[:200]):
        chosen = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(chosen or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(
                f"{name} cannot be read as {encoding} ({error}): try another encoding."
            ) from None
        # Only the bytes that are not UTF-8, since a file may have been edited in both.
        escaped = raw.decode("utf-8", errors="surrogateescape")
        text = re.sub(
            "[\udc80-\udcff]",
            lambda c: bytes([ord(c[0]) - 0xDC00]).decode("cp1252", "replace"),
            escaped,
        )
        if notes is not None:
            notes.append(
                "The file is not UTF-8, so it was read as Windows-1252; encoding=NAME changes that."
            )
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise DataError(f"{name} is not a text file. Save it as plain text or CSV.")
    text = text.replace("\x00", "").rstrip("\x1a")
    return text if text.isascii() else text.translate(_PLAIN)


def _rows(text: str, delimiter: str) -> list[Row]:
    """Split text into rows with their line numbers."""
    lines = io.StringIO(text, None)
    # A quote in a comment must not swallow the lines below it.
    clean = (line.replace('"', "") if line.lstrip().startswith("#") else line for line in lines)
    if delimiter == " ":
        clean = (re.sub(r"\s#.*", "", line.strip()).replace("\t", " ") for line in clean)
    reader = csv.reader(clean, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]


def _delimiter(text: str) -> str:
    """Choose the delimiter that gives the most rows one width above 1, or the first of equals."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [
            c for _, c in _rows(text[:200_000], delimiter) if any(c) and not c[0].startswith("#")
        ]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        # A lone column's header is split by nothing, whatever its decimal commas or titles hold.
        if (
            widths
            and 2 * widths.total() > len(rows)
            and not any(len(c) == 1 and is_bin_header(c[0]) for c in rows[:1])
        ):
            if delimiter in "\t;":
                return delimiter
            scores[delimiter] = max(widths.values())
    return max(scores, key=scores.__getitem__, default="\t")


def fix_numbers(table: Table, name: str, decimal: str | None, semicolons: bool = False) -> Table:
    """Rewrite decimal commas and grouped thousands plainly, refusing to guess at 1,234."""
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, (".", ","))
    cells = [c for c in pd.unique(table.frame.to_numpy(object).ravel()) if not c.isalnum()]
    plain = {c: found[1] or found[2] or "" for c in cells if (found := _GUARDED.fullmatch(c))}
    plain |= {c: re.sub("[ ']", "", c) for c in cells if _SPACED.fullmatch(c)}
    if decimal is None:
        texts = [plain.get(cell, cell) for cell in cells]
        commas = [text for text in texts if _DECIMAL_COMMA.fullmatch(text)]
        points = [text for text in texts if re.fullmatch(r"[-+]?\d*\.\d+", text)]
        # A mark is surely the decimal if it is ever followed by other than three digits.
        sure = [
            mark
            for mark, some in ((",", commas), (".", points))
            if not all(map(_GROUPED.fullmatch, some))
        ]
        doubtful = commas or (points if semicolons else [])
        if doubtful and len(sure) != 1:
            raise DataError(
                f"{name}: {doubtful[0]!r} could be a decimal or a number of thousands. Say which "
                "mark is the decimal with decimal='.' or decimal=','."
            )
        decimal = sure[0] if doubtful else "."
        if commas:
            table.notes.append(
                "Commas in numbers were read as "
                f"{'decimal marks' if decimal == ',' else 'thousands'}."
            )
    thousands = "." if decimal == "," else ","
    number = re.compile(
        rf"[-+]?(\d*|\d{{1,3}}(\{thousands}\d{{3}})+)(\{decimal}\d+)?([eE][-+]?\d+)?"
    )
    for cell in cells:
        if "," in cell or decimal == ",":
            text = plain.get(cell, cell)
            if number.fullmatch(text):
                plain[cell] = text.replace(thousands, "").replace(decimal, ".")
    return (
        table._replace(frame=table.frame.map(lambda cell: plain.get(cell, cell)))
        if plain
        else table
    )


def parse_text(
    raw: bytes,
    name: str,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    table: str | int | None = None,
    header_line: int | None = None,
) -> Table:
    """Read a table from the bytes of a CSV, tab-separated or space-separated file."""
    notes: list[str] = []
    text = decode(raw, name, encoding, notes)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # spreadsheets write this line
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter must be one character, tab or space, not {delimiter!r}.")
    try:
        delimiter = delimiter or _delimiter(text)
        rows = _rows(text, delimiter)
    except csv.Error as error:
        raise DataError(
            f"{name} is not a readable table ({error}). Look for an unclosed quote."
        ) from None
    found = find_table(
        rows, name, notes, table=table, header_line=header_line, ragged=delimiter != " "
    )
    return fix_numbers(found, name, decimal, delimiter == ";")
