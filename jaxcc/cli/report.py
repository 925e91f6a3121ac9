"""What every command does around its work: settings, messages, exit codes, tables and files."""

import contextlib
import contextvars
import dataclasses
import errno
import itertools
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxcc.errors import DataError, JaxccWarning, listing

if TYPE_CHECKING:
    import pandas as pd

# The library's messages name Python keywords; on the command line they are flags.
_KEYWORDS = re.compile(
    r"(?<![\w/\\.'-])(first_age|plus_age|last_age|min_proportion|full_selectivity_age|max_iterations"
    r"|spread_per_anomaly|estimate_anomaly_ages|(?:age|bin|count|length|size)_column|sample_columns"
    r"|sample_size|target_accept|chunk_size|header_line|min_count|mean_prior|tau_prior"
    r"|first_length|last_length|recruit_years|interim_year)"
    r"(?![\w/\\'-]|\.\w| = )"
)
WIDTH = 80


@dataclasses.dataclass
class _Run:
    """A command's messages: whether to print the routine ones, and the warnings that wait."""

    verbose: bool = False
    warnings: dict[str, None] = dataclasses.field(default_factory=dict)


_RUN: contextvars.ContextVar[_Run] = contextvars.ContextVar("run")


def printable(text: object) -> str:
    """Replace control characters, so that a label cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))


def with_flags(message: str) -> str:
    """Rewrite a message's Python keywords as command-line flags."""
    message = re.sub(
        r"\b(missing|decimal|penalty|variance|dispersion|layout|recruitment)='([a-z-]+|[.,])'",
        r"--\1 '\2'",
        message,
    )
    message = re.sub(r"\b(sheet|table|encoding)=NAME\b", r"--\1 NAME", message)
    message = re.sub(r"\bwhere=\{'(\w+)': (\w+)\}", r"--where \1=\2", message)
    message = re.sub(r"\bunit='([^']+)'", r"--unit \1", message)
    message = re.sub(r"\b(joint|settled)=True\b", r"--\1", message)
    message = re.sub(r"\bto by\b(?=[,.])", "to --by", message)
    message = message.replace("plus_group=True", "--plus-group")
    message = message.replace("growth=(Linf, K)", "--growth Linf,K")
    message = message.replace("periods=[YEAR]", "--periods YEAR")
    message = message.replace("where=COLUMN", "--where COLUMN=VALUE")
    message = re.sub(r"\bmissing_codes(=?)", lambda m: "--missing-codes" + " " * len(m[1]), message)
    return _KEYWORDS.sub(lambda found: "--" + found[1].replace("_", "-"), message)


def _write(text: str, stream: Any) -> None:
    """Print text, whether or not the console can show it and anything still reads the pipe."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # as on Windows
            raise DataError(f"Cannot print the result: {error.strerror}.") from None
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say(*messages: str) -> None:
    """Print messages on stderr."""
    for message in messages:
        _write(printable(with_flags(message)), sys.stderr)


def note(*messages: str) -> None:
    """Print the line on how a table was read, and the other notes only under --verbose."""
    say(*(text for text in messages if _RUN.get(_Run()).verbose or text.startswith("Read ")))


@contextlib.contextmanager
def running(
    source: Path | Sequence[Path],
    output: Path | None,
    plot: Path | None,
    *,
    cache: bool,
    verbose: bool = False,
    **settings: Any,
) -> Iterator[None]:
    """Run a command's body. Warnings are printed last, and bad input exits with 2."""
    from jaxcc.io.write import PLOT_SUFFIXES, TABLE_SUFFIXES, check_destination
    from jaxcc.runtime.programs import enable_cache
    from jaxcc.runtime.settings import using

    run, failure = _Run(verbose), ""
    token = _RUN.set(run)

    def show(message: Any, *unused: Any, **also_unused: Any) -> None:
        run.warnings[str(message)] = None

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxccWarning)
        warnings.showwarning = show
        try:
            for path, suffixes in ((output, TABLE_SUFFIXES), (plot, PLOT_SUFFIXES)):
                if path is not None:
                    check_destination(
                        path, suffixes, [source] if isinstance(source, Path) else source
                    )
            if cache:
                enable_cache()
            with using(progress=sys.stderr.isatty(), **settings):
                yield
        except DataError as error:
            failure = str(error)
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            failure = "There is not enough memory. Split the file, or ask for fewer replicates."
        finally:
            _RUN.reset(token)
            say(*(f"Warning: {message}" for message in run.warnings))
    if failure:
        say(f"Error: {failure}")
        raise typer.Exit(2)


def format_table(frame: "pd.DataFrame", decimals: Sequence[str] = ()) -> str:
    """Align a table as plain text. Columns in `decimals` get three places, others four digits.

    One that is too wide is split, and each part repeats the columns that name the rows.
    """
    import pandas as pd

    from jaxcc.inference.fit import number_text

    def cell(value: Any, name: str) -> str:
        if pd.isna(value):
            return "-"
        if isinstance(value, float):
            return f"{value:.3f}" if name in decimals else number_text(value)
        return printable(value)

    columns = [[printable(c), *(cell(value, c) for value in frame[c])] for c in frame.columns]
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


def deliver(
    frame: "pd.DataFrame",
    readable: Callable[[], str],
    draw: Callable[[], Any],
    *,
    json: bool,
    output: Path | None,
    plot: Path | None,
) -> None:
    """Save a command's rows and plot, then print the rows. One failure does not cost the rest."""
    from jaxcc.io.write import to_json, write_figure, write_table

    def save_plot(path: Path) -> None:
        import matplotlib

        matplotlib.use("agg")
        import matplotlib.pyplot as plt

        figure = draw()
        write_figure(figure, path)
        plt.close(figure)

    saved = []
    try:
        try:
            if output is not None:
                write_table(frame, output)
                saved.append(f"Saved the table to {output}")
        finally:
            if plot is not None:
                save_plot(plot)
                saved.append(f"Saved the plot to {plot}")
    finally:
        if json:
            _write(to_json(frame), sys.stdout)
        else:
            lines = readable().split("\n")  # only titles can be too long
            _write(
                "\n".join(textwrap.fill(x, WIDTH) if len(x) > WIDTH else x for x in lines),
                sys.stdout,
            )
        say(*saved)


def explain(
    names: "pd.Series[str]", messages: "pd.Series[str]", tell: Callable[[str], None] = say
) -> None:
    """Print each distinct message once, with the rows that it concerns."""
    groups = list(names[messages != ""].groupby(messages, sort=False))
    for message, rows in groups[:20]:
        tell(f"{listing(rows.unique(), 6)}: {message}")
    if len(groups) > 20:
        tell(f"{len(groups) - 20} more messages are in the message column of --output or --json.")
