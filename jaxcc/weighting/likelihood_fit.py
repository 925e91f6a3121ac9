"""One likelihood's fits to some data sets, as the engine's `ModelFit`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import UInt32

from jaxcc.data.sets import CompositionSet
from jaxcc.data.zeros import Treated
from jaxcc.errors import DataError
from jaxcc.inference.results.bootstrap import check_replicates
from jaxcc.inference.results.fit import Scores
from jaxcc.inference.results.model_fit import ModelFit
from jaxcc.inference.solve.parameters import bounds_of
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.setup import Refit, Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.keys import replicate_ids, resolve_seed
from jaxcc.runtime.sizes import Queue
from jaxcc.weighting import layouts, one_set, profiled
from jaxcc.weighting.distribution import has_whole_counts
from jaxcc.weighting.error_model import ErrorModel
from jaxcc.weighting.inputs import notes_of
from jaxcc.weighting.options import COUNTS, FORMS, WeightingOptions
from jaxcc.weighting.search import Search


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SetsSetup(Setup):
    """Its `data` are the sets as the likelihood sees them."""

    design: WeightingOptions
    name: str

    def place(self, row: int) -> str:
        return f"{self.samples[row]}, {self.name}"

    def mismatch(self, other: "SetsSetup") -> str:
        if FORMS[self.name].scale != FORMS[other.name].scale:
            return (
                f"{other.name} and {self.name} are not on one scale. Compare each kind by itself."
            )
        if self.samples == other.samples and all(
            a.observed.shape == b.observed.shape
            and np.allclose(a.observed, b.observed, 1e-9, 0)
            and (FORMS[self.name].scale != COUNTS or np.allclose(a.n, b.n))
            for a, b in zip(self.data, other.data, strict=True)
        ):
            return ""
        return "it has other observed values. Fit the same sets, with one treatment of zeros."

    @property
    def chosen_bounds(self) -> Sequence[str]:
        return ("alpha0", "theta", "beta")

    def drawn(
        self, fit: Solution, row: int, ids: UInt32[np.ndarray, "rows 3"]
    ) -> list[CompositionSet]:
        """Simulate one set from its fit."""
        data, names = self.data[row], self.design.parameters(self.name, self.data[row])
        values = dict(zip(names, fit.values[row].tolist(), strict=False))
        blocks = ErrorModel(self.design, self.name, Treated(data), values)._draw(ids)
        observed = (y for block in blocks for y in block)
        return [
            dataclasses.replace(data, observed=y, name=f"{data.name} {index}", added_constant=None)
            for y, index in zip(observed, ids[:, 2].tolist(), strict=True)
        ]

    def refitter(self, fit: Solution, starts: int, queue: Queue, **search: Any) -> Refit:
        def refit(owner: np.ndarray, ids: UInt32[np.ndarray, "rows 3"]) -> Solution:
            sets = [
                item
                for row in np.unique(owner).tolist()
                for item in (
                    self.drawn(fit, row, ids[owner == row])
                    if fit.ok[row]
                    else [self.data[row]] * (owner == row).sum()
                )
            ]
            tuned = Search(
                self.design, sets, starts if starts > 1 else None, search["max_iterations"]
            )
            return tuned.run({self.name: fit.ok[owner]})[self.name]

        return refit


class LikelihoodFit(ModelFit):
    """One likelihood's fits, with a sample for each data set. `WeightingFit.of` makes one."""

    setup: SetsSetup

    def __repr__(self) -> str:
        return f"{self.setup.name}: {super().__repr__()}"

    def simulate(
        self, replicates: int = 1, *, seed: int | None = None, sample: object | None = None
    ) -> list[CompositionSet]:
        """Return data sets drawn from one set's fit: those that `bootstrap` refits.

        Args:
            replicates: how many data sets to simulate.
            seed: the random seed. The default draws a new one.
            sample: the data set's name, which is needed only if there are several.
        """
        row, index = self._fitted_row(sample), np.arange(check_replicates(replicates))
        return self.setup.drawn(
            self.solution, row, replicate_ids(resolve_seed(seed), self.setup.samples[row], index)
        )

    def _state(self) -> dict[str, Any]:
        raise DataError("Save the WeightingFit that this likelihood belongs to.")

    @classmethod
    def _score(cls, fits: Sequence["LikelihoodFit"]) -> Scores:
        for setup, solution in ((fit.setup, fit.solution) for fit in fits):
            usable = (item for item, ok in zip(setup.data, solution.ok, strict=True) if ok)
            counted = FORMS[setup.name].scale == COUNTS
            if not (
                all(map(has_whole_counts, usable)) if counted else FORMS[setup.name].proper == "yes"
            ):
                raise DataError(
                    f"{setup.name} is not proper for these data, so it has no AIC. Leave it out."
                )
        cls._check_comparable(fits)
        names = [fit.setup.name for fit in fits]
        frames = [fit.to_frame().assign(likelihood=fit.setup.name) for fit in fits]
        return Scores(names, frames, ("likelihood",), [name for fit in fits for name in fit._names])


def _problem(
    design: WeightingOptions, name: str, sets: Sequence[CompositionSet], valid: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """Return a problem whose members carry their own sets, and which parameters each has."""
    table = one_set.paper_table(design, name, None)
    usable = [
        item if ok else sets[int(valid.argmax())] for item, ok in zip(sets, valid, strict=True)
    ]
    routes = {profiled.route(design, name, item) for item in usable}
    if len(routes) > 1:
        raise DataError(
            f"With sexes={design.sexes!r}, first fit the two-sex data sets apart from the others."
        )
    (route,) = routes
    owned = [design.parameters(name, item) for item in usable]
    active = np.array([[row.name in own for row in table] for own in owned], bool)
    lower, upper = (np.where(active, end, 0) for end in bounds_of(table, len(sets)))
    laid = layouts.padded_alike(
        [layouts.for_route(route)[0](design, name, item) for item in usable]
    )
    constants = (
        np.zeros((2, len(sets)))
        if route in FORMS
        else np.array([*map(profiled.constants, usable)]).T
    )
    objective = one_set.paper_objective(design, name, route, table)
    return Problem(objective, table, (laid, tuple(constants)), lower, upper, valid), active


def set_up(
    design: WeightingOptions, name: str, sets: Sequence[CompositionSet], problems: np.ndarray
) -> SetsSetup:
    """Put one likelihood of some sets on the engine, for its profiles, bootstrap and posterior."""
    if all(problems):
        raise DataError(f"{sets[0].name}, {name}: {problems[0]}")
    problem, active = _problem(design, name, sets, problems == "")
    return SetsSetup(
        problem=problem,
        data=tuple(sets),
        samples=tuple(item.name for item in sets),
        problems=problems,
        active=active,
        observations=np.array([item.mask.sum() - len(item.n) for item in sets]),
        notes=tuple(notes_of(sets)),
        design=design,
        name=name,
    )


def likelihood_fit(
    setup: SetsSetup, solution: Solution, options: Mapping[str, Any]
) -> LikelihoodFit:
    """Join a likelihood's tuned fits to its setup."""
    starts = options["starts"] or (9 if setup.name == "LN3m" else 1)
    return LikelihoodFit(
        setup.design, {**options, "starts": starts, "optimizer": None}, solution, setup
    )
