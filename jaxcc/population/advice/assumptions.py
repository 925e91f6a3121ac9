"""What advice assumes of the future: its biology, fishing pattern and recruits."""

from typing import Any, NamedTuple

import numpy as np

from jaxcc.errors import DataError, unknown, whole_number
from jaxcc.messages import spelled
from jaxcc.population.advice.recruits import RECRUITMENTS
from jaxcc.population.analysis import amounts
from jaxcc.population.contract import (
    RANDOM_WALK,
    Assumptions,
    FittedStock,
)

_RECENT, _LEAST_PAIRS = 10, 8


class Premises(NamedTuple):
    """The assumptions, as the models take them and in words. `first` is the first year ahead."""

    given: Assumptions
    recruitment: str
    first: int
    notes: tuple[str, ...]


def _span(years: np.ndarray) -> str:
    return "-".join(map(str, dict.fromkeys(years[[0, -1]])))


def _last_fished(fit: FittedStock) -> int:
    """Return the last year whose catch is known, or in which there was no fishing."""
    catches = [
        source.times[source.seen(fit.data[name])].max(initial=fit.years[0])
        for name, source in fit._model.sources.items()
        if not source.survey
    ]
    closed = fit.years[~np.atleast_2d(fit["fbar"]).any(0)]
    return int(max([*catches, *closed])) if catches else int(fit.years[-1])


def _recruit_years(fit: FittedStock, given: Any, recruitment: str, last: int) -> np.ndarray:
    years, recent = fit.years, recruitment == "recent"
    if given is None:
        given = (max(last - _RECENT + 1, years[0]) if recent else years[0], last)
    elif recruitment == "model":
        raise DataError(
            f"The model's own recruitment is in use, so {spelled('recruit_years')} would do "
            "nothing: choose another recruitment, or leave it out."
        )
    if np.shape(given) != (2,) or not (np.isin(given, years).all() and given[0] <= given[1]):
        raise DataError(
            f"{spelled('recruit_years')} must be a first and a last year within {_span(years)}, "
            f"not {given!r}."
        )
    first, end = given
    chosen = (years >= first) & (years <= end)
    if not recent and recruitment != "model":
        chosen &= years >= years[0] + fit._labels.delay  # earlier ones have no known spawners
        if chosen.sum() < _LEAST_PAIRS:
            raise DataError(
                f"A curve needs at least {_LEAST_PAIRS} years of recruits with known spawners. "
                f"Widen {spelled('recruit_years')}, or use {spelled('recruitment', 'recent')}."
            )
    return chosen  # type: ignore[no-any-return]


def premises_of(
    fit: FittedStock,
    average: int,
    recruitment: str | None,
    recruit_years: Any,
    instead: str,
    first: int | None = None,
) -> Premises:
    """Check a user's choices. `instead` replaces recruits that are a random walk."""
    model, last = fit._model, _last_fished(fit)
    average = whole_number("average", average, 1, last - int(fit.years[0]) + 1)
    window = (fit.years > last - average) & (fit.years <= last)
    if recruitment is None:
        recruitment = instead if RANDOM_WALK in model.forms else "model"
    if recruitment not in RECRUITMENTS:
        raise unknown("recruitment", recruitment, RECRUITMENTS)
    chosen = _recruit_years(fit, recruit_years, recruitment, last)
    span, own = _span(fit.years[chosen]), " or ".join(model.forms)
    words = {
        "model": f"Recruits follow the model's own {own} form.",
        "recent": f"Recruits are drawn from those of {span}, whatever the spawning biomass.",
    }.get(recruitment, f"Recruits follow a {recruitment} curve, fitted to each draw's {span}.")
    notes = (f"Biology and selectivity are those of {_span(fit.years[window])}, averaged.", words)
    end = int(fit.years[-1])
    if first is None:
        first = max(last + 1, end)
    elif first not in (end, end + 1):
        raise DataError(
            f"{spelled('interim_year')} must be {end}, the model's last, or {end + 1}, not "
            f"{first!r}."
        )
    given = Assumptions(window / average, np.bool_(first == end), chosen)
    return Premises(given, recruitment, int(first), notes)


def risk_note(fit: FittedStock, blim: float) -> list[str]:
    """Say what a risk is the chance of, if there is a limit."""
    limit = f"{blim:.10g} {fit._labels.biomass}".strip()
    return [] if np.isnan(blim) else [f"A risk is the chance of a spawning biomass below {limit}."]


def limit_of(blim: float | None) -> float:
    """Check a limit of spawning biomass. Without one it is NaN."""
    if blim is not None and (values := amounts("blim", blim)).size > 1:
        raise DataError("blim must be one number, in the units of the spawning biomass.")
    return np.nan if blim is None else float(values[0])
