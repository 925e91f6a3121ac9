"""Reference points: per recruit, and from long projections at constant F."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.errors import DataError, confidence_level, warn, whole_number
from jaxcc.messages import spelled
from jaxcc.population.advice import plots
from jaxcc.population.advice.assumptions import Premises, limit_of, premises_of, risk_note
from jaxcc.population.advice.forecast import MOST_F, follow
from jaxcc.population.analysis import Analysis, amounts, map_draws, quantiles, rows_of, with_ends
from jaxcc.population.contract import (
    RANDOM_WALK,
    FittedStock,
    StockModel,
    Unknowns,
)
from jaxcc.population.plots import marked
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.tiling import join, take

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Curves = dict[str, Float[np.ndarray, "draws grid"]]
_GRID, _RISK = 16, 0.05
_LONG = ("catch", "ssb", "recruits", "risk")
LongTerm = dict[str, Float[np.ndarray, "draws grid"]]


def _spaced(count: int) -> Float[np.ndarray, " count"]:
    """Space Fs closely near 0, where a long-lived stock's curves bend."""
    return np.asarray(0.01 * np.expm1(np.linspace(0, np.log1p(MOST_F / 0.01), count)))


def _per_recruit(model: StockModel, _: None, shared: Any, unknowns: Unknowns) -> Any:
    found = model.per_recruit(shared[0], unknowns, *shared[1:])
    return {name: found[name] for name in ("fbar", "catch", "ssb")}


def curves_of(fit: FittedStock, unknowns: Unknowns, weights: np.ndarray) -> Curves:
    """Return each draw's `fbar`, `catch`, `ssb` and the catch's `slope` in F, on a fine grid."""
    from scipy.interpolate import CubicSpline

    coarse, fine = _spaced(64), _spaced(1200)
    found = map_draws(_per_recruit, fit._model, None, (fit.data, weights, coarse), unknowns)
    splines = {name: CubicSpline(coarse, x, axis=1) for name, x in found.items()}
    slope = splines["catch"](fine, 1) / splines["fbar"](fine, 1)
    return {name: spline(fine) for name, spline in splines.items()} | {"slope": slope}


def crossing(
    x: Float[np.ndarray, "#draws grid"], y: Float[np.ndarray, "draws grid"], level: float
) -> Float[np.ndarray, " draws"]:
    """Return the first x at which y has fallen to a level, or infinity if it never does."""
    x, rows, reached = np.broadcast_to(x, y.shape), np.arange(len(y)), y <= level
    after = reached.argmax(1)
    before = np.maximum(after - 1, 0)
    fall = y[rows, before] - y[rows, after]
    share = (y[rows, before] - level) / np.where(fall > 0, fall, np.inf)
    found = x[rows, before] + share * (x[rows, after] - x[rows, before])
    return np.where(reached.any(1), found, np.inf)


def points_of(curves: Curves, shares: Iterable[float]) -> dict[str, Float[np.ndarray, " draws"]]:
    """Return each draw's F0.1, Fmax, and F at some shares of unfished spawning biomass."""
    F, slope, spr = curves["fbar"], *(curves[k] / curves[k][:, :1] for k in ("slope", "ssb"))
    # A curve that only flattens has no maximum, whatever rounding does to its slope.
    found = {"F0.1": crossing(F, slope, 0.1), "Fmax": crossing(F, slope, -1e-8)}
    return found | {f"F{100 * share:g}%": crossing(F, spr, share) for share in shares}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReferencePoints(Analysis):
    """Reference points, with a row for each `point`.

    Each has its mean `F` with limits, the share of unfished spawning biomass per recruit (`spr`),
    and the long-term `catch`, `ssb` and `risk` at that F.

    - At F0.1, yield per recruit rises a tenth as steeply as it does with no fishing.
    - At Fmax, yield per recruit peaks.
    - At F40% and its like, spawning biomass per recruit is that share of the unfished.
    - At Fmsy, the long-term catch is highest.
    - At Fp05, the spawning biomass is below blim in 5% of years.

    Attributes:
        curves: by `F`, the yield per recruit (`ypr`), the share of unfished spawning biomass per
            recruit (`spr`), and the long-term `catch`, `ssb`, `recruits` and `risk`.
        blim: the limit that `risk` is the chance of being below, or NaN.
    """

    curves: pd.DataFrame
    blim: float
    level: float

    def brief(self) -> pd.DataFrame:
        return super().brief().drop(columns=["status", *["risk"] * bool(np.isnan(self.blim))])

    def plot(self) -> "Figure":
        """Draw the curves against F, with each point marked, and recruits against spawners.

        Returns:
            A Matplotlib figure.
        """
        pairs, labels = _pairs(self.fit), self.fit._labels
        figure = plots.plot_reference(self.table, self.curves, pairs, self.blim, self.level, labels)
        return marked(self.fit, figure)


