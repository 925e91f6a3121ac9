"""Fitting each likelihood to many prepared data sets, in a few compiled programs."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcc.data.sets import CompositionSet
from jaxcc.inference.parameters import Linear, Parameter
from jaxcc.inference.problem import Problem
from jaxcc.inference.solution import Solution
from jaxcc.inference.starts import spread
from jaxcc.inference.status import Status
from jaxcc.runtime.tiling import map_chunks, map_rows, take
from jaxcc.weighting import layouts, objectives
from jaxcc.weighting.catalogue import FORMS
from jaxcc.weighting.mode_grid import LIMIT, MOST_STARTS, find_modes
from jaxcc.weighting.objectives import Member
from jaxcc.weighting.options import EXTRAS, WeightingOptions

# LN3m is white noise all along phi = -psi, and often has a mode near each end of that line.
_STARTS = {
    "LN2": [(0.3, 0)],
    "LN3": [(0.3, 0)],
    "LN3m": [(0.3, 0.1), (0.9, -0.7), (0.8, -0.97), (-0.6, 0.6), (-0.9, 0.9), (-LIMIT, 0.99),
             (-0.97, 0.99), (0.9, -0.9), (0.3, -0.3)],
}  # fmt: skip
_LAYOUTS: dict[str, tuple[Any, Any]] = {
    "series": (layouts.series, layouts.stack_series),
    "cells": (layouts.cells, layouts.stack_cells),
    "dense": (layouts.dense, layouts.stack_dense),
}
Groups = list[tuple[np.ndarray, np.ndarray]]


def _route(design: WeightingOptions, name: str, data: CompositionSet) -> str:
    """Name the kind of program that fits a likelihood to a set."""
    if FORMS[name].correlation is None:
        return name
    structure = design.structure(name, data)
    return "series" if structure in ("bin-order", "independent") else structure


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
                    route = _route(self.design, name, self.sets[rows[0]])
                    routes.setdefault(route, {}).setdefault(name, []).extend(rows)
        for route, wanted in routes.items():
            for rows in _batches(sorted(set().union(*wanted.values())), self.sets):
                self._batch(route, {name: valid[name] for name in wanted}, np.array(rows), found)
        return found

    def _batch(
        self, route: str, valid: dict[str, np.ndarray], rows: np.ndarray, into: dict[str, Solution]
    ) -> None:
        lay_out, build = _LAYOUTS[
            "series" if route == "series" else "cells" if route in FORMS else "dense"
        ]
        laid = [lay_out(self.design, next(iter(valid)), self.sets[row]) for row in rows]

        def work(chunk: slice) -> None:
            stack, part = build(laid[chunk]), rows[chunk]
            constants = (
                None if route in FORMS else np.array([_constants(self.sets[row]) for row in part])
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
                _store(fits, into[name], part[index])

        map_chunks(work, len(rows), layouts.capacity(laid), "Fitting")

    def _starts(self, name: str, route: str, laid: Sequence[Any]) -> Groups:
        """Return groups of sets, each with its starts for the two coefficients of the process."""
        pairs = np.array(_STARTS.get(name, [(0, 0)]), float)
        if route == "lag-plus-one" and name == "LN3m":  # the starts of negative phi are not valid
            pairs = np.array([(0.3, 0.1), (0.9, -0.7), (0.1, 0.0)])
        if self.starts is not None and FORMS[name].correlation:
            pairs = np.r_[pairs, 1.96 * spread(self.starts, 2) - 0.98][: self.starts]
        if name != "LN3m" or route != "series" or self.design.extras(route):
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
        members: Member,
        starts: np.ndarray,
    ) -> Solution:
        count = len(members.index)
        lower, upper = (
            np.tile([getattr(row, end) for row in table], (count, 1)) for end in ("lower", "upper")
        )
        problem = Problem(objective, tuple(table), members, lower, upper, np.ones(count, bool))
        return problem.solve(starts, max_iterations=self.max_iterations)

    def _settle(
        self, objective: Any, table: list[Parameter], members: Member, into: Solution
    ) -> None:
        """Put psi on its bound where that is as good: with no slope there, steps stop short."""
        for end in (-1.0, 1.0):
            near = into.ok & ~into.at_bound[:, 1] & (into.values[:, 1] * end > 0.998)
            if not len(rows := np.flatnonzero(near)):
                continue
            held = [table[0], Parameter("psi", end, end), *table[2:]]
            fits = self._solve(objective, held, take(members, rows), into.values[rows, None])
            fits.free[:, 1] = fits.at_bound[:, 1] = True
            fits.codes[fits.codes == Status.CONVERGED] = Status.AT_BOUND
            good = fits.ok & (fits.nll <= into.nll[rows] + 1e-7)
            arrays = (getattr(fits, field.name)[good] for field in dataclasses.fields(fits)[1:])
            _store(Solution(fits.names, *arrays), into, rows[good])

    def _plain(self, name: str, stack: layouts.CellsStack, index: np.ndarray) -> Solution:
        weight = FORMS[name].weight
        objective = objectives.CellsObjective((weight.transform,) if weight else (), name, stack)
        if weight is not None:
            starts = (weight.start or 1.0) * np.exp(8 * spread(self.starts or 1, 1) - 4)
            return self._solve(objective, [weight], Member(index, 0.0 * index), starts[None])
        solution, rows = (
            Solution.unfitted((), len(index)),
            (np.zeros((len(index), 1)), Member(index, index)),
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
        own, extras = FORMS[name].correlation or (), self.design.extras(route)
        limits = [LIMIT, 1.0 if name == "LN3m" else LIMIT]
        table = [Parameter(word, -limit, limit) for word, limit in zip(own, limits, strict=False)]
        table += [Parameter("", 0.0, 0.0)] * (2 - len(own)) + [EXTRAS[word] for word in extras]
        transforms = (Linear(),) * len(table)
        objective: Any = (
            objectives.SeriesObjective(transforms, extras, stack)
            if route == "series"
            else objectives.DenseObjective(transforms, extras, route, stack)
        )
        members = Member(index, np.full(len(index), float(name == "LN3m")))
        solution = Solution.unfitted(tuple(row.name for row in table), len(index))
        for rows, pairs in groups if own or extras else ():  # sigma alone needs no search
            starts = np.tile([row.start or 0.0 for row in table], (*pairs.shape[:2], 1))
            starts[..., :2] = pairs
            _store(self._solve(objective, table, take(members, rows), starts), solution, rows)
        if name == "LN3m":
            self._settle(objective, table, members, solution)
        nll, log_sigma, slope = map_rows(
            objectives.sigma_and_slope, objective, (np.nan_to_num(solution.values), members),
            width=16 if route == "series" else 1, tiles=32,
        )  # fmt: skip
        if not (own or extras):
            _evaluated(solution, nll)
        return _with_sigma(name, solution, log_sigma, slope, *constants.T)


def _evaluated(solution: Solution, nll: np.ndarray) -> None:
    """Record the values of a likelihood that needed no search."""
    solution.nll[:] = np.where(np.isfinite(nll), nll, np.nan)
    solution.codes[:] = np.where(np.isfinite(nll), Status.CONVERGED, Status.NON_FINITE)


def _constants(data: CompositionSet) -> tuple[float, float]:
    """Return a set's degrees of freedom, and what the profiled objective leaves out of A12."""
    logs = np.log(data.observed[data.mask])
    freedom = len(logs) - len(data.n)
    return freedom, logs.sum() + freedom * (1 + math.log(2 * math.pi)) / 2


