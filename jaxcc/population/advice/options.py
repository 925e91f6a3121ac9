"""The table of catch options: an interim year, the advice year, and the spawners that are left."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level, unknown, warn
from jaxcc.inference.fit import number_text
from jaxcc.population.advice import plots
from jaxcc.population.advice.assumptions import basis_of, limit_of
from jaxcc.population.analysis import Analysis
from jaxcc.population.draws import quantiles, rows_of, with_ends, yearly_frame
from jaxcc.population.outlook import KINDS, MOST_F
from jaxcc.population.projection import amounts, follow
from jaxcc.runtime.keys import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.results import StockFit

Draws = dict[str, np.ndarray]
_USUAL = {"multiple": (0, 0.5, 0.75, 1, 1.25, 1.5)}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CatchOptions(Analysis):
    """Each target's `catch` and `fbar` in the advice `year`, and `ssb_next` in the year after.

    All are medians with limits. `ssb_change` is relative to the advice year's `ssb`, and `risk` is
    the chance that `ssb_next` is below blim. `reached` is False for a target that cannot be met.

    Attributes:
        yearly: each option's three years, as in a projection's table.
        blim: the limit of spawning biomass, or NaN.
    """

    yearly: pd.DataFrame
    blim: float
    level: float

    def brief(self) -> pd.DataFrame:
        columns = [
            "option",
            "catch",
            "fbar",
            "ssb_next",
            "ssb_next_lower",
            "ssb_next_upper",
            "ssb_change",
        ]
        columns += ["risk"] * (not np.isnan(self.blim)) + ["reached"] * (not self["reached"].all())
        return self.table[columns].rename(columns=lambda name: name.removeprefix("ssb_next_"))

    def plot(self) -> "Figure":
        """Draw the recent years and each option's forecast, and what each catch leaves."""
        past = self.fit.to_frame(self.level)
        figure = plots.plot_options(
            past, self.table, self.yearly, self.blim, self.level, self.fit._labels
        )
        return self.fit._marked(figure)


def _targets(given: Any, what: str, kinds: tuple[str, ...]) -> list[tuple[str, float]]:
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
    return f"{what} cannot be taken in {100 * share:.3g}% of draws, even with an F of {MOST_F:g}."


def _leaving(run: Callable[[str, float], Draws], ssb: float, name: str) -> tuple[Draws, str]:
    """Find the one F for all draws that leaves a median spawning biomass, or say that none does."""
    from scipy.optimize import brentq

    def excess(F: float) -> float:
        return float(np.median(run("F", F)["ssb"][:, 2])) - ssb

    for F, sign, words in ((0, 1, "no fishing"), (MOST_F, -1, f"an F of {MOST_F:g}")):
        if sign * (gap := excess(F)) < 0:
            left = f"{words} leaves {number_text(ssb + gap)}"
            return run("F", F), f"{name} cannot be reached: {left}, as its row shows."
    return run("F", brentq(excess, 0, MOST_F, xtol=1e-8)), ""


def catch_options(
    fit: "StockFit",
    targets: Mapping[str, Any] | None = None,
    *,
    interim: Mapping[str, float] | None = None,
    blim: float | None = None,
    average: int = 3,
    recruitment: str | None = None,
    recruit_years: tuple[int, int] | None = None,
    draws: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
) -> CatchOptions:
    """Forecast the catch and the spawning biomass under each of several targets.

    The interim year follows the last year with a catch, and the advice year follows that. Every
    option meets the same draws of the stock and of its luck.

    Args:
        targets: the advice year's, as in `{"F": [0, 0.3], "multiple": 1, "catch": 40000, "ssb":
            150000}`. A multiple is of the interim year's F. Every draw meets an F or a catch. For
            "ssb", one F makes that the median in the following year. The default is some multiples.
        interim: one F, catch, or multiple of the year before's F. The default is a multiple of 1.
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
    wanted = _targets(_USUAL if targets is None else targets, "target", (*KINDS, "ssb"))
    first, *others = _targets({"multiple": 1} if interim is None else interim, "interim", KINDS)
    if others:
        raise DataError("The interim year takes one F, multiple or catch.")
    blim, level, seed = limit_of(blim), confidence_level(level), resolve_seed(seed)
    basis = basis_of(fit, average, recruitment, recruit_years, "recent")
    rows, years = rows_of(fit, draws, seed, "catch options"), basis.first + np.arange(3)

    def run(kind: str, value: float) -> Draws:
        # The year after keeps the advice year's F, which matters if some of it precedes spawning.
        kinds, plan = [first[0], kind, "multiple"], np.array([[first[1], value, 1]])
        found = follow(fit, rows, basis.given, basis.recruitment, kinds, plan)
        return {name: x[:, 0] for name, x in found.items()}

    table, yearly = [], []
    for kind, value in dict.fromkeys(wanted):
        name = _name(kind, value)
        found, message = _leaving(run, value, name) if kind == "ssb" else (run(kind, value), "")
        reached = not message and found["short"][:, 1].mean() < 0.5
        row = {"option": name, "target": kind, "value": value, "year": years[1]}
        for column in ("catch", "fbar", "ssb"):
            row |= with_ends(column, quantiles(found[column][:, 1], level))
        row |= with_ends("ssb_next", quantiles(found["ssb"][:, 2], level))
        row["ssb_change"] = row["ssb_next"] / row["ssb"] - 1
        row["risk"] = np.nan if np.isnan(blim) else (found["ssb"][:, 2] < blim).mean()
        message = message or _shortfall(found, 1, f"A catch of {value:.10g}")
        table.append(row | {"reached": bool(reached), "status": fit.status, "message": message})
        yearly.append(yearly_frame(years, found, level).assign(option=name))
    if short := _shortfall(found, 0, f"The interim catch of {first[1]:.10g}"):
        warn(f"{short} Those draws take what they can.")
    now, unit = yearly[0].iloc[0], fit._labels.biomass
    rule = _name(*first) + f" of {years[0] - 1}" * (first[0] == "multiple")
    note = (
        f"The interim year, {years[0]}, has {rule}: mean F {now['fbar']:.3f}, catch "
        f"{number_text(now['catch'])} and ssb {number_text(now['ssb'])}."
    )
    return CatchOptions(
        fit=fit, table=pd.DataFrame(table), yearly=pd.concat(yearly, ignore_index=True), blim=blim,
        level=level, seed=seed, notes=(note, *basis.notes),
        title=f"Catch options for {years[1]}, and the spawning biomass in {years[2]} with its "
        f"{level * 100:g}% limits" + f", in {unit}" * bool(unit),
    )  # fmt: skip
