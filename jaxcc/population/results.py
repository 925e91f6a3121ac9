"""What every fit of a population model offers, whether it was sampled or maximised."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError, confidence_level
from jaxcc.inference.fit import Fit
from jaxcc.runtime.settings import current

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.checks import PredictiveCheck
    from jaxcc.population.projection import Projection

YEARLY = ("ssb", "fbar", "recruits", "abundance", "catch")


def yearly_frame(years: Any, yearly: Mapping[str, np.ndarray], level: float) -> pd.DataFrame:
    """Summarise draws by year as medians with equal-tailed limits."""
    tail = (1 - confidence_level(level)) / 2
    columns = {"year": np.asarray(years)}
    for name in YEARLY:
        found = np.quantile(yearly[name], [0.5, tail, 1 - tail], axis=0)
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True))
    return pd.DataFrame(columns)


def require_float64() -> None:
    """Refuse to work in float32."""
    if current().precision != "float64":
        raise DataError("Population models need float64: rare classes underflow in float32.")


class StockFit(Fit):
    """A fitted stock, with its `years`, `status` and `message`.

    Its model supplies `_future` and `_replicate`, which take one draw of the unknowns.
    """

    model: Any
    data: dict[str, np.ndarray]
    if TYPE_CHECKING:
        years: Any
        status: Any
        message: Any

    @abc.abstractmethod
    def __getitem__(self, name: str) -> np.ndarray:
        """Return a parameter or a yearly quantity."""

    @abc.abstractmethod
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each year's estimates and limits."""

    @abc.abstractmethod
    def _draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        """Return at most `count` draws of the unknowns."""

    @property
    @abc.abstractmethod
    def _doubt(self) -> str:
        """What to print over a plot of results that cannot be relied on, or ""."""

    def _required_model(self) -> Any:
        """Return the model, or say how to supply it."""
        if self.model is None:
            raise DataError("This needs the model: use jaxcc.load_fit(path, model).")
        return self.model

    def check(self, draws: int = 500, *, seed: int | None = None) -> "PredictiveCheck":
        """Compare the data with new observations of stocks drawn from the fit."""
        from jaxcc.population.checks import posterior_check

        return posterior_check(self, draws, seed)

    def project(
        self,
        F: float | Sequence[float],
        years: int | None = None,
        *,
        draws: int = 1000,
        covariates: Any = None,
        seed: int | None = None,
    ) -> "Projection":
        """Project the stock at a mean F, or one for each year, with the last year's biology.

        `covariates` are recruitment's, by future step. The default is their past mean.
        """
        from jaxcc.population.projection import project

        return project(self, F, years, draws, covariates, seed)

    def plot(self, level: float = 0.95, truth: Mapping[str, Any] | None = None) -> "Figure":
        """Draw abundance, spawning biomass, recruits, catch and F, with any `truth` over them."""
        from jaxcc.population.plots import plot_history

        return plot_history(self.to_frame(level), level, truth=truth, doubt=self._doubt)
