"""Carrying each of a fit's draws forward under a plan of fishing."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc._version import __version__
from jaxcc.errors import DataError, whole_number
from jaxcc.inference.fit import printed
from jaxcc.inference.reportable import Reportable
from jaxcc.population.draws import map_draws, rows_of, yearly_frame
from jaxcc.population.outlook import KINDS, Assumptions, steered
from jaxcc.runtime.keys import replicate_key, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.results import StockFit

MAX_YEARS = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection(Reportable):
    """The stock in the years after a fit's last, from the fit's `project`.

    Attributes:
        fit: the fit that was projected.
        years: the future years.
        yearly: `ssb`, `fbar`, `recruits`, `abundance` and `catch`, each as draws by years.
        seed: the random seed.
    """

    fit: "StockFit"
    years: np.ndarray
    yearly: dict[str, np.ndarray]
    seed: int
    version: str = __version__

    def __repr__(self) -> str:
        table = printed(
            f"Projection, seed {self.seed}", yearly_frame(self.years, self.yearly, 0.95)
        )
        return "\n".join(filter(None, (self.fit.message, table)))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each year's medians and equal-tailed limits, with the fit's status.

        Args:
            level: the level of the limits, such as 0.95 for 95%.
        """
        frame = yearly_frame(self.years, self.yearly, level)
        return frame.assign(status=self.fit.status, message=self.fit.message)

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the fitted history and then the projection.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        return self.fit._plot_history(level, future=self.to_frame(level))


def _one(model: Any, recruitment: str, shared: Any, row: Any) -> Any:
    data, given, kinds, plans = shared
    outlook = model._outlook(replicate_key(row[1]), data, row[0], len(kinds), given, recruitment)
    return jax.vmap(lambda targets: steered(outlook, kinds, targets))(plans)


def follow(
    fit: "StockFit",
    rows: Any,
    given: Assumptions,
    recruitment: str,
    kinds: list[str],
    plans: Float[np.ndarray, "plans years"],
) -> dict[str, Float[np.ndarray, "draws plans years"]]:
    """Carry draws forward under several plans, which share their luck and their kinds of target."""
    if not (fit.model._keeps_pattern or (np.asarray(fit["fbar"]) @ given.weights > 0).all()):
        raise DataError(
            "There is no fishing in the fbar classes in the last year, so no F can be scaled. For "
            "catch options or reference points, average more years."
        )
    shared = (fit.data, given, np.array([*map(KINDS.index, kinds)]), np.asarray(plans, float))
    return dict(map_draws(_one, fit._required_model(), recruitment, shared, rows))


def amounts(name: str, given: Any) -> Float[np.ndarray, " count"]:
    """Return one number or a list of them as an array, or say why they cannot be used."""
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size:
        raise DataError(f"{name} must be one number, or a list of numbers, not {given!r}.")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise DataError(f"{name} must be 0 or more, not {values[bad][0]:g}.")
    return values


def planned(F: Any, years: int | None) -> np.ndarray:
    """Return the mean F of each future year, or say why it cannot be used."""
    F = amounts("The projected F", F)
    count = whole_number("The years projected", F.size if years is None else years, 1, MAX_YEARS)
    if F.size not in (1, count):
        raise DataError(f"F has {F.size} values for {count} years: give one, or one for each.")
    return np.broadcast_to(F, count)


def project(
    fit: "StockFit", F: Any, years: int | None, draws: int, covariates: Any, seed: int | None
) -> Projection:
    """Do the work of `StockFit.project`."""
    fit._required_model()
    F, seed, last = planned(F, years), resolve_seed(seed), fit.years == fit.years[-1]
    if covariates is not None:
        from jaxcc.population.parameters import REAL, checked

        covariates = checked("covariates", covariates, REAL)
    given = Assumptions(last * 1.0, np.False_, last, covariates)
    found = follow(
        fit, rows_of(fit, draws, seed, "projection"), given, "model", ["F"] * len(F), F[None]
    )
    yearly = {name: x[:, 0] for name, x in found.items() if name != "short"}
    return Projection(fit, fit.years[-1] + 1 + np.arange(len(F)), yearly, seed)
