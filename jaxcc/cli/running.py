"""What every command does around its work: its settings, its exit code and its results' files."""

import contextlib
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import typer

from jaxcc.cli.console import (
    RUN,
    WIDTH,
    Run,
    add_file,
    as_text,
    current_run,
    describe_run,
    note,
    say,
    tell,
    watching_stdin,
    write,
)
from jaxcc.errors import DataError, JaxccWarning
from jaxcc.io.contents import Contents, Plot, Titled, View
from jaxcc.messages import condensed, for_command_line


@contextlib.contextmanager
def separately() -> Iterator[None]:
    """Do a part of a command. A failure that a user can mend is told last, and exits with 2."""
    errors = current_run().errors
    try:
        yield
    except DataError as error:
        errors.append(str(error))
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        errors.append("There is not enough memory. Split the file, or ask for fewer replicates.")


def check_output(path: Path, suffixes: tuple[str, ...], taken: Sequence[Path]) -> None:
    """Refuse a wrong destination, and tell of a full disk while there is time to free it."""
    from jaxcc.io.write import check_destination

    if not check_destination(path, suffixes, taken):
        tell(f"Warning: There is no room for {path}. Free some space before the work ends.")


@contextlib.contextmanager
def _reporting(run: Run, inputs: Sequence[Path]) -> Iterator[None]:
    """Save the report after a command's body, so that it has the last warning and any error."""
    if run.report is None:
        yield
        return
    from jaxcc.io.html_report import write_report

    contents, saved = run.contents, False
    for path in inputs:
        add_file(contents, path)
    try:
        with watching_stdin(contents), separately():
            yield
        if contents.rows is not None:
            describe_run(contents)
            contents.errors += run.errors
            contents.warnings += [*run.warnings, *run.doubts]
            contents.remedy = "Add --output FILE.csv to the command to save them all."
            without_windows()
            write_report(contents, run.report)
            saved = True
            tell(f"Saved the report to {run.report}")
    finally:
        if not saved and run.report.exists():
            tell(f"No report was saved, so {run.report} is still that of an earlier run.")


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
    from jaxcc.io.write import PLOT_SUFFIXES, REPORT_SUFFIXES, TABLE_SUFFIXES, NotSaved
    from jaxcc.runtime.cache import enable_cache
    from jaxcc.runtime.settings import using

    inputs = [source] if isinstance(source, Path) else source
    run = Run(verbose, json, output, plot, report, contents=Contents(title))
    token, taken = RUN.set(run), [*inputs, *spared]
    wanted = ((output, TABLE_SUFFIXES), (plot, PLOT_SUFFIXES), (report, REPORT_SUFFIXES))

    def show(message: Any, *unused: Any, **also_unused: Any) -> None:
        if isinstance(message, NotSaved):
            run.errors.append(str(message))
        else:
            run.warnings[message.args[0] if isinstance(message, JaxccWarning) else str(message)] = (
                None
            )

    with warnings.catch_warnings(), for_command_line():
        warnings.simplefilter("always", JaxccWarning)
        warnings.showwarning = show
        try:
            with separately():
                for path, suffixes in wanted:
                    if path is not None:
                        check_output(path, suffixes, taken)
                        taken.append(path)
                if cache:
                    enable_cache()
                with using(progress=sys.stderr.isatty(), **settings), _reporting(run, inputs):
                    yield
        finally:
            tell(
                *(
                    f"Warning: {message}"
                    for message in (run.warnings if verbose else condensed(run.warnings))
                )
            )
            tell(*(f"Error: {error}" for error in run.errors))
            RUN.reset(token)
    if run.errors:
        raise typer.Exit(2)


def without_windows() -> None:
    """Make Matplotlib draw to files, so that no screen is needed."""
    import matplotlib

    matplotlib.use("agg")


def deliver(view: View, *more: Plot, paged: bool = False) -> None:
    """Save a view's rows and plot, then print the rows. One failure does not cost the rest.

    Args:
        view: what the command shows.
        *more: further plots for the report.
        paged: whether the command has itself saved the pages of --plot.
    """
    from jaxcc.io.write import to_json, write_figure, write_table

    run, saved = current_run(), []
    frame, plots = view.rows, [*view.plots, *more]
    run.contents.plots = list(plots)
    note(*view.notes)

    def save_plot(path: Path) -> None:
        without_windows()
        import matplotlib.pyplot as plt

        figure = plots[0].draw()
        run.contents.plots[0] = plots[0]._replace(draw=lambda: figure)
        write_figure(figure, path)
        plt.close(figure)

    try:
        if run.output is not None:
            with separately():
                write_table(frame, run.output)
                saved.append(f"Saved the table to {run.output}")
        if run.plot is not None and not paged:
            with separately():
                save_plot(run.plot)
                saved.append(f"Saved the plot to {run.plot}")
    finally:
        blocks = [] if run.json and run.report is None else view.blocks()
        titles = {block.title for block in blocks if isinstance(block, Titled)}
        run.contents.blocks = [*blocks, *(x for x in run.asides if x.title not in titles)]
        run.contents.rows = frame
        if run.json:
            write(to_json(frame), sys.stdout)
        else:
            lines = "\n".join(map(as_text, blocks)).split("\n")  # only titles can be too long
            write(
                "\n".join(textwrap.fill(x, WIDTH) if len(x) > WIDTH else x for x in lines),
                sys.stdout,
            )
        say(*saved)
