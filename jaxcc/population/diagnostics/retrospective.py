"""The retrospective analysis: Mohn's rho, and the range of it that chance gives."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcc.errors import DataError, confidence_level, warn, whole_number
from jaxcc.inference.results.bootstrap import percentile_limits
from jaxcc.inference.solve.solution import Estimates
from jaxcc.io.contents import View
from jaxcc.population.analysis import Analysis, rows_of
from jaxcc.population.contract import (
    MAIN,
    Data,
    FittedStock,
    Labels,
    MaximisedStock,
)
from jaxcc.population.diagnostics.refits import _over_fit, histories, refit_all, relative
from jaxcc.runtime.keys import replicate_key, resolve_seed
from jaxcc.runtime.tiling import map_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Retrospective(Analysis):
    """Mohn's `rho` for each `quantity`, beside the range that the model itself gives.

    A positive rho means that new data keep revising that quantity downwards. Treat one outside
    `chance_lower` to `chance_upper` as a pattern. One inside does not prove the model right.

    Attributes:
        peels: each peel's estimates by year, and their relative change from the whole fit's.
        simulated: rho in each simulation, with a column for each quantity.
    """

    peels: pd.DataFrame
    simulated: pd.DataFrame

    def brief(self) -> pd.DataFrame:
        return super().brief().dropna(axis=1, how="all")

    def _view(self, table: str = "mohn") -> View:
        if table == "mohn":
            return super()._view()
        title = "Each peel's last year, and its relative change"
        return self._shown(self.peels, title, self.peels.groupby("peel").tail(1))

    def plot(self) -> "Figure":
        """Draw the peels over the whole fit's recent years.

        Returns:
            A Matplotlib figure.
        """
        return plot_peels(self.fit.to_frame(), self.peels, self.table, self.fit._labels)


def _spans(fit: FittedStock) -> dict[str, Int[np.ndarray, " years"]]:
    """Return the years in which each series has data."""
    return {
        name: np.unique(source.times[source.seen(fit.data[name])] // 1).astype(int)
        for name, source in fit._model.sources.items()
    }


def _peeled(fit: FittedStock, data: Data, peel: Any) -> dict[str, np.ndarray]:
    """Drop each series' own last years. `data` may have leading axes."""
    found, sources = {}, fit._model.sources
    for name, years in _spans(fit).items():
        kept = sources[name].times // 1 <= years.max(initial=0) - peel
        found[name] = np.where(
            kept.reshape(-1, *[1] * (fit.data[name].ndim - 1)), data[name], np.nan
        )
    return found


def _continue(shared: Any, row: Any) -> Any:
    (objective, data, kept), (unknowns, identity) = shared, row
    keys, values = jax.random.split(replicate_key(identity), 3), unknowns["values"]
    states = objective.carried_on(keys[:2], values, unknowns["states"], kept)
    return objective.redraw(keys[2], values, states, data, unknowns["form"], False)[0], states


def _simulated(
    fit: MaximisedStock, real: Estimates, ends: np.ndarray, replicates: int, seed: int
) -> Float[np.ndarray, "replicates quantities"]:
    """Return rho for stocks that go on from the deepest peel as the model says, or NaN.

    The whole fit would not serve: any pattern in the last years is already in its states.
    """

    peels, early = len(ends), _peeled(fit, fit.data, len(ends))
    deepest = fit._fit_again(early)
    if not (deepest.ok and real.ok[-1]):
        return np.full((replicates, len(MAIN)), np.nan)
    unknowns, ids = rows_of(deepest, replicates, seed, "retrospective")
    unseen, form = deepest.solution.undetermined[unknowns["form"]], unknowns["form"]
    unknowns["values"] = np.where(unseen, fit.start.guess[form], unknowns["values"])
    shared = (fit._model.objective, fit.data, ends[-1] + 1)
    new, states = map_rows(_continue, shared, (unknowns, ids), width=16)
    whole = {name: np.where(np.isnan(x), new[name], x) for name, x in early.items()}
    sets = [_peeled(fit, whole, peel) for peel in range(peels)]
    rows = {name: np.concatenate([item[name] for item in sets]) for name in whole}
    states = np.tile(states, (peels, 1, 1))
    found = fit._refitter(errors=False)(rows, states)
    rho = []
    for name in MAIN:
        full, *peeled = found.values[name].reshape(peels, replicates, -1)
        peeled.append(np.broadcast_to(real.values[name][-1], full.shape))
        each = [relative(x[:, end], full[:, end]) for x, end in zip(peeled, ends, strict=True)]
        rho.append(np.sum(each, 0) / max((fit[name][ends] > 0).sum(), 1))
    return np.where(found.ok.reshape(peels, -1).all(0)[:, None], np.transpose(rho), np.nan)


