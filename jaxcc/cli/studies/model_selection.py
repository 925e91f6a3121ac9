"""`jaxcc study model-selection`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli.options import option
from jaxcc.cli.studies.command import study_command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


def _draw(result: "StudyResult") -> "Figure":
    """Draw how often each criterion chose the pooled model."""
    from jaxcc.studies.model_selection import plot

    return plot(result)


@study_command(_draw)
def model_selection(
    effects: Annotated[
        str, option("logit (nearest to the printed table) or beta.", "NAME")
    ] = "logit",
    design: Annotated[str, option("cohort or independent.", "NAME")] = "cohort",
) -> "Study":
    """Count how often DIC chooses one survival rate for all years (Griffith et al.)."""
    from jaxcc.studies.model_selection import study

    return study(effects, design)
