"""Mäntyniemi et al.'s Appendix 4: recovering a simulated stock, with and without its ages."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcc.errors import DataError, unknown
from jaxcc.inference.sampling.run import SamplerOptions
from jaxcc.population.analysis import require_float64
from jaxcc.population.dirichlet.model import PopulationModel
from jaxcc.population.dirichlet.sampling import DEFAULTS, sample_posterior
from jaxcc.population.dirichlet.simulation import simulate_one
from jaxcc.population.examples import TABLE_A1, appendix4
from jaxcc.population.fit.refits import fit_rows
from jaxcc.runtime.tiling import take
from jaxcc.status import Status
from jaxcc.studies.outputs import Batched, Estimate
from jaxcc.studies.study import Study

_LEVEL = 0.95
_model = functools.cache(appendix4)


def simulate(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Any]:
    """Simulate the paper's process, with no floor on its shapes, and observe it."""
    model = _model(compositions=True)
    curve = dataclasses.replace(model.recruitment, forms="beverton-holt", form_weights=None)
    model, given = model.replace(recruitment=curve), jax.tree.map(jnp.asarray, TABLE_A1)
    first, second = jax.random.split(key)
    found = simulate_one(model, "dirichlet", given, model.data, first)
    return {
        "data": {name: item["values"] for name, item in found["drawn"].items()},
        "truth": {**found["parameters"], "abundance": found["yearly"]["abundance"]},
        "form": found["form"],
        "seed": jax.random.randint(second, (), 0, 2**31 - 1, jnp.int32),
    }


def _reported(model: PopulationModel) -> list[str]:
    ages = "ages" in model.data
    return [*(name for name in TABLE_A1 if ages or "selectivity" not in name), "abundance"]


def _maximise(compositions: bool, rows: Any, scenario: Any) -> dict[str, Estimate]:
    model = _model(compositions=compositions)
    fits = fit_rows(model.objective, {name: rows["data"][name] for name in model.data})
    found = {
        name: Estimate(
            fits.values[name], fits.se[name], fits.lower[name], fits.upper[name], fits.status,
            truth=rows["truth"][name],
        )
        for name in _reported(model)
    }  # fmt: skip
    for i, form in enumerate(model.recruitment.forms):
        chance, truth = fits.details["form_probability"][:, i], 1.0 * (rows["form"] == i)
        found[f"P({form})"] = Estimate(chance, status=fits.status, truth=truth)
    return found


def _fit_one(model: PopulationModel, one: Any, options: dict[str, Any]) -> dict[str, Estimate]:
    forms, data = model.recruitment.forms, {name: one["data"][name] for name in model.data}
    try:
        fit = sample_posterior(model, data, seed=int(one["seed"]), **options)
        draws, status = fit.posterior.__getitem__, Status[fit.status.upper()]
    except DataError:  # one replicate that cannot be fitted must not stop the rest
        blank = {**one["truth"], "form_probability": np.zeros(len(forms))}
        draws, status = (lambda name: np.stack([blank[name] * np.nan] * 2)), Status.INVALID_DATA
    found = {}
    for name in _reported(model):
        x = draws(name)
        median, lower, upper = np.quantile(x, [0.5, (1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
        found[name] = Estimate(median, x.std(0), lower, upper, status, truth=one["truth"][name])
    for i, (form, chance) in enumerate(zip(forms, draws("form_probability").mean(0), strict=True)):
        found[f"P({form})"] = Estimate(chance, status=status, truth=float(one["form"] == i))
    return found


def _fit(compositions: bool, options: dict[str, Any], rows: Any, scenario: Any) -> dict[str, Any]:
    model = _model(compositions=compositions)
    fits = [_fit_one(model, take(rows, i), options) for i in range(len(rows["seed"]))]
    return {
        name: jax.tree.map(lambda *items: np.array(items), *(fit[name] for fit in fits))
        for name in fits[0]
    }


def study(
    chains: int = 4,
    draws: int = int(DEFAULTS["draws"]),
    warmup: int = int(DEFAULTS["warmup"]),
    method: str = "mcmc",
) -> Study:
    """Build the study. Each replicate has Table A1's parameters, and a history of its own.

    `method` is "mcmc", or "ml" for the far quicker fit by Laplace's approximation.
    """
    require_float64()
    if method not in ("ml", "mcmc"):
        raise unknown("method", method, ("ml", "mcmc"))
    options: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup}
    SamplerOptions(**options)
    sampled = method == "mcmc"
    return Study(
        {"parameters": ["table"]},
        simulate,
        {
            name: Batched(
                functools.partial(_fit, compositions, options)
                if sampled
                else functools.partial(_maximise, compositions)
            )
            for name, compositions in (("without-ages", False), ("with-ages", True))
        },
        parameter="M",
        replicates=1 if sampled else 500,
        level=_LEVEL,
        width=1,
        chunk_size=1 if sampled else 10,
        name="population-recovery",
        settings=options if sampled else {"method": method},
        repeatable=False,
    )
