"""A problem with its samples' labels and faults, and the steps that a family does its own way."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxcc.data.labels import label
from jaxcc.errors import DataError, listing, unknown
from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.parameters import spread
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem, starting_at
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.settings import current
from jaxcc.runtime.sizes import Queue
from jaxcc.runtime.tiling import map_rows

Refit = Callable[[Int[np.ndarray, " rows"], UInt32[np.ndarray, "rows 3"]], Any]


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
        self, chains: int, fit: Solution | None
    ) -> tuple[Float[np.ndarray, "samples chains p"], Float[np.ndarray, "samples p"]]:
        """Return where a sampler's chains begin, and each parameter's rough posterior sd."""
        fit = self.solve(8, None) if fit is None else fit
        centre = np.where(np.isfinite(fit.values), fit.values, self.problem.starts(1)[:, 0])
        known = np.isfinite(fit.standard_errors)
        scale = np.where(known, fit.standard_errors, 1)
        offsets = 2 * spread(chains, centre.shape[1]) - 1
        return centre[:, None] + (known * scale)[:, None] * offsets, scale

    @property
    def chosen_bounds(self) -> Sequence[str]:
        """The parameters whose upper bound is a choice, which a posterior should not press on."""
        return self.problem.names
