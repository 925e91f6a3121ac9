"""`jaxcc study mortality-coverage`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli.options import Text, option
from jaxcc.cli.studies.command import main_columns, study_command
from jaxcc.io.contents import Blocks, Titled

if TYPE_CHECKING:
    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


def _by_estimator(result: "StudyResult") -> Blocks:
    """Sum the main design up, since it has hundreds of rows."""
    if len(result.options["scenarios"]) < 20:
        return main_columns(result)
    table = result.summary().groupby("estimator", sort=False).agg(
        coverage=("coverage", "mean"), worst_coverage=("coverage", "min"),
        interval_score=("interval_score", "mean"), failures=("failures", "sum"),
    )  # fmt: skip
    title = "Over all scenarios; --output or --json gives each one"
    return [Titled(title, table.reset_index(), table.columns[:3].tolist())]


@study_command(brief=_by_estimator)
def mortality_coverage(
    design: Annotated[
        str, option("main, or stress for runs of year classes, ageing error and trends.", "NAME")
    ] = "main",
    methods: Annotated[Text, option("The estimators to run. Default: all.", "A,B")] = None,
) -> "Study":
    """Measure how often each estimator's limits hold Z, when recruitment varies."""
    from jaxcc.studies.mortality_coverage import study

    return study(design, (methods and [name.strip() for name in methods.split(",")]) or None)
