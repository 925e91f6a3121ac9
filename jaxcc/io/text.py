"""Reading delimited text into a table of strings that remembers its line numbers."""

import codecs
import csv
import io
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcc.data.columns import is_bin_header, simple
from jaxcc.errors import DataError, listing, unknown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_TOTALS = ("total", "totals", "sum", "grandtotal")

Row = tuple[int, list[str]]


class TextTable(NamedTuple):
    """A file's cells, the line of each row, and what was skipped or assumed."""

    frame: pd.DataFrame
    lines: np.ndarray
    notes: list[str]


def _decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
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
        text = raw.decode("cp1252", errors="replace")
        notes.append(
            "The file is not UTF-8, so it was read as Windows-1252; encoding changes that."
        )
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        raise DataError(f"{name} is not a text file. Save the table as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")


def _rows(text: str, delimiter: str) -> list[Row]:
    """Split text into rows with their line numbers, without blank lines and comments."""
    lines = ("\n" if line.lstrip().startswith("#") else line for line in io.StringIO(text, None))
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row[1])]


def _delimiter(text: str) -> str:
    """Choose the first delimiter that gives most rows, the header among them, one width above 1."""
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in _rows(text[:65536], delimiter)]
        if rows and 2 * sum(len(cells) > 1 for cells in rows) > len(rows):
            # A lone column of decimal commas has a header that the delimiter does not split.
            return delimiter if len(rows[0]) > 1 or not is_bin_header(rows[0][0]) else "\t"
    return "\t"


def _header_index(rows: list[Row]) -> int:
    """Find the header below any title rows, which fill fewer cells than the table does."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:200]]
    usual = Counter(filled).most_common(1)[0][0]
    for i, (_, cells) in enumerate(rows[:20]):
        if any(map(is_bin_header, cells)) and filled[i] >= min(usual, 2):
            return i
    return next(i for i, count in enumerate(filled) if count >= min(usual, max(usual - 1, 2)))


def _fix_decimals(
    frame: pd.DataFrame, name: str, decimal: str | None, delimiter: str, notes: list[str]
) -> pd.DataFrame:
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, (".", ","))
    cells = pd.unique(frame.to_numpy(object).ravel())
    commas = [cell for cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    points = [cell for cell in cells if re.fullmatch(r"[-+]?\d+\.\d+", cell)]
    if decimal is None:
        doubtful = commas or (points if delimiter == ";" else [])
        if doubtful and (all(map(_GROUPED.fullmatch, doubtful)) or (commas and points)):
            raise DataError(
                f"{name}: {doubtful[0]!r} could be a decimal or a number of thousands. Say which "
                "mark is the decimal with decimal='.' or decimal=','."
            )
        if not commas:
            return frame
        decimal = ","
        notes.append("Commas were read as decimal marks.")
    thousands = "." if decimal == "," else ","
    number = re.compile(
        rf"[-+]?(\d+|\d{{1,3}}(\{thousands}\d{{3}})+)(\{decimal}\d+)?([eE][-+]?\d+)?"
    )
    plain = {
        c: c.replace(thousands, "").replace(decimal, ".") for c in cells if number.fullmatch(c)
    }
    return frame.map(lambda cell: plain.get(cell, cell))


def parse_text(
    raw: bytes, name: str, *, encoding: str | None, delimiter: str | None, decimal: str | None
) -> TextTable:
    """Read a table from the bytes of a CSV, tab-separated or space-separated file."""
    notes: list[str] = []
    text = _decode(raw, name, encoding, notes)
    if declared := re.match(r"sep=(.)[\r\n]", text):  # spreadsheets write this line
        delimiter, text = delimiter or declared[1], "#" + text
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")
    try:
        delimiter = delimiter or _delimiter(text)
        rows = _rows(text, delimiter)
    except csv.Error as error:
        raise DataError(
            f"{name} is not a readable table ({error}). Look for an unclosed quote."
        ) from None
    if not rows:
        raise DataError(f"{name} is empty. It needs a header row, then the data.")

    start = _header_index(rows)
    if start:
        notes.append(f"The lines above the header on line {rows[start][0]} were skipped as titles.")
    header, body = rows[start][1], rows[start + 1 :]
    if delimiter == " " and body and all(len(cells) == len(header) + 1 for _, cells in body):
        header = ["", *header]  # R leaves out the header of its row names
    if body and simple(next(filter(None, body[-1][1]))) in _TOTALS:
        notes.append(f"The row of totals on line {body.pop()[0]} was left out.")
    for line, cells in body:
        # A short row is safe only where a delimiter would have held the place of a blank.
        if any(cells[len(header) :]) or (delimiter == " " and len(cells) < len(header)):
            raise DataError(
                f"{name}, line {line}: {len(cells)} cells under a header of {len(header)}. Give "
                "every row a cell for each column, and quote any that contains the delimiter."
            )
        cells[:] = (cells + [""] * len(header))[: len(header)]

    frame = pd.DataFrame([cells for _, cells in body], columns=header, dtype=object)
    totals = [column for column in header if simple(column) in _TOTALS]
    if totals and len(header) > 3:
        notes.append(f"The column {listing(map(repr, totals))} was left out.")
    else:
        totals = []
    used = [j for j, c in enumerate(header) if c not in totals and (c or frame.iloc[:, j].any())]
    if unnamed := [j + 1 for j in used[1:] if not header[j]]:
        raise DataError(
            f"{name}, line {rows[start][0]}: column {unnamed[0]} has no header. Add one."
        )
    frame = _fix_decimals(frame.iloc[:, used], name, decimal, delimiter, notes)
    return TextTable(frame, np.array([line for line, _ in body]), notes)
