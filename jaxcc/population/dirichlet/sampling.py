"""Sampling a population model's posterior.

The Laplace approximation alone is poor here: a hierarchical model's joint mode puts its spreads at
extremes. So the mode is found with those held still, and the Gaussian is then moved until the mean
gradient under it vanishes and its precision is the mean curvature (variational inference by natural
gradients). It needs gradients only, and affects how well chains mix but not what they sample.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpyro import handlers
from numpyro.distributions import biject_to
from scipy.optimize import minimize

from jaxcc.errors import DataError, unknown
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.inference.sampling.run import SamplerOptions, sample_batch
from jaxcc.population.analysis import map_draws, require_float64
from jaxcc.population.contract import Unknowns, Yearly
from jaxcc.population.dirichlet.density import (
    IMPOSSIBLE,
    Whitened,
    check_recruitment,
    describe,
    is_latent,
    layout,
    potential,
    potential_and_slope,
    replay,
    starting_point,
)
from jaxcc.population.dirichlet.dynamics import summary
from jaxcc.population.dirichlet.parameters import spreads
from jaxcc.population.dirichlet.population import Population
from jaxcc.population.fit.posterior import PopulationFit
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import computing

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "size size"]
# Returns the negative log density and its gradient at each of a batch of points.
Potential = Callable[[Float[np.ndarray, "points size"]], tuple[np.ndarray, np.ndarray]]
_RATES = (0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.4, 0.33, 0.25, 0.2)
DEFAULTS = {"warmup": 300, "draws": 1500, "jitter": 0.0}
# Whitening holds a dense matrix, and a gradient multiplies by it twice.
MAX_UNKNOWNS = 5000
MAX_STORED = 200_000_000


class Gaussian(NamedTuple):
    """The distribution of `centre + factor @ z`, for standard normal z."""

    centre: Vector
    factor: Matrix


def _descend(potential: Potential, x: Vector, basis: np.ndarray, steps: int) -> Vector:
    """Minimise along the columns of `basis`."""

    def objective(z: Vector) -> tuple[float, Vector]:
        (value,), (slope,) = potential((x + basis @ z)[None])
        if np.isfinite(value) and np.isfinite(slope).all():
            return value, slope @ basis
        return 1e30, np.zeros_like(z)

    options = {"maxiter": steps, "ftol": 1e-10}
    found = minimize(
        objective, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options
    )
    return np.asarray(x + basis @ found.x)


def _laplace(potential: Potential, x: Vector, basis: np.ndarray) -> np.ndarray:
    """Rescale a basis to unit curvature, from differences of the gradient."""
    slopes = potential(np.vstack([x, x + 1e-4 * basis.T]))[1]
    curvature = (slopes[1:] - slopes[0]) @ basis / 1e-4
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    return np.asarray(basis @ vectors / np.sqrt(np.maximum(abs(values), 0.25)))


def _improve(
    potential: Potential, now: Gaussian, rate: float, rng: np.random.Generator
) -> Gaussian:
    """Take one natural-gradient step, estimated from mirrored pairs of draws."""
    size = len(now.centre)
    z = rng.standard_normal((2 * size + 50, size))
    moves = z @ now.factor.T
    up, down = np.split(potential(now.centre + np.vstack([moves, -moves]))[1] @ now.factor, 2)
    # A draw that meets a cliff would swamp the rest, so its gradient is shortened.
    for slopes in (up, down):
        slopes[~np.isfinite(slopes).all(1)] = 0
        lengths = np.hypot.reduce(slopes, 1, keepdims=True) + 1e-300
        slopes *= np.minimum(1, 3 * np.median(lengths) / lengths)
    curvature = np.linalg.solve(z.T @ z, z.T @ (up - down) / 2)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    precision = 1 - rate + rate * np.clip(values, 0.1, 100)
    step = -rate * vectors @ (((up + down).mean(0) / 2) @ vectors / precision)
    step *= min(1, 5 / (np.linalg.norm(step) + 1e-300))
    return Gaussian(now.centre + now.factor @ step, now.factor @ vectors / np.sqrt(precision))


def approximate(
    potential: Potential,
    start: Vector,
    spreads: Bool[np.ndarray, " size"],
    order: np.ndarray,
    rng: np.random.Generator,
) -> Gaussian:
    """Fit the Gaussian.

    Args:
        potential: the negative log density and its gradient, for a batch of points.
        start: a point where they are finite.
        spreads: which coordinates to hold while finding the mode.
        order: the factor is triangular in this order, so each early coordinate keeps an axis of
            its own, whose scale the sampler's warm-up can correct.
        rng: the source of draws.
    """
    x, identity = start, np.eye(len(start))
    basis = identity[:, ~spreads]
    for steps in (150, 100, 100) if basis.size else ():
        x = _descend(potential, x, basis, steps)
        basis = _laplace(potential, x, basis)
    gaussian = Gaussian(x, np.hstack([0.7 * basis, 0.05 * identity[:, spreads]]))
    for rate in _RATES:
        gaussian = _improve(potential, gaussian, rate, rng)
    factor = np.empty_like(gaussian.factor)
    factor[order] = np.linalg.qr(gaussian.factor[order].T).R.T
    return Gaussian(gaussian.centre, factor)


def _check(model: Population, options: Mapping[str, Any]) -> SamplerOptions:
    known = [field.name for field in dataclasses.fields(SamplerOptions)]
    for name in options:
        if name not in known:
            raise unknown("sampler option", name, known)
    settings = SamplerOptions(**options)
    require_float64()
    check_recruitment(model)
    size = sum(int(np.prod(shape)) for shape in layout(model).values())
    if not 0 < size <= MAX_UNKNOWNS:
        raise DataError(
            f"The model has {size:,} unknowns, and sampling takes 1 to {MAX_UNKNOWNS:,}. Change "
            "the priors, classes or steps."
        )
    if size * settings.chains * settings.draws > MAX_STORED:
        raise DataError(f"That is over {MAX_STORED:,} numbers to keep: ask for fewer draws.")
    return settings


def _potential_and_slope(model: Population, _: None, data: Any, x: Any) -> Any:
    return potential_and_slope(model, data, x)


def whiten(model: Population, data: Mapping[str, np.ndarray], rng: Any) -> Gaussian:
    """Find the Gaussian in whose coordinates the posterior is sampled."""
    shapes, held = layout(model), set(spreads(model))
    names = [name for name, shape in shapes.items() for _ in range(int(np.prod(shape)))]
    is_spread = np.array([any(f"{n}.".startswith(f"{h}.") for h in held) for n in names])
    order = np.lexsort(np.array([[is_latent(name) for name in names], ~is_spread]))
    with computing():
        start = np.asarray(program(starting_point)(model=model))

    def potential(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = map_draws(_potential_and_slope, model, None, dict(data), points)
        return found[:, 0], found[:, 1:]

    if not np.isfinite(np.append(*potential(start[None]))).all():
        raise DataError(IMPOSSIBLE)
    with np.errstate(all="ignore"):
        return approximate(potential, start, is_spread, order, rng)


def _result(
    model: Population, data: Mapping[str, np.ndarray], raw: Posterior, gaussian: Gaussian
) -> PopulationFit:
    points = gaussian.centre + raw["z"] @ gaussian.factor.T
    found = map_draws(describe, model, None, dict(data), points)
    found = jax.tree.map(lambda x: x.reshape(*raw.draws["z"].shape[:3], *x.shape[1:]), found)
    unknowns = {name: found["unknowns"][name] for name in layout(model)}
    draws = {name: x for name, x in unknowns.items() if not is_latent(name)} | found["yearly"]
    dims = dict.fromkeys(found["yearly"], ("year",))
    forms = model.recruitment.forms
    if len(forms) > 1:
        draws["form_probability"], dims["form_probability"] = found["forms"], ("form",)
    posterior = raw.with_draws(
        draws,
        dims=dims,
        coords={"year": np.asarray(model.years), "form": np.asarray(forms)},
        model=repr(model),
        notes=model.notes,
    )
    latents = {name: x[0] for name, x in unknowns.items() if is_latent(name)}
    return PopulationFit(posterior, latents, dict(data))


def sample_posterior(
    model: Population,
    data: Mapping[str, np.ndarray],
    *,
    seed: int | None = None,
    **options: Any,
) -> PopulationFit:
    """Sample the posterior for data with the gaps of the model's own, without warning.

    Data sets that are given the same model share its compiled programs.
    """
    options = {**DEFAULTS, **options}
    settings, seed = _check(model, options), resolve_seed(seed)
    rng = np.random.default_rng(seed)
    gaussian = whiten(model, data, rng)
    starts = rng.standard_normal((1, settings.chains, len(gaussian.centre)))
    given = jax.tree.map(lambda x: x[None], {"data": dict(data), **gaussian._asdict()})
    raw = sample_batch(
        Whitened(model), given, samples=["all"], seed=seed, init={"z": starts},
        check=False, **options,
    )  # fmt: skip
    return _result(model, data, raw, gaussian)


def _yearly_and_density(
    model: Population, _: None, data: Any, unknowns: Unknowns
) -> tuple[Any, Any]:
    """Return a draw's yearly quantities and log density."""
    with handlers.trace() as sites:
        world = replay(model, data, unknowns).world
    free = [biject_to(sites[name]["fn"].support).inv(unknowns[name]) for name in layout(model)]
    return summary(*world), -potential(model, data, jnp.concatenate([x.ravel() for x in free]))


def posterior_at(model: Population, unknowns: Unknowns) -> tuple[Yearly, np.ndarray]:
    """Return the yearly quantities and log densities of some of the sampler's draws."""
    if set(unknowns) != set(layout(model)):
        raise ValueError("These are another model's unknowns.")
    return map_draws(_yearly_and_density, model, None, model.data, unknowns)  # type: ignore[no-any-return]
