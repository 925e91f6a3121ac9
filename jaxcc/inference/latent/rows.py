"""A `LatentModel`'s data sets, checked and padded for the engine."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcc.data.frames import as_frame
from jaxcc.errors import DataError
from jaxcc.inference.calls import Calls, snapshot
from jaxcc.inference.datasets import TableSetup, pure_columns
from jaxcc.inference.frames import Columns, labelled_sets, split_batch
from jaxcc.inference.latent.objective import Member
from jaxcc.inference.latent.states import normal_of, with_errors
from jaxcc.inference.latent.units import UnitCalls, UnitObjective, Units
from jaxcc.inference.optimum import as_working
from jaxcc.inference.parameters import bounds_of
from jaxcc.inference.prepared import Binding, Setup, starting_at
from jaxcc.inference.problem import Problem
from jaxcc.inference.solution import Solution
from jaxcc.runtime.arrays import is_traced, namespace
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import bucket, take
from jaxcc.runtime.traced import CHANGED, same_functions, trace


def _row_count(data: Columns) -> int:
    lengths = {len(column) for column in data.values() if np.ndim(column)}
    if len(lengths) != 1:
        raise DataError(
            "A model with states needs a table: give every array the same number of rows."
        )
    return lengths.pop()


def _units(data: Columns, unit: Any, rows: int, units: int) -> Units:
    """Pad a data set by repeating its last row. `unit` counts from 0."""
    xp, count = namespace(unit, *data.values()), len(unit)
    index = np.minimum(np.arange(rows), count - 1)
    columns = {k: x[index] if np.ndim(x) else xp.broadcast_to(x, rows) for k, x in data.items()}
    unit = xp.asarray(unit)
    order = xp.argsort(unit, stable=True)
    first = order[xp.minimum(xp.searchsorted(unit[order], np.arange(units)), count - 1)]
    return Units(
        columns, unit[index], np.arange(rows) < count, first, np.arange(units) <= unit.max()
    )


def _guessed(calls: Calls, data: Columns) -> tuple[Any, dict[str, Any]]:
    """Return the model's first parameters, and its first states by row."""
    start, rows = calls.call("start", data), _row_count(data)
    if not isinstance(start, Mapping):
        raise DataError(f"{type(calls.model).__name__}.start must return a dictionary by name.")
    blank, states = np.full((1, 1, len(calls.names)), np.nan), {}
    for name in (name for name in start if name not in calls.names):
        x = (xp := namespace(start[name])).asarray(start[name], float)
        states[name] = x if x.shape[:1] == (rows,) else xp.broadcast_to(x, (rows, *x.shape))
    values = {name: x for name, x in start.items() if name in calls.names}
    return starting_at(blank, calls.names, values)[0, 0], states


def _member(own: UnitCalls, data: Units, guess: Any, states: Mapping[str, Any]) -> Member:
    xp, count = namespace(guess, data.unit, *states.values()), len(data.first_rows)
    parts = [
        xp.asarray(states[name])[data.first_rows] if name in states else np.zeros(count)
        for name in own.shapes
    ]
    parts = [
        xp.broadcast_to(x.reshape(count, -1), (count, int(np.prod(shape))))
        for x, shape in zip(parts, own.shapes.values(), strict=True)
    ]
    first = xp.concatenate(parts, 1)
    first = xp.where(data.real_units[:, None] & xp.isfinite(first), first, 0)
    return Member(data, guess, first, np.full((len(guess),) * 2, np.nan))


def _prepared(calls: Calls, data: Units, states: Mapping[str, Any]) -> tuple[UnitCalls, Any]:
    row = as_working(take(data.columns, 0))
    own = UnitCalls(calls, row, {name: x.shape[1:] for name, x in states.items()})
    return own, UnitObjective(calls.transforms, own.traced(row), linked=own.linked)


def _has_gaps(labels: Any) -> Any:
    """Tell whether a chain's units are numbers that do not rise evenly."""
    xp, steps = namespace(labels), namespace(labels).diff(labels)
    least = xp.where(steps > 0, steps, xp.inf).min(initial=xp.inf)
    return (steps > 1.001 * least).any()


def _check_order(model: Any, own: UnitCalls, labels: Sequence[np.ndarray | None]) -> None:
    """Refuse a chain whose units are words or dates, since those show neither order nor gaps."""
    if own.linked and any(item is not None and item.dtype.kind not in "iuf" for item in labels):
        raise DataError(
            f"A chain needs numbers in {model.by}, such as years, to know its order and its gaps. "
            "Code that column as evenly spaced numbers."
        )


def _coded(item: Any, by: str | None, sample: str) -> tuple[Any, np.ndarray | None]:
    """Return a data set whose units are numbers, and the units' own labels."""
    table = item if isinstance(item, Mapping) else as_frame(item)
    if by is None or table is None:
        return item, None
    if not isinstance(by, str):
        raise DataError(f"by names one column, not {by!r}. Join several into one beforehand.")
    if by not in table:
        raise DataError(f"Sample {sample!r} has no column {by!r}, which the model's by names.")
    codes, labels = pd.factorize(column := pd.Series(table[by]), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"Sample {sample!r}, row {codes.argmin() + 1}: {by} is blank. Fill it in, or remove "
            "the row."
        )
    numeric = pd.api.types.is_numeric_dtype(column)
    return (item if numeric else {**table, by: codes}), np.asarray(labels)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class UnitSetup(TableSetup):
    """`units` has each sample's labels for its units."""

    own: UnitCalls
    units: list[np.ndarray]
    process: bool = True
    fitted: Any = None

    def simulator(self, values: Float[np.ndarray, "samples p"]) -> tuple[Problem, np.ndarray, Any]:
        members = self.problem.data

        def draw(key: Array, values: Array, member: Member) -> Member:
            data, states = self.own.draw(
                key, values, member.states, member.data, process=self.process
            )
            return member._replace(data=data, states=states)

        with computing():
            now = self.own.traced(as_working(cast(take(members.data.columns, (0, 0)))))
            if not same_functions(now, self.problem.objective.functions):  # type: ignore[attr-defined]
                raise DataError(CHANGED)
            key = replicate_key(jnp.zeros(3, jnp.uint32))
            traced = trace(draw, key, *cast((values[0], take(members, 0))))
        members = members._replace(states=np.nan_to_num(self.fitted))
        return dataclasses.replace(self.problem, data=members), values, traced


