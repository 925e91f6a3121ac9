"""Sampling the lognormal model's parameters and states together.

NUTS runs in the coordinates of the maximum-likelihood fit's normal approximation, which the banded
factor gives at a cost linear in the years. They affect how well chains mix, not what they sample.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxcc.errors import DataError
from jaxcc.inference.latent.objective import in_one_lane
from jaxcc.inference.latent.states import roots, scatter
from jaxcc.inference.sampling.run import sample_batch
from jaxcc.population.estimation import MAX_ITERATIONS
from jaxcc.population.fit import PopulationFit
from jaxcc.population.fitting import fit_stock
from jaxcc.population.labels import YEARLY
from jaxcc.population.links import Link
from jaxcc.population.lognormal.objective import LognormalObjective
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.tiling import map_rows, take

if TYPE_CHECKING:
    from jaxcc.population.lognormal.model import LognormalModel

DEFAULTS = {"warmup": 300, "draws": 3000, "jitter": 0.0}
# The sd of the priors on a curve's log slope and log capacity, about a cohort analysis's.
CURVE_SD = 2.0


def _links(objective: LognormalObjective) -> list[Link]:
    return [Link(row.lower, row.upper) for row in objective.table]


def _unknowns(objective: LognormalObjective, given: Any, z: Float[Array, " size"]) -> Any:
    size = len(objective.table)
    move = given["root"] @ z[:size]
    at = given["centre"] + move
    values = jnp.stack([link.back(at[j]) for j, link in enumerate(_links(objective))])
    errors = scatter(given["roots"], given["factor"], z[size:].reshape(given["states"].shape))
    return {"values": values, "states": given["states"] + given["sensitivity"] @ move + errors}


def log_density(objective: LognormalObjective, data: Any, unknowns: Any) -> Float[Array, ""]:
    """Return the log posterior on the links' scales.

    The priors are uniform on each sd and correlation, and on the logarithm of each catchability.
    """
    values, packed = unknowns["values"], objective.pack(data, 0)[0]
    total = -objective.joint(*in_one_lane((values, unknowns["states"], packed)))[0]
    for j, link in enumerate(_links(objective)):
        total += jnp.log(link.slope(values[j])) if link.upper < np.inf else 0
    if curve := list(objective.structure.curve):
        logs = jnp.log(values[np.array(curve)] / data["curve"])
        total -= ((logs / CURVE_SD) ** 2).sum() / 2
    return total


class _Whitened(eqx.Module):
    objective: LognormalObjective

    def __call__(self, given: Any) -> None:
        size = len(given["centre"]) + given["states"].size
        z = numpyro.sample("z", dist.Normal(0.0, 1.0).expand((size,)).mask(False))
        unknowns = _unknowns(self.objective, given, z)  # type: ignore[arg-type]
        numpyro.factor("density", log_density(self.objective, given["data"], unknowns))


def _describe(shared: Any, z: Array) -> Any:
    unknowns = _unknowns(shared[0], shared[1], z)
    return unknowns, shared[0].yearly(unknowns["states"])


def _curve_centre(objective: LognormalObjective, data: Any) -> Array:
    guess = objective.first_member(objective.pack(data, 0)[0]).guess
    return guess[np.array(objective.structure.curve)]  # type: ignore[no-any-return]


def _with_priors(model: "LognormalModel") -> dict[str, Any]:
    """Return the data, with the centre of the curve's priors if there is a curve."""
    if not model._objective.structure.curve:
        return model.data
    rows = take(model.data, None)
    return model.data | {"curve": map_rows(_curve_centre, model._objective, rows, width=1)[0]}


def sample_lognormal(
    model: "LognormalModel", *, seed: int | None = None, **options: Any
) -> PopulationFit:
    """Sample the posterior, without warning."""
    options, seed, objective = {**DEFAULTS, **options}, resolve_seed(seed), model._objective
    fit = fit_stock(model, 1, MAX_ITERATIONS)
    if not fit.ok:
        raise DataError(f"The sampler starts from the maximum-likelihood fit. {fit.message}")
    normal, links = take(fit.normal, 0), _links(objective)
    # A chain that began on a bound would never leave it.
    inside = [
        (r.lower + 0.02, r.upper - 0.02) if r.upper < np.inf else (0, np.inf)
        for r in objective.table
    ]
    values = normal.values.clip(*np.transpose(inside))
    slope = np.array([link.slope(value) for link, value in zip(links, values, strict=True)])
    covariance = normal.covariance / np.outer(slope, slope)
    covariance += np.diag(covariance.diagonal() == 0) / 4
    variances, axes = np.linalg.eigh(covariance)
    given = {
        "data": _with_priors(model),
        "centre": np.array([link.of(value) for link, value in zip(links, values, strict=True)]),
        "root": axes * np.sqrt(variances.clip(1e-12, 1)),
        "states": normal.states,
        "sensitivity": normal.sensitivity * slope,
        "roots": roots(normal.factor),
        "factor": normal.factor,
    }
    shape = (1, options.get("chains", 4), len(values) + normal.states.size)
    starts = np.random.default_rng(seed).standard_normal(shape if shape[1] > 0 else 0)
    raw = sample_batch(
        _Whitened(objective), take(given, None), samples=["all"], seed=seed, init={"z": starts},
        check=False, **options,
    )  # fmt: skip
    found = map_rows(_describe, (objective, given), raw["z"], width=16)
    unknowns, yearly = jax.tree.map(lambda x: x.reshape(1, shape[1], -1, *x.shape[1:]), found)
    draws = {row.name: unknowns["values"][..., j] for j, row in enumerate(objective.table)}
    posterior = raw.with_draws(
        draws | {name: yearly[name] for name in YEARLY},
        dims=dict.fromkeys(YEARLY, ("year",)),
        coords={"year": np.asarray(model.years)},
        model=repr(model),
        notes=model.notes,
    )
    return PopulationFit(posterior, take(unknowns, 0), model.data, model)


def _again(shared: Any, unknowns: Any) -> Any:
    return shared[0].yearly(unknowns["states"]), log_density(shared[0], shared[1], unknowns)


def is_fit_of(fit: PopulationFit, model: "LognormalModel") -> bool:
    """Say whether a model with a fit's data has its unknowns, and gives its density and history."""
    objective = model._objective
    if set(fit.parameter_names) != {row.name for row in objective.table}:
        return False
    first = {name: x[0, :1] for name, x in fit.latents.items()}
    try:
        return fit._begins_with(*map_rows(_again, (objective, _with_priors(model)), first, width=1))
    except (TypeError, ValueError):  # the states have another shape
        return False
