"""A stock model with the ways to fit it, which are the same for every one."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc.errors import DataError, warn
from jaxcc.inference.latent.laplace import in_one_lane
from jaxcc.inference.latent.states import roots, scatter
from jaxcc.inference.solve.solution import Estimates
from jaxcc.population.contract import (
    MAX_ITERATIONS,
    YEARLY,
    Data,
    Link,
    Named,
    Start,
    StockModel,
    StockObjective,
    Unknowns,
    Yearly,
    check_data,
)
from jaxcc.population.fit.estimate import PopulationEstimate, fit_stock
from jaxcc.population.fit.posterior import PopulationFit
from jaxcc.population.fit.refits import averaged, fit_forms
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.tiling import map_rows, take

DEFAULTS = {"warmup": 300, "draws": 3000, "jitter": 0.0}


def _links(objective: StockObjective) -> list[Link]:
    return [Link(row.lower, row.upper) for row in objective.table]


def _unknowns(objective: StockObjective, given: Any, z: Float[Array, " size"]) -> Any:
    size = len(objective.table)
    move = given["root"] @ z[:size]
    at = given["centre"] + move
    values = jnp.stack([link.back(at[j]) for j, link in enumerate(_links(objective))])
    errors = scatter(given["roots"], given["factor"], z[size:].reshape(given["states"].shape))
    return {"values": values, "states": given["states"] + given["sensitivity"] @ move + errors}


def log_density(objective: StockObjective, data: Data, centre: Named, unknowns: Unknowns) -> Array:
    """Return the log posterior on the links' scales."""
    values, packed = unknowns["values"], objective.pack(data, 0)[0]
    total = -objective.joint(*in_one_lane((values, unknowns["states"], packed)))[0]
    for j, link in enumerate(_links(objective)):
        total += jnp.log(link.slope(values[j])) if link.upper < np.inf else 0
    return total + objective.log_prior(values, centre)  # type: ignore[no-any-return]


class _NearFit(eqx.Module):
    objective: StockObjective

    def __call__(self, given: Any) -> None:
        import numpyro
        import numpyro.distributions as dist

        size = len(given["centre"]) + given["states"].size
        z = numpyro.sample("z", dist.Normal(0.0, 1.0).expand((size,)).mask(False))
        unknowns = _unknowns(self.objective, given, z)  # type: ignore[arg-type]
        numpyro.factor(
            "density", log_density(self.objective, given["data"], given["prior"], unknowns)
        )


def _yearly(objective: StockObjective, data: Data, unknowns: Unknowns) -> Yearly:
    found = objective.quantities(unknowns["values"], unknowns["states"], objective.pack(data, 0)[0])
    return {name: found[name] for name in YEARLY}


def _with_yearly(shared: tuple[StockObjective, Any], z: Float[Array, " size"]) -> Any:
    unknowns = _unknowns(*shared, z)
    return unknowns, _yearly(shared[0], shared[1]["data"], unknowns)


def _yearly_and_density(shared: tuple[StockObjective, Data, Named], unknowns: Unknowns) -> Any:
    return _yearly(*shared[:2], unknowns), log_density(*shared, unknowns)


def _sample_near_fit(model: StockModel, seed: int | None, options: dict[str, Any]) -> PopulationFit:
    """Sample the parameters and states together.

    NUTS runs in the coordinates of the fit's normal approximation, which the banded factor gives
    at a cost linear in the years. They affect how well chains mix, not what they sample.
    """
    from jaxcc.inference.sampling.run import sample_batch

    options, seed, objective = {**DEFAULTS, **options}, resolve_seed(seed), model.objective
    fit = fit_stock(model, 1, MAX_ITERATIONS)
    if not fit.ok:
        raise DataError(f"The sampler starts from the maximum-likelihood fit. {fit.message}")
    normal, links = take(fit.normal, 0), _links(objective)
    # A chain that began on a bound would never leave it.
    inside = [
        (r.lower + 0.02, r.upper - 0.02) if r.upper < np.inf else (r.lower, np.inf)
        for r in objective.table
    ]
    values = normal.values.clip(*np.transpose(inside))
    slope = np.array([link.slope(value) for link, value in zip(links, values, strict=True)])
    covariance = normal.covariance / np.outer(slope, slope)
    covariance += np.diag(covariance.diagonal() == 0) / 4
    variances, axes = np.linalg.eigh(covariance)
    given = {
        "data": model.data,
        "prior": objective.prior_centre(model.data),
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
        _NearFit(objective), take(given, None), samples=["all"], seed=seed, init={"z": starts},
        check=False, **options,
    )  # fmt: skip
    found = map_rows(_with_yearly, (objective, given), raw["z"], width=16)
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


