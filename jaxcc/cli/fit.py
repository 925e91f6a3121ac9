"""`jaxcc fit`: compositional catch curves."""

from typing import Annotated, Any

from jaxcc.cli import options as shared
from jaxcc.cli.console import explain, keep_fact, note, say
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.errors import DataError, confidence_level, warn, whole_number, withheld

Whole = int | None


def fit(
    file: shared.File,
    first_age: Annotated[
        Whole, option("The youngest age used. Default: the table's.", "AGE")
    ] = None,
    plus_age: Annotated[
        Whole, option("Pool this age and older. Default: the oldest.", "AGE")
    ] = None,
    min_proportion: Annotated[float, option("Pool ages until a group has this share.", "P")] = 0.01,
    full_selectivity_age: Annotated[
        Whole, option("Model selectivity up to this age.", "AGE")
    ] = None,
    anomalies: Annotated[Text, option("The ages of strong year classes.", "11,19")] = None,
    likelihood: Annotated[
        Texts,
        option(
            "dirichlet (default), logistic-normal or multinomial. Repeat to rank the first two "
            "together.",
            "NAME",
        ),
    ] = None,
    case: Annotated[
        Whole,
        option(
            "1: survival; 2: with selectivity; 3: with anomalies; 4: with both. Default: rank all "
            "allowed.",
            "N",
        ),
    ] = None,
    criterion: Annotated[str, option("Rank by aicc or aic.", "NAME")] = "aicc",
    bootstrap: Annotated[
        Whole, option("Add bias from N refits, and take the limits from them.", "N")
    ] = None,
    profile: Annotated[
        bool, option("Add a profile-likelihood interval for Z.", None, "--profile")
    ] = False,
    posterior: Annotated[
        bool, option("Add the posterior under uniform priors.", None, "--posterior")
    ] = False,
    chains: shared.Chains = 4,
    draws: shared.Draws = 4000,
    warmup: shared.Warmup = 1000,
    target_accept: shared.TargetAccept = 0.9,
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    last_age: Annotated[int, option("The oldest age in the model.", "AGE")] = 200,
    cuts: Annotated[
        Text, option("Each group's last age, in place of --min-proportion.", "6,8,12")
    ] = None,
    spread_per_anomaly: Annotated[
        bool, option("Give each anomaly its own tau.", None, "--spread-per-anomaly")
    ] = False,
    estimate_anomaly_ages: Annotated[
        bool, option("Let the anomalies' ages move.", None, "--estimate-anomaly-ages")
    ] = False,
    fix: Annotated[Texts, option("Hold a parameter. Repeat for more.", "NAME=VALUE")] = None,
    bound: Annotated[
        Texts, option("Change a parameter's bounds. Repeat for more.", "NAME=LOW,HIGH")
    ] = None,
    starts: Annotated[
        Whole, option("How many starts to search from. Default: by case.", "N")
    ] = None,
    max_iterations: Annotated[int, option("The most steps from each start.", "N")] = 200,
    *,
    reading: shared.AgeTableOptions,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Fit compositional catch curves to each sample, and rank the cases.

    For example: jaxcc fit ages.csv --first-age 4 --full-selectivity-age 12 --anomalies 11,19
    """
    with running(file, title="Catch curves", **outputs, **machine):
        from jaxcc.catchcurve.model import CatchCurve
        from jaxcc.catchcurve.ranking import contradicted, ranking_view
        from jaxcc.inference.results.assumptions import CONTRADICTIONS
        from jaxcc.inference.results.comparison import compare
        from jaxcc.runtime.keys import resolve_seed

        confidence_level(level)
        design: dict[str, Any] = {
            "first_age": first_age,
            "plus_age": plus_age,
            "min_proportion": min_proportion,
            "full_selectivity_age": full_selectivity_age,
            "anomalies": numbers(anomalies, "--anomalies"),
            "case": case,
            "last_age": last_age,
            "cuts": numbers(cuts, "--cuts") or None,
            "spread_per_anomaly": spread_per_anomaly,
            "estimate_anomaly_ages": estimate_anomaly_ages,
        }
        models = [
            CatchCurve(likelihood=name, **design, **limits)
            for name, limits in _limits(likelihood or ["dirichlet"], fix, bound).items()
        ]
        data = shared.load(file, reading)
        search: dict[str, Any] = {"starts": starts, "max_iterations": max_iterations}
        with withheld() as early:
            fits = [m.fit(data, **search) if case else m.compare(data, **search) for m in models]
        # The rows give their contradictions below, once it is known which case is best.
        for message in (x for x in early if x.kind not in CONTRADICTIONS):
            warn(message)
        ranking = compare(fits, criterion)
        if (frame := ranking.to_frame())["status"].eq("invalid_data").all():
            raise DataError(f"No sample can be fitted. {frame['message'].iloc[0]}")
        note(*ranking.notes)
        seed = resolve_seed(seed)
        if posterior or bootstrap is not None:
            keep_fact("Seed", seed)
        run = {"chains": chains, "draws": draws, "warmup": warmup, "target_accept": target_accept}
        view = ranking_view(
            ranking, level, seed, say, profile=profile, sampler=run if posterior else None,
            bootstrap=None if bootstrap is None else whole_number("--bootstrap", bootstrap, 2),
        )  # fmt: skip
        deliver(view)
        # A case that lost the ranking is expected to fit badly.
        for message in contradicted(ranking, frame[(frame["rank"] == 1).fillna(False)]):
            warn(message)
        names, told = (
            frame["sample"] + " case " + frame["case"].astype(str),
            contradicted(ranking, frame),
        )
        explain(names, frame["message"], without=[message.body for message in told])


def _limits(names: list[str], fix: Texts, bound: Texts) -> dict[str, dict[str, Any]]:
    """Give each likelihood the fixed values and bounds, less those of another's dispersion."""
    from jaxcc.likelihoods import by_name

    fixed = {
        name: numbers(values[-1], "--fix")
        for name, values in assignments(fix, "--fix", "tau=1").items()
    }
    bounds = {
        name: numbers(values[-1], "--bound")
        for name, values in assignments(bound, "--bound", "n=10,5000").items()
    }
    result = {}
    for name in names:
        others = {by_name(other).DISPERSION for other in names} - {by_name(name).DISPERSION}
        result[name] = {
            "fixed": {k: v[0] if len(v) == 1 else v for k, v in fixed.items() if k not in others},
            "bounds": {k: v for k, v in bounds.items() if k not in others},
        }
    return result
