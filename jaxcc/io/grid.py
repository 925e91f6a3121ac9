"""Finding the table in a grid of cells: below titles, without totals, apart from others."""

import dataclasses
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcc.data.labels import TOTAL, folded, is_year, parse_bin, role_of
from jaxcc.data.table import Table
from jaxcc.errors import DataError, listing
from jaxcc.messages import spelled

Row = tuple[int, list[str]]  # a line number and its cells
Runs = Mapping[int, pa.Table]  # stretches of a long file, each by the line of its first row

_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_END_MARK = "-9999"  # closes a table in Stock Synthesis's input


@dataclasses.dataclass
class _CellBlock:
    title: str
    header: Row
    body: list[Row] = dataclasses.field(default_factory=list)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row[1] if cell]


def _is_comment(row: Row) -> bool:
    return _filled(row)[0].startswith("#")


def _is_data(row: Row) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in _filled(row))


def _names_bins(row: Row) -> bool:
    return any(role_of(cell) in ("age", "length") for cell in row[1])


def _header_index(rows: list[Row]) -> int:
    """Find the header below any titles, which fill fewer cells than the table does."""
    filled = [len(_filled(row)) for row in rows[:2000]]
    live = [i for i in range(len(filled)) if not _is_comment(rows[i])][:40] or [0]
    widths = Counter(filled[i] for i in live)
    usual = max(widths, key=lambda width: (widths[width], width))
    first = next(i for i in live if filled[i] >= min(usual, max(usual - 1, 2)))

    def known(i: int) -> int:
        return sum(bool(role_of(cell)) for cell in rows[i][1])

    named = next((i for i in live if _names_bins(rows[i]) and filled[i] >= min(usual, 2)), first)
    # A title such as "Age, by year" is narrower than the header, and data have few header words.
    if named < first:
        first = named if _is_data(rows[first]) or filled[named] >= usual - 1 else first
    elif not _is_data(rows[first]) and known(named) >= known(first):
        first = named
    if first and _is_comment(rows[first - 1]) and filled[first - 1] >= usual > 1:
        plain = _is_data(rows[first]) or (known(first) == 0 and _names_bins(rows[first - 1]))
        return first - plain  # a header written as a comment, as in "#Yr"
    return first


def _two_row_header(upper: list[str], lower: list[str]) -> list[str] | None:
    """Join a header such as "Age", spread over several columns, to the ages beneath it."""
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    span = [j for j, (top, cell) in enumerate(pairs) if cell not in ("", top)]
    bins = [parse_bin(lower[j]) for j in span]
    if len(span) < 2 or not all(bins) or sorted(bins) != bins or any(pairs[j][0] for j in span[1:]):  # type: ignore[type-var]
        return None
    spread = pairs[span[0]][0] and any(upper[: span[0]]) and not upper[0].startswith("#")
    if not (spread and any(map(role_of, upper))):
        return None
    prefix = "L" * (
        role_of(upper[span[0]]) == "length"
        and lower[span[0]][0].isdigit()
        and not is_year(lower[span[0]])
    )
    return [prefix + cell if j in span else top for j, (top, cell) in enumerate(pairs)]


def _rows_of(line: int, run: pa.Table) -> list[Row]:
    columns = (column.to_pylist() for column in run.columns)
    return list(enumerate(map(list, zip(*columns, strict=True)), line))


def _is_plain(run: pa.Table, header: list[str]) -> bool:
    """Tell whether `_blocks` would take every row of a stretch for data."""
    lead = run.column(0)
    filled = np.array([pc.binary_length(column).to_numpy() > 0 for column in run.columns[:2]])
    if not filled.all():
        filled = np.array([pc.binary_length(column).to_numpy() > 0 for column in run.columns])
    if not filled[0].all():
        for column in run.columns[1:]:
            lead = pc.if_else(pc.equal(lead, ""), column, lead)
    if (filled.sum(0) < min(len(filled), 2)).any():
        return False
    if pc.all(pc.ascii_is_decimal(lead)).as_py():
        return True
    words = pc.unique(lead)
    words = words.filter(pc.match_substring_regex(words, r"^\D*$|^[#-]| ")).to_pylist()
    special = re.compile(f"{TOTAL}|{folded(_filled((0, header))[0])}")
    return not any(
        word[0] == "#" or word == _END_MARK or special.fullmatch(folded(word)) or len(filled) == 1
        for word in words
    )