class FittableModel(StockModel):
    """The base of every stock model: declare the contract, and get `fit`, `estimate` and `sample`.

    Attributes:
        default_method: how `jaxcc assess` fits it unless told otherwise, "ml" or "mcmc".
    """

    default_method: ClassVar[str] = "ml"

    def fit(self, *, starts: int = 1, max_iterations: int = MAX_ITERATIONS) -> PopulationEstimate:
        """Fit by Laplace's approximation, which integrates out the states.

        The parameters maximise the likelihood, or the posterior if the model has priors. Where it
        has several stock-recruitment forms, each is fitted, and they are averaged by their
        evidence. The result's `message` says if there is reason to doubt the fit.

        Args:
            starts: how many starts to search from. A search that fails, or ends on a bound, is
                tried from three more.
            max_iterations: the most steps from each start.

        Returns:
            The fit, with `to_frame()`, `parameters()`, `bootstrap()`, `project()` and `plot()`.
        """
        fit = fit_stock(self._as_it_stands(), starts, max_iterations)
        if fit.message:
            warn(fit.message)
        return fit

    def estimate(
        self,
        data: Data | None = None,
        *,
        start: Any = None,
        max_iterations: int = MAX_ITERATIONS,
        standard_errors: bool = True,
    ) -> Estimates:
        """Fit one data set as a pure function, which works under `jit`, `vmap` and `scan`.

        Turn on JAX's 64-bit numbers first. Bad data give a status, never an error. For a
        `LognormalModel` it works under `grad` too.

        Args:
            data: arrays shaped like the model's own `data`, which are the default.
            start: an earlier fit or estimate of this model, which makes the search far shorter.
            max_iterations: the most steps.
            standard_errors: False leaves them and the limits NaN, and is several times quicker. A
                model with several stock-recruitment forms needs them for its average.

        Returns:
            The parameters and yearly quantities in `values`, with `se` and 95% limits.
        """
        if start is not None:
            start = start.details.get("start") if isinstance(start, Estimates) else start
            if not isinstance(start := getattr(start, "start", start), Start):
                raise DataError("start must be an earlier fit or estimate of this model.")
        errors = standard_errors or len(self.forms) > 1
        objective = dataclasses.replace(self._as_it_stands().objective, errors=errors)
        given = check_data(self.data if data is None else data, self.data)
        return averaged(objective, fit_forms(objective, given, start, 0.0, max_iterations))

    def sample(self, *, seed: int | None = None, **options: Any) -> PopulationFit:
        """Sample the posterior of the parameters and states together, by MCMC.

        The chains start near one mode, so R-hat will not reveal a distant one.

        Args:
            seed: the random seed. The default draws a new one.
            **options: `chains`, `draws`, `warmup` and the rest of `SamplerOptions`. Here the
                default is 300 steps of warm-up and 3,000 draws, or 1,500 for a `PopulationModel`.

        Returns:
            The fit, with `to_frame()`, `parameters()`, `check()`, `project()` and `plot()`.
        """
        fit = self._as_it_stands()._sample(seed, options)
        fit.posterior.checked()
        return fit

    def posterior_at(self, unknowns: Unknowns) -> tuple[Yearly, Float[np.ndarray, " draws"]]:
        objective, latents = self.objective, ("values", "states")
        if unknowns.keys() != {*latents, *(row.name for row in objective.table)}:
            raise ValueError("These are another model's unknowns.")
        shared = (objective, self.data, objective.prior_centre(self.data))
        return map_rows(_yearly_and_density, shared, {k: unknowns[k] for k in latents}, width=1)  # type: ignore[no-any-return]

    def _sample(self, seed: int | None, options: dict[str, Any]) -> PopulationFit:
        """Sample, without warning. A model with a sampler of its own overrides this."""
        return _sample_near_fit(self, seed, options)

    def _as_it_stands(self) -> Self:
        """Return the model to run. Programs are kept by its identity, so a changed one is new."""
        return self
