"""Yield and spawning biomass per recruit, and the Fs that they define."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxcc.population.draws import map_draws
from jaxcc.population.outlook import MOST_F

if TYPE_CHECKING:
    from jaxcc.population.results import StockFit

Curves = dict[str, Float[np.ndarray, "draws grid"]]


def _grid(count: int) -> Float[np.ndarray, " count"]:
    """Space Fs closely near 0, where a long-lived stock's curves bend."""
    return np.asarray(0.01 * np.expm1(np.linspace(0, np.log1p(MOST_F / 0.01), count)))


def _one(model: Any, _: None, shared: Any, unknowns: Any) -> Any:
    found = model._per_recruit(shared[0], unknowns, *shared[1:])
    return {name: found[name] for name in ("fbar", "catch", "ssb")}


def curves_of(fit: "StockFit", unknowns: Any, weights: np.ndarray) -> Curves:
    """Return each draw's `fbar`, `catch`, `ssb` and the catch's `slope` in F, on a fine grid."""
    from scipy.interpolate import CubicSpline

    coarse, fine = _grid(64), _grid(1200)
    found = map_draws(_one, fit.model, None, (fit.data, weights, coarse), unknowns)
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
