"""`jaxcc study length-bootstrap`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcc.cli import logit_options as both
from jaxcc.cli import options as shared
from jaxcc.cli.options import Text, option
from jaxcc.cli.record import keep_notes, keep_readings
from jaxcc.cli.studies.command import study_command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


def _draw(result: "StudyResult") -> "Figure":
    """Draw the error of each method's standard errors, and the bias of the proportions."""
    from jaxcc.studies.length_bootstrap import plot

    return plot(result)


@study_command(_draw)
def length_bootstrap(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Lengths by haul. Default: simulated hauls."),
    ] = None,
    formula: Annotated[Text, option("The length model, as in jaxcc lengths.", "FORMULA")] = None,
    unit: both.Unit = None,
    where: shared.Where = None,
    width: both.Width = None,
    penalty: both.Penalty = None,
    overdispersion: Annotated[
        bool, option("Simulate the fitted dispersion, which the paper does not.")
    ] = False,
    *,
    file_format: shared.FileFormat,
) -> "Study":
    """Check a length model's standard errors and bias by simulation."""
    from jaxcc.studies.length_bootstrap import study, true_fit

    rows = both.selection(unit, where, None)
    reading = {"unit": rows["unit"], "where": rows["where"], **file_format}
    fit = true_fit(file, formula, width, penalty, **reading)
    if file is None:
        keep_notes("Simulated data, not a real stock.")
    else:
        keep_readings(fit)
        keep_notes(*fit.notes)
    return study(fit, overdispersion=overdispersion)
