"""The `jaxcc` command. Each subcommand imports its model only when it runs, so help is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxcc._version import __version__
from jaxcc.cli.assess import assess
from jaxcc.cli.fit import fit
from jaxcc.cli.groups import with_groups
from jaxcc.cli.info import info
from jaxcc.cli.key import key
from jaxcc.cli.lengths import lengths
from jaxcc.cli.likelihoods import likelihoods
from jaxcc.cli.messages import abandon, cannot_print, say, tell
from jaxcc.cli.mortality import mortality
from jaxcc.cli.multiyear import multiyear
from jaxcc.cli.options import option
from jaxcc.cli.read import read
from jaxcc.cli.record import Remembering
from jaxcc.cli.running import running
from jaxcc.cli.studies.composition_bias import composition_bias
from jaxcc.cli.studies.curve_bias import curve_bias
from jaxcc.cli.studies.length_bootstrap import length_bootstrap
from jaxcc.cli.studies.model_selection import model_selection
from jaxcc.cli.studies.mortality_coverage import mortality_coverage
from jaxcc.cli.studies.population_recovery import population_recovery
from jaxcc.cli.studies.survival_bias import survival_bias
from jaxcc.cli.survival import survival
from jaxcc.runtime.devices import share_gpu_memory


def _first_line(command: object) -> str:
    """Return a command's summary, which the list of commands would otherwise cut short."""
    return (command.__doc__ or "").partition("\n")[0]


app = typer.Typer(
    cls=Remembering,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    read,
    mortality,
    fit,
    survival,
    multiyear,
    likelihoods,
    lengths,
    key,
    assess,
    info,
):
    app.command(short_help=_first_line(_command))(with_groups(_command))

study = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Run a built-in simulation study."
)
app.add_typer(study, name="study")
for _study in (
    mortality_coverage,
    survival_bias,
    model_selection,
    curve_bias,
    composition_bias,
    length_bootstrap,
    population_recovery,
):
    study.command(short_help=_first_line(_study))(_study)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxcc {__version__}", flush=True)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Inference from fish age and length compositions."""


@app.command()
def example(
    stock: Annotated[
        Path | None, option("Write a simulated stock's Lowestoft files here instead.", "FOLDER")
    ] = None,
) -> None:
    """Print a simulated table of ages as CSV, to try commands on."""
    from jaxcc.io.example import EXAMPLE_FILE
    from jaxcc.io.example_stock import example_stock

    if stock is not None:
        with running((), cache=False):
            say(f"Saved a simulated stock to {example_stock(stock)}")
        return
    print(EXAMPLE_FILE.read_text(encoding="utf-8").removesuffix("\n"), flush=True)


def main() -> None:
    """Run the command line."""
    share_gpu_memory()
    try:
        app(prog_name="jaxcc")
    except OSError as error:  # the help, version and example are printed outside `running`
        from jaxcc.io.write import is_full

        if not is_full(error):
            raise
        abandon(sys.stdout)
        tell(f"Error: {cannot_print(error)}")
        sys.exit(2)
