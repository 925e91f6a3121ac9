"""The posterior of any model on the contract: uniform within its bounds, times any priors."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.inference.sampling.run import SamplerOptions, sample_batch
from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.parameters import Log
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.settings import computing, current

FIXED, BETWEEN, ONE_SIDED, OPEN = range(4)


class BoundedModel(eqx.Module):
    """The NumPyro model of one sample. Each free parameter is `origin + size * f(z)`.

    By its kind, f is the logistic function, the exponential or z itself.
    """

    objective: Objective
    priors: dict[int, Any]
    kinds: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, data: tuple[Any, Array, Array]) -> None:
        import numpyro
        from numpyro import distributions

        member, origin, size = data
        every = np.array(self.kinds)
        kinds = every[every != FIXED]
        anywhere = distributions.ImproperUniform(distributions.constraints.real, (), kinds.shape)
        z = jnp.asarray(numpyro.sample("z", anywhere))
        if (kinds == BETWEEN).all():
            share = jax.nn.sigmoid(z)
            density = jnp.log(share * (1 - share)).sum()
        else:
            between, logs = (jnp.where(kinds == kind, z, 0) for kind in (BETWEEN, ONE_SIDED))
            share = jnp.where(kinds == OPEN, z, jnp.exp(logs))
            share = jnp.where(kinds == BETWEEN, jax.nn.sigmoid(between), share)
            density = (jax.nn.log_sigmoid(between) + jax.nn.log_sigmoid(-between) + logs).sum()
        # A parameter that only other samples have is given a proper density, and no effect.
        if (kinds != BETWEEN).any():
            idle = (size[every != FIXED] == 0) & (kinds != BETWEEN)
            density -= jnp.where(idle, z * z / 2, 0).sum()
        spread = jnp.asarray(np.eye(len(every))[:, every != FIXED], share.dtype)
        values = origin + size * (spread * share[None]).sum(1)
        numpyro.deterministic("values", values)
        density -= self.objective.sampler_nll(values, member)
        for column, prior in self.priors.items():
            density += jnp.where(size[column] != 0, prior.log_prob(values[column]), 0)
        numpyro.factor("density", density)


def _narrow(name: str, prior: Any, lower: np.ndarray, upper: np.ndarray, free: np.ndarray) -> None:
    """Narrow a parameter's bounds to a prior's support, and say if they cut much of it off."""
    from numpyro.distributions import Distribution

    if not isinstance(prior, Distribution) or prior.shape() != () or prior.support.is_discrete:  # type: ignore[union-attr]
        raise DataError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number."
        )
    lower[free] = np.maximum(lower[free], float(getattr(prior.support, "lower_bound", -np.inf)))
    upper[free] = np.minimum(upper[free], float(getattr(prior.support, "upper_bound", np.inf)))
    if (lower[free] >= upper[free]).any():
        raise DataError(f"The prior of {name} lies outside its bounds: widen them with bounds.")
    low, high = lower[free].max(), upper[free].min()
    with computing():
        try:
            inside = float(prior.cdf(high) - prior.cdf(low))
        except (NotImplementedError, ImportError):
            return
    if inside < 0.95:
        warn(
            f"The bounds of {name}, {low:g} to {high:g}, cut off {1 - inside:.0%} of its prior. "
            "Widen them with bounds."
        )


def _coordinates(
    lower: np.ndarray, upper: np.ndarray, free: np.ndarray, starts: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each parameter's kind, each sample's origins and sizes, and its chains' first z."""
    below, above = (np.isfinite(np.where(free, end, 0)).all(0) for end in (lower, upper))
    kinds = np.select(
        [~free.any(0), below & above, below | above], [FIXED, BETWEEN, ONE_SIDED], OPEN
    )
    origin = np.where(~free | below, lower, np.where(above, upper, starts.mean(1)))
    size = np.where(below & above, upper - lower, np.where(above, -scale, scale))
    origin, size = np.nan_to_num(origin, posinf=0, neginf=0), np.where(free, size, 0)
    share = np.nan_to_num((starts - origin[:, None]) / np.where(free, size, 1)[:, None])
    # A chain that began on a bound would take long to leave it.
    margin = np.clip(scale / np.where(free, np.abs(size), 1), 1e-9, 1)[:, None]
    inside = np.clip(share, 0.005 * margin, 1 - 0.05 * margin)
    z = np.select(
        [kinds == BETWEEN, kinds == ONE_SIDED],
        [np.log(inside / (1 - inside)), np.log(np.maximum(share, 0.1))],
        share,
    )
    return kinds, origin, size, z[..., kinds != FIXED]


def sample_setup(
    setup: Setup, fit: Solution | None, model: str, priors: Mapping[str, Any] | None, **options: Any
) -> Posterior:
    """Sample every usable sample's posterior, from near its `fit`. `model` is its description."""
    problem = setup.problem
    if all(setup.problems):
        raise DataError(setup.problems[0])
    floors = [
        -row.transform.shift if isinstance(row.transform, Log) else -np.inf for row in problem.table
    ]
    lower, upper = np.maximum(problem.lower, floors), problem.upper.copy()
    free = (lower < upper) & problem.valid[:, None]
    names = [name for name, some in zip(problem.names, free.any(0), strict=True) if some]
    if not names:
        raise DataError("Every parameter is fixed, so there is nothing to sample: free one.")
    if not isinstance(priors, Mapping | None):
        raise DataError("Give priors as a dictionary by parameter name.")
    chosen = {}
    for name, prior in (priors or {}).items():
        if name not in names:
            raise unknown("free parameter", name, names)
        column = problem.names.index(name)
        _narrow(name, prior, lower[:, column], upper[:, column], free[:, column])
        chosen[column] = prior

    starts, scale = setup.chain_starts(SamplerOptions(chains=options.get("chains", 4)).chains, fit)
    kinds, origin, size, z = _coordinates(lower, upper, free, starts, scale)
    defaults = dict(setup.sampler_defaults)
    if not current().on_cpu:
        defaults.pop("width", None)
    found = sample_batch(
        BoundedModel(problem.objective, chosen, tuple(kinds.tolist())),
        (problem.data, origin, size),
        samples=setup.samples,
        problems=tuple(setup.problems),
        init={"z": z},
        check=False,
        **{**defaults, **options},
    )
    values = np.where(free[:, None, None], found.draws["values"], np.nan)
    described = listing(f"{type(p).__name__} for {name}" for name, p in (priors or {}).items())
    note = (
        f"Priors, within the bounds: {described + ', and otherwise ' if described else ''}uniform."
    )
    # Against a wide range, a posterior is near its bound only on the scale of its own spread.
    near = np.minimum(0.05 * size, np.ptp(values, axis=(1, 2)) / 4)
    near_top = (values > (upper - near)[:, None, None]).mean((1, 2))
    crowded = [
        f"The posterior of {name} presses on its upper bound in "
        f"{listing(np.array(found.samples)[rows])}, "
        "so that bound shapes the intervals. Widen it with bounds."
        for name, rows in zip(problem.names, (near_top > 0.1).T, strict=True)
        if name in setup.chosen_bounds and rows.any()
    ]
    draws = {name: values[..., problem.names.index(name)] for name in names}
    return found.with_draws(draws, model=model, notes=(*setup.notes, note, *crowded)).checked()
