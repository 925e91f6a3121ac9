"""`jaxcc study composition-bias`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli import likelihoods as own
from jaxcc.cli import options as shared
from jaxcc.cli.messages import note, say
from jaxcc.cli.options import Text, Texts, assignments, option
from jaxcc.cli.record import keep_model_files, keep_readings
from jaxcc.cli.studies.command import study_command
from jaxcc.errors import DataError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


def _draw(result: "StudyResult") -> "Figure":
    """Draw each likelihood's bias in the proportions, and the recovery of its parameters."""
    from jaxcc.studies.composition_bias import plot

    return plot(result)


@study_command(_draw)
def composition_bias(
    file: own.File = None,
    dataset: Annotated[Text, option("The data set. Default: the first.", "NAME")] = None,
    likelihood: Annotated[
        Texts, option("dirichlet, LN1, LN2, LN3 or LN3m. Repeat for more. Default: all.", "NAME")
    ] = None,
    zeros: own.ZerosMethod = "tails-by-year,constant",
    constant: own.Constant = None,
    remove_added: own.RemoveAdded = False,
    sexes: own.Sexes = "independent",
    where: shared.Where = None,
    *,
    file_format: shared.FileFormat,
) -> "Study":
    """Show how each composition likelihood biases rare and common bins.

    It also recovers their weighting parameters. Without a FILE, the data set is simulated.
    """
    from jaxcc.data.zeros import Zeros
    from jaxcc.studies.composition_bias import study
    from jaxcc.weighting.inputs import read_composition_sets

    rows = assignments(where, "--where", "fleet=1")
    if file is None and rows:
        raise DataError("--where selects rows of a FILE: give one.")
    data = None
    if file is not None:
        keep_model_files(file)
        keep_readings(data := read_composition_sets(file, where=rows, **file_format))
    built = study(
        data,
        dataset=dataset,
        likelihoods=likelihood,
        zeros=Zeros(zeros, constant, remove_added),
        sexes=sexes,
    )
    if data is None:
        say("Simulated data, not a real stock.")
    note(*(() if data is None else data.notes), *built.settings["notes"])
    return built