def _row(name: str, changes: "pd.Series[float]", drawn: np.ndarray, level: float) -> dict[str, Any]:
    rho, (lower, upper) = changes.mean(), percentile_limits(drawn, level)
    rarer = min((drawn >= rho).sum(), (drawn <= rho).sum())
    p = min(2 * (rarer + 1) / (len(drawn) + 1), 1) if len(drawn) and changes.count() else np.nan
    message = ""
    if changes.isna().any():
        message = (
            f"Rho is from the {changes.count()} of {len(changes)} peels that reached an optimum."
        )
    elif not len(changes):
        message = "No peel ends in a year with fishing, so fbar has no rho."
    elif rho < lower or rho > upper:
        way = "down" if rho > upper else "up"
        message = f"Rho for {name} is beyond chance: more data revise its recent estimates {way}."
    row = {"quantity": name, "rho": rho, "chance_lower": lower, "chance_upper": upper, "p_value": p}
    return row | {"peels": changes.count(), "replicates": len(drawn), "message": message}


def retrospective(
    fit: FittedStock,
    peels: int = 5,
    *,
    replicates: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
) -> Retrospective:
    """Refit without each fleet's last year, its last two years, and so on.

    Mohn's rho is the mean over peels of (peel - full) / full, in each peel's last year.

    Args:
        peels: the most years to drop.
        replicates: how many simulations give the range of rho under the model, or 0 for none. A 95%
            range needs at least 39, and each costs `peels` refits. The default is 200 for a
            `LognormalModel`, and 0 for a `PopulationModel`.
        level: the share of simulations that the range holds.
        seed: their seed.

    Returns:
        Rows of `quantity`, `rho`, `chance_lower`, `chance_upper` and `p_value`, with the `peels`.
    """
    fit, level = fit._maximised("A retrospective"), confidence_level(level)
    years = np.concatenate(list(_spans(fit).values()))
    peels = whole_number("The number of peels", peels, 1, max(int(np.ptp(years)) - 3, 1))
    replicates = (0 if fit._model.has_priors else 200) if replicates is None else replicates
    least = int(np.ceil(2 / (1 - level) - 1 - 1e-9))
    if 0 < (replicates := whole_number("replicates", replicates, 0, 10_000)) < least:
        raise DataError(f"A {level:.0%} range needs at least {least} replicates. Give more, or 0.")
    depths = np.arange(1, peels + 1)
    found = refit_all(fit, [_peeled(fit, fit.data, peel) for peel in depths])
    frame = histories(fit, "peel", depths.tolist(), found)
    frame = frame[frame["year"] <= years.max() - frame["peel"]].reset_index(drop=True)

    drawn, seed = np.zeros((0, len(MAIN))), resolve_seed(seed) if replicates else None
    note = "Give a number of replicates to see the range of rho that chance gives."
    if seed is not None:
        drawn = _simulated(fit, found, years.max() - fit.years[0] - depths, replicates, seed)
        drawn = drawn[~np.isnan(drawn).any(1)]
        if failed := replicates - len(drawn):
            warn(
                f"In {failed} of {replicates} simulations a refit reached no optimum. "
                "They are left out of the range."
            )
        note = (
            f"The range holds {level:.0%} of rho in stocks that go on from the deepest peel as the "
            "model says."
        )
        if len(drawn) < least:
            drawn, note = drawn[:0], "Too few simulations reached an optimum to give a range."
    last = frame.groupby("peel").tail(1)
    ends = last["year"] - fit.years[0]
    # F is 0 in a year without fishing, whatever the data.
    rows = [
        _row(name, last[f"{name}_change"][fit[name][ends] > 0], drawn[:, j], level)
        for j, name in enumerate(MAIN)
    ]
    return Retrospective(
        fit=fit, title=f"Mohn's rho over {peels} peel{'s' * (peels > 1)}", table=pd.DataFrame(rows),
        peels=frame, simulated=pd.DataFrame(drawn, columns=MAIN), notes=(note,), seed=seed,
    )  # fmt: skip


def plot_peels(
    full: pd.DataFrame, peels: pd.DataFrame, rho: pd.DataFrame, labels: Labels
) -> "Figure":
    """Draw each peel's recent years, with Mohn's rho and its range under each title."""
    first = full["year"].max() - peels["peel"].max() - 15
    recent = (frame[frame["year"] >= first] for frame in (full, peels))
    figure, grid = _over_fit(*recent, "peel", "Peel {}", labels)  # type: ignore[call-arg, arg-type]
    for axes, row in zip(grid, rho.to_dict("records"), strict=True):
        chance = f" (chance: {row['chance_lower']:.2f} to {row['chance_upper']:.2f})"
        axes.set_title(
            f"{axes.get_title()}\nrho {row['rho']:.2f}" + chance * bool(row["replicates"])
        )
    return figure  # type: ignore[no-any-return]
