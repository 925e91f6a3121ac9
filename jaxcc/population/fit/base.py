"""What every fit of a population model offers, whether it was sampled or maximised."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, listing
from jaxcc.io.contents import Plot, View
from jaxcc.population.advice import options, reference
from jaxcc.population.advice.forecast import Projection, project
from jaxcc.population.analysis import titled, years_view
from jaxcc.population.contract import YEARLY, FittedStock, Labels, StockModel
from jaxcc.population.diagnostics import ages, checks, self_tests, sensitivity
from jaxcc.population.diagnostics import residuals as one_step
from jaxcc.population.diagnostics import retrospective as peeling
from jaxcc.population.diagnostics.ages import plot_at_age, plot_fitted, plot_selectivity
from jaxcc.population.plots import marked, plot_fit

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


# The tables that are read straight from a fit, with their methods and titles.
_TABLES = {
    "parameters": ("parameters", "Parameters"),
    "ages": ("at_age", "Numbers and fishing mortality at age"),
    "selectivity": ("selectivity", "Selectivity"),
    "fitted": ("fitted", "Observed and fitted values"),
}
_UNSTATED = "those of the data"
_PARTS = {
    "": "",
    "lower": ", lower 95% limit",
    "upper": ", upper 95% limit",
    "se": ", standard error",
}


class StockFit(FittedStock):
    """A fitted stock, with its `years`, `status` and `message`.

    Each analysis is a function of the fit, in `diagnostics` or `advice`.
    """

    at_age = ages.at_age
    selectivity = ages.selectivity
    fitted = ages.fitted
    residuals = one_step.residuals
    retrospective = peeling.retrospective
    leave_out = sensitivity.leave_out
    jitter = sensitivity.jitter
    self_test = self_tests.self_test
    cross_test = self_tests.cross_test
    reference_points = reference.reference_points
    catch_options = options.catch_options

    def _require_fit_of(
        self, model: StockModel, same_model: Callable[[], bool], subject: str
    ) -> None:
        """Refuse a model that a saved fit did not come from, and say how it differs."""
        own = getattr(model, "data", {})
        changed = [
            name
            for name in {**self.data, **own}
            if not np.array_equal(own.get(name, ()), self.data.get(name, ()), equal_nan=True)
        ]
        if changed:
            remedy = f"The data of {listing(changed)} differ: give the files that it was fitted to."
        elif not same_model():
            remedy = (
                "The catches and surveys are the same, so give the biology and the settings that "
                "it was fitted with, including the ages of mean F."
            )
        else:
            return
        raise DataError(f"{subject} was fitted with another model or other data. {remedy}")

    def check(self, draws: int = 500, *, seed: int | None = None) -> checks.PredictiveCheck:
        """Compare the data with new observations of stocks drawn from the fit.

        Args:
            draws: how many stocks, at most.
            seed: the random seed.

        Returns:
            The check, with `summary()`, `to_frame()` and `plot()`.
        """
        return checks.posterior_check(self, draws, seed)

    def project(
        self,
        F: Any,
        years: int | None = None,
        *,
        draws: int = 1000,
        covariates: Any = None,
        seed: int | None = None,
    ) -> Projection:
        """Project the stock at a mean F, with the last year's biology and fishing pattern.

        Args:
            F: the mean F, or one for each year.
            years: how many years, if F is one number.
            draws: how many draws of the fit to carry forward, at most.
            covariates: recruitment's, by future step. The default is their past mean.
            seed: the random seed.

        Returns:
            The projection, with `to_frame()` and `plot()`.
        """
        return project(self, F, years, draws, covariates, seed)

    def _plots(self, level: float = 0.95, **made: pd.DataFrame) -> dict[str, Plot]:
        """Return the main plots, by their tables. No table is computed twice, or if `made`."""
        labels, limits = self._labels, f"with {level * 100:g}% limits."

        @functools.cache
        def table(name: str) -> pd.DataFrame:
            if name in made:
                return made[name]
            if name == "selectivity":
                return table("ages")
            return self.fitted() if name == "fitted" else self.at_age(level)

        def fitted() -> "Figure":
            return marked(self, plot_fitted(table("fitted"), self._model.sources, labels))

        return {
            "years": Plot(
                f"The history of the stock and its fishery, {limits}", lambda: self.plot(level)
            ),
            "fitted": Plot(
                "The catches and surveys (points) and their fitted values (lines).", fitted
            ),
            "selectivity": Plot(
                f"Each year's selectivity, and the last year's {limits}",
                lambda: marked(self, plot_selectivity(table("selectivity"), level, labels)),
            ),
            "ages": Plot(
                f"Numbers (N) and fishing mortality (F) at each age, {limits}",
                lambda: marked(self, plot_at_age(table("ages"), level, labels)),
            ),
        }

    def _facts(self) -> dict[str, str]:
        """Return what a report should record of how the fit was made."""
        return {}

    @abc.abstractmethod
    def _remarks(self, seed: int | None) -> list[str]:
        """Say how the fit went, with the `seed` of any random table that is made from it."""

    def _form_remarks(self: Any) -> list[str]:
        forms = ", ".join(f"{row.form} {row.probability:.2f}" for row in self.forms().itertuples())
        return [f"Probabilities of the stock-recruitment forms: {forms}."]

    def _view(self: Any, table: str = "years", level: float = 0.95, **options: Any) -> View:
        if table == "years":
            return years_view(self, self.to_frame(level), level, [*self._plots(level).values()])
        method, title = _TABLES[table]
        if table == "fitted":
            rows = self.fitted(**options)
        else:
            rows, title = getattr(self, method)(level), f"{title}, with {level * 100:g}% limits"
        plots = self._plots(level, **{table: rows})
        first = plots.pop(table if table in plots else "years")
        shown = rows.drop(columns=["status", "message"], errors="ignore")
        if table == "ages":
            shown = shown.filter(regex="^(?!selectivity_)")
        brief = titled(title, shown, announced=False)
        return View(rows, lambda: [brief], [first, *plots.values()], method=method)

    def plot(self, level: float = 0.95, truth: Mapping[str, Any] | None = None) -> "Figure":
        """Draw abundance, spawning biomass, recruits, catch and mean F by year, with their limits.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
            truth: true values to draw over them, by name, such as a simulation's `yearly`.

        Returns:
            A Matplotlib figure.
        """
        return plot_fit(self, level, truth=truth)

    def plot_at_age(self, level: float = 0.95) -> "Figure":
        """Draw the numbers and F of `at_age`, with a panel of each for every age.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        return self._plots(level)["ages"].draw()  # type: ignore[no-any-return]

    def plot_selectivity(self, level: float = 0.95) -> "Figure":
        """Draw each year's selectivity at age, and the last year's limits.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        return self._plots(level)["selectivity"].draw()  # type: ignore[no-any-return]

    def plot_fitted(self, fleet: str | None = None) -> "Figure":
        """Draw the data over their `fitted` values, by fleet and age.

        Args:
            fleet: the catch or the survey to draw. The default is all.

        Returns:
            A Matplotlib figure.
        """
        return self._plots(fitted=self.fitted(fleet))["fitted"].draw()  # type: ignore[no-any-return]


def _described(column: str, labels: Labels) -> dict[str, str]:
    """Return the netCDF attributes of a yearly quantity, or of its limit or error."""
    name, _, part = column.partition("_")
    if name not in YEARLY:
        return {}
    return {"long_name": labels.title(name) + _PARTS[part], "units": labels.unit(name) or _UNSTATED}


def yearly_table(fit: "StockFit") -> "xarray.Dataset":
    """Return a fit's `to_frame`, with units. Its status and message are attributes too."""
    import xarray

    frame, labels = fit.to_frame(), fit._labels
    columns = {
        name: ("year", np.array(frame[name].tolist()), _described(name, labels))
        for name in frame.columns
    }
    return xarray.Dataset(columns, attrs={"status": fit.status, "message": fit.message})