def _with_sigma(
    name: str,
    solution: Solution,
    log_sigma: np.ndarray,
    slope: np.ndarray,
    freedom: np.ndarray,
    constant: np.ndarray,
) -> Solution:
    """Return the solution in the paper's parameters, with sigma and its covariances put back."""
    fits, size = solution.values.shape
    sigma = np.where(np.isfinite(solution.nll), np.exp(log_sigma), np.nan)
    values = np.c_[sigma, solution.values]
    # Given the others, log sigma has variance 1 / (2 freedom), and it moves with them by `slope`.
    inner, jacobian = np.zeros((fits, size + 1, size + 1)), np.tile(np.eye(size + 1), (fits, 1, 1))
    inner[:, 0, 0], inner[:, 1:, 1:] = 0.5 / freedom, np.nan_to_num(solution.covariance)
    jacobian[:, 0] = sigma[:, None] * np.c_[np.ones(fits), np.nan_to_num(slope)]
    if name == "LN3":  # phi1 = first (1 - phi2)
        jacobian[:, 1, 1], jacobian[:, 1, 2] = 1 - values[:, 2], -values[:, 1]
        values[:, 1] *= 1 - values[:, 2]
    known = np.c_[solution.ok, np.isfinite(solution.standard_errors)]
    covariance = jacobian @ inner @ jacobian.transpose(0, 2, 1)
    covariance = np.where(known[:, None] & known[:, :, None], covariance, np.nan)
    names = ("sigma", *solution.names)
    keep, never = np.flatnonzero([word != "" for word in names]), np.zeros(fits, bool)
    return dataclasses.replace(
        solution,
        names=tuple(filter(None, names)),
        values=values[:, keep],
        covariance=covariance[:, keep][:, :, keep],
        nll=solution.nll + constant,
        free=np.c_[~never, solution.free][:, keep],
        at_bound=np.c_[never, solution.at_bound][:, keep],
        undetermined=np.c_[never, solution.undetermined][:, keep],
    )


def _store(part: Solution, into: Solution, rows: np.ndarray) -> None:
    """Copy fits into the whole batch's solution, which may have a last parameter that they lack."""
    for field in dataclasses.fields(Solution)[1:]:
        values = getattr(part, field.name)
        getattr(into, field.name)[(rows, *map(slice, values.shape[1:]))] = values