def _is_name(cells: list[str], header: list[str]) -> bool:
    """Tell whether a leading # begins a name such as #10. Before a year or age, it hides a row."""
    role = role_of(header[0])
    shape = r"#\S+" if role in ("id", "haul", "unit") else r"# ?\D{0,3}\d\S*"
    named = role in ("", "id", "haul", "unit", "count", "site", "sample", "detail")
    full = len(cells) == len(header) > 1 and not (is_year(cells[0][1:]) and role == "")
    return named and full and re.fullmatch(shape, cells[0]) is not None


def _blocks(rows: list[Row], start: int, skipped: dict[int, str]) -> list[_CellBlock]:
    """Split the rows below a header at each title and repeated header. Notes those skipped."""
    above, header = [row for row in rows[:start] if not _is_comment(row)], rows[start]
    blocks = [_CellBlock(_filled(above[-1])[0] if above else "", header)]
    names, width, title = [folded(cell) for cell in header[1]], len(_filled(header)), None
    for row in rows[start + 1 :]:
        cells = row[1]
        lead = cells[0] or _filled(row)[0]
        if not (lead[0].isdigit() and title is None and cells[-1]):  # most rows are plainly data
            remark = lead[0] == "#" and not (
                _CELL_ERROR.fullmatch(lead) or _is_name(cells, header[1])
            )
            if remark and not (title is not None and len(_filled(row)) > 2):
                skipped[row[0]] = "begin with #"
                continue
            if re.fullmatch(TOTAL, folded(lead)):
                skipped[row[0]] = "are totals or means"
                continue
            lone = len(_filled(row)) == 1 and not (parse_bin(lead) or _NUMBER.fullmatch(lead))
            wordy = width > 2 or (" " in lead and (width > 1 or row is rows[-1]))
            if lead == _END_MARK or (lone and wordy and lead[0] != "#"):
                skipped[row[0]], title = "are titles, footnotes or end marks", row
                continue
            own = [folded(cell) for cell in cells]
            repeated = own == names[: len(own)] or (names[0] and own[0] == names[0])
            if repeated or title is not None:
                headed = remark or repeated or _names_bins(row) or not (cells[0] or names[0])
                skipped.pop(title[0] if title else 0, None)
                blocks.append(
                    _CellBlock(_filled(title)[0] if title else "", row if headed else header)
                )
                title = None
                if headed:
                    continue
        blocks[-1].body.append(row)
    return [block for block in blocks if block.body] or blocks[:1]


def choose(names: list[str], wanted: str | int | None, what: str, source: str) -> int:
    """Pick one of a file's sheets or tables by name or number. The option is called `what`."""
    choices = listing((f"{i} {name!r}" for i, name in enumerate(names, 1)), 20)
    if wanted is None:
        if len(names) > 1:
            raise DataError(
                f"{source} holds {len(names)} {what}s: {choices}. Pick one with "
                f"{spelled(what, 'NAME')}, or by number."
            )
        return 0
    found = [i for i, name in enumerate(names) if name.lower() == str(wanted).strip().lower()]
    if len(found) == 1:
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise DataError(f"{source} has no one {what} {wanted!r}. Choose from: {choices}.")


def find_table(
    rows: list[Row],
    name: str,
    notes: list[str],
    *,
    table: str | int | None = None,
    header_line: int | None = None,
    delimiter: str = "",
    runs: Runs | None = None,
) -> Table:
    """Return the one table in some rows. A short row ends in blanks, unless spaces split it.

    `rows` has only the first row of each of the `runs`.
    """
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError(f"{name} is empty. It needs a header row, then the data.")
    if header_line is None:
        start = _header_index(rows)
    elif (start := next((i for i, row in enumerate(rows) if row[0] == header_line), -1)) < 0:
        raise DataError(
            f"{name} has nothing on line {header_line}: correct {spelled('header_line')}."
        )
    for top in (i for i in (start, start - 1) if 0 <= i < len(rows) - 1):
        if joined := _two_row_header(rows[top][1], rows[top + 1][1]):
            rows[top : top + 2], start = [(rows[top][0], joined)], top
            break
    if not all(map(_is_comment, rows[:start])):
        notes.append(f"The lines above the header on line {rows[start][0]} were skipped as titles.")
    runs, skipped = dict(runs or {}), dict[int, str]()
    for i in reversed([i for i, row in enumerate(rows) if row[0] in runs]):
        if not _is_plain(runs[rows[i][0]], rows[start][1]):
            rows[i : i + 1] = [r for r in _rows_of(rows[i][0], runs.pop(rows[i][0])) if any(r[1])]
    blocks = _blocks(rows, start, skipped)
    titles = [
        block.title or f"from line {(block.body or [block.header])[0][0]}" for block in blocks
    ]
    block = blocks[choose(titles, table, "table", name)]
    if len(blocks) > 1:
        notes.append(f"Of {len(blocks)} stacked tables, {titles[blocks.index(block)]!r} was read.")

    header, ragged = list(block.header[1]), delimiter != " "
    if header[0].startswith("#"):
        header[0] = header[0].lstrip("# ")
        header = header[1:] if not (header[0] or ragged) else header
    if not ragged and block.body and all(len(cells) == len(header) + 1 for _, cells in block.body):
        header = ["", *header]  # R leaves out the header of its row names
    found = _assemble(block, header, runs, name, delimiter)
    found.notes = notes
    for why, count in Counter(skipped.values()).items():
        found.dropped[why] = count
        notes.append(
            f"Lines that {why} were left out: {listing(n for n in skipped if skipped[n] == why)}."
        )
    return found


