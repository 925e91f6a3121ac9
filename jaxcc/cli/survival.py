"""`jaxcc survival` and `jaxcc multiyear`: the classical and Bayesian estimators of survival."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli import options as shared
from jaxcc.cli.console import explain, note, warned_of
from jaxcc.cli.options import Texts, numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

FirstAge = Annotated[str, option("The first fully selected age, peak or peak-plus-one.", "AGE")]
LastAge = Annotated[int | None, option("Leave out older fish.", "AGE")]
PlusAge = Annotated[int | None, option("Pool this age and older into a censored class.", "AGE")]


def survival(
    file: shared.File,
    method: Annotated[
        Texts,
        option(
            "chapman-robson-corrected (default), chapman-robson, mle, regression, "
            "weighted-regression, heincke, poisson, poisson-random-intercept, bayes, or all. "
            "Repeat for more.",
            "NAME",
        ),
    ] = None,
    first_age: FirstAge = "peak-plus-one",
    last_age: LastAge = None,
    plus_age: PlusAge = None,
    level: shared.Level = 0.95,
    prior: Annotated[str, option("The Beta prior on S, for bayes.", "ALPHA,BETA")] = "0.5,0",
    min_count: Annotated[
        float, option("Stop the regressions before the first age with fewer fish.", "N")
    ] = 0,
    overdispersion: Annotated[
        str, option("fishmethods, fsa or none, for chapman-robson-corrected.", "NAME")
    ] = "fishmethods",
    *,
    reading: shared.AgeTableOptions,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Estimate survival and total mortality from each sample's descending limb.

    For example: jaxcc survival ages.csv --first-age 12 --method bayes --method poisson
    """
    with running(file, title="Survival and total mortality", **outputs, **machine):
        from jaxcc.survival.estimates import estimate_survival

        data = shared.load(file, reading)
        methods = [name.strip() for item in method or () for name in item.split(",")]
        found = estimate_survival(
            data,
            methods or "chapman-robson-corrected",
            first_age=age_or_rule(first_age),
            last_age=last_age,
            plus_age=plus_age,
            level=level,
            prior=numbers(prior, "--prior"),
            min_count=min_count,
            overdispersion=overdispersion,
        )
        frame = found.to_frame()
        if (frame["status"] == "invalid_data").all():
            raise DataError(f"No sample can be used. {frame['message'].iloc[0]}")
        note(*found.notes)
        deliver(found._view())
        explain_the_rest(frame["sample"] + " " + frame["method"], frame["message"])


def explain_the_rest(names: "pd.Series[str]", messages: "pd.Series[str]") -> None:
    """Print the rows' messages, less the contradicted assumptions, which come last as warnings."""
    from jaxcc.inference.results.assumptions import CONTRADICTIONS

    explain(names, messages, without=warned_of(CONTRADICTIONS))


def age_or_rule(text: str) -> int | str:
    """Read --first-age."""
    try:
        return int(text)
    except ValueError:
        return text


def multiyear(
    file: shared.File,
    first_age: FirstAge = "peak-plus-one",
    last_age: LastAge = None,
    plus_age: PlusAge = None,
    level: shared.Level = 0.95,
    prior: Annotated[
        str, option("The Beta prior on S, separate and pooled.", "ALPHA,BETA")
    ] = "0.5,0",
    mean_prior: Annotated[
        str, option("The Beta prior on the mean of the yearly rates.", "ALPHA,BETA")
    ] = "0.5,0.5",
    tau_prior: Annotated[
        str, option("The Gamma prior on their precision.", "SHAPE,RATE")
    ] = "0.001,0.001",
    *,
    reading: shared.AgeTableOptions,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Estimate survival over several years: separate, pooled and as random effects.

    For example: jaxcc multiyear ages.csv --first-age 12
    """
    with running(file, title="Survival over several years", **outputs, **machine):
        from jaxcc.survival import years

        data = shared.load(file, reading)
        fit = years.multiyear(
            data,
            first_age=age_or_rule(first_age),
            last_age=last_age,
            plus_age=plus_age,
            level=level,
            prior=numbers(prior, "--prior"),
            mean_prior=numbers(mean_prior, "--mean-prior"),
            tau_prior=numbers(tau_prior, "--tau-prior"),
        )
        frame = fit.to_frame()
        note(*fit.notes)
        deliver(fit._view())
        explain_the_rest(frame["sample"].fillna(frame["model"]), frame["message"])
