"""The posterior of a compositional catch curve, and of ratios of its mortalities."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc import likelihoods
from jaxcc.catchcurve.objective import CurveObjective, Sample
from jaxcc.catchcurve.options import CurveOptions
from jaxcc.catchcurve.problem import set_up, starting_points
from jaxcc.catchcurve.samples import Grouped
from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.inference.sampling.posterior import Posterior
from jaxcc.runtime.settings import computing, current

# The model is so small that NUTS would spend more on its trees than on gradients.
_DEFAULTS = {"sampler": "blackjax-hmc", "draws": 4000, "dense_mass": True, "target_accept": 0.9}


def _quick_nll(objective: CurveObjective, values: Float[Array, " p"], sample: Sample) -> Array:
    """Return `objective.nll`, with the likelihood's own slopes in place of automatic ones."""
    slots = jnp.arange(objective.layout.slots, dtype=sample.leader.dtype)
    member, mask = sample.leader[None] == slots[:, None], sample.leader == slots
    expected = jnp.where(member, objective.slot_proportions(values, sample)[None], 0).sum(1)
    expected = jnp.where(mask, expected, 1)
    held, dispersion = jax.lax.stop_gradient((expected, values[-1:]))
    found = likelihoods.by_name(objective.layout.likelihood).curvature(
        sample.statistic[:, None], held[:, None], dispersion, mask[:, None]
    )
    # The added terms are zero, and their gradients are the slopes in the logarithms.
    change = (found.slope[:, 0] * (expected / held - 1)).sum()
    return jnp.asarray(
        found.value[0] + change + found.dispersion_slope[0] * (values[-1] / dispersion[0] - 1)
    )


class CurveModel(eqx.Module):
    """The NumPyro model of one sample: uniform within the bounds, times any priors given."""

    objective: CurveObjective
    priors: dict[int, Any]
    free: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, data: tuple[Sample, Array, Array]) -> None:
        import numpyro
        from numpyro import distributions

        sample, lower, upper = data
        size = sum(self.free)
        anywhere = distributions.ImproperUniform(distributions.constraints.real, (), (size,))
        logits = jnp.asarray(numpyro.sample("logits", anywhere))
        share = jax.nn.sigmoid(logits)
        spread = jnp.asarray(np.eye(len(self.free))[:, list(self.free)], share.dtype)
        values = lower + (upper - lower) * (spread * share[None]).sum(1)
        numpyro.deterministic("values", values)
        density = jnp.log(share * (1 - share)).sum() - _quick_nll(self.objective, values, sample)
        for column, prior in self.priors.items():
            density += jnp.where(lower[column] < upper[column], prior.log_prob(values[column]), 0)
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


def sample_curve(
    design: CurveOptions, grouped: Grouped, priors: Mapping[str, Any] | None, **options: Any
) -> Posterior:
    """Sample the design's case for every usable sample."""
    from jaxcc.inference.sampling.run import SamplerOptions, sample_batch

    setup = set_up(design, grouped)
    problem, problems = setup.problem, tuple(setup.problems)
    if all(problems):
        raise DataError(problems[0])
    lower, upper = problem.lower.copy(), problem.upper.copy()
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

    # Chains begin far apart, so that R-hat can show a second mode.
    chains = SamplerOptions(chains=options.get("chains", 4)).chains
    starts = starting_points(setup.objective.layout, problem, grouped.at_age, chains)
    share = (starts - lower[:, None]) / np.where(free, upper - lower, 1)[:, None]
    share = np.clip(np.nan_to_num(share[..., free.any(0)]), 0.005, 0.95)
    found = sample_batch(
        CurveModel(setup.objective, chosen, tuple(free.any(0).tolist())),
        (problem.data, lower, upper),
        samples=grouped.data.samples,
        problems=problems,
        init={"logits": np.log(share / (1 - share))},
        check=False,
        **{**_DEFAULTS, "width": 4 if current().on_cpu else None, **options},
    )
    values = np.where(free[:, None, None], found.draws["values"], np.nan)
    described = listing(
        f"{type(prior).__name__} for {name}" for name, prior in (priors or {}).items()
    )
    note = (
        f"Priors, within the bounds: {described + ', and otherwise ' if described else ''}uniform."
    )
    near_top = (values > (upper - 0.05 * (upper - lower))[:, None, None]).mean((1, 2))
    crowded = [
        f"The posterior of {name} presses on its upper bound in "
        f"{listing(np.array(found.samples)[rows])}, "
        "so that bound shapes the intervals. Widen it with bounds."
        for name, rows in zip(problem.names, (near_top > 0.1).T, strict=True)
        if name in ("Z", "n", "sigma") and rows.any()
    ]
    draws = {name: values[..., problem.names.index(name)] for name in names}
    return found.with_draws(
        draws, model=repr(design), notes=(*grouped.notes, note, *crowded)
    ).checked()


def mortality_ratio(fished: Posterior, unfished: Posterior | float) -> Posterior:
    """Return the posterior of the `ratio` of two values of Z, and of `F_over_M`, one less.

    `F_over_M` is F/M if the second Z is natural mortality alone, and M has not changed.

    Args:
        fished: the posterior of one or more samples.
        unfished: the posterior of one other sample, with as many chains and draws; or a value of M.
    """
    parents = [item for item in (fished, unfished) if isinstance(item, Posterior)]
    if not isinstance(fished, Posterior) or not all("Z" in item.draws for item in parents):
        raise DataError("A ratio needs posteriors of Z: sample a model in which it is free.")
    doubts = list(fished.diagnostics()["message"])
    top, statistics, notes = fished.draws["Z"], dict(fished.statistics), fished.notes
    if isinstance(unfished, Posterior):
        alike = unfished.seed == fished.seed and unfished.samples[0] in fished.samples
        if unfished["Z"].size != top[0].size or alike:
            raise DataError(
                "The two posteriors must be of different samples or seeds, with equally many draws."
            )
        doubts = [own or unfished.diagnostics()["message"][0] for own in doubts]
        bottom, name = unfished["Z"].reshape(top.shape[1:]), unfished.samples[0]
        statistics["diverging"] = statistics["diverging"] | unfished.statistics[
            "diverging"
        ].reshape(bottom.shape)
    elif isinstance(unfished, numbers.Real) and 0 < unfished < np.inf:
        bottom, name = np.float64(unfished), f"{unfished:g}"
    else:
        raise DataError(f"unfished must be a posterior or a positive M, not {unfished!r}.")
    draws = {"ratio": top / bottom, "F_over_M": top / bottom - 1}
    samples = tuple(f"{sample}/{name}" for sample in fished.samples)
    return fished.with_draws(
        draws,
        samples=samples,
        statistics=statistics,
        doubts=tuple(doubts),
        model="a ratio of Z",
        notes=notes,
    ).checked()
