"""A population model's cold fit on the host: its starts, its retries and its messages."""

import dataclasses
from typing import Any

import numpy as np

from jaxcc.errors import DataError, listing, warn, whole_number
from jaxcc.inference.solution import Solution
from jaxcc.inference.starts import spread
from jaxcc.inference.status import Status, reached_optimum
from jaxcc.population import estimation
from jaxcc.population.draws import require_float64
from jaxcc.population.estimated import PopulationEstimate
from jaxcc.population.estimation import Data, StockObjective
from jaxcc.runtime.programs import kept_program
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import take, to_host

# A search that fails is tried again from this many other starts. So is one that ends on a bound,
# since an sd of nothing is often a lesser optimum.
_RETRIES = 3


def _fit(objective: StockObjective, data: Data, shift: Any, limit: Any) -> Any:
    outcome = estimation.fit_forms(objective, data, None, shift, limit)
    return outcome, estimation.signature(objective, data, outcome.start)


def _message(found: Solution) -> str:
    """Explain a search that did not simply converge."""
    worst = Status(found.codes.max())
    if not reached_optimum(worst):
        return f"The fit reached no optimum, so do not rely on it. {worst.advice}"
    names, parts = np.array(found.names), []
    if len(flat := names[found.undetermined.any(0)]):
        parts.append(
            f"The data do not determine {listing(flat)}, and the limits take no account of that. "
            "Let it share a group with another, or choose a simpler model."
        )
    if len(bound := names[found.at_bound.any(0)]):
        parts.append(
            f"At a bound: {listing(bound)}. The limits treat it as known, and may be too narrow. "
            "If it is an sd, let it share a group with another."
        )
    return " ".join(parts)


def search_from(objective: StockObjective, data: Data, shift: np.ndarray, limit: int) -> Any:
    """Fit from a cold start that is moved in working coordinates. Also gives the `signature`."""
    with computing():
        return to_host(kept_program(_fit, *cast((objective, data, shift)), np.int32(limit)))


def fit_stock(
    model: Any, starts: int, max_iterations: int, data: Data | None = None
) -> PopulationEstimate:
    """Do the work of a model's `fit`, without warning."""
    require_float64()
    starts = whole_number("starts", starts, 1, 10_000)
    limit = whole_number("max_iterations", max_iterations, 1, 10**8)
    objective, data = model._objective, model.data if data is None else data
    tried: list[Any] = []
    for point in spread(starts + _RETRIES, len(objective.table)):
        tried.append(search_from(objective, data, 2 * point - 1, limit))
        codes = np.array([outcome.solution.codes.max() for outcome, _ in tried])
        if len(tried) >= starts and np.isin(codes, (Status.CONVERGED, Status.MAX_ITERATIONS)).any():
            break
    nll = np.nan_to_num([outcome.solution.nll.sum() for outcome, _ in tried], nan=np.inf)
    nll = np.where(reached_optimum(codes) | ~reached_optimum(codes).any(), nll, np.inf)
    outcome, signature = tried[np.argmax(nll <= nll.min() + 1e-6)]  # the first among near ties
    with np.errstate(all="ignore"):
        mean = estimation.averaged(objective, outcome)
    solution = dataclasses.replace(outcome.solution, names=tuple(r.name for r in objective.table))
    if not np.isfinite(solution.nll).all():
        if (worst := Status(solution.codes.max())) == Status.INVALID_DATA:
            raise DataError(
                "The data have a value at an age that its survey does not cover, or a catch where "
                "there is no fishing. Put NaN there."
            )
        raise DataError(f"The model cannot be fitted. {worst.advice}")
    weights = mean.details["form_probability"]
    doubt = model._doubt(take(outcome.details, int(weights.argmax())))
    return PopulationEstimate(
        description=repr(model),
        years=np.asarray(model.years),
        values={name: np.asarray(mean.values[name]) for name in mean.parameters},
        se={name: np.asarray(mean.se[name]) for name in mean.parameters},
        nll=float(mean.nll),
        status=Status(int(mean.status)).label,
        message=" ".join(filter(None, (_message(solution), doubt))),
        notes=tuple(model.notes),
        options={
            "starts": len(tried), "max_iterations": limit, "priors": model._has_priors,
            "signature": signature.tolist(),
        },
        data=dict(data),
        links=objective.links(),
        form_probability=dict(zip(model._forms, weights.tolist(), strict=True)),
        solution=solution,
        start=outcome.start,
        normal=outcome.normal,
        model=model,
    )  # fmt: skip


def checked_fit(model: Any, starts: int, max_iterations: int) -> PopulationEstimate:
    """Fit a model, and warn of anything doubtful."""
    fit = fit_stock(model, starts, max_iterations)
    if fit.message:
        warn(fit.message)
    return fit
