"""What every command does around its work: settings, messages, exit codes, tables and files."""

import contextlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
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
    r"|sample_size|target_accept|chunk_size|header_line|min_count|mean_prior|tau_prior)(?![\w/\\'-]|\.\w)"
)


def printable(text: object) -> str:
    """Replace control characters, so that a label cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))


def with_flags(message: str) -> str:
    """Rewrite a message's Python keywords as command-line flags."""
    message = re.sub(
        r"\b(missing|decimal|penalty|variance|dispersion)='([a-z]+|[.,])'", r"--\1 '\2'", message
    )
    message = re.sub(r"\b(sheet|table|encoding)=NAME\b", r"--\1 NAME", message)
    return _KEYWORDS.sub(lambda found: "--" + found[1].replace("_", "-"), message)


def say(*messages: str) -> None:
    """Print messages on stderr."""
    for message in messages:
        print(printable(with_flags(message)), file=sys.stderr)


@contextlib.contextmanager
def running(
    source: Path | Sequence[Path],
    output: Path | None,
    plot: Path | None,
    *,
    cache: bool,
    **settings: Any,
) -> Iterator[None]:
    """Run a command's body. Warnings are printed plainly, and bad input exits with 2."""
    from jaxcc.io.write import PLOT_SUFFIXES, TABLE_SUFFIXES, check_destination
    from jaxcc.runtime.programs import enable_cache
    from jaxcc.runtime.settings import using

    seen: set[str] = set()

    def show(message: Any, *unused: Any, **also_unused: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}")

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
            say(f"Error: {error}")
            raise typer.Exit(2) from None


def format_table(frame: "pd.DataFrame", decimals: Sequence[str] = ()) -> str:
    """Align a table as plain text. Columns in `decimals` get three places, others four digits."""
    import pandas as pd

    def cell(value: Any, name: str) -> str:
        if pd.isna(value):
            return "-"
        if isinstance(value, float):
            return f"{value:.3f}" if name in decimals else f"{value:.4g}"
        return printable(value)

    columns = []
    for name in frame.columns:
        cells = [printable(name), *(cell(value, name) for value in frame[name])]
        align = str.rjust if pd.api.types.is_numeric_dtype(frame[name]) else str.ljust
        width = max(map(len, cells))
        columns.append([align(text, width) for text in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def deliver(
    frame: "pd.DataFrame",
    readable: Callable[[], str],
    draw: Callable[[], Any],
    *,
    json: bool,
    output: Path | None,
    plot: Path | None,
) -> None:
    """Print a command's rows, then save them and its plot: a failed save loses no result."""
    from jaxcc.io.write import to_json, write_figure, write_table

    print(to_json(frame) if json else readable(), flush=True)
    if output is not None:
        write_table(frame, output)
        say(f"Saved the table to {output}")
    if plot is not None:
        import matplotlib

        matplotlib.use("agg")
        import matplotlib.pyplot as plt

        figure = draw()
        write_figure(figure, plot)
        plt.close(figure)
        say(f"Saved the plot to {plot}")


def explain(names: "pd.Series[str]", messages: "pd.Series[str]") -> None:
    """Print each distinct message once, with the rows that it concerns."""
    groups = list(names[messages != ""].groupby(messages, sort=False))
    for message, rows in groups[:20]:
        say(f"{listing(rows.unique(), 6)}: {message}")
    if len(groups) > 20:
        say(f"{len(groups) - 20} more messages are in the message column of --output or --json.")
