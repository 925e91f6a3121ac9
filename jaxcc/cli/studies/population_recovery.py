"""`jaxcc study population-recovery`."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli import options as shared
from jaxcc.cli.studies.command import study_command

if TYPE_CHECKING:
    from jaxcc.studies.study import Study


@study_command()
def population_recovery(
    method: Annotated[str, shared.option("mcmc, or the far quicker ml.", "NAME")] = "mcmc",
    chains: shared.Chains = 4,
    draws: shared.Draws = 1500,
    warmup: shared.Warmup = 300,
) -> "Study":
    """Repeat Mäntyniemi et al.'s Appendix 4: a stock fitted with and without its ages."""
    from jaxcc.studies.population_recovery import study

    return study(chains, draws, warmup, method)
