"""The `jaxcc` command. Each subcommand imports its model only when it runs, so help is quick."""

import platform
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from jaxcc._version import __version__
from jaxcc.cli import options as shared
from jaxcc.cli.assess import assess
from jaxcc.cli.console import Remembering, abandon, cannot_print, say, tell, write
from jaxcc.cli.fit import fit
from jaxcc.cli.key import key
from jaxcc.cli.lengths import lengths
from jaxcc.cli.likelihoods import likelihoods
from jaxcc.cli.mortality import mortality
from jaxcc.cli.options import option, with_groups
from jaxcc.cli.read import read
from jaxcc.cli.running import running
from jaxcc.cli.study import (
    composition_bias,
    curve_bias,
    length_bootstrap,
    model_selection,
    mortality_coverage,
    population_recovery,
    survival_bias,
)
from jaxcc.cli.survival import multiyear, survival
from jaxcc.io.contents import printable
from jaxcc.runtime.devices import share_gpu_memory

app = typer.Typer(
    cls=Remembering,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
study = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Run a built-in simulation study."
)


def info(
    device: shared.Device = "auto",
    precision: shared.Precision = "float64",
    json: shared.Json = False,
) -> None:
    """Show the versions, devices, precision and compilation cache."""
    with running([], None, None, cache=False, device=device, precision=precision):
        import pandas as pd

        from jaxcc.io.write import to_json
        from jaxcc.runtime.cache import default_cache_folder, default_cache_megabytes, entries
        from jaxcc.runtime.devices import available_cores
        from jaxcc.runtime.settings import current

        cache = default_cache_folder()
        files = entries(cache)
        facts = {
            "jaxcc": __version__,
            "jax": version("jax"),
            "python": platform.python_version(),
            "devices": ", ".join(
                f"{d.platform}:{d.id} ({d.device_kind})" for d in current().devices
            ),
            "cores": available_cores(),
            "precision": current().precision,
            "cache": str(cache),
            "cache_programs": sum(file.path.endswith("-cache") for file in files),
            "cache_megabytes": round(sum(file.size for file in files) / 1e6, 1),
            "cache_limit_megabytes": default_cache_megabytes(),
        }
        lines = (f"{name:<23}{printable(value)}" for name, value in facts.items())
        write(to_json(pd.DataFrame([facts])) if json else "\n".join(lines), sys.stdout)


def _first_line(command: object) -> str:
    """Return a command's summary, which the list of commands would otherwise cut short."""
    return (command.__doc__ or "").partition("\n")[0]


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
    from jaxcc.io.example import EXAMPLE_FILE, example_stock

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