def _comma_test(body: list[Row], width: int) -> Callable[[list[str]], bool]:
    """Make a test of whether a row that is too long, if only by blanks, has a decimal comma.

    It has if it would be like other rows, were some of its neighbouring numbers one number.
    """

    def shape(cells: list[str]) -> str:
        return "".join("9" if _NUMBER.fullmatch(cell) else "a" if cell else " " for cell in cells)

    @functools.cache
    def shorter(size: int) -> Counter[str]:
        return Counter(shape(cells) for _, cells in body[:2000] if width <= len(cells) < size)

    @functools.cache
    def pushed(own: str) -> bool:
        others = shorter(len(own))
        joined = re.sub("9+", lambda run: f"9{{1,{len(run[0])}}}", own)
        # Or it may be an ordinary row with a spare comma at its end, if that is as likely.
        return any(re.fullmatch(joined, x) and n > others[own[: len(x)]] for x, n in others.items())

    return lambda cells: bool(shorter(len(cells))) and pushed(shape(cells))


def _assemble(block: _CellBlock, header: list[str], runs: Runs, name: str, delimiter: str) -> Table:
    """Put a block's rows under its header, without empty margins and remarks."""
    width, parts, lines = len(header), [], [np.zeros(0, np.int32)]
    pushed = _comma_test(block.body, width)

    def fitted(line: int, cells: list[str]) -> list[str]:
        if len(cells) == width:
            return cells
        beyond = "".join(cells[width:])
        short = delimiter == " " and len(cells) < width
        if short or (beyond and beyond[0] != "#") or (delimiter == "," and pushed(cells)):
            raise DataError(
                f"{name}, line {line}: {len(cells)} cells under a header of {width}. Give every "
                "row a cell for each column, and quote any that contains the delimiter."
            )
        return (cells + [""] * width)[:width]

    for whole, some in itertools.groupby(block.body, lambda r: r[0] in runs and len(r[1]) == width):
        if whole:
            for line, _ in some:
                parts.append(runs[line])
                lines.append(np.arange(line, line + len(runs[line]), dtype=np.int32))
        else:
            rows = [
                r
                for row in some
                for r in (_rows_of(row[0], runs[row[0]]) if row[0] in runs else [row])
            ]
            parts.append(pd.DataFrame([fitted(*row) for row in rows], dtype=object))
            lines.append(np.array([row[0] for row in rows], np.int32))
    if any(isinstance(part, pa.Table) for part in parts):
        tables = [pa.Table.from_pandas(p) if isinstance(p, pd.DataFrame) else p for p in parts]
        frame = pa.concat_tables(t.replace_schema_metadata() for t in tables).to_pandas(
            types_mapper=pd.ArrowDtype
        )
    else:
        frame = parts[0] if parts else pd.DataFrame(columns=range(width))
    used = [
        j
        for j, cell in enumerate(header)
        if cell or any(x and not re.match(r"#(?!\d)", x) for x in frame.iloc[:, j])
    ]
    if unnamed := [j + 1 for j in used[1:] if not header[j]]:
        raise DataError(
            f"{name}, line {block.header[0]}: column {unnamed[0]} has no header. Add one, or say "
            f"where the header is with {spelled('header_line')}."
        )
    return Table(frame.set_axis(header, axis=1).iloc[:, used], name, np.concatenate(lines))
