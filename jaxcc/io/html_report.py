"""A report as one HTML file, which has no script and refers to nothing outside itself.

Every piece of text reaches the page through `_text`, so a label cannot become markup.
"""

import base64
import datetime
import html
import io
import itertools
import platform
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxcc._version import __version__
from jaxcc.data.table import rows_that
from jaxcc.errors import DataError, listing, warn
from jaxcc.io.contents import Contents, Plot, Titled, Verbatim, cell_texts
from jaxcc.io.write import atomic
from jaxcc.status import OPTIMA, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PAGES = 60
_NO_GLYPH = r"Glyph \d+ .*missing from|Matplotlib currently does not support"
MOST_ROWS = 2000
_TALL = 80  # more rows than an assessment has years, so that its latest are never out of sight
_LIBRARIES = ("JAX", "jaxlib", "NumPy", "SciPy", "pandas", "Matplotlib", "NumPyro", "BlackJAX")
_FAILURES = {status.label for status in Status} - set(OPTIMA)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PRINTED_CHARACTERS = 115  # across a sheet of paper, in the type of a table
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 72rem;
  margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 1rem 0 .3rem }
h2 { font-size: 1.25rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #c9ced4 }
h3 { font-size: 1rem; margin: 1.4rem 0 .3rem }
p, ul { margin: .4rem 0 }
ul { padding-left: 1.3rem }
header p, figcaption, dt, .hint { color: #4a525b }
#errors, #warnings { border: 1px solid #b45309; border-left-width: .5rem; background: #fff7e8;
  margin: 1.2rem 0; padding: .6rem 1rem }
#errors { border-color: #b91c1c; background: #fef0f0 }
#errors h2, #warnings h2 { margin: 0; border: 0 }
.scroll { overflow: auto; margin: .4rem 0 }
.tall { max-height: 36rem }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .5rem; text-align: left; vertical-align: top; white-space: pre }
th { position: sticky; top: 0; background: #e4e9ee }
tbody tr:nth-child(even) { background: #f4f6f8 }
.n { text-align: right }
td.long { white-space: pre-wrap; min-width: 34rem }
figure { margin: 1.2rem 0 2rem }
img { display: block; width: var(--width); max-width: 100%; min-width: calc(.4 * var(--width)) }
pre { background: #f4f6f8; padding: .6rem; white-space: pre-wrap; font-size: .875rem }
summary { cursor: pointer; color: #005a8e }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: .15rem 1rem }
dt { overflow-wrap: break-word }
dd { margin: 0 }
@media print {
  html { font-size: 12px }
  body { font-size: 1rem; max-width: none; padding: 0 }
  h2, h3 { break-after: avoid }
  figure, tr, pre, dl { break-inside: avoid }
  .scroll { overflow: visible; max-height: none }
  .hint { display: none }
  table { zoom: var(--shrink) }
  th { position: static; border-bottom: 1px solid }
  img { min-width: 0; max-height: 22cm; object-fit: contain }
}
"""


class Picture(NamedTuple):
    """An image as a data address, its width in inches, and its caption."""

    address: str
    width: float
    caption: str


def _address(figure: "Figure") -> str:
    """Encode a figure as PNG, or as SVG if only the browser's fonts may have a label's letters."""
    import matplotlib

    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _NO_GLYPH, UserWarning)
        try:
            figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
            kind, content = "png", stream.getvalue()
        except UserWarning:
            warnings.filterwarnings("ignore", _NO_GLYPH, UserWarning)
            stream = io.BytesIO()
            with matplotlib.rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
                figure.savefig(stream, format="svg")
            # XML has no way to write control characters.
            kind, content = "svg+xml", re.sub(rb"[\0-\x08\x0b-\x1f]", b"?", stream.getvalue())
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def pictures(plot: Plot) -> list[Picture]:
    """Draw a plot's pages. One that cannot be drawn is a warning, since the tables still stand."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    drawn: list[tuple[str, float]] = []
    before, name = set(plt.get_fignums()), plot.caption.partition(". ")[0].rstrip(".")
    try:
        with plt.ioff():
            found = plot.draw()
            pages = iter([found] if isinstance(found, Figure) else found)
            for figure in itertools.islice(pages, MOST_PAGES):
                drawn.append((_address(figure), figure.get_figwidth()))
                plt.close(figure)
            if next(pages, None) is not None:
                warn(
                    f'The report has only the first {MOST_PAGES} pages of the plot "{name}". '
                    "Save the plot as a PDF to get them all."
                )
    except Exception as error:
        cause = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        warn(f'The report lacks {"the rest of " * bool(drawn)}the plot "{name}". {cause}')
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return [
        Picture(*page, plot.caption + f" Page {i} of {len(drawn)}." * (len(drawn) > 1))
        for i, page in enumerate(drawn, 1)
    ]


def _text(value: object) -> str:
    return html.escape(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(value)))


def _tag(name: str, value: object) -> str:
    return f"<{name}>{_text(value)}</{name}>"


def _items(texts: Iterable[str]) -> list[str]:
    items = [_tag("li", text) for text in dict.fromkeys(texts) if text]
    return ["<ul>", *items, "</ul>"] if items else []


def _pairs(facts: Mapping[str, str]) -> list[str]:
    pairs = [_tag("dt", name) + _tag("dd", value) for name, value in facts.items()]
    return ["<dl>", *pairs, "</dl>"] if pairs else []


def _section(name: str, heading: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
    return body and f'<section id="{name}">\n{_tag("h2", heading)}\n{body}\n</section>'


def _table(table: Titled, remedy: str = "", digits: int = 4) -> Iterator[str]:
    frame, width = table.frame.head(MOST_ROWS), 0
    if len(table.frame) > MOST_ROWS:
        cut = f"Only the first {MOST_ROWS:,} of {len(table.frame):,} rows are shown. {remedy}"
        yield f"<p>{_tag('strong', cut)}</p>"
    heads, columns = [], []
    for name, column in frame.items():
        texts = cell_texts(column, name in table.decimals, digits)
        usual = ' class="n"' * pd.api.types.is_numeric_dtype(column)
        kinds = (' class="long"' if len(text) > 70 else usual for text in texts)
        heads.append(f'<th scope="col"{usual}>{_text(name)}</th>')
        columns.append([f"<td{k}>{_text(x)}</td>" for k, x in zip(kinds, texts, strict=True)])
        width += min(max(map(len, [str(name), *texts])), 70) + 3
    shrink = min(1, _PRINTED_CHARACTERS / max(width, 1))
    label = _text(table.title.partition("\n")[0])
    if tall := len(frame) > _TALL:
        yield f'<p class="hint">Scroll within the table to see its {len(frame):,} rows.</p>'
    yield f'<div class="scroll{" tall" * tall}" tabindex="0">'
    yield f'<table aria-label="{label}" style="--shrink: {shrink:.2f}">'
    yield f"<thead><tr>{''.join(heads)}</tr></thead><tbody>"
    yield from (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    yield "</tbody></table></div>"


def _results(contents: Contents) -> Iterator[str]:
    for block in contents.blocks:
        if isinstance(block, Titled):
            title, *lines = block.title.split("\n")
            yield _tag("h3", title)
            yield from (_tag("p", line) for line in lines)
            yield from _table(block, contents.remedy)
        elif isinstance(block, Verbatim):
            yield _tag("pre", block)
        elif block and block not in contents.warnings:
            yield _tag("p", block)


def _figure(picture: Picture) -> str:
    return (
        f'<figure><div class="scroll"><img alt="{_text(picture.caption)}" '
        f'style="--width: {picture.width:.1f}in" src="{picture.address}"></div>'
        f"{_tag('figcaption', picture.caption)}</figure>"
    )


def _every_column(contents: Contents) -> Iterator[str]:
    if contents.rows is not None:
        rows, columns = contents.rows.shape
        size = f"{rows:,} row{'s' * (rows != 1)} of {columns} columns, to six digits"
        again = any(getattr(block, "frame", None) is contents.rows for block in contents.blocks)
        short = rows <= 12 and columns <= 12 and not again
        yield f"<details{' open' * short}>{_tag('summary', size)}"
        yield from _table(Titled("Every column", contents.rows), contents.remedy, 6)
        yield "</details>"


def _input(contents: Contents) -> Iterator[str]:
    if contents.files:
        rows = [(name, *about) for name, about in contents.files.items()]
        files = pd.DataFrame(rows, columns=["file", "holds", "SHA-256 checksum"])
        yield from _table(Titled("Files", files.loc[:, (files != "").any()]))
    seen: list[object] = []
    for reading in contents.readings:
        if reading in seen:
            continue
        seen.append(reading)
        yield _tag("h3", reading.notes[0] if reading.notes else "The table")
        yield from _table(Titled("Roles of the columns", reading.to_frame()))
        dropped = [rows_that(why, count) for why, count in reading.dropped.items() if count]
        left_out = listing(dropped, len(dropped)) or "none"
        yield _tag("p", f"Rows used: {reading.rows:,}. Rows left out: {left_out}.")


def _options(contents: Contents) -> Iterator[str]:
    yield from _pairs(contents.options)
    if contents.model_file:
        yield f"<details>{_tag('summary', 'Every setting, as a model file')}"
        yield f"{_tag('pre', contents.model_file)}</details>"


def _failed_rows(rows: pd.DataFrame) -> Iterator[str]:
    """Count the rows whose status is a failure, which a long table would hide."""
    for name, column in rows.items():
        if name in ("status", "posterior_status") and (bad := column.isin(_FAILURES)).any():
            yield (
                f"{bad.sum():,} of {len(rows):,} rows cannot be relied on: their {name} is "
                f"{' or '.join(column[bad].unique())}."
            )


def _versions() -> dict[str, str]:
    found = {}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return {
        "jaxcc": __version__,
        "JAX": found.pop("JAX"),
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Libraries": ", ".join(f"{name} {version}" for name, version in found.items()),
    }


def _page(contents: Contents, drawn: list[Picture], raised: list[str]) -> str:
    now = datetime.datetime.now().astimezone()
    doubts = [*contents.warnings, *raised]
    doubts += () if contents.rows is None else _failed_rows(contents.rows)
    # A line is given once, in the most prominent place that it has.
    said = {*doubts, *(block for block in contents.blocks if isinstance(block, str))}
    said |= {text for reading in contents.readings for text in reading.notes[:1]}
    messages = [text for text in contents.messages if text not in said]
    said.update(messages)
    notes = [text for text in contents.notes if text not in said]
    made = [_tag("pre", contents.command)] * bool(contents.command)
    made += _pairs(contents.facts | _versions())
    parts = [
        '<!DOCTYPE html>\n<html lang="en-GB">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", contents.title),
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<header>",
        _tag("h1", contents.title),
        _tag("p", f"Written by jaxcc {__version__} on {now:%Y-%m-%d at %H:%M (UTC%z)}."),
        "</header>\n<main>",
        _section("errors", "The command ended with an error", _items(contents.errors)),
        _section("warnings", "Warnings", _items(doubts)),
        _section("results", "Results", _results(contents)),
        _section("messages", "Messages", _items(messages)),
        _section("plots", "Plots", map(_figure, drawn)),
        _section("rows", "Every column", _every_column(contents)),
        _section("input", "How the input was read", _input(contents)),
        _section("notes", "Notes", _items(notes)),
        _section("options", "Options", _options(contents)),
        _section("run", "How this was made", made),
        "</main>\n</body>\n</html>\n",
    ]
    return "\n".join(filter(None, parts))


def write_report(contents: Contents, path: Path) -> None:
    """Draw the plots and save the report. What drawing warns of is put in it, and raised after."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        drawn = [picture for plot in contents.plots for picture in pictures(plot)]
    raised = list(dict.fromkeys(str(item.message) for item in caught))
    with atomic(path) as partial:
        partial.write_bytes(_page(contents, drawn, raised).encode("utf-8", "replace"))
    for message in raised:
        warn(message)
