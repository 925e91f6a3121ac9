"""How much a fit depends on each survey, and on where its search began."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxcc.errors import DataError, warn, whole_number
from jaxcc.inference.status import labels
from jaxcc.population.analysis import Analysis
from jaxcc.population.diagnostics import plots
from jaxcc.population.diagnostics.refits import MAIN, histories, refit_all, relative
from jaxcc.population.estimation import MAX_ITERATIONS, averaged
from jaxcc.population.projection import amounts
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.workers import in_parallel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.results import StockFit

# Two optima whose negative log-likelihoods are this close are taken to be the same.
_SAME = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeaveOut(Analysis):
    """The estimates by year without each `survey`, and their relative change from the fit's."""

    def brief(self) -> pd.DataFrame:
        return self.table.groupby("survey").tail(1)

    def plot(self) -> "Figure":
        """Draw each refit over the whole fit.

        Returns:
            A Matplotlib figure.
        """
        return plots.plot_left_out(self.fit.to_frame(), self.table, self.fit._labels)


def leave_out(fit: "StockFit") -> LeaveOut:
    """Refit without each survey in turn.

    Returns:
        Rows of `survey`, `year`, `ssb`, `fbar` and `recruits`, each with its relative `_change`.
    """
    fit = fit._maximised("Leaving a survey out")
    if not (names := [name for name, source in fit.model._sources.items() if source.survey]):
        raise DataError("The model has no survey to leave out.")
    found = refit_all(fit, [fit.data | {name: fit.data[name] * np.nan} for name in names])
    alone = "Without its only survey, the stock's recent years are very poorly known."
    return LeaveOut(
        fit=fit, title="The last year without each survey, and its relative change",
        table=histories(fit, "survey", names, found), notes=(alone,) * (len(names) == 1),
    )  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Jitter(Analysis):
    """Each random start's `nll`, its change from the fit's, and the largest relative changes."""

    def plot(self) -> "Figure":
        """Draw each start's change in likelihood and in spawning biomass.

        Returns:
            A Matplotlib figure.
        """
        return plots.plot_jitter(self.table)


def jitter(
    fit: "StockFit", starts: int = 20, *, sd: float = 1.0, seed: int | None = None
) -> Jitter:
    """Fit again from random starts, to see whether they all reach this fit's optimum.

    Args:
        starts: how many.
        sd: how far each parameter is moved from its usual start, mostly on the log scale.
        seed: the random seed.

    Returns:
        A row for each start. It warns if one finds a better optimum.
    """
    from jaxcc.population.fitting import search_from

    fit, seed = fit._maximised("A jitter test"), resolve_seed(seed)
    objective, starts = fit._fitted(), whole_number("starts", starts, 1, 10_000)
    shifts = np.random.default_rng(seed).standard_normal((starts, len(objective.table)))
    shifts *= amounts("sd", sd)[0]

    def search(shift: np.ndarray) -> Any:
        return search_from(objective, fit.data, shift, MAX_ITERATIONS)[0]._replace(normal=None)

    # The first runs alone, so that only one thread compiles.
    outcomes = [search(shifts[0]), *in_parallel(search, shifts[1:])]
    with np.errstate(all="ignore"):
        found = averaged(objective, jax.tree.map(lambda *x: np.stack(x, 1), *outcomes))
    change = found.nll - fit.nll
    table = pd.DataFrame({"start": np.arange(starts) + 1, "nll": found.nll, "nll_change": change})
    for name in MAIN:
        table[f"{name}_change"] = np.abs(relative(found.values[name], fit[name])).max(1)
    same, better = found.ok & (np.abs(change) <= _SAME), found.ok & (change < -_SAME)
    if better.any():
        warn(
            f"A random start found a better optimum, by {-change[better].min():.3f} in log-"
            "likelihood. Fit again with more starts."
        )
    notes = (
        f"Of {starts} starts, {same.sum()} reach this fit, {better.sum()} a better optimum, "
        f"{(found.ok & ~same & ~better).sum()} a worse one and {(~found.ok).sum()} none.",
    )
    return Jitter(
        fit=fit, title="Fits from random starts, and their largest relative change in any year",
        table=table.assign(status=labels(np.asarray(found.status))), notes=notes, seed=seed,
    )  # fmt: skip
