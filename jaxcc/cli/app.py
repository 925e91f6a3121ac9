"""The `jaxcc` command. Each subcommand imports its model only when it runs, so help is quick."""

import importlib.util
import sys
from typing import Annotated

import typer

from jaxcc._version import __version__
from jaxcc.cli.fit import fit
from jaxcc.cli.groups import with_groups
from jaxcc.cli.info import info

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(with_groups(fit))
for _name in ("survival", "multiyear", "likelihoods", "lengths", "key", "assess"):
    if importlib.util.find_spec(f"jaxcc.cli.{_name}"):
        app.command()(with_groups(getattr(importlib.import_module(f"jaxcc.cli.{_name}"), _name)))

study = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Run a built-in simulation study."
)
app.add_typer(study, name="study")
for _name in (
    "survival_bias",
    "model_selection",
    "curve_bias",
    "composition_bias",
    "length_bootstrap",
    "population_recovery",
):
    if importlib.util.find_spec(f"jaxcc.cli.studies.{_name}"):
        study.command()(getattr(importlib.import_module(f"jaxcc.cli.studies.{_name}"), _name))
app.command()(info)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxcc {__version__}")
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
def example() -> None:
    """Print a simulated table of ages as CSV, to try the other commands on."""
    from jaxcc.io.example import EXAMPLE_FILE

    sys.stdout.write(EXAMPLE_FILE.read_text(encoding="utf-8"))


def main() -> None:
    """Run the command line."""
    app(prog_name="jaxcc")
