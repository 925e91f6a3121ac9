"""The distribution of Z, averaged over the variance and autocorrelation of year-class strength."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxcc.inference.latent import averaging
from jaxcc.inference.latent.averaging import Mixture, Nodes
from jaxcc.inference.latent.laplace import Member
from jaxcc.inference.solve.optimum import Task, find_optimum
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.solve.solution import Solution
from jaxcc.mortality.curve import MortalityObjective
from jaxcc.runtime.tiling import map_rows, take

# A refit this near its optimum moves a limit by about a hundredth of a standard error.
_ROUGH = 1e-4


def contrasts(periods: int) -> Float[np.ndarray, "quantities periods"]:
    """Return the sums that give each period's log Z, and then the log ratio of each pair."""
    each = np.eye(periods)
    return np.array(
        [*each, *(each[j] - each[i] for i, j in itertools.combinations(range(periods), 2))]
    )


def _nodes(objective: MortalityObjective, row: tuple[Solution, Any]) -> Nodes:
    sigma = objective.periods
    held = [sigma, sigma + 1] if objective.linked else [sigma]
    return averaging.place_nodes(objective.transforms, *row, held)


def _mixed(objective: MortalityObjective, refits: Solution) -> Mixture:
    sums = contrasts(objective.periods)
    sums = np.pad(sums, ((0, 0), (0, len(objective.transforms) - sums.shape[1])))
    return averaging.mix(objective.transforms, refits, jnp.asarray(sums, refits.nll.dtype))


def _rough(objective: MortalityObjective) -> MortalityObjective:
    return eqx.tree_at(lambda item: item.tolerance, objective, np.asarray(_ROUGH))  # type: ignore[no-any-return]


def _warm(member: Member, fit: Solution, nodes: Nodes) -> Member:
    return member._replace(states=fit.states, curvature=nodes.curvature)


def mixture_of(bound: Problem, found: Solution) -> Mixture:
    """Return the distribution of the `contrasts` for one fit, as a pure function."""
    objective: Any = bound.objective
    found, member = jax.lax.stop_gradient((found, bound.data))
    nodes = _nodes(objective, (found, (bound.lower, bound.upper)))
    member = _warm(member, found, nodes)

    def refit(start: Array, lower: Array, upper: Array) -> Solution:
        task = Task(member, lower, upper, start[None])
        return find_optimum(_rough(objective), task, bound.valid, MAX_ITERATIONS)

    return _mixed(objective, jax.vmap(refit)(nodes.starts, nodes.lower, nodes.upper))


def mixtures(problem: Problem, solution: Solution) -> Mixture:
    """Return `mixture_of` each member, by the program that fitted them."""
    objective: Any = problem.objective
    fits, count = dataclasses.replace(solution, names=()), len(solution)
    width = 64 if len(problem.table) < 8 else 1
    nodes = map_rows(_nodes, objective, (fits, (problem.lower, problem.upper)), width=width)
    owner = np.arange(count).repeat(nodes.starts.shape[1])
    starts, lower, upper = (x.reshape(len(owner), -1) for x in nodes[:3])
    members = take(_warm(problem.data, fits, nodes), owner)
    again = Problem(_rough(objective), problem.table, members, lower, upper, solution.ok[owner])
    refits = dataclasses.replace(
        again.solve(starts[:, None], label="Limits"), names=(), states=None
    )
    refits = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), refits)
    return map_rows(_mixed, objective, refits, width=width)  # type: ignore[no-any-return]


def _powered(logs: Mixture, power: float) -> Mixture:
    means = jnp.exp(power * logs.means)
    return Mixture(logs.weights, means, logs.variances * (power * means) ** 2)


def summarise(_: None, row: tuple[Mixture, Any]) -> tuple[Array, Array, Array]:
    """Return the standard error of Z and its limits at a level, from the distribution of its log.

    They are found on the scale of its square root, since doubt about selectivity skews it upwards.
    """
    logs, level = row
    plain = _powered(logs, 1)
    se, mean = averaging.spread_of(plain), (plain.weights[:, None] * plain.means).sum(0)
    lower, upper = jnp.maximum(averaging.limits_of(_powered(logs, 0.5), level), 0) ** 2
    # Near Z = 0 that scale would put the upper limit anywhere, and the lower above 0.
    reach = ndtri((1 + level) / 2) * se
    lower = jnp.minimum(lower, jnp.maximum(mean - 0.75 * reach, 0))
    return se, lower, jnp.minimum(upper, mean + 1.5 * reach)
