"""Ranked catch curves as one table, with any profile, bootstrap or posterior beside each."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxcc.errors import listing
from jaxcc.inference.results.assumptions import contradictions
from jaxcc.inference.results.comparison import Comparison
from jaxcc.io.contents import Blocks, Plot, Titled, View
from jaxcc.messages import Message

Say = Callable[..., None]


def _attach(frame: pd.DataFrame, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Add or replace columns that are keyed by sample and model, keeping the message last."""
    if parts:
        new = frame[["sample", "model"]].merge(pd.concat(parts), on=["sample", "model"], how="left")
        frame = frame.assign(**{str(name): column for name, column in new.items()})
    return frame[[*frame.columns.drop("message"), "message"]]


def _with_limits(frame: pd.DataFrame, ranking: Comparison, level: float) -> pd.DataFrame:
    """Put the limits of Z beside it, at the level asked for."""
    names = ["Z_lower", "Z_upper"]
    if level != 0.95:
        tables = (fitted.to_frame(level)[["sample", *names]] for fitted in ranking.fits)
        frame = _attach(frame, [table.assign(model=j) for j, table in enumerate(tables)])
    order = list(frame.columns.drop(names))
    place = order.index("Z_se") + 1
    return frame[[*order[:place], *names, *order[place:]]]


def _with_profile(frame: pd.DataFrame, ranking: Comparison, level: float, say: Say) -> pd.DataFrame:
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


def _with_bootstrap(
    frame: pd.DataFrame, ranking: Comparison, replicates: int, seed: int, level: float, say: Say
) -> pd.DataFrame:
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


def _with_posterior(
    frame: pd.DataFrame, ranking: Comparison, level: float, seed: int, run: dict[str, Any], say: Say
) -> tuple[pd.DataFrame, Plot]:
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
                fitted.setup, fitted.solution, repr(fitted.model), None, seed=seed, **run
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


def _readable(frame: pd.DataFrame, level: float) -> Blocks:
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


def ranking_view(
    ranking: Comparison,
    level: float,
    seed: int,
    say: Say,
    *,
    profile: bool,
    bootstrap: int | None,
    sampler: dict[str, Any] | None,
) -> View:
    """Return the ranking with what was asked for beside it. `say` takes a line on each step."""
    frame = _with_limits(ranking.to_frame(), ranking, level)
    if profile:
        frame = _with_profile(frame, ranking, level, say)
    if bootstrap is not None:
        frame = _with_bootstrap(frame, ranking, bootstrap, seed, level, say)
    caption = "Observed proportions at age and the fitted curves, beside their cumulative sums."
    plots = [Plot(caption, ranking.plot)]
    if sampler is not None:
        frame, drawn = _with_posterior(frame, ranking, level, seed, sampler, say)
        plots.insert(0, drawn)
    return View(frame, lambda: _readable(frame, level), plots)


def contradicted(ranking: Comparison, rows: pd.DataFrame) -> list[Message]:
    """Return what some rows of a ranking contradict, named by their samples and cases."""
    words = [dict(zip(fit.setup.samples, fit._examined[1], strict=True)) for fit in ranking.fits]
    said = [words[j][sample] for j, sample in zip(rows["model"], rows["sample"], strict=True)]
    return contradictions(rows["sample"] + " case " + rows["case"].astype(str), said)