def set_up(model: Any, data: Any, samples: Sequence[Any] | None) -> Setup:
    """Check and stack a user's data sets."""
    labels, items = split_batch(data, samples)
    coded = [_coded(item, model.by, name) for item, name in zip(items, labels, strict=True)]
    _, given, absent = labelled_sets([item for item, _ in coded], labels)
    calls, counts = Calls(snapshot(model), absent), np.array([*map(_row_count, given)])
    problems = np.array([f"Sample {name!r} has no rows: leave it out." for name in labels], object)
    problems[counts > 0] = ""
    if not counts.any():
        raise DataError(problems[0])
    usable = np.where(counts > 0, np.arange(len(counts)), counts.argmax())
    keys = [given[i][model.by] if model.by else np.arange(counts[i]) for i in usable]
    found = [np.unique(key, return_inverse=True) for key in keys]
    sizes = bucket(int(counts.max())), bucket(max(len(own) for own, _ in found))
    padded = [_units(given[i], unit, *sizes) for i, (_, unit) in zip(usable, found, strict=True)]
    with computing():
        guesses = [jax.tree.map(np.asarray, _guessed(calls, given[i])) for i in usable]
        kinds = _column_types(calls, padded, guesses[0][1])
        padded = [p._replace(columns=jax.tree.map(np.asarray, p.columns, kinds)) for p in padded]
        own, objective = _prepared(calls, cast(padded[0]), guesses[0][1])
    for i, (order, _) in enumerate(found):
        if own.linked and not problems[i] and _has_gaps(order):
            at = order[np.diff(order).argmax()]
            problems[i] = (
                f"Sample {labels[i]!r}: the chain has a gap after {model.by} {at:g}. Add a row for "
                f"each missing {model.by}, with a column that tells nll to give it 0."
            )
    _check_order(model, own, [names for _, names in coded])
    members = [_member(own, item, *guess) for item, guess in zip(padded, guesses, strict=True)]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *members)
    bounds = bounds_of(calls.table, len(labels))
    return UnitSetup(
        problem=Problem(objective, calls.table, stacked, *bounds, problems == ""),
        data=given,
        samples=labels,
        problems=problems,
        active=np.ones(bounds[0].shape, bool),
        observations=counts,
        own=own,
        units=[
            np.arange(n) if names is None else names
            for n, (_, names) in zip(counts, coded, strict=True)
        ],
    )


def _column_types(calls: Calls, sets: Sequence[Units], states: Mapping[str, Any]) -> dict[str, Any]:
    """Return a type for each column that holds every data set's values, and simulated ones."""
    kinds = {k: np.result_type(*{item.columns[k].dtype for item in sets}) for k in sets[0].columns}
    if type(calls.model).draw.__module__ == "jaxcc.inference.model":
        return kinds
    row = as_working(cast(take(sets[0].columns, 0)))
    own = UnitCalls(calls, row, {name: x.shape[1:] for name, x in states.items()})
    p = calls.by_name(jnp.ones(len(calls.names))) | own.split(jnp.zeros(own.size))
    drawn = jax.eval_shape(calls.checked_draw, jax.random.key(0), p, row)
    return kinds | {name: float for name, kind in drawn.items() if kind.dtype.kind == "f"}


def bind(model: Any, data: Any) -> Binding:
    """Join one data set to a model. If its units are traced, there is room for one a row."""
    if isinstance(data, list):
        raise DataError("estimate fits one data set. For a batch, use jax.vmap of it, or fit.")
    names = None
    if not is_traced(data) and model.by:
        data, names = _coded(data, model.by, "all")
    if model.by and model.by not in data:
        raise DataError(f"The data have no column {model.by!r}, which the model's by names.")
    key = data[model.by] if model.by else None
    calls, data = pure_columns(model, data)
    rows = _row_count(data)
    if is_traced(key):
        order, unit = jnp.unique(key, return_inverse=True, size=rows, fill_value=key.max())  # type: ignore[arg-type, union-attr]
    else:
        order, unit = np.unique(np.arange(rows) if key is None else key, return_inverse=True)  # type: ignore[assignment]
    padded = _units(data, unit.ravel(), rows, len(order))
    guess, states = _guessed(calls, data)
    own, objective = _prepared(calls, padded, states)
    _check_order(model, own, [names])
    valid = ~_has_gaps(order) if own.linked else True
    member = as_working(_member(own, padded, guess, states))
    lower, upper = as_working(take(bounds_of(calls.table, 1), 0))
    return Binding(objective, calls.table, member, lower, upper, valid)


def unit_estimates(objective: UnitObjective, row: tuple[Solution, Member]) -> tuple[Any, Any]:
    """Return one fit's states and derived quantities by unit, and their standard errors."""
    (found, member), data = row, row[1].data
    report = jax.vmap(objective.functions.report, (None, 0, 0))
    values, se = with_errors(
        lambda *at: report(*at, data.by_unit), normal_of(objective, found, member), by_step=True
    )

    def known(where: Any, tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(where & data.real_units, x.T, jnp.nan).T, tree)

    return known(jnp.isfinite(found.nll), values), known(found.ok, se)
