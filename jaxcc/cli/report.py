"""What every command does around its work: settings, messages, exit codes, tables and files.

All that a command prints passes through here, and is kept in the `Contents` that --report saves.
"""

import contextlib
import contextvars
import dataclasses
import errno
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from jaxcc.cli.record import add_file, describe_run, watching_stdin
from jaxcc.cli.text_tables import WIDTH, format_table, printable
from jaxcc.errors import DataError, JaxccWarning, listing
from jaxcc.io.contents import Blocks, Contents, Plot, Titled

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


@dataclasses.dataclass
class _Run:
    """A command's destinations, its warnings, which wait, and all else that it has said."""

    verbose: bool = False
    json: bool = False
    output: Path | None = None
    plot: Path | None = None
    report: Path | None = None
    warnings: dict[str, None] = dataclasses.field(default_factory=dict)
    contents: Contents = dataclasses.field(default_factory=Contents)
    doubts: list[str] = dataclasses.field(default_factory=list)
    asides: list[Titled] = dataclasses.field(default_factory=list)


_RUN: contextvars.ContextVar[_Run] = contextvars.ContextVar("run")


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


def _run() -> _Run:
    return _RUN.get(None) or _Run()


def _tell(*messages: str) -> None:
    for message in messages:
        _write(printable(with_flags(message)), sys.stderr)


def say(*messages: str) -> None:
    """Print messages on stderr."""
    _run().contents.messages += map(with_flags, messages)
    _tell(*messages)


def warn_now(message: str) -> None:
    """Print a warning before the table, for one that must not wait for the rest of the work."""
    _run().contents.warnings.append(with_flags(message))
    _tell(f"Warning: {message}")


def _doubt(message: str) -> None:
    """Print a row's message. A report puts it with the warnings, which its reader sees first."""
    _run().doubts.append(message)
    _tell(message)


def aside(table: Titled) -> None:
    """Print a table on stderr, so that stdout keeps to the rows that were asked for."""
    _run().asides.append(table)
    _tell(*_as_text(table).splitlines())


def keep_notes(*messages: str) -> None:
    """Put notes in the report, and print none."""
    _run().contents.notes += map(with_flags, messages)


def note(*messages: str) -> None:
    """Print the line on how a table was read, and the other notes only under --verbose."""
    keep_notes(*messages)
    _tell(*(text for text in messages if _run().verbose or text.startswith("Read ")))


def keep_readings(result: Any) -> None:
    """Put in the report how the tables behind some data or a fit were read."""
    if _run().report is not None:
        from jaxcc.inference.reportable import readings_of

        for reading in readings_of(result):
            _run().contents.readings.append(reading)
            keep_notes(*reading.notes)


def keep_fact(name: str, value: object) -> None:
    """Put in the report something that the results depend on, such as the "Seed"."""
    if value is not None:
        _run().contents.facts[name] = str(value)


def keep_model(name: str, model_file: Callable[[], str]) -> None:
    """Name the model in the report's title, and put its settings there."""
    if (run := _run()).report is not None:
        run.contents.title += f", by {name}"
        run.contents.model_file = model_file()


def keep_file(path: Path, holds: str = "") -> None:
    """Put an input's checksum in the report, and make sure that the report will not replace it."""
    if (report := _run().report) is not None:
        from jaxcc.io.write import REPORT_SUFFIXES, check_destination

        check_destination(report, REPORT_SUFFIXES, [path])
        add_file(_run().contents, path, holds)


@contextlib.contextmanager
def _catching(errors: list[str]) -> Iterator[None]:
    """Turn the failures that a user can mend into messages."""
    try:
        yield
    except DataError as error:
        errors.append(str(error))
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        errors.append("There is not enough memory. Split the file, or ask for fewer replicates.")


@contextlib.contextmanager
def _reporting(run: _Run, inputs: Sequence[Path], errors: list[str]) -> Iterator[None]:
    """Save the report after a command's body, so that it has the last warning and any error."""
    if run.report is None:
        yield
        return
    from jaxcc.io.html_report import write_report

    contents, saved = run.contents, False
    for path in inputs:
        add_file(contents, path)
    try:
        with watching_stdin(contents), _catching(errors):
            yield
        if contents.rows is not None:
            describe_run(contents)
            contents.errors += map(with_flags, errors)
            contents.warnings += map(with_flags, [*run.warnings, *run.doubts])
            contents.remedy = "Add --output FILE.csv to the command to save them all."
            without_windows()
            write_report(contents, run.report)
            saved = True
            _tell(f"Saved the report to {run.report}")
    finally:
        if not saved and run.report.exists():
            _tell(f"No report was saved, so {run.report} is still that of an earlier run.")


