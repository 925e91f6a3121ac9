"""The table of catch options: an interim year, the advice year, and the spawners that are left."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level, unknown, warn
from jaxcc.io.contents import number_text
from jaxcc.population.advice import plots
from jaxcc.population.advice.assumptions import limit_of, premises_of, risk_note
from jaxcc.population.advice.forecast import KINDS, MOST_F, follow
from jaxcc.population.analysis import Analysis, amounts, quantiles, rows_of, with_ends, yearly_frame
from jaxcc.population.contract import (
    FittedStock,
)
from jaxcc.population.plots import marked
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Draws = dict[str, np.ndarray]
# The year that each kind of spawning biomass is of, counting from the interim year.
_SPAWNERS = {"ssb": 2, "ssb_now": 1}
TARGETS = (*KINDS, *_SPAWNERS)
# A catch counts as reached unless more than this share of the draws cannot take it.
_SELDOM = 0.05
_USUAL = {"multiple": (0, 0.5, 0.75, 1, 1.25, 1.5)}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CatchOptions(Analysis):
    """The advice table, with a row for each `option`.

    - `catch` and `fbar` are those of the advice `year`, and `ssb` is its spawning biomass.
    - `ssb_next` is the spawning biomass in the year after, and `ssb_change` its relative change
      from `ssb`. All of these come from medians over the draws, and the amounts have `_lower` and
      `_upper` limits.
    - `risk` is the chance that `ssb_next` is below blim, and `risk_now` that `ssb` is.
    - `reached` is False if no F from 0 to 5 gives the spawning biomass, or if over 5% of the draws
      cannot take the catch. The row then shows the nearest that can be done.

    Attributes:
        yearly: each option's three years, as in a projection's table.
        blim: the limit of spawning biomass, or NaN.
        fished_first: whether fishing precedes spawning, so that the option changes `ssb` too.
    """

    yearly: pd.DataFrame
    blim: float
    level: float
    fished_first: bool

    def brief(self) -> pd.DataFrame:
        risks = not np.isnan(self.blim)
        columns = ["option", "catch", "fbar"]
        if self.fished_first:
            columns += ["ssb"] + ["risk_now"] * risks
        columns += ["ssb_next", "ssb_next_lower", "ssb_next_upper", "ssb_change"]
        columns += ["risk"] * risks + ["reached"] * (not self["reached"].all())
        return self.table[columns].rename(columns=lambda name: name.removeprefix("ssb_next_"))

    def plot(self) -> "Figure":
        """Draw the recent years and each option's forecast, and what each catch leaves.

        Returns:
            A Matplotlib figure.
        """
        past = self.fit.to_frame(self.level)
        figure = plots.plot_options(
            past, self.table, self.yearly, self.blim, self.level, self.fit._labels
        )
        return marked(self.fit, figure)


def checked_targets(given: Any, what: str, kinds: tuple[str, ...]) -> list[tuple[str, float]]:
    """Return each kind and value of a dictionary of targets, or say why it is not one."""
    if not isinstance(given, Mapping) or not given:
        raise DataError(f'Give the {what} as a dictionary, as in {{"F": 0.3}}, not {given!r}.')
    found = []
    for kind, values in given.items():
        if (name := {k.lower(): k for k in kinds}.get(str(kind).lower())) is None:
            raise unknown(f"kind of {what}", kind, kinds)
        found += [(name, float(x)) for x in amounts(f"The {what}'s {name}", values)]
        if name in ("F", "multiple") and (most := max(amounts(name, values))) > 10 * MOST_F:
            raise DataError(f"The {what}'s {name} of {most:g} is too high. For tonnes, use catch.")
    return found


def _name(kind: str, value: float) -> str:
    return f"{value:.10g} x F" if kind == "multiple" else f"{kind} = {value:.10g}"


def _shortfall(draws: Draws, year: int, what: str) -> str:
    """Say how often a catch could not be taken."""
    if not (share := draws["short"][:, year].mean()):
        return ""
    return f"{what} is out of reach in {100 * share:.3g}% of draws, even with an F of {MOST_F:g}."


def _leaving(run: Callable[[str, float], Draws], kind: str, ssb: float) -> tuple[Draws, str]:
    """Find the one F for all draws that leaves a median spawning biomass, or say that none does."""
    from scipy.optimize import brentq

    def excess(F: float) -> float:
        return float(np.median(run("F", F)["ssb"][:, _SPAWNERS[kind]])) - ssb

    for F, sign, words in ((0, 1, "no fishing"), (MOST_F, -1, f"an F of {MOST_F:g}")):
        if sign * (gap := excess(F)) < 0:
            left = f"{words} leaves {number_text(ssb + gap)}"
            return run("F", F), f"{_name(kind, ssb)} cannot be reached: {left}, as its row shows."
    return run("F", brentq(excess, 0, MOST_F, xtol=1e-8)), ""


def _interim(fit: FittedStock, given: Any, year: int) -> tuple[str, float]:
    """Check the interim year's target. The default is its own catch, or the year before's F."""
    if given is None:
        caught = fit._model.catch_in_weight(fit.data)[-1] if year == fit.years[-1] else np.nan
        return ("multiple", 1.0) if np.isnan(caught) else ("catch", float(f"{caught:.6g}"))
    first, *others = checked_targets(given, "interim", KINDS)
    if others:
        raise DataError("The interim year takes one F, multiple or catch.")
    return first


def _row(found: Draws, blim: float, level: float) -> dict[str, float]:
    row: dict[str, float] = {}
    for column in ("catch", "fbar", "ssb"):
        row |= with_ends(column, quantiles(found[column][:, 1], level))
    row |= with_ends("ssb_next", quantiles(found["ssb"][:, 2], level))
    _, now, later = np.where(np.isnan(blim), np.nan, (found["ssb"] < blim).mean(0))
    return row | {"ssb_change": row["ssb_next"] / row["ssb"] - 1, "risk": later, "risk_now": now}


def catch_options(
    fit: FittedStock,
    targets: Mapping[str, Any] | None = None,
    *,
    interim: Mapping[str, float] | None = None,
    interim_year: int | None = None,
    blim: float | None = None,
    average: int = 3,
    recruitment: str | None = None,
    recruit_years: tuple[int, int] | None = None,
    draws: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
) -> CatchOptions:
    """Forecast the catch and the spawning biomass under each of several targets.

    The advice year follows an interim year, whose fishing is assumed. Every option meets the same
    draws of the stock and of its future.

    Args:
        targets: the advice year's, as in `{"F": [0, 0.3], "multiple": 1, "catch": 40000, "ssb":
            150000}`. A multiple is of the interim year's F. For "ssb", one F makes that the median
            in the following year; for "ssb_now", in the advice year. The default is some multiples.
        interim: one F, catch, or multiple of the year before's F. The default is the year's own
            catch if the data have it, and otherwise a multiple of 1.
        interim_year: the model's last year, or the next. The default is the first with no catch.
        blim: a limit of spawning biomass, which adds the `risk` of ending below it.
        average: how many of the last years with a catch give the biology and selectivity.
        recruitment: as in `reference_points`, but the default for a random walk is "recent".
        recruit_years: the first and last year of the recruits used. "recent" takes the last ten.
        draws: how many draws of the fit to use, at most.
        level: the level of the limits.
        seed: the random seed.

    Returns:
        A row for each target. One that cannot be reached says so, in `reached` and `message`.
    """
    wanted = checked_targets(_USUAL if targets is None else targets, "target", TARGETS)
    blim, level, seed = limit_of(blim), confidence_level(level), resolve_seed(seed)
    basis = premises_of(fit, average, recruitment, recruit_years, "recent", interim_year)
    first, years = _interim(fit, interim, basis.first), basis.first + np.arange(3)
    rows = rows_of(fit, draws, seed, "catch options")

    def run(kind: str, value: float) -> Draws:
        # The year after keeps the advice year's F, which matters if some of it precedes spawning.
        kinds, plan = [first[0], kind, "multiple"], np.array([[first[1], value, 1]])
        found = follow(fit, rows, basis.given, basis.recruitment, kinds, plan)
        return {name: x[:, 0] for name, x in found.items()}

    rested = run("F", 0)
    now = yearly_frame(years, rested, level).iloc[0]
    if not now["fbar"] and any(kind == "multiple" for kind, _ in wanted):
        raise DataError(
            f"There is no fishing in the interim year, {years[0]}, so every multiple of its F is "
            "0. Give targets of F or catch, or an interim F."
        )
    if short := _shortfall(rested, 0, f"The interim catch of {first[1]:.10g}"):
        warn(f"{short} Those draws take what they can.")
    table, yearly = [], []
    for kind, value in dict.fromkeys(wanted):
        found, message = _leaving(run, kind, value) if kind in _SPAWNERS else (run(kind, value), "")
        reached = not message and bool(found["short"].mean(0).max() <= _SELDOM)
        message = message or _shortfall(found, 1, f"A catch of {value:.10g}") or short
        row = {"option": _name(kind, value), "target": kind, "value": value, "year": years[1]}
        verdict = {"reached": reached, "status": fit.status, "message": message}
        table.append(row | _row(found, blim, level) | verdict)
        yearly.append(yearly_frame(years, found, level).assign(option=row["option"]))
    rule = _name(*first) + f" of {years[0] - 1}" * (first[0] == "multiple")
    unit = fit._labels.biomass
    notes = [
        f"The interim year, {years[0]}, has {rule}: mean F {now['fbar']:.3f}, catch "
        f"{number_text(now['catch'])} and ssb {number_text(now['ssb'])}."
    ]
    if fished_first := not np.allclose(rested["ssb"][:, 1], run("F", 1)["ssb"][:, 1], 1e-9, 0):
        notes.append(
            f"Fishing precedes spawning, so the option changes the ssb of {years[1]} too. ssb_next "
            f"assumes the same F in {years[2]}."
        )
    fbar = fit._labels.title("fbar").replace("Mean", "fbar is the mean") + "."
    notes += [*basis.notes, fbar, *risk_note(fit, blim)]
    return CatchOptions(
        fit=fit, table=pd.DataFrame(table), yearly=pd.concat(yearly, ignore_index=True), blim=blim,
        level=level, seed=seed, notes=tuple(notes), fished_first=fished_first,
        title=f"Catch options for {years[1]}, and the spawning biomass in {years[2]} with its "
        f"{level * 100:g}% limits" + f", in {unit}" * bool(unit),
    )  # fmt: skip
