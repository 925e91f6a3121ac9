"""Tables and labels as plain text that fits a terminal."""

import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from jaxcc.io.contents import cell_texts

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 80


def printable(text: object) -> str:
    """Replace control characters, so that a label cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))


def format_table(frame: "pd.DataFrame", decimals: Sequence[str] = ()) -> str:
    """Align a table as plain text. Columns in `decimals` get three places, others four digits.

    One that is too wide is split, and each part repeats the columns that name the rows.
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

    keys = [0][: len(columns)]
    while len(keys) < len(columns) and span([*keys, len(keys)]) < 0.6 * WIDTH:
        if len(set(zip(*columns[: len(keys)], strict=True))) > len(frame):
            break
        keys.append(len(keys))
    if span(range(len(columns))) > WIDTH and keys:
        widths[0] = min(widths[0], WIDTH * 2 // 3)
    parts = [list(keys)]
    for j in range(len(keys), len(columns)):
        widths[j] = min(widths[j], WIDTH - gap - span(keys))
        if span([*parts[-1], j]) > WIDTH:
            parts.append(list(keys))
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