@contextlib.contextmanager
def running(
    source: Path | Sequence[Path],
    output: Path | None = None,
    plot: Path | None = None,
    report: Path | None = None,
    *,
    cache: bool,
    title: str = "",
    json: bool = False,
    verbose: bool = False,
    spared: Sequence[Path] = (),
    **settings: Any,
) -> Iterator[None]:
    """Run a command's body. Warnings are printed last, and bad input exits with 2.

    `title` heads the report. No result may be saved over a `source`, or over a `spared` file.
    """
    from jaxcc.io.write import PLOT_SUFFIXES, REPORT_SUFFIXES, TABLE_SUFFIXES, check_destination
    from jaxcc.runtime.cache import enable_cache
    from jaxcc.runtime.settings import using

    inputs = [source] if isinstance(source, Path) else source
    run = _Run(verbose, json, output, plot, report, contents=Contents(title))
    token, taken, errors = _RUN.set(run), [*inputs, *spared], list[str]()
    wanted = ((output, TABLE_SUFFIXES), (plot, PLOT_SUFFIXES), (report, REPORT_SUFFIXES))

    def show(message: Any, *unused: Any, **also_unused: Any) -> None:
        run.warnings[str(message)] = None

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxccWarning)
        warnings.showwarning = show
        try:
            with _catching(errors):
                for path, suffixes in wanted:
                    if path is not None:
                        check_destination(path, suffixes, taken)
                        taken.append(path)
                if cache:
                    enable_cache()
                with (
                    using(progress=sys.stderr.isatty(), **settings),
                    _reporting(run, inputs, errors),
                ):
                    yield
        finally:
            _RUN.reset(token)
            _tell(*(f"Warning: {message}" for message in run.warnings))
    if errors:
        _tell(*(f"Error: {error}" for error in errors))
        raise typer.Exit(2)


def _as_text(block: Titled | str) -> str:
    if isinstance(block, str):
        return block
    return f"{block.title}\n" * block.announced + format_table(block.frame, block.decimals)


def without_windows() -> None:
    """Make Matplotlib draw to files, so that no screen is needed."""
    import matplotlib

    matplotlib.use("agg")


def deliver(
    frame: "pd.DataFrame", readable: Callable[[], Blocks], *plots: Plot, paged: bool = False
) -> None:
    """Save a command's rows and plot, then print the rows. One failure does not cost the rest.

    Args:
        frame: the rows, for --json and --output.
        readable: returns the tables and lines to print, each of which starts a new line.
        *plots: those of the report. --plot saves the first.
        paged: whether the command has itself saved the pages of --plot.
    """
    from jaxcc.io.write import to_json, write_figure, write_table

    run, saved = _run(), []
    run.contents.plots = list(plots)

    def save_plot(path: Path) -> None:
        without_windows()
        import matplotlib.pyplot as plt

        figure = plots[0].draw()
        run.contents.plots[0] = plots[0]._replace(draw=lambda: figure)
        write_figure(figure, path)
        plt.close(figure)

    try:
        try:
            if run.output is not None:
                write_table(frame, run.output)
                saved.append(f"Saved the table to {run.output}")
        finally:
            if run.plot is not None and not paged:
                save_plot(run.plot)
                saved.append(f"Saved the plot to {run.plot}")
    finally:
        blocks = [] if run.json and run.report is None else readable()
        titles = {block.title for block in blocks if isinstance(block, Titled)}
        run.contents.blocks = [*blocks, *(x for x in run.asides if x.title not in titles)]
        run.contents.rows = frame
        if run.json:
            _write(to_json(frame), sys.stdout)
        else:
            lines = "\n".join(map(_as_text, blocks)).split("\n")  # only titles can be too long
            _write(
                "\n".join(textwrap.fill(x, WIDTH) if len(x) > WIDTH else x for x in lines),
                sys.stdout,
            )
        say(*saved)


def explain(
    names: "pd.Series[str]", messages: "pd.Series[str]", tell: Callable[[str], None] = _doubt
) -> None:
    """Print each distinct message once, with the rows that it concerns."""
    groups = list(names[messages != ""].groupby(messages, sort=False))
    for message, rows in groups[:20]:
        tell(f"{listing(rows.unique(), 6)}: {message}")
    if len(groups) > 20:
        tell(f"{len(groups) - 20} more messages are in the message column of --output or --json.")
