"""The columns that `jaxcc fit` adds for --level, --profile, --bootstrap and --posterior."""

from typing import TYPE_CHECKING, Any

from jaxcc.cli.messages import say
from jaxcc.errors import listing
from jaxcc.io.contents import Plot

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.inference.comparison import Comparison


def _attach(frame: "pd.DataFrame", parts: list["pd.DataFrame"]) -> "pd.DataFrame":
    """Add or replace columns that are keyed by sample and model, keeping the message last."""
    import pandas as pd

    if parts:
        new = frame[["sample", "model"]].merge(pd.concat(parts), on=["sample", "model"], how="left")
        frame = frame.assign(**{str(name): column for name, column in new.items()})
    return frame[[*frame.columns.drop("message"), "message"]]


def with_limits(frame: "pd.DataFrame", ranking: "Comparison", level: float) -> "pd.DataFrame":
    """Put the limits of Z beside it, at the level asked for."""
    names = ["Z_lower", "Z_upper"]
    if level != 0.95:
        tables = (fitted.to_frame(level)[["sample", *names]] for fitted in ranking.fits)
        frame = _attach(frame, [table.assign(model=j) for j, table in enumerate(tables)])
    order = list(frame.columns.drop(names))
    place = order.index("Z_se") + 1
    return frame[[*order[:place], *names, *order[place:]]]


def with_profile(frame: "pd.DataFrame", ranking: "Comparison", level: float) -> "pd.DataFrame":
    """Add the profile-likelihood limits of Z."""
    parts = []
    for j, fitted in enumerate(ranking.fits):
        found = fitted.profile_interval("Z", level)
        for message, rows in found[fitted.solution.ok & (found["message"] != "")].groupby(
            "message"
        ):
            say(
                f"Profile of Z in case {fitted.setup.cases.max()}, {listing(rows['sample'])}: "
                f"{message}"
            )
        limits = found[["sample", "lower", "upper"]].assign(model=j)
        parts.append(
            limits.rename(columns={"lower": "Z_profile_lower", "upper": "Z_profile_upper"})
        )
    return _attach(frame, parts)


def with_bootstrap(
    frame: "pd.DataFrame", ranking: "Comparison", replicates: int, seed: int, level: float
) -> "pd.DataFrame":
    """Add each parameter's bootstrap bias, sd and limits. Those of Z replace Student's."""
    parts = []
    say(
        f"Bootstrap: {replicates:,} replicates of each fit, seed {seed}, {level * 100:g}% "
        "percentile intervals, widened for any estimated dispersion."
    )
    for j, fitted in enumerate(ranking.fits):
        if fitted.solution.ok.any():
            summary = fitted.bootstrap(replicates, seed=seed).summary(level)
            wide = summary.pivot(index="sample", columns="parameter")
            columns = {
                f"{name}_{what}": wide[what, name]
                for name in summary["parameter"].unique()
                for what in ("bias", "sd", "lower", "upper")
            }
            failed = summary.groupby("sample")["failed"].max()
            part = wide[[]].droplevel(0, axis=1).assign(**columns, bootstrap_failed=failed)
            parts.append(part.assign(bootstrap_replicates=replicates, model=j).reset_index())
    counts = dict.fromkeys(("bootstrap_failed", "bootstrap_replicates"), "Int64")
    # The seed is set after the merge, which would round a large one through a float.
    return _attach(frame, parts).astype(counts).assign(seed=seed) if parts else frame


def with_posterior(
    frame: "pd.DataFrame", ranking: "Comparison", level: float, seed: int, run: dict[str, Any]
) -> tuple["pd.DataFrame", Plot]:
    """Add each parameter's posterior summary and the diagnostics. Also returns how to plot it."""
    from jaxcc.inference.sampling.bounded import sample_setup
    from jaxcc.inference.sampling.posterior import plot_posteriors

    say(
        f"Posterior: uniform priors within the bounds, {run['chains']} chains of {run['draws']:,} "
        f"draws, seed {seed}."
    )
    parts, posteriors = [], {}
    for j, (name, fitted) in enumerate(zip(ranking.names, ranking.fits, strict=True)):
        if fitted.setup.problem.valid.any():
            found = posteriors[name] = sample_setup(
                fitted.setup, repr(fitted.model), None, seed=seed, **run
            )
            say(*(f"{name.capitalize()}: {note}" for note in found.notes[len(fitted.notes) + 1 :]))
            wide = found.to_frame(level=level).pivot(index="sample", columns="parameter")
            columns = {
                f"{parameter}_posterior_{what}": wide[what, parameter]
                for parameter in found.draws
                for what in ("mean", "sd", "median", "lower", "upper")
            }
            part = found.diagnostics().set_index("sample")
            part = part.rename(
                columns={"status": "posterior_status", "message": "posterior_message"}
            )
            parts.append(part.assign(**columns, model=j).reset_index())

    only = ranking.fits[0]
    if len(ranking.fits) == len(only) == 1:
        plot = Plot(
            "The posterior draws of the parameters, alone and in pairs. Triangles mark any "
            "maximum-likelihood estimates.",
            lambda: posteriors[ranking.names[0]].plot(
                marks=only.parameters() if only.solution.ok[0] else {}
            ),
        )
    else:
        plot = Plot(
            f"The posterior of Z. The whiskers span {level * 100:g}% of the draws.",
            lambda: plot_posteriors(
                posteriors if len(posteriors) > 1 else next(iter(posteriors.values())), "Z", level
            ),
        )
    return _attach(frame, parts).astype({"divergences": "Int64"}).assign(seed=seed), plot
