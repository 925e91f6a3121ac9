"""Carrying each posterior draw forward under given fishing mortalities."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcc._version import __version__
from jaxcc.errors import DataError, whole_number
from jaxcc.population.checks import rows_of
from jaxcc.population.coordinates import replay
from jaxcc.population.density import follow_curve
from jaxcc.population.dynamics import yearly
from jaxcc.population.parameters import NONNEGATIVE, REAL, checked, is_fixed
from jaxcc.population.results import StockFit, yearly_frame
from jaxcc.population.simulation import chance_of, map_draws
from jaxcc.runtime.keys import replicate_key, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.model import PopulationModel

MAX_YEARS = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """The years after a fit's last. `yearly` holds each quantity by draw and year."""

    fit: StockFit
    years: np.ndarray
    yearly: dict[str, np.ndarray]
    seed: int
    version: str = __version__

    def __repr__(self) -> str:
        table = yearly_frame(self.years, self.yearly, 0.95)
        text = table.to_string(index=False, float_format="{:.4g}".format)
        return "\n".join(filter(None, (self.fit.message, f"Projection, seed {self.seed}", text)))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each year's medians and equal-tailed limits, with the fit's status."""
        frame = yearly_frame(self.years, self.yearly, level)
        return frame.assign(status=self.fit.status, message=self.fit.message)

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the fitted history and then the projection."""
        from jaxcc.population.plots import plot_history

        past, future = self.fit.to_frame(level), self.to_frame(level)
        return plot_history(past, level, future=future, doubt=self.fit._doubt)


def _one(model: Any, _: None, shared: Any, row: Any) -> Any:
    return model._future(replicate_key(row[1]), shared[0], row[0], *shared[1:])


def future_of(
    priors: "PopulationModel", key: Array, data: Any, unknowns: Any, F: Array, covariates: Any
) -> dict[str, Array]:
    """Carry one draw of the paper's model forward."""
    if covariates is not None and priors.recruitment.covariates is None:
        raise DataError("The model's recruitment has no covariates: leave them out.")
    state = replay(priors, data, unknowns)
    model, past, history = state.world
    grid, recruitment = model.grid, model.recruitment
    steps, keys = len(F) * grid.seasons, jax.random.split(key, 3)

    rates = jax.tree.map(lambda x: jnp.concatenate([x[-grid.seasons :]] * len(F)), past)
    factor = jnp.repeat(F / yearly(*state.world)["fbar"][-1], grid.seasons)
    rates = rates._replace(F=rates.F * factor[:, None, None, None])

    form = jax.random.categorical(keys[0], jnp.log(state.form_probability))
    events = np.flatnonzero(np.tile(model.recruits_in_season, len(F)))
    normals = jax.random.normal(keys[1], (len(events), grid.areas))
    shifts = jnp.zeros((steps, grid.areas))
    shifts = shifts.at[events].set(recruitment.deviations(normals, state.deviations[form, -1]))
    if covariates is None:
        shifts += recruitment.shifts(grid.steps)[model.recruiting].mean()
    else:
        shifts += recruitment.shifts(steps, covariates)[:, None]
    future = follow_curve(
        model, rates, history.last, state.waiting, form, shifts, chance_of(model, "floored"),
        jax.random.split(keys[2], steps), continuing=True,
    )  # fmt: skip
    return yearly(model, rates, future)


def planned(F: Any, years: int | None) -> np.ndarray:
    """Return the mean F of each future year, or say why it cannot be used."""
    F = checked("The projected F", F, NONNEGATIVE)
    if not is_fixed(F) or F.ndim > 1:
        raise DataError("F must be one number, or a list with one for each year.")
    count = whole_number("The years projected", F.size if years is None else years, 1, MAX_YEARS)
    if F.size not in (1, count):
        raise DataError(f"F has {F.size} values for {count} years: give one, or one for each.")
    return np.broadcast_to(F, count)


def project(
    fit: StockFit, F: Any, years: int | None, draws: int, covariates: Any, seed: int | None
) -> Projection:
    """Do the work of `StockFit.project`."""
    model, seed = fit._required_model(), resolve_seed(seed)
    F, covariates = planned(F, years), checked("covariates", covariates, REAL)
    if not (fit["fbar"][..., -1] > 0).all():
        raise DataError("The last year has no fishing in the fbar classes, so no F can be scaled.")
    shared = (fit.data, F, covariates)
    found = map_draws(_one, model, None, shared, rows_of(fit, draws, seed, "projection"))
    return Projection(fit, fit.years[-1] + 1 + np.arange(len(F)), found, seed)
