"""A model joined to its data: labelled samples on the host, or one data set on the device."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, unknown
from jaxcc.inference.objective import Objective
from jaxcc.inference.optimum import Task, as_working
from jaxcc.inference.parameters import Parameter
from jaxcc.inference.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.replicates import Refit
from jaxcc.inference.solution import Solution
from jaxcc.inference.starts import spread
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.settings import current
from jaxcc.runtime.sizes import Queue
from jaxcc.runtime.tiling import map_rows, take


class Binding(NamedTuple):
    """One data set, ready for the pure fit. Any of its arrays may be traced.

    Attributes:
        objective: the negative log-likelihood.
        table: its parameters.
        member: the data, as the objective reads them.
        lower: the lower bounds.
        upper: the upper bounds.
        valid: whether the data can be fitted.
        hidden: the parameters that are no part of this model, and are not reported.
    """

    objective: Objective
    table: tuple[Parameter, ...]
    member: Any
    lower: Any
    upper: Any
    valid: Any = True
    hidden: tuple[str, ...] = ()

    @property
    def names(self) -> list[str | None]:
        """Each parameter's name, or None if it is hidden."""
        return [None if row.name in self.hidden else row.name for row in self.table]

    def task(self, starts: int, start: Mapping[str, Any] | None) -> Task:
        """Add the starts."""
        member, lower, upper = take((self.member, self.lower, self.upper), None)
        points = starting_at(
            self.objective.starts(self.table, member, lower, upper, starts), self.names, start
        )
        return Task(self.member, self.lower, self.upper, points[0])

    def nll(self, p: Mapping[str, Any]) -> Float[Array, ""]:
        """Return the full negative log-likelihood, or NaN if the data cannot be fitted."""
        objective, member, values = as_working((self.objective, self.member, self.vector(p)))
        full = objective.nll(values, member) + objective.constant(member, values)
        return jnp.where(self.valid, full, jnp.nan)

    def vector(self, p: Mapping[str, Any]) -> Float[Any, " p"]:
        """Return parameters, given by name, in the table's order. Fixed ones may be left out."""
        free = (row.name for row in self.table if not row.fixed and row.name not in self.hidden)
        if lacking := [name for name in free if name not in p]:
            raise DataError(f"The parameters lack {listing(lacking)}: give a value for each.")
        return starting_at(self.lower[None, None], self.names, p or None)[0, 0]


def starting_at(
    starts: Float[Any, "members starts p"],
    names: Sequence[str | None],
    start: Mapping[str, Any] | None,
) -> Float[Any, "members starts p"]:
    """Put a user's values, by name, in place of the first start's. NaN leaves it as it was."""
    if start is None:
        return starts
    if not isinstance(start, Mapping):
        raise DataError("Give start as a dictionary by parameter name, such as fit.parameters().")
    for name in start:
        if name not in names:
            raise unknown("parameter in start", name, filter(None, names))
    xp, given = namespace(starts, *start.values()), np.zeros(starts.shape[1:], bool)
    given[0] = [name in start for name in names]
    values = xp.array([start.get(str(name), 0.0) for name in names])
    return xp.where(given[None] & xp.isfinite(values)[None, None], values[None, None], starts)


