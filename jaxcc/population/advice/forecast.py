"""Carrying each of a fit's draws forward under a plan of fishing."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcc._version import __version__
from jaxcc.errors import DataError, whole_number
from jaxcc.inference.results.fit import printed
from jaxcc.inference.results.result import Result
from jaxcc.io.contents import Plot, View
from jaxcc.population.advice.recruits import with_recruits
from jaxcc.population.analysis import amounts, map_draws, rows_of, yearly_frame, years_view
from jaxcc.population.contract import (
    Assumptions,
    FittedStock,
    Outlook,
    StockModel,
    Yearly,
)
from jaxcc.population.plots import plot_fit
from jaxcc.runtime.keys import replicate_key, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A year's target is a mean F, a multiple of the year before's, or a catch in weight.
KINDS = ("F", "multiple", "catch")
MOST_F = 5.0
MAX_YEARS = 200


class _Secant(NamedTuple):
    trial: Array
    last: tuple[Array, Array]  # a multiplier, and what it gave
    bracket: tuple[Array, Array]
    steps: Array
    result: Any


def _meet(
    run: Callable[[Array], tuple[Any, Yearly]], by_catch: Bool[Array, ""], target: Array
) -> tuple[Any, Yearly]:
    """Run a year at the multiplier that gives a catch or a mean F, by a guarded secant method.

    With one area a mean F is met at once. With several it depends on where the fish then are.
    """
    zero = jnp.zeros_like(target)
    most = jnp.where(by_catch, MOST_F, 100 * (target + 1))

    def attempt(now: _Secant) -> _Secant:
        x, (x0, y0) = now.trial, now.last
        result = run(x)
        y = jnp.where(by_catch, result[1]["catch"], result[1]["fbar"])
        low, high = (
            jnp.where(y < target, x, now.bracket[0]),
            jnp.where(y < target, now.bracket[1], x),
        )
        secant = x + (target - y) * (x - x0) / (y - y0)
        trial = jnp.where((low < secant) & (secant < high), secant, (low + high) / 2)
        return _Secant(jnp.minimum(trial, most), (x, y), (low, high), now.steps + 1, result)

    def unmet(now: _Secant) -> Array:
        close = jnp.abs(now.last[1] - target) <= 1e-12 * target
        return (now.steps == 0) | (~close & (now.bracket[0] < most) & (now.steps < 60))

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, target))
    guess = jnp.where(by_catch & (target > 0), 0.3, target)
    first = _Secant(guess, (zero, zero), (zero, zero + jnp.inf), jnp.int32(0), blank)
    end = lax.while_loop(unmet, attempt, first)
    return end.result[0], end.result[1] | {"short": end.bracket[0] >= most}


def steered(
    outlook: Outlook, kinds: Int[Array, " years"], targets: Float[Array, " years"]
) -> Yearly:
    """Return the yearly quantities under a plan. `short` marks a catch beyond `MOST_F`."""

    def year(carry: tuple[Any, Array], now: Any) -> tuple[tuple[Any, Array], Yearly]:
        (state, fbar), (inputs, kind, target) = carry, now
        target = jnp.where(kind == KINDS.index("multiple"), target * fbar, target)
        state, found = _meet(
            lambda x: outlook.advance(state, inputs, x, None), kind == KINDS.index("catch"), target
        )
        return (state, found["fbar"]), found

    return lax.scan(year, (outlook.start, outlook.fbar), (outlook.years, kinds, targets))[1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """The stock in the years after a fit's last, from the fit's `project`.

    Attributes:
        fit: the fit that was projected.
        years: the future years.
        yearly: `ssb`, `fbar`, `recruits`, `abundance` and `catch`, each as draws by years.
        seed: the random seed.
    """

    fit: FittedStock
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

    def _view(self, level: float = 0.95, *, history: bool = False) -> View:
        rows = self.to_frame(level)
        if history:
            past = self.fit.to_frame(level).assign(projected=False)
            rows = pd.concat([past, rows.assign(projected=True)], ignore_index=True)
        caption = f"The stock's history and projection, with {level * 100:g}% limits."
        return years_view(self.fit, rows, level, [Plot(caption, lambda: self.plot(level))])

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the fitted history and then the projection.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        return plot_fit(self.fit, level, future=self.to_frame(level))


def _follow_one(model: StockModel, recruitment: str, shared: Any, row: Any) -> Any:
    data, given, kinds, plans = shared
    unknowns, key = row[0], replicate_key(row[1])
    own, past = model.outlook(key, data, unknowns, len(kinds), given), model.history(data, unknowns)
    outlook = with_recruits(
        jax.random.split(key)[1], recruitment, own, past, model.labels.delay, given
    )
    return jax.vmap(lambda targets: steered(outlook, kinds, targets))(plans)


def follow(
    fit: FittedStock,
    rows: Any,
    given: Assumptions,
    recruitment: str,
    kinds: list[str],
    plans: Float[np.ndarray, "plans years"],
) -> dict[str, Float[np.ndarray, "draws plans years"]]:
    """Carry draws forward under several plans, which share their shocks and kinds of target."""
    if not (fit._model.keeps_pattern or (np.asarray(fit["fbar"]) @ given.weights > 0).all()):
        raise DataError(
            "There is no fishing in the fbar classes in the last year, so no F can be scaled. For "
            "catch options or reference points, average more years."
        )
    shared = (fit.data, given, np.array([*map(KINDS.index, kinds)]), np.asarray(plans, float))
    return dict(map_draws(_follow_one, fit._model, recruitment, shared, rows))


def planned(F: Any, years: int | None) -> np.ndarray:
    """Return the mean F of each future year, or say why it cannot be used."""
    F = amounts("The projected F", F)
    count = whole_number("The years projected", F.size if years is None else years, 1, MAX_YEARS)
    if F.size not in (1, count):
        raise DataError(f"F has {F.size} values for {count} years: give one, or one for each.")
    return np.broadcast_to(F, count)


def _numbers(covariates: Any) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if np.isfinite(values := np.array(covariates, float)).all():
            return values
    raise DataError("covariates must be finite numbers, with a row for each future step.")


def project(
    fit: FittedStock, F: Any, years: int | None, draws: int, covariates: Any, seed: int | None
) -> Projection:
    """Do the work of `StockFit.project`."""
    F, seed, last = planned(F, years), resolve_seed(seed), fit.years == fit.years[-1]
    if covariates is not None:
        covariates = _numbers(covariates)
    given = Assumptions(last * 1.0, np.False_, last, covariates)
    found = follow(
        fit, rows_of(fit, draws, seed, "projection"), given, "model", ["F"] * len(F), F[None]
    )
    yearly = {name: x[:, 0] for name, x in found.items() if name != "short"}
    return Projection(fit, fit.years[-1] + 1 + np.arange(len(F)), yearly, seed)
