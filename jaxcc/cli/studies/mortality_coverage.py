"""`jaxcc study mortality-coverage`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli.options import Text, option
from jaxcc.cli.studies.command import study_command

if TYPE_CHECKING:
    from jaxcc.studies.study import Study


@study_command()
def mortality_coverage(
    design: Annotated[
        str, option("main, or stress for runs of year classes, ageing error and trends.", "NAME")
    ] = "main",
    methods: Annotated[Text, option("The estimators to run. Default: all.", "A,B")] = None,
) -> "Study":
    """Measure how often each estimator's limits hold Z, when recruitment varies."""
    from jaxcc.studies.mortality_coverage import study

    return study(design, (methods and [name.strip() for name in methods.split(",")]) or None)
