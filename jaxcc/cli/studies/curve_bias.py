"""`jaxcc study curve-bias`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli.messages import say
from jaxcc.cli.options import option
from jaxcc.cli.studies.command import study_command

if TYPE_CHECKING:
    from jaxcc.studies.study import Study


@study_command()
def curve_bias(
    true_z: Annotated[float, option("The true total mortality, 0.15 to 0.5.", "Z")] = 0.25,
    fish: Annotated[int, option("The number of fish aged.", "N")] = 500,
    likelihood: Annotated[
        str, option("The likelihood of the compositional cases.", "NAME")
    ] = "dirichlet",
) -> "Study":
    """Find the bias and coverage of Z for every catch-curve estimator."""
    from jaxcc.studies.curve_bias import DESIGN, study

    built = study(true_z, fish, likelihood)
    say(*DESIGN, f"Their likelihood is {likelihood}.")
    return built
