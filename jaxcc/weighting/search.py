"""Fitting each likelihood to many prepared data sets, in a few compiled programs."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcc.data.sets import CompositionSet
from jaxcc.inference.solve.parameters import Parameter, bounds_of
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.tiling import map_chunks, map_rows, take
from jaxcc.status import Status
from jaxcc.weighting import layouts, objectives, profiled
from jaxcc.weighting.objectives import SetMember
from jaxcc.weighting.options import FORMS, WeightingOptions
from jaxcc.weighting.profiled import MOST_STARTS, find_modes

Groups = list[tuple[np.ndarray, np.ndarray]]


def _batches(rows: list[int], sets: Sequence[CompositionSet]) -> Iterator[list[int]]:
    """Split sets into groups for which padding to one shape wastes little."""
    shapes = np.array([sets[row].mask.shape for row in rows])
    sizes = shapes.prod(1)
    if shapes.max(0).prod() * len(rows) <= 4 * sizes.sum() + 100_000:
        yield rows
        return
    order = np.array(rows)[np.argsort(sizes, stable=True)]
    for half in np.array_split(order, 2):
        yield from _batches(half.tolist(), sets)


@dataclasses.dataclass(frozen=True)
class Search:
    """The fits of some likelihoods to the same prepared sets."""

    design: WeightingOptions
    sets: Sequence[CompositionSet]
    starts: int | None
    max_iterations: int

    def run(self, valid: dict[str, np.ndarray]) -> dict[str, Solution]:
        """Fit each likelihood to the sets that are valid for it. `nll` is the full density."""
        found = {
            name: Solution.unfitted(self.design.parameters(name), len(self.sets)) for name in valid
        }
        routes: dict[str, dict[str, list[int]]] = {}
        sexed = np.array([item.sexed for item in self.sets])
        for name, usable in valid.items():
            for group in (usable & ~sexed, usable & sexed):
                if rows := np.flatnonzero(group).tolist():
                    route = profiled.route(self.design, name, self.sets[rows[0]])
                    routes.setdefault(route, {}).setdefault(name, []).extend(rows)
        for route, wanted in routes.items():
            for rows in _batches(sorted(set().union(*wanted.values())), self.sets):
                self._batch(route, {name: valid[name] for name in wanted}, np.array(rows), found)
        return found

    def _batch(
        self, route: str, valid: dict[str, np.ndarray], rows: np.ndarray, into: dict[str, Solution]
    ) -> None:
        lay_out, build = layouts.for_route(route)
        laid = [lay_out(self.design, next(iter(valid)), self.sets[row]) for row in rows]

        def work(chunk: slice) -> None:
            stack, part = build(laid[chunk]), rows[chunk]
            constants = (
                None
                if route in FORMS
                else np.array([profiled.constants(self.sets[row]) for row in part])
            )
            for name, usable in valid.items():
                index = np.flatnonzero(usable[part])
                if not len(index):
                    continue
                if constants is None:
                    fits = self._plain(name, stack, index)
                else:
                    groups = self._starts(name, route, [laid[chunk.start + i] for i in index])
                    fits = self._logistic_normal(
                        name, route, stack, index, groups, constants[index]
                    )
                into[name].put(part[index], fits)

        map_chunks(work, len(rows), layouts.capacity(laid), "Fitting")

    def _starts(self, name: str, route: str, laid: Sequence[Any]) -> Groups:
        """Return groups of sets, each with its starts for the two coefficients of the process."""
        pairs = profiled.process_starts(name, route, self.starts)
        if not profiled.has_mode_grid(self.design, name, route):
            return [(np.arange(len(laid)), pairs[None])]
        modes, groups = find_modes(laid), []
        counts = np.isfinite(modes[..., 0]).sum(1)
        modes = np.where(np.isnan(modes), modes[:, :1], modes)
        # A survey that is full may have left a mode out, so it does not stand alone.
        sizes = np.where(counts == MOST_STARTS, MOST_STARTS, counts.clip(0, 3))
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            starts = modes[rows, : counts[rows].max()]
            if size in (0, MOST_STARTS) or self.starts is not None:
                starts = np.concatenate([starts, np.tile(pairs, (len(rows), 1, 1))], 1)
            groups.append((rows, starts))
        return groups

    def _solve(
        self,
        objective: Any,
        table: Sequence[Parameter],
        members: SetMember,
        starts: np.ndarray,
    ) -> Solution:
        count = len(members.index)
        problem = Problem(
            objective, tuple(table), members, *bounds_of(table, count), np.ones(count, bool)
        )
        return problem.solve(starts, max_iterations=self.max_iterations)

    def _settle(
        self, objective: Any, table: list[Parameter], members: SetMember, into: Solution
    ) -> None:
        """Put psi on its bound where that is as good: with no slope there, steps stop short."""
        for end in (-1.0, 1.0):
            near = profiled.near_psi_bound(into) & (into.values[:, 1] * end > 0)
            if not len(rows := np.flatnonzero(near)):
                continue
            held = [table[0], Parameter("psi", end, end), *table[2:]]
            fits = self._solve(objective, held, take(members, rows), into.values[rows, None])
            fits, good = profiled.on_psi_bound(fits, into.nll[rows])
            into.put(rows[good], take(fits, good))

    def _plain(self, name: str, stack: layouts.CellsStack, index: np.ndarray) -> Solution:
        weight = FORMS[name].weight
        objective = objectives.CellsObjective((weight.transform,) if weight else (), name, stack)
        if weight is not None:
            starts = profiled.weight_starts(weight, self.starts)
            return self._solve(objective, [weight], SetMember(index, 0.0 * index), starts[None])
        solution, rows = (
            Solution.unfitted((), len(index)),
            (np.zeros((len(index), 1)), SetMember(index, index)),
        )
        _evaluated(solution, map_rows(objectives.evaluate, objective, rows, width=1, tiles=64))
        return solution

    def _logistic_normal(
        self,
        name: str,
        route: str,
        stack: Any,
        index: np.ndarray,
        groups: Groups,
        constants: np.ndarray,
    ) -> Solution:
        table = profiled.table(self.design, name, route)
        objective = profiled.objective(self.design, route, stack)
        searched = not all(row.fixed for row in table)  # sigma alone needs no search
        members = SetMember(index, np.full(len(index), float(name == "LN3m")))
        solution = Solution.unfitted(tuple(row.name for row in table), len(index))
        for rows, pairs in groups if searched else ():
            starts = profiled.with_extras(table, pairs)
            solution.put(rows, self._solve(objective, table, take(members, rows), starts))
        if name == "LN3m":
            self._settle(objective, table, members, solution)
        nll, log_sigma, slope = map_rows(
            objectives.sigma_and_slope, objective, (np.nan_to_num(solution.values), members),
            width=16 if route == "series" else 1, tiles=32,
        )  # fmt: skip
        if not searched:
            _evaluated(solution, nll)
        return profiled.with_sigma(name, solution, log_sigma, slope, *constants.T)


def _evaluated(solution: Solution, nll: np.ndarray) -> None:
    """Record the values of a likelihood that needed no search."""
    solution.nll[:] = np.where(np.isfinite(nll), nll, np.nan)
    solution.codes[:] = np.where(np.isfinite(nll), Status.CONVERGED, Status.NON_FINITE)
