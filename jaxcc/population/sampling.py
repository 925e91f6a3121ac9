"""Sampling a population model's posterior."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcc.errors import DataError, unknown
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.inference.sampling.run import SamplerOptions, sample_batch
from jaxcc.population import coordinates
from jaxcc.population.draws import map_draws, require_float64
from jaxcc.population.fit import PopulationFit
from jaxcc.population.parameters import spreads
from jaxcc.population.whitening import Gaussian, approximate
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import computing

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

DEFAULTS = {"warmup": 300, "draws": 1500, "jitter": 0.0}
# Whitening holds a dense matrix, and a gradient multiplies by it twice.
MAX_UNKNOWNS = 5000
MAX_STORED = 200_000_000


def _check(model: "PopulationModel", options: Mapping[str, Any]) -> SamplerOptions:
    known = [field.name for field in dataclasses.fields(SamplerOptions)]
    for name in options:
        if name not in known:
            raise unknown("sampler option", name, known)
    settings = SamplerOptions(**options)
    require_float64()
    coordinates.check_recruitment(model)
    size = sum(int(np.prod(shape)) for shape in coordinates.layout(model).values())
    if not 0 < size <= MAX_UNKNOWNS:
        raise DataError(
            f"The model has {size:,} unknowns, and sampling takes 1 to {MAX_UNKNOWNS:,}. Change "
            "the priors, classes or steps."
        )
    if size * settings.chains * settings.draws > MAX_STORED:
        raise DataError(f"That is over {MAX_STORED:,} numbers to keep: ask for fewer draws.")
    return settings


def _potential_and_slope(model: "PopulationModel", _: None, data: Any, x: Any) -> Any:
    return coordinates.potential_and_slope(model, data, x)


def whiten(model: "PopulationModel", data: Mapping[str, np.ndarray], rng: Any) -> Gaussian:
    """Find the Gaussian in whose coordinates the posterior is sampled."""
    shapes, held = coordinates.layout(model), set(spreads(model))
    names = [name for name, shape in shapes.items() for _ in range(int(np.prod(shape)))]
    is_spread = np.array([any(f"{n}.".startswith(f"{h}.") for h in held) for n in names])
    order = np.lexsort(np.array([[coordinates.is_latent(name) for name in names], ~is_spread]))
    with computing():
        start = np.asarray(program(coordinates.starting_point)(model=model))

    def potential(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = map_draws(_potential_and_slope, model, None, dict(data), points)
        return found[:, 0], found[:, 1:]

    if not np.isfinite(np.append(*potential(start[None]))).all():
        raise DataError(coordinates.IMPOSSIBLE)
    with np.errstate(all="ignore"):
        return approximate(potential, start, is_spread, order, rng)


def _result(
    model: "PopulationModel", data: Mapping[str, np.ndarray], raw: Posterior, gaussian: Gaussian
) -> PopulationFit:
    points = gaussian.centre + raw["z"] @ gaussian.factor.T
    found = map_draws(coordinates.describe, model, None, dict(data), points)
    found = jax.tree.map(lambda x: x.reshape(*raw.draws["z"].shape[:3], *x.shape[1:]), found)
    unknowns = {name: found["unknowns"][name] for name in coordinates.layout(model)}
    draws = {name: x for name, x in unknowns.items() if not coordinates.is_latent(name)} | found[
        "yearly"
    ]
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
    latents = {name: x[0] for name, x in unknowns.items() if coordinates.is_latent(name)}
    return PopulationFit(posterior, latents, dict(data), model)


def sample_posterior(
    model: "PopulationModel",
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
        coordinates.Whitened(model), given, samples=["all"], seed=seed, init={"z": starts},
        check=False, **options,
    )  # fmt: skip
    return _result(model, data, raw, gaussian)
