"""What every fit of a population model offers, whether it was sampled or maximised."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, listing
from jaxcc.inference.fit import Fit
from jaxcc.io.contents import Plot
from jaxcc.population import age_plots, ages, checks, plots, projection
from jaxcc.population.advice import options, reference
from jaxcc.population.diagnostics import innovations, peels, self_tests, sensitivity
from jaxcc.population.labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.estimated import PopulationEstimate


class StockFit(Fit):
    """A fitted stock, with its `years`, `status` and `message`.

    Each analysis is a function of the fit, in a module of its own. They reach the model only
    through its private methods, which take one draw of the unknowns.
    """

    model: Any
    data: dict[str, np.ndarray]
    if TYPE_CHECKING:
        years: Any
        status: Any
        message: Any

    at_age = ages.at_age
    selectivity = ages.selectivity
    fitted = ages.fitted
    residuals = innovations.residuals
    retrospective = peels.retrospective
    leave_out = sensitivity.leave_out
    jitter = sensitivity.jitter
    self_test = self_tests.self_test
    cross_test = self_tests.cross_test
    reference_points = reference.reference_points
    catch_options = options.catch_options

    @abc.abstractmethod
    def __getitem__(self, name: str) -> np.ndarray:
        """Return a parameter or a yearly quantity."""

    @abc.abstractmethod
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each year's estimates and limits."""

    @abc.abstractmethod
    def _draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Return at most `count` draws of the unknowns."""

    @abc.abstractmethod
    def _centres(self) -> tuple[dict[str, np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        """Return rows of unknowns, and what makes an estimate of a quantity's value at each."""

    @abc.abstractmethod
    def _with_limits(self, function: Callable[..., Any], level: float) -> dict[str, Any]:
        """Return the estimate and limits of each array in `function(model, data, unknowns)`."""

    @abc.abstractmethod
    def _maximised(self, what: str) -> "PopulationEstimate":
        """Return this fit if it is a good one by the Laplace engine, as `what` needs."""

    @property
    @abc.abstractmethod
    def _doubt(self) -> str:
        """What to print over a plot of results that cannot be relied on, or ""."""

    @property
    def _labels(self) -> Labels:
        return Labels() if self.model is None else self.model._labels  # type: ignore[no-any-return]

    def _required_model(self) -> Any:
        """Return the model, or say how to supply it."""
        if self.model is None:
            raise DataError("This needs the model: use jaxcc.load_fit(path, model).")
        return self.model

    def _require_fit_of(self, model: Any, same_model: Callable[[], bool], subject: str) -> None:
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
    ) -> projection.Projection:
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
        return projection.project(self, F, years, draws, covariates, seed)

    def _plot_history(self, level: float, **more: Any) -> "Figure":
        caught = None if self.model is None else self.model._catch_in_weight(self.data)
        frame = self.to_frame(level)
        return self._marked(plots.plot_history(frame, level, self._labels, caught=caught, **more))

    def _marked(self, figure: "Figure") -> "Figure":
        if self._doubt:
            figure.suptitle(self._doubt, color=plots.COLOURS[1])
        return figure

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
            return self._marked(age_plots.plot_fitted(table("fitted"), self.model._sources, labels))

        return {
            "years": Plot(
                f"The history of the stock and its fishery, {limits}", lambda: self.plot(level)
            ),
            "fitted": Plot(
                "The catches and surveys (points) and their fitted values (lines).", fitted
            ),
            "selectivity": Plot(
                f"Each year's selectivity, and the last year's {limits}",
                lambda: self._marked(
                    age_plots.plot_selectivity(table("selectivity"), level, labels)
                ),
            ),
            "ages": Plot(
                f"Numbers (N) and fishing mortality (F) at each age, {limits}",
                lambda: self._marked(age_plots.plot_at_age(table("ages"), level, labels)),
            ),
        }

    def _report_plots(self, seed: int) -> list[Plot]:
        return list(self._plots().values())

    def plot(self, level: float = 0.95, truth: Mapping[str, Any] | None = None) -> "Figure":
        """Draw abundance, spawning biomass, recruits, catch and mean F by year, with their limits.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
            truth: true values to draw over them, by name, such as a simulation's `yearly`.

        Returns:
            A Matplotlib figure.
        """
        return self._plot_history(level, truth=truth)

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
