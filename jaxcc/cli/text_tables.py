"""Tables and labels as plain text that fits a terminal."""

import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from jaxcc.io.contents import Titled, cell_texts

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 80
_KEY_WIDTH = 48


def printable(text: object) -> str:
    """Replace control characters, so that a label cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))


def rounded(column: "pd.Series[float]") -> "pd.Series[Any]":
    """Round to integers, which print in full. A column too large for them stays as floats."""
    whole = column.round()
    return whole if (whole.abs() >= 1e15).any() else whole.astype("Int64")


def _naming(columns: list[list[str]]) -> list[int]:
    """Return the first column, and each later one that tells apart rows that were still alike."""
    keys, distinct = [0][: len(columns)], len(set(columns[0][1:])) if columns else 0
    for j in range(1, len(columns)):
        if distinct == len(columns[0]) - 1:
            break
        if (more := len(set(zip(*(columns[k][1:] for k in [*keys, j]), strict=True)))) > distinct:
            keys, distinct = [*keys, j], more
    return keys


def format_table(frame: "pd.DataFrame", decimals: Sequence[str] = ()) -> str:
    """Align a table as plain text. Columns in `decimals` get three places, others four digits.

    One that is too wide is split, and each part repeats the columns that name the rows. If those
    would leave too little room, the rows are numbered.
    """
    import pandas as pd

    columns = [
        [printable(text) for text in (name, *cell_texts(frame[name], name in decimals))]
        for name in frame.columns
    ]
    widths = [max(map(len, cells)) for cells in columns]
    numeric = [pd.api.types.is_numeric_dtype(frame[name]) for name in frame.columns]

    gap = 1 if sum(widths) + len(widths) - 1 <= WIDTH < sum(widths) + 2 * len(widths) - 2 else 2

    def span(part: Iterable[int]) -> int:
        return sum(widths[j] + gap for j in part) - gap

    keys = _naming(columns)
    if span(range(len(columns))) > WIDTH and len(keys) > 1 and span(keys) >= _KEY_WIDTH:
        columns.insert(0, ["row", *map(str, range(1, len(frame) + 1))])
        widths.insert(0, max(map(len, columns[0])))
        numeric.insert(0, True)
        keys = [0] + [keys[-1] + 1] * (span([0, keys[-1] + 1]) < _KEY_WIDTH)
    if span(range(len(columns))) > WIDTH and keys:
        widths[0] = min(widths[0], WIDTH * 2 // 3)
    parts = [[0][: len(columns)]]
    for j in range(1, len(columns)):
        repeated = [key for key in keys if key < j]
        widths[j] = min(widths[j], WIDTH - gap - span(repeated))
        if span([*parts[-1], j]) > WIDTH:
            parts.append(repeated)
        parts[-1].append(j)

    def lines(part: list[int]) -> Iterator[str]:
        for row in zip(*(columns[j] for j in part), strict=True):
            cells = (
                textwrap.wrap(x, widths[j]) if len(x) > widths[j] else [x]
                for j, x in zip(part, row, strict=True)
            )
            for line in itertools.zip_longest(*cells, fillvalue=""):
                pads = (
                    x.rjust(widths[j]) if numeric[j] else x.ljust(widths[j])
                    for j, x in zip(part, line, strict=True)
                )
                yield (" " * gap).join(pads).rstrip()

    return "\n\n".join("\n".join(lines(part)) for part in parts)


def as_text(block: Titled | str) -> str:
    """Write a table under its title, or pass on a line."""
    if isinstance(block, str):
        return block
    return f"{block.title}\n" * block.announced + format_table(block.frame, block.decimals)
