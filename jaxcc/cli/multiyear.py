"""`jaxcc multiyear`: survival over several years."""

from typing import TYPE_CHECKING, Annotated

from jaxcc.cli import options as shared
from jaxcc.cli.messages import note
from jaxcc.cli.options import numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.cli.survival import FirstAge, LastAge, PlusAge, age_or_rule, explain_the_rest, whole_fish
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    import pandas as pd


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
    reading: shared.AgeTable,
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
        plot = Plot(
            "Each year's survival S and total mortality Z under the three models.", fit.plot
        )
        deliver(frame, lambda: _readable(frame, level), plot)
        explain_the_rest(frame["sample"].fillna(frame["model"]), frame["message"])


def _readable(frame: "pd.DataFrame", level: float) -> Blocks:
    """Lay out the estimates, and then the comparison of the models."""
    estimates = ["model", "sample", "n", "S", "S_se", "Z", "Z_se", "Z_lower", "Z_upper", "status"]
    criteria = ["dic", "pD", "focused_dic", "focused_pD"]
    process = ["process_sd", "process_sd_lower", "process_sd_upper"]
    title = (
        f"Survival from age {frame['first_age'].iloc[0]}: posterior means and sds, with "
        f"{level * 100:g}% limits"
    )
    models = frame[frame["sample"].isna()][["model", *criteria, *process]]
    return [
        Titled(title, whole_fish(frame).fillna({"sample": "(all)"})[estimates]),
        "",
        Titled("The models compared: a lower DIC is better", models, criteria, announced=False),
    ]
