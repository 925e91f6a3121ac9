"""`jaxcc fit`: compositional catch curves."""

import warnings
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import options as shared
from jaxcc.cli.fit_intervals import with_bootstrap, with_limits, with_posterior, with_profile
from jaxcc.cli.messages import note
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.record import keep_fact
from jaxcc.cli.running import deliver, running
from jaxcc.cli.survival import explain_the_rest
from jaxcc.errors import DataError, confidence_level, whole_number
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    import pandas as pd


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
    reading: shared.AgeTable,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Fit compositional catch curves to each sample, and rank the cases.

    For example: jaxcc fit ages.csv --first-age 4 --full-selectivity-age 12 --anomalies 11,19
    """
    with running(file, title="Catch curves", **outputs, **machine):
        from jaxcc.catchcurve.model import CatchCurve
        from jaxcc.inference.assumptions import CONTRADICTION, warn_of_contradictions
        from jaxcc.inference.comparison import compare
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
        with warnings.catch_warnings():
            # The rows give this warning below, once it is known which case is best.
            warnings.filterwarnings("ignore", f".*{CONTRADICTION.pattern}")
            fits = [m.fit(data, **search) if case else m.compare(data, **search) for m in models]
        ranking = compare(fits, criterion)
        frame = with_limits(ranking.to_frame(), ranking, level)
        if (frame["status"] == "invalid_data").all():
            raise DataError(f"No sample can be fitted. {frame['message'].iloc[0]}")
        note(*ranking.notes)
        seed = resolve_seed(seed)
        if posterior or bootstrap is not None:
            keep_fact("Seed", seed)
        if profile:
            frame = with_profile(frame, ranking, level)
        if bootstrap is not None:
            frame = with_bootstrap(
                frame, ranking, whole_number("--bootstrap", bootstrap, 2), seed, level
            )
        caption = "Observed proportions at age and the fitted curves, beside their cumulative sums."
        plots = [Plot(caption, ranking.plot)]
        if posterior:
            run = {
                "chains": chains,
                "draws": draws,
                "warmup": warmup,
                "target_accept": target_accept,
            }
            frame, drawn = with_posterior(frame, ranking, level, seed, run)
            plots.insert(0, drawn)
        deliver(frame, lambda: _readable(frame, level), *plots)
        names = frame["sample"] + " case " + frame["case"].astype(str)
        # A case that lost the ranking is expected to fit badly.
        best = (frame["rank"] == 1).fillna(False).to_numpy(bool)
        warn_of_contradictions(names[best], frame["message"][best])
        explain_the_rest(names, frame["message"])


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


def _readable(frame: "pd.DataFrame", level: float) -> Blocks:
    """Lay out the rows as two tables that fit a terminal: Z and the ranking, then the rest."""
    ranked = frame["model"].nunique() > 1
    keys = ["sample", "case", *(["likelihood"] if frame["likelihood"].nunique() > 1 else [])]
    intervals = ["Z_bias", "Z_lower", "Z_upper", "Z_profile_lower", "Z_profile_upper"]
    main = [
        *keys,
        "groups",
        "Z",
        "Z_se",
        *(c for c in intervals if c in frame),
        "nll",
        "aic",
        "aicc",
    ]
    main += ["weight", "status"] if ranked else ["status"]
    others = [c for c in frame if f"{c}_se" in frame and c != "Z"]
    title = f"{' and '.join(frame['likelihood'].unique()).capitalize()} catch curves"
    title += f", with {level * 100:g}% {'bootstrap ' * ('Z_bias' in frame)}limits"
    title += f", best first by {' or '.join(frame['ranked_by'].unique())}" if ranked else ""
    tables: Blocks = [Titled(title, frame[main], ("nll", "aic", "aicc", "weight"))]
    if others:
        tables += ["", Titled("The other parameters", frame[[*keys, *others]], announced=False)]
    if "posterior_status" in frame:
        found = {
            c: c.replace("posterior_", "") for c in frame.columns if c.startswith("Z_posterior_")
        }
        found |= {
            c: c.replace("posterior_", "")
            for c in ("r_hat", "ess_bulk", "divergences", "posterior_status")
        }
        tables += ["", Titled("Posterior", frame[[*keys, *found]].rename(columns=found))]
    return tables
