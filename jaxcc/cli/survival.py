"""`jaxcc survival`: the classical and Bayesian estimators of one curve's survival."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli import options as shared
from jaxcc.cli.messages import explain, note
from jaxcc.cli.options import Texts, numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.cli.text_tables import rounded
from jaxcc.errors import DataError
from jaxcc.io.contents import Plot, Titled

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
    reading: shared.AgeTable,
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
        shown = ["sample", "method", "first_age", "n", "S", "S_se", "Z", "Z_se"]
        shown += ["Z_lower", "Z_upper", "status"]
        title = f"Survival estimates, with {level * 100:g}% limits"
        if frame["method"].nunique() == 1:
            title += f", by {frame[shown.pop(1)].iloc[0]}"
        deliver(
            frame,
            lambda: [Titled(title, whole_fish(frame)[shown])],
            Plot("Catch at age on a log scale, with the line that each method fits.", found.plot),
        )
        explain_the_rest(frame["sample"] + " " + frame["method"], frame["message"])


def explain_the_rest(names: "pd.Series[str]", messages: "pd.Series[str]") -> None:
    """Print the rows' messages, less the contradicted assumptions, which come last as warnings."""
    from jaxcc.inference.assumptions import CONTRADICTION

    explain(names, messages.str.replace(f" ?{CONTRADICTION.pattern}", "", regex=True).str.strip())


def age_or_rule(text: str) -> int | str:
    """Read --first-age."""
    try:
        return int(text)
    except ValueError:
        return text


def whole_fish(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Round the numbers of fish for printing, so that large ones show in full."""
    return frame.assign(n=rounded(frame["n"]))