def _long_term(
    fit: FittedStock, rows: Any, basis: Premises, F: np.ndarray, years: int, blim: float
) -> LongTerm:
    """Return each draw's means over the second half of a projection at each F."""
    plans, parts = np.repeat(F[:, None], years, 1), []
    for first in range(0, len(rows[1]), 256):  # every year of every draw would fill the memory
        some = take(rows, slice(first, first + 256))
        found = follow(fit, some, basis.given, basis.recruitment, ["F"] * years, plans)
        found["risk"] = np.where(np.isnan(blim), np.nan, found["ssb"] < blim)
        parts.append({k: found[k][..., years // 2 :].mean(2) for k in _LONG})
    return join(parts)  # type: ignore[no-any-return]


def _peak(F: np.ndarray, catch: Float[np.ndarray, "draws grid"]) -> Float[np.ndarray, " draws"]:
    """Return the top of a parabola through each row's best three points, or else infinity."""
    best = catch.argmax(1)
    at = best.clip(1, len(F) - 2)[:, None] + np.arange(-1, 2)
    x, slopes = F[at], np.diff(np.take_along_axis(catch, at, 1)) / np.diff(F[at])
    middles, bend = (x[:, 1:] + x[:, :-1]) / 2, np.maximum(-np.diff(slopes)[:, 0], 1e-300)
    top = middles[:, 0] + slopes[:, 0] / bend * np.diff(middles)[:, 0]
    return np.where(best < len(F) - 1, top.clip(x[:, 0], x[:, 2]), np.inf)


def _search(run: Callable[[np.ndarray], LongTerm]) -> tuple[np.ndarray, LongTerm]:
    """Project over a wide grid of Fs, and then more closely where the points lie."""
    F = np.r_[0, np.geomspace(0.02, MOST_F, _GRID - 1)]
    found = run(F)
    for low, high, by_risk in ((0.15, 2.4, False), (0.7, 1.3, False), (0.8, 1.6, True)):
        if by_risk:
            centre = crossing(F, -found["risk"].mean(0)[None], -_RISK)[0]
        else:
            centre = min(_peak(F, np.median(found["catch"], 0)[None])[0], MOST_F)
        if 0 < centre < np.inf:
            more = np.linspace(low * centre, min(high * centre, MOST_F), _GRID)
            F, order = np.unique(np.r_[F, more].round(9), return_index=True)
            found = {name: np.c_[found[name], x][:, order] for name, x in run(more).items()}
    return F, found


def _limits(draws: np.ndarray, level: float) -> np.ndarray:
    """Return limits that are NaN where they lie among the draws that have no such F."""
    ends = quantiles(np.minimum(draws, 1e9), level)[1:]
    return np.where(ends > 2 * MOST_F, np.nan, ends)


def _message(name: str, F: float, draws: np.ndarray, level: float) -> str:
    if not np.isfinite(F):
        why = {"Fmax": "yield per recruit still rises", "Fmsy": "the long-term catch still rises"}
        return f"There is no {name}: {why.get(name, 'it is not reached')} at an F of {MOST_F:g}."
    if name == "Fp05" and F == 0:
        return "Even with no fishing, the risk of being below blim is over 5%."
    if (share := np.isinf(draws).mean() if len(draws) else 0) > (1 - level) / 2:
        return f"{name} has no upper limit, since {share:.0%} of draws have none below {MOST_F:g}."
    return ""


def _pairs(fit: FittedStock) -> pd.DataFrame:
    """Return each year's recruits beside the spawning biomass that they came from."""
    frame = fit.to_frame()[["year", "ssb", "recruits"]]
    return frame.assign(ssb=frame["ssb"].shift(fit._labels.delay)).dropna()


def _cautions(
    fit: FittedStock, basis: Premises, curves: pd.DataFrame, F: dict[str, float]
) -> list[str]:
    """Warn of recruits that make Fmsy doubtful, and return the notes on those and on its risk."""
    recent, line = _pairs(fit).tail(10), curves.sort_values("ssb")
    ratio = recent["recruits"].sum() / np.interp(recent["ssb"], line["ssb"], line["recruits"]).sum()
    notes = [
        f"The last ten years' recruits are {ratio:.0%} of what the curve gives from their spawners."
    ]
    if basis.recruitment == "recent":
        warn(
            "With recruits that ignore the spawning biomass, Fmsy is too high and the risk too low."
        )
        notes.clear()
    elif ratio < 2 / 3 or ratio > 1.5:
        warn(
            f"{notes.pop()} If that lasts, the long-term catch and risk are wrong: fit a curve to "
            f"chosen {spelled('recruit_years')}."
        )
    unsafe = np.isfinite(F["Fmsy"]) and F["Fmsy"] > F.get("Fp05", np.inf)
    return notes + ["Fmsy is above Fp05, so its risk of being below blim is over 5%."] * bool(
        unsafe
    )


def reference_points(
    fit: FittedStock,
    *,
    spr: Any = (0.3, 0.4),
    blim: float | None = None,
    average: int = 5,
    recruitment: str | None = None,
    recruit_years: tuple[int, int] | None = None,
    years: int = 100,
    draws: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
) -> ReferencePoints:
    """Find F0.1, Fmax, F at shares of spawning biomass per recruit, and Fmsy.

    Each is a mean F over the model's `fbar` ages. Fmsy gives the highest long-term catch, which is
    the median over draws of the mean catch in the second half of a projection at constant F.

    Fmsy and the risk depend heavily on how recruits follow spawners, so try more than one
    `recruitment`. F is applied exactly, so the risk is lower than a real fishery's.

    Args:
        spr: shares of the unfished spawning biomass per recruit, such as 0.4 for F40%.
        blim: a limit of spawning biomass. It adds the `risk` of being below it in any one year, and
            Fp05, at which that risk is 5%.
        average: how many of the last years with a catch give the biology and selectivity.
        recruitment: "model" for the model's own curve, which is the default if it has one. Or
            "hockey-stick" (otherwise the default), "beverton-holt" or "ricker", fitted to each
            draw's history; or "recent", to resample recruits.
        recruit_years: the first and last year of the recruits that those use.
        years: the length of each projection.
        draws: how many draws of the fit to use, at most.
        level: the level of the limits.
        seed: the random seed.

    Returns:
        Rows of `point`, `F`, `F_lower`, `F_upper`, `spr`, `catch`, `ssb` and `risk`.
    """
    shares, blim, level = amounts("spr", spr), limit_of(blim), confidence_level(level)
    if not ((shares > 0) & (shares < 1)).all():
        raise DataError("spr must lie between 0 and 1: give 0.4 for F40%.")
    years, seed = whole_number("years", years, 20, 1000), resolve_seed(seed)
    basis = premises_of(fit, average, recruitment, recruit_years, "hockey-stick")
    if basis.recruitment == "model" and RANDOM_WALK in fit._model.forms:
        raise DataError("Random-walk recruits have no long-term level: choose another recruitment.")
    rows = rows_of(fit, draws, seed, "reference points")
    F, long = _search(lambda F: _long_term(fit, rows, basis, F, years, blim))

    centres, combine = fit._centres()
    central = curves_of(fit, centres, basis.given.weights)
    if not (central["ssb"][:, 0] > 0).all():
        raise DataError("No fish is mature in the years that are averaged: check the maturity.")
    estimates = {name: float(combine(x)) for name, x in points_of(central, shares).items()}
    drawn = points_of(curves_of(fit, rows[0], basis.given.weights), shares)
    estimates["Fmsy"] = _peak(F, np.median(long["catch"], 0)[None])[0]
    drawn["Fmsy"], risk = _peak(F, long["catch"]), long["risk"].mean(0)
    if not np.isnan(blim):
        estimates["Fp05"], drawn["Fp05"] = crossing(F, -risk[None], -_RISK)[0], np.zeros(0)

    fine = {name: combine(central[name]) for name in ("fbar", "catch", "ssb")}
    per_recruit = {"ypr": fine["catch"], "spr": fine["ssb"] / fine["ssb"][0]}
    curves = pd.DataFrame(
        {"F": F} | {k: np.interp(F, fine["fbar"], x) for k, x in per_recruit.items()}
    )
    for name in _LONG[:-1]:
        curves = curves.assign(**with_ends(name, quantiles(long[name], level)))
    curves, table = curves.assign(risk=risk), []
    for name, value in estimates.items():
        at = value if np.isfinite(value) else np.nan
        ends = _limits(drawn[name], level) if len(drawn[name]) else [np.nan] * 2
        row = {"point": name, **with_ends("F", [at, *ends])}
        row["spr"] = np.interp(at, fine["fbar"], per_recruit["spr"])
        row |= {k: np.interp(at, F, curves[k]) for k in ("catch", "ssb", "risk")}
        table.append(
            row | {"status": fit.status, "message": _message(name, value, drawn[name], level)}
        )
    notes = [
        *_cautions(fit, basis, curves, estimates),
        *basis.notes,
        f"Catch and ssb are medians of the means over years {years // 2 + 1} to {years}.",
        *risk_note(fit, blim),
    ]
    return ReferencePoints(
        fit=fit, table=pd.DataFrame(table), curves=curves, blim=blim, level=level, seed=seed,
        title=f"Reference points with {level * 100:g}% limits ({fit._labels.title('fbar')})",
        notes=tuple(notes),
    )  # fmt: skip
