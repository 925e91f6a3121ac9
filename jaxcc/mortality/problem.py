"""A `Mortality` model joined to its data, on the host or on the device."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcc.data.compositions import Compositions
from jaxcc.errors import DataError
from jaxcc.inference.solve.optimum import as_working
from jaxcc.inference.solve.parameters import Parameter, bounds_of
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.mortality import joint, single
from jaxcc.mortality.curve import MortalityObjective
from jaxcc.mortality.options import MortalityOptions
from jaxcc.mortality.samples import Axis, Samples, axis_of
from jaxcc.mortality.single import SampleObjective, draw_member
from jaxcc.runtime.tiling import map_rows, take


class Design(NamedTuple):
    """An objective and its table. `member_of(shared, counts)` prepares one data set for it."""

    objective: MortalityObjective
    table: tuple[Parameter, ...]
    member_of: Any
    shared: Any

    def problem(self, counts: Float[np.ndarray, "members *years classes"], usable: Any) -> Problem:
        """Return the problem of a batch."""
        width = 1 if counts.ndim > 2 else 64
        members, valid = map_rows(self.member_of, self.shared, counts, width=width)
        bounds = bounds_of(self.table, len(counts))
        return Problem(self.objective, self.table, members, *bounds, valid & usable)


def design_of(options: MortalityOptions, axis: Axis, years: np.ndarray | None) -> Design:
    """Choose the objective. `years` are those to fit together, in order."""
    table = options._table(() if years is None else years.tolist())
    transforms = tuple(row.transform for row in table)
    common: dict[str, Any] = {"linked": options._linked, "tolerance": np.zeros(())}
    if years is None:
        objective = SampleObjective(transforms, even=axis.even, **common)
        return Design(objective, table, single.member_of, axis.grid)
    changes = np.array(options.periods, int)
    calendar = joint.calendar(years, len(axis.middles), changes, options.settled)
    together = joint.JointObjective(transforms, periods=len(changes) + 1, **common)
    return Design(together, table, joint.member_of, (axis.grid, calendar))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MortalitySetup(Setup):
    """Samples ready to fit. Years that are fitted together make one member.

    Attributes:
        rows: the samples in each member.
    """

    found: Samples
    design: Design
    rows: Int[np.ndarray, "members *years"]

    @property
    def counts(self) -> Float[np.ndarray, "members *years classes"]:
        """Each member's fish."""
        return np.asarray(self.found.counts[self.rows])

    def mismatch(self, other: Any) -> str:
        mine, theirs = (
            (s.counts, s.problem.data.data.used, s.problem.data.data.rest.count)
            for s in (self, other)
        )
        same = self.samples == other.samples and all(map(np.array_equal, mine, theirs))
        return "" if same else "they were fitted to other samples, or to other ages of them."

    def check_simulable(self) -> None:
        """Refuse a joint fit, whose years would have to be drawn together."""
        if self.rows.ndim > 1:
            raise DataError("A joint fit cannot be simulated or bootstrapped: use its own limits.")

    def simulator(self, values: Float[np.ndarray, "samples p"]) -> tuple[Problem, np.ndarray, Any]:
        self.check_simulable()
        design = self.design
        draw = jax.tree_util.Partial(draw_member, design.objective, design.shared)
        return self.problem, values, draw


def set_up(options: MortalityOptions, found: Samples) -> MortalitySetup:
    """Build the problem of checked samples."""
    rows, years, labels, problems = np.arange(len(found.labels)), None, found.labels, found.problems
    if options.joint:
        assert found.years is not None
        order = np.argsort(found.years)
        rows = order[None, problems[order] == ""]
        years = found.years[rows[0]]
        labels, problems = (f"{years[0]}-{years[-1]}",), np.array([""], object)
    design = design_of(options, found.axis, years)
    problem = design.problem(found.counts[rows], problems == "")
    return MortalitySetup(
        problem=problem,
        data=found.data,
        samples=labels,
        problems=problems,
        active=problem.lower < problem.upper,
        observations=problem.data.data.used.reshape(len(labels), -1).sum(1),
        notes=found.notes,
        found=found,
        design=design,
        rows=rows,
    )


def bind(
    options: MortalityOptions, counts: Any, bins: Sequence[Any] | None, years: Sequence[int] | None
) -> tuple[Problem, Axis]:
    """Join one data set, which may be traced, to the objective."""
    shape = np.shape(counts)
    if options.unit is not None:
        raise DataError("estimate takes no hauls: leave out unit, or use fit.")
    if len(shape) != 1 + options.joint or (bins is not None and len(bins) != shape[-1]):
        wanted = "a row for each year and a column" if options.joint else "one count"
        raise DataError(
            f"estimate takes one data set, with {wanted} for each of its ages or lengths, not the "
            f"shape {shape}. For a batch use jax.vmap, or fit."
        )
    chosen = (options.first_age, options.last_age, options.plus_age, options.growth)
    if bins is None and any(item is not None for item in chosen):
        raise DataError("These options need the counts' ages or lengths: give them as ages.")
    kind = "age" if options.growth is None else "length"
    # Compositions sorts its bins, so numbering them shows whether they were in order.
    places = np.arange(shape[-1])
    table = Compositions(places, places + 1 if bins is None else bins, kind=kind)
    if (table.values != places).any():
        raise DataError("Give the ages or lengths in rising order.")
    axis, order = axis_of(options, table), None
    if options.joint:
        order = np.arange(shape[0]) if years is None else np.array(years, int)
        if order.shape != shape[:1] or len(order) < 2 or (np.diff(order) < 1).any():
            raise DataError("Give a year for each row of the counts, two or more, in rising order.")
        if years is None and options.periods:
            raise DataError("periods needs the counts' years: give them as years.")
    design = design_of(options, axis, order)
    member, valid = design.member_of(
        as_working(design.shared), axis.pool(jnp.asarray(counts, float))
    )
    lower, upper = as_working(take(bounds_of(design.table, 1), 0))
    hidden = tuple(row.name for row in design.table if row.fixed)
    return Problem(design.objective, design.table, member, lower, upper, valid, hidden), axis
