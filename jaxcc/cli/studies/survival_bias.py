"""`jaxcc study survival-bias`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli.options import option
from jaxcc.cli.studies.command import study_command

if TYPE_CHECKING:
    from jaxcc.studies.study import Study


@study_command()
def survival_bias(
    design: Annotated[
        str, option("cohort (gives the printed table) or independent.", "NAME")
    ] = "cohort",
) -> "Study":
    """Measure the bias of survival estimates when survival varies (Griffith et al.)."""
    from jaxcc.studies.survival_bias import study

    return study(design)
