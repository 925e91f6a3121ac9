"""Simulating from a fitted stock, and refitting with its own model or with another."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, warn
from jaxcc.inference.results.bootstrap import percentile_limits
from jaxcc.plotting.style import COLOURS, panels, plain
from jaxcc.population.analysis import Analysis
from jaxcc.population.contract import (
    MAIN,
    FittedStock,
    Labels,
    MaximisedStock,
)
from jaxcc.population.diagnostics.refits import relative
from jaxcc.population.plots import band, legend_below

if TYPE_CHECKING:
    from typing import Any

    from matplotlib.figure import Figure

    from jaxcc.population.diagnostics.bootstrap import StockBootstrap

_TRUTHS = {
    "drawn": "Each replicate's true history is a draw from the fit, and is observed anew.",
    "fitted": "The fitted history is the truth, and is observed anew in each replicate.",
    "new": "Each replicate's true history is simulated anew from the first year.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelfTest(Analysis):
    """The refits' relative `bias` and the `coverage` of their 95% limits, by `quantity` and `year`.

    `bias` is the median of estimate / truth - 1, and `lower` and `upper` hold 95% of those errors.

    Attributes:
        study: the study, whose `to_frame()` has every replicate.
    """

    study: "StockBootstrap"

    def brief(self) -> pd.DataFrame:
        by = self.table.groupby("quantity", sort=False)
        means, last = by[["bias", "coverage"]].mean(), by[["bias", "coverage"]].last()
        worst = by.agg(worst_coverage=("coverage", "min"), failures=("failures", "max"))
        return means.join(last.add_prefix("last_")).join(worst).reset_index()

    def plot(self) -> "Figure":
        """Draw the errors and the coverage by year.

        Returns:
            A Matplotlib figure.
        """
        return plot_self_test(self.table, self.fit._labels)


def _run(
    fit: MaximisedStock,
    other: MaximisedStock,
    replicates: int | None,
    states: str,
    seed: int | None,
    run: dict[str, Any],
) -> SelfTest:
    from jaxcc.population.diagnostics.bootstrap import run_self_test

    if run.get("keep") is False and run.get("out") is None:
        raise DataError(
            "A self-test needs its replicates: leave out keep, or give a folder as out."
        )
    replicates = (20 if other._model.has_priors else 200) if replicates is None else replicates
    study = run_self_test(fit, other, replicates, states, seed, run)
    frame = study.yearly()
    frame = frame[frame["truth"] > 0]  # F is 0 in a year without fishing
    errors = relative(frame["estimate"].to_numpy(), frame["truth"].to_numpy())
    frame = frame.assign(
        error=pd.Series(errors, frame.index).where(frame["ok"]),
        covered=frame["truth"]
        .between(frame["lower"], frame["upper"])
        .astype(float)
        .where(frame["ok"]),
    )
    by = frame.groupby(["quantity", "year"], sort=False)
    limits = by["error"].apply(lambda errors: percentile_limits(errors.dropna().to_numpy(), 0.95))
    table = pd.DataFrame({
        "truth": by["truth"].median(), "bias": by["error"].median(),
        "lower": limits.map(min), "upper": limits.map(max),
        "coverage": by["covered"].mean(), "replicates": by.size(),
        "failures": by.size() - by["ok"].sum(),
    }).loc[list(MAIN)].reset_index()  # fmt: skip
    if failed := table["failures"].max():
        warn(f"{failed} of {replicates} refits reached no optimum. They are counted, and left out.")
    kind = "Self-test" if other is fit else "Cross-test"
    notes = [_TRUTHS[states]] + [f"It is refitted with {other.description}."] * (other is not fit)
    return SelfTest(
        fit=fit, table=table, study=study, notes=tuple(notes), seed=study.seed,
        title=f"{kind} of {replicates:,} replicates: relative bias and coverage of 95% limits, "
        "over all years and in the last",
    )  # fmt: skip


def self_test(
    fit: FittedStock,
    replicates: int | None = None,
    *,
    states: str = "drawn",
    seed: int | None = None,
    **run: Any,
) -> SelfTest:
    """Simulate data from the fit, refit them, and compare the refits with their truth.

    Args:
        replicates: how many data sets to simulate. The default is 200 for a `LognormalModel`, and
            20 for a `PopulationModel`.
        states: the true history. "drawn" takes a new one that the data allow for each replicate.
            "fitted" keeps the estimates, which are smoother than a real stock. "new" simulates one
            from the first year on, which may be quite unlike this stock.
        seed: the random seed.
        **run: `out`, a folder to save in and resume from; `client`, for Dask; and the rest of
            `Study.run`.

    Returns:
        Rows of `quantity`, `year`, `bias` and `coverage`, with the count of `failures`.
    """
    fit = fit._maximised("A self-test")
    return _run(fit, fit, replicates, states, seed, run)


def cross_test(
    fit: FittedStock,
    other: FittedStock,
    replicates: int | None = None,
    *,
    states: str = "drawn",
    seed: int | None = None,
    **run: Any,
) -> SelfTest:
    """Simulate data from this fit, and refit them with another model.

    Args:
        other: the other model's fit to the same data, from which each refit starts.
        replicates: how many data sets to simulate. The default is 200 if the other model is a
            `LognormalModel`, and otherwise 20.
        states: the true history: "drawn", "fitted" or "new", as in `self_test`.
        seed: the random seed. The default draws a new one.
        **run: `out`, a folder to save in and resume from; `client`, for Dask; and the rest of
            `Study.run`.

    Returns:
        The same table as `self_test`, with this fit's history as the truth.
    """
    if not isinstance(other, FittedStock):
        raise DataError("A cross-test needs the other model's fit: give it model.fit().")
    fit, other = fit._maximised("A cross-test"), other._maximised("A cross-test")
    if fit._labels.fbar != other._labels.fbar:
        raise DataError("The two models average F over different ages: give both the same fbar.")
    ours, theirs = list(fit.data.values()), list(other.data.values())
    if (
        len(ours) != len(theirs)
        or fit.years[0] != other.years[0]
        or not all(map(_alike, ours, theirs))
    ):
        raise DataError("The two fits have different data: fit both models to the same files.")
    return _run(fit, other, replicates, states, seed, run)


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Say whether two series are the same, but for empty rows at the end of one."""
    rows = min(len(a), len(b))
    rest = np.isnan(a[rows:]).all() and np.isnan(b[rows:]).all()
    return bool(rest and np.array_equal(a[:rows], b[:rows], equal_nan=True))


def plot_self_test(table: pd.DataFrame, labels: Labels) -> "Figure":
    """Draw each quantity's errors over its coverage."""
    figure, grid = panels(2 * len(MAIN), 3, (4.0, 2.8))
    for above, below, name in zip(grid, grid[3:], MAIN, strict=False):
        part = table[table["quantity"] == name]
        ends = 100 * part[["lower", "bias", "upper"]].to_numpy().T
        band(above, part["year"], ends, 0.95, COLOURS[0], "Median error")
        above.axhline(0, color="black", linewidth=0.8)
        above.set(title=plain(labels.title(name)), ylabel="Error (% of the truth)")
        below.plot(part["year"], 100 * part["coverage"], ".-", color=COLOURS[0])
        below.axhline(95, color="black", linewidth=0.8)
        below.set(xlabel="Year", ylabel="Limits hold the truth (%)", ylim=(0, 102))
        below.locator_params("x", integer=True, nbins=6)
    return legend_below(figure, grid[0])