def _draw_member(shared: tuple[Objective, Any], row: tuple[Array, Any, Array]) -> tuple[Any, Any]:
    (objective, draw), (values, member, identity) = shared, row
    drawn = draw(replicate_key(identity), values, member)
    return drawn, objective.constant(drawn, values) + 0 * values[0]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """Labelled samples, ready to fit. A family overrides the steps that it does its own way.

    Attributes:
        problem: what the optimiser solves.
        data: the data as they were given.
        samples: the samples' labels.
        problems: why a sample cannot be fitted, or "".
        active: which parameters belong to each sample's model.
        observations: how many observations each sample has, for AICc.
        notes: what was left out or pooled.
    """

    problem: Problem
    data: Any
    samples: tuple[str, ...]
    problems: np.ndarray
    active: Bool[np.ndarray, "samples p"]
    observations: Int[np.ndarray, " samples"]
    notes: tuple[str, ...] = ()
    sampler_defaults: ClassVar[dict[str, Any]] = {"dense_mass": True, "target_accept": 0.9}

    def place(self, row: int) -> str:
        """Name a sample in a message."""
        return f"Sample {self.samples[row]!r}"

    def row(self, sample: object | None) -> int:
        """Find a sample by label. None will do where there is only one."""
        if sample is None and len(self.samples) > 1:
            raise DataError(f"There are several samples: name one of {listing(self.samples)}.")
        if sample is not None and label(sample) not in self.samples:
            raise unknown("sample", label(sample), self.samples)
        return 0 if sample is None else self.samples.index(label(sample))

    def constant(self) -> Float[np.ndarray, " samples"]:
        """Return what each sample's objective leaves out of its full likelihood."""
        return np.zeros(len(self.samples))

    def mismatch(self, other: Any) -> str:
        """Say why this likelihood cannot be ranked against another of its kind, or return ""."""
        raise NotImplementedError

    def solve(self, starts: int, start: Mapping[str, Any] | None, **search: Any) -> Solution:
        """Fit every usable sample."""
        points = starting_at(self.problem.starts(starts), self.problem.names, start)
        alone = points.shape[:2] == (1, 1) and self.problem.valid[0]
        if alone and not search.get("optimizer") and current().precision == "float64":
            return self.problem.solve_alone(points, search.get("max_iterations", MAX_ITERATIONS))
        return self.problem.solve(points, label="Fitting", **search)

    def simulator(self, values: Float[np.ndarray, "samples p"]) -> tuple[Problem, np.ndarray, Any]:
        """Return the replicates' problem, their true values, and `draw(key, values, member)`."""
        raise NotImplementedError

    def refitter(self, fit: Solution, starts: int, queue: Queue, **search: Any) -> Refit:
        """Return the function that simulates and refits replicates. Its `nll` is the full one."""
        # Unfitted samples get a stand-in to simulate from, and their replicates are marked invalid.
        stand_in = fit.values[fit.ok.argmax()] if fit.ok.any() else 1.0
        fitted, values, draw = self.simulator(np.where(fit.ok[:, None], fit.values, stand_in))
        fitted = dataclasses.replace(fitted, valid=fit.ok)

        def refit(owner: np.ndarray, ids: UInt32[np.ndarray, "rows 3"]) -> Solution:
            problem, truth = fitted.select(owner), values[owner]
            data, constant = map_rows(
                _draw_member, (problem.objective, draw), (truth, problem.data, ids),
                width=min(4 * queue.lanes, queue.capacity),
                tiles=max(queue.capacity // (4 * queue.lanes), 1),
            )  # fmt: skip
            problem, points = dataclasses.replace(problem, data=data), truth[:, None]
            if starts > 1:
                points = np.concatenate([points, problem.starts(starts - 1)], axis=1)
            found = problem.solve(points, queue=queue, **search)
            found.nll[:] += constant
            return found

        return refit

    def chain_starts(
        self, chains: int
    ) -> tuple[Float[np.ndarray, "samples chains p"], Float[np.ndarray, "samples p"]]:
        """Return where a sampler's chains begin, and each parameter's rough posterior sd."""
        fit = self.solve(8, None)
        centre = np.where(np.isfinite(fit.values), fit.values, self.problem.starts(1)[:, 0])
        known = np.isfinite(fit.standard_errors)
        scale = np.where(known, fit.standard_errors, 1)
        offsets = 2 * spread(chains, centre.shape[1]) - 1
        return centre[:, None] + (known * scale)[:, None] * offsets, scale

    @property
    def chosen_bounds(self) -> Sequence[str]:
        """The parameters whose upper bound is a choice, which a posterior should not press on."""
        return self.problem.names
