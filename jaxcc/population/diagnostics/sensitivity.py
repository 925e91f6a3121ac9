"""How much a fit depends on each survey, and on where its search began."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, warn, whole_number
from jaxcc.plotting.style import COLOURS, GUIDE, panels
from jaxcc.population.analysis import Analysis, amounts
from jaxcc.population.contract import (
    MAIN,
    FittedStock,
    Labels,
)
from jaxcc.population.diagnostics.refits import _over_fit, histories, refit_all, relative
from jaxcc.population.plots import legend_below
from jaxcc.runtime.keys import resolve_seed
from jaxcc.status import OPTIMA, labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        return plot_left_out(self.fit.to_frame(), self.table, self.fit._labels)


def leave_out(fit: FittedStock) -> LeaveOut:
    """Refit without each survey in turn.

    Returns:
        Rows of `survey`, `year`, `ssb`, `fbar` and `recruits`, each with its relative `_change`.
    """
    fit = fit._maximised("Leaving a survey out")
    if not (names := [name for name, source in fit._model.sources.items() if source.survey]):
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
        return plot_jitter(self.table)


def jitter(
    fit: FittedStock, starts: int = 20, *, sd: float = 1.0, seed: int | None = None
) -> Jitter:
    """Fit again from random starts, to see whether they all reach this fit's optimum.

    Args:
        starts: how many.
        sd: how far each parameter is moved from its usual start, mostly on the log scale.
        seed: the random seed.

    Returns:
        A row for each start. It warns if one finds a better optimum.
    """

    fit, seed = fit._maximised("A jitter test"), resolve_seed(seed)
    shape = whole_number("starts", starts, 1, 10_000), len(fit.solution.names)
    starts, shifts = shape[0], np.random.default_rng(seed).standard_normal(shape)
    found = fit._from_starts(shifts * amounts("sd", sd)[0])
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


def plot_left_out(full: pd.DataFrame, refits: pd.DataFrame, labels: Labels) -> "Figure":
    """Draw the history without each survey."""
    return _over_fit(full, refits, "survey", "Without {}", labels)[0]  # type: ignore[no-any-return]


def plot_jitter(table: pd.DataFrame) -> "Figure":
    """Draw where each start ended. One that reached no optimum is a cross."""
    figure, grid = panels(2, 2, (4.5, 3.2))
    ok = table["status"].isin(OPTIMA)
    titles = ("Negative log-likelihood, less the fit's", "Largest change in spawning biomass (%)")
    for axes, values, title in zip(
        grid, (table["nll_change"], 100 * table["ssb_change"]), titles, strict=True
    ):
        axes.axhline(0, color=GUIDE, linewidth=0.8)
        axes.plot(table["start"][ok], values[ok], "o", color=COLOURS[0], label="An optimum")
        axes.plot(
            table["start"][~ok], values[~ok].fillna(0), "x", color=COLOURS[1], label="No optimum"
        )
        low, high = axes.get_ylim()
        axes.set(title=title, xlabel="Start", ylim=(min(low, -0.1), max(high, 1)))
        axes.locator_params("x", integer=True)
    return legend_below(figure, grid[0])
