"""Reading delimited text: its encoding, delimiter and decimal mark."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxcc.data.labels import role_of
from jaxcc.data.table import Table
from jaxcc.errors import DataError, unknown
from jaxcc.io.grid import Row, Runs, find_table
from jaxcc.messages import spelled

MAX_ROWS = 5_000_000
MAX_CELLS = 40_000_000
HEAD = 200  # the lines that are always split one by one
RUN = 1 << 20  # the characters in one stretch of a long file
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
_PLAIN = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""}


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
                "The file is not UTF-8, so it was read as Windows-1252; "
                f"{spelled('encoding', 'NAME')} changes that."
            )
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise DataError(f"{name} is not a text file. Save it as plain text or CSV.")
    for odd, plain in {"\x00": "", **({} if text.isascii() else _PLAIN)}.items():
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


def _rows(text: str, delimiter: str, name: str = "", before: int = 0) -> list[Row]:
    """Split text into rows with their line numbers. With a `name`, stray quotes are refused."""
    lines, rows, done = text.split("\n"), [], 0
    # A quote in a comment must not swallow the lines below it.
    clean = (x.replace('"', "") if x.count('"') % 2 and x.lstrip()[0] == "#" else x for x in lines)
    if delimiter == " ":
        clean = (re.sub(r"\s#.*", "", line.strip()).replace("\t", " ") for line in clean)
    reader = csv.reader((x + "\n" for x in clean), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if name and reader.line_num > done + 1:
                # A cell may hold line breaks, but not whole rows.
                spanned = [line.split(delimiter) for line in lines[done : reader.line_num]]
                if sum(len(x) >= len(cells) and any(map(_numeric, x)) for x in spanned) > 1:
                    raise csv.Error
            rows.append((before + done + 1, [cell.strip() for cell in cells]))
            done = reader.line_num
    except csv.Error:
        if name:
            raise DataError(
                f'{name}, line {before + done + 1}: a quote (") opens here and is not closed on '
                "this line, so it would swallow the rows below. Remove it, or close it."
            ) from None
    return rows


def _head(text: str) -> str:
    """Return the first lines, which hold the header and show the delimiter."""
    found = re.match(r"(?:(?:[ \t]*(?:#(?!\d).*)?\n)*+.*\n){%d}" % HEAD, text)  # noqa: UP031
    return found[0] if found else text


def _run(text: str, delimiter: str) -> pa.Table | None:
    """Split a stretch of lines at once, if they are alike and `_rows` would give the same."""
    if delimiter == " " and any(x in f"\n{text}" for x in ("\t", "  ", "\n ", " \n")):
        text = "".join(" ".join(line.split()) + "\n" for line in text.split("\n")[:-1])
    spaced = "#" in text if delimiter == " " else " " in text and ' "' in text
    data = np.frombuffer(text.encode(), np.uint8)
    if spaced or not delimiter.isascii():
        return None
    names = [str(j) for j in range(len(_rows(text.partition("\n")[0], delimiter)[0][1]) or 1)]
    try:
        run = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None
    if not len(run) or any("\n" in column[-1].as_py() for column in run.columns):
        return None  # a quote is still open
    if any(space in text for space in {" ", "\t"} - {delimiter}) or delimiter.isspace():
        run = pa.table([pc.utf8_trim_whitespace(column) for column in run.columns], names)
    whole = len(run) == np.count_nonzero(data == ord("\n"))
    return run if whole and any(column[0].as_py() for column in run.columns) else None


def split(text: str, delimiter: str, name: str) -> tuple[list[Row], Runs]:
    """Split text into rows, but keep its regular stretches as columns, which is much quicker."""
    rows: list[Row] = []
    runs, done, line, start = {}, 0, 0, len(_head(text))
    size, last = RUN, max(len(text) - HEAD * 5, 0)  # the last lines may be footnotes
    while start < last and (end := text.find("\n", min(start + size, last)) + 1):
        if (run := _run(text[start:end], delimiter)) is not None:
            # The stretch must begin a row: a quoted cell may reach into its first line.
            found = _rows(text[done : text.find("\n", start)], delimiter, name, line)
            if found.pop()[0] == (first := line + text.count("\n", done, start) + 1):
                rows += [*found, (first, [column[0].as_py() for column in run.columns])]
                runs[first], done, line = run, end, first + len(run) - 1
            size = min(2 * size, RUN)
        elif size > RUN // 64:  # close in on the odd line
            size //= 4
            continue
        start = end
    return rows + _rows(text[done:], delimiter, name, line), runs


def _delimiter(text: str) -> str:
    """Choose the delimiter that gives the most rows one width above 1, or the first of equals."""
    scores, text = {}, _head(text)
    for delimiter in _DELIMITERS:
        # Quotes are paired first, so that a stray one cannot decide.
        rows = _rows(re.sub(r'"[^"\n]*"', "q", text).replace('"', ""), delimiter)
        live = [cells for _, cells in rows if any(cells) and not re.match(r"#(?!\d)", cells[0])]
        widths = Counter(len(cells) for cells in live if len(cells) > 1)
        # A lone column's header is split by nothing, whatever its decimal commas or titles hold.
        lone = len(live) > 1 and len(live[0]) == 1 and role_of(live[0][0]) in ("age", "length")
        lone = lone and all(map(_numeric, live[1]))
        titles = sum(len(x) == 1 and bool(re.fullmatch(r"q|[^\W\d].* .*", x[0])) for x in live)
        if widths and 2 * widths.total() > len(live) - min(titles, 5) and not lone:
            if delimiter in "\t;":
                return " " if delimiter == "\t" and _typed_header(live) else delimiter
            scores[delimiter] = max(widths.values())
    return max(scores, key=scores.__getitem__, default="\t")


def _typed_header(rows: list[list[str]]) -> bool:
    """Tell whether a header was typed with spaces over rows that have tabs."""
    words = rows[0][0].split()
    named = any(role_of(word) in ("age", "length") for word in words) and len(rows[0]) == 1
    return named and len(words) == len(rows[1]) and not any(map(role_of, rows[1])) and all(rows[1])


def _numeric(cell: str) -> bool:
    return re.fullmatch(r'[\s"]*[-+.,\d]*\d\+?[\s"]*', cell) is not None


def plain_numbers(
    cells: Iterable[str], name: str, decimal: str | None, notes: list[str], doubt_points: bool
) -> dict[str, str]:
    """Spell decimal commas and grouped thousands plainly, refusing to guess at 1,234."""
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, (".", ","))
    texts = {cell: cell for cell in cells if not cell.isalnum()}
    texts |= {c: found[1] or found[2] or "" for c in texts if (found := _GUARDED.fullmatch(c))}
    texts |= {cell: re.sub("[ ']", "", cell) for cell in texts if _SPACED.fullmatch(cell)}
    if decimal is None:
        commas = [text for text in texts.values() if _DECIMAL_COMMA.fullmatch(text)]
        points = [text for text in texts.values() if re.fullmatch(r"[-+]?\d*\.\d+", text)]
        # A mark is surely the decimal if it is ever followed by other than three digits.
        marks = {",": commas, ".": points}
        sure = [mark for mark, some in marks.items() if not all(map(_GROUPED.fullmatch, some))]
        doubtful = commas or (points if doubt_points else [])
        if doubtful and len(sure) != 1:
            raise DataError(
                f"{name}: {doubtful[0]!r} could be a decimal or a number of thousands. Say which "
                f"mark is the decimal with {spelled('decimal', '.')} or {spelled('decimal', ',')}."
            )
        decimal = sure[0] if doubtful else "."
        if commas:
            meaning = "decimal marks" if decimal == "," else "thousands"
            notes.append(f"Commas in numbers were read as {meaning}.")
    thousands = "." if decimal == "," else ","
    number = re.compile(
        rf"[-+]?(\d*|\d{{1,3}}(\{thousands}\d{{3}})+)(\{decimal}\d+)?([eE][-+]?\d+)?"
    )
    for cell, text in texts.items():
        if number.fullmatch(text):
            texts[cell] = text.replace(thousands, "").replace(decimal, ".")
    return {cell: text for cell, text in texts.items() if text != cell}


def _fix_numbers(table: Table, decimal: str | None, semicolons: bool) -> None:
    """Apply `plain_numbers`, without looking at each cell of a long file that needs none of it."""
    frame = table.frame
    if not isinstance(frame.dtypes.iloc[0], pd.ArrowDtype):
        cells = pd.unique(frame.to_numpy(object).ravel())
        plain = plain_numbers(cells, table.source, decimal, table.notes, semicolons)
        table.frame = frame.map(lambda cell: plain.get(cell, cell)) if plain else frame
        return
    columns = [pa.chunked_array(pa.array(frame.iloc[:, j])) for j in range(frame.shape[1])]

    def holding(marks: bytes) -> dict[int, list[str]]:
        def has(column: pa.ChunkedArray) -> bool:
            stored = (bytes(chunk.buffers()[2] or b"") for chunk in column.chunks)
            return any(mark in data for data in stored for mark in marks)

        return {j: pc.unique(column).to_pylist() for j, column in enumerate(columns) if has(column)}

    found = holding(b",' =")
    if (
        semicolons
        or decimal == ","
        or any("," in c and _numeric(c) for some in found.values() for c in some)
    ):
        found = holding(b",' =.")
    every = (cell for some in found.values() for cell in some)
    plain = plain_numbers(every, table.source, decimal, table.notes, semicolons)
    for j, some in found.items():
        if not plain.keys().isdisjoint(some):
            fixed = pa.array([plain.get(cell, cell) for cell in some])
            frame.isetitem(
                j,
                pd.arrays.ArrowExtensionArray(fixed.take(pc.index_in(columns[j], pa.array(some)))),
            )


def parse_text(
    text: str,
    name: str,
    notes: list[str],
    *,
    delimiter: str | None,
    decimal: str | None,
    table: str | int | None,
    header_line: int | None,
) -> Table:
    """Read a table from a CSV, tab-separated or space-separated file whose lines end in \\n."""
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):  # spreadsheets write this line
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter must be one character, tab or space, not {delimiter!r}.")
    delimiter = delimiter or _delimiter(text)
    most = min(
        MAX_ROWS, MAX_CELLS // max(1, *(len(row[1]) for row in _rows(_head(text), delimiter)))
    )
    if text[::97].count("\n") * 97 > most / 2 and text.count("\n") > most:  # a quick look first
        raise DataError(
            f"{name} exceeds the limit of {MAX_ROWS:,} lines or {MAX_CELLS:,} cells: split it, or "
            "remove the columns that are not needed."
        )
    rows, runs = (
        split(text, delimiter, name)
        if (header_line or 0) < HEAD
        else (_rows(text, delimiter, name), {})
    )
    found = find_table(
        rows, name, notes, table=table, header_line=header_line, delimiter=delimiter, runs=runs
    )
    _fix_numbers(found, decimal, delimiter == ";")
    return found
