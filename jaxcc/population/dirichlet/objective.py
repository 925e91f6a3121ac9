"""The paper's model in the form that the Laplace engine fits, with its priors kept.

Its states are the logarithms of the survivors and the recruits, and the levels of any random walks.
Each then shares terms only with those near it in time. The parameters are all that has a prior of
its own, in NumPyro's unconstrained coordinates.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jax.scipy.special import digamma, polygamma
from jaxtyping import Array, Bool, Float, PyTree
from numpyro.infer.util import potential_energy

from jaxcc.errors import DataError
from jaxcc.inference.latent.banded import Arrangement, Band, States
from jaxcc.inference.latent.laplace import Member, by_lane
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.population.analysis import map_draws
from jaxcc.population.contract import (
    Data,
    Link,
    Named,
    Source,
    StockObjective,
    Unknowns,
    yearly_links,
)
from jaxcc.population.dirichlet import density
from jaxcc.population.dirichlet.density import (
    IMPOSSIBLE,
    RECRUITS,
    SURVIVAL,
    SURVIVORS,
    Centring,
    State,
    check_recruitment,
    constrained,
    is_latent,
    population,
    unpack,
)
from jaxcc.population.dirichlet.dynamics import summary
from jaxcc.population.dirichlet.observations import Lognormal
from jaxcc.population.dirichlet.population import Population, World
from jaxcc.population.dirichlet.simulation import draw_data, simulate_one
from jaxcc.runtime.programs import TRACING, program
from jaxcc.runtime.settings import computing

Shapes = dict[str, tuple[int, ...]]
MAX_STATES = 10_000
Tables = dict[str, Array]


@dataclasses.dataclass(frozen=True, eq=False)
class _Unknowns:
    """A model's parameters and states by name, and which classes can hold fish in each step."""

    model: Population
    parameters: Shapes
    states: Shapes
    living: np.ndarray | None

    def sites(self, values: Array, unknowns: Array) -> dict[str, Array]:
        """Return NumPyro's unconstrained sites. A walk's are its steps."""
        found = unpack(self.parameters, values)
        for name, x in unpack(self.states, unknowns).items():
            found[name] = jnp.diff(x, axis=0, prepend=0.0) if name.endswith(".steps") else x
        return found

    def potential(self, values: Array, unknowns: Array, data: Data, form: Any) -> Array:
        """Return the negative log posterior density under one stock-recruitment form."""
        inputs = (self.model, data, Centring(form, self.living))
        with TRACING, numpyro.validation_enabled(False):
            return potential_energy(population, inputs, {}, self.sites(values, unknowns))  # type: ignore[no-any-return]

    def trace(self, values: Array, unknowns: Array, data: Data, form: Any) -> tuple[State, Any]:
        """Return the population, and NumPyro's sites."""
        with TRACING, constrained(self.sites(values, unknowns)) as sites:
            return population(self.model, data, Centring(form, self.living)), sites


def _first_point(model: Population) -> tuple[dict[str, Array], Array]:
    """Return the middle of the priors, and the survivors that it gives with no process error."""
    starts = density.starts(model)
    with constrained(starts):
        return starts, population(model.replace(process=None), model.data).world.history.survivors


def _slope(unknowns: _Unknowns, _: None, data: Any, point: tuple[Array, Array]) -> Array:
    return jax.grad(unknowns.potential, 1)(*point, data, 0)  # type: ignore[no-any-return]


def _arrange(unknowns: _Unknowns, values: np.ndarray, first: np.ndarray) -> Arrangement:
    """Find which states share a term, by moving each in turn from a point of no special kind."""
    model, rng = unknowns.model, np.random.default_rng(0)
    # A hockey stick would hide the spawners' effect wherever it is flat.
    curve = dataclasses.replace(model.recruitment, forms="beverton-holt", form_weights=None)
    smooth = dataclasses.replace(unknowns, model=model.replace(recruitment=curve))
    points = first - 1e-3 * (rng.random(len(first)) + np.eye(len(first) + 1, len(first), -1))
    at = np.tile(values + 1e-3 * rng.random(len(values)), (len(points), 1))
    slopes = map_draws(_slope, smooth, None, model.data, (at, points))
    if not np.isfinite(slopes).all():
        raise DataError(IMPOSSIBLE)
    change = np.abs(slopes[1:] - slopes[0])
    noise = 1e-10 * change.max(0) + 1e-13 * np.abs(slopes[0]).max()
    times, last = [], model.grid.steps - 1
    series: list[np.ndarray] = []
    for name, (rows, *rest) in unknowns.states.items():
        own = {SURVIVORS: np.arange(rows), RECRUITS: model.recruiting - 0.5}
        when = own.get(name, np.linspace(0, last, rows + 1)[1:] - 0.25)
        times.append(np.repeat(when, columns := int(np.prod(rest))))
        series.append(np.tile(np.arange(columns), rows) + (series[-1].max() + 1 if series else 0))
    return Arrangement.of(change > noise, np.concatenate(times), np.concatenate(series))


@dataclasses.dataclass(frozen=True, eq=False)
class _Placement:
    unknowns: _Unknowns
    arrangement: Arrangement
    guess: Float[np.ndarray, " p"]
    first: Float[np.ndarray, " n"]


class CentredObjective(StockObjective):
    """Its data are the observations by name, and the number of a stock-recruitment form."""

    layout: _Placement = eqx.field(static=True)

    def _potential(self, values: Array, states: Array, packed: PyTree) -> Array:
        unknowns, arrangement = self.layout.unknowns, self.layout.arrangement
        found = unknowns.potential(values, arrangement.unknowns(states), *packed)
        return found + arrangement.filler_nll(states)

    def joint(self, values: Array, states: States, data: Any) -> Array:
        return by_lane(self._potential, values, states, data)  # type: ignore[no-any-return]

    def band(self, values: Array, states: States, data: Any) -> Band:
        def one(values: Array, states: Array, packed: PyTree) -> Band:
            return self.layout.arrangement.band(
                lambda x: self._potential(values, x, packed), states
            )

        return by_lane(one, values, states, data)  # type: ignore[no-any-return]

    def outside(self, values: Array, states: States, data: Any) -> Array:
        if self.layout.unknowns.living is None:
            return super().outside(values, states, data)

        def one(*inputs: Any) -> Array:
            return -self.replay(*inputs)[0].world.history.record[3].sum()  # type: ignore[no-any-return]

        return by_lane(one, values, states, data)  # type: ignore[no-any-return]

    def replay(self, values: Array, states: Array, packed: PyTree) -> tuple[State, Named]:
        """Return the population, and the parameters in their own units."""
        unknowns = self.layout.unknowns
        state, sites = unknowns.trace(values, self.layout.arrangement.unknowns(states), *packed)
        return state, {name: sites[name]["value"] for name in unknowns.parameters}

    def pack(self, data: Data, form: Any) -> tuple[Any, Bool[Any, ""]]:
        # A likelihood that was built for the model's own gaps may not suit others.
        own = self.layout.unknowns.model.data
        extra = [(np.isnan(own[name]) & ~jnp.isnan(data[name])).any() for name in own]
        return (dict(data), jnp.int32(form)), ~jnp.array([False, *extra]).any()

    def first_member(self, packed: PyTree) -> Member:
        guess, states = jnp.asarray(self.layout.guess), jnp.asarray(self.layout.first)
        curvature = jnp.full((len(guess),) * 2, jnp.nan)
        return Member(packed, guess, self.layout.arrangement.states(states), curvature)

    def quantities(self, values: Array, states: Array, packed: PyTree) -> Named:
        state, parameters = self.replay(values, states, packed)
        return parameters | summary(*state.world)

    def links(self) -> dict[str, Link]:
        supports = density.supports(self.layout.unknowns.model)
        own = {name: Link(*supports[name]) for name in self.layout.unknowns.parameters}
        return own | yearly_links()

    def details(self, values: Array, states: Array, packed: PyTree) -> Named:
        """Give the share of the survivors' Dirichlet shapes that are below 1."""
        if (living := self.layout.unknowns.living) is None:
            return {"rare": jnp.zeros(())}
        shapes = self.replay(values, states, packed)[0].world.history.record[1][..., :-1]
        return {"rare": ((shapes < 1) & living).sum() / living.sum()}

    def redraw(
        self, key: Array, values: Array, states: Array, data: Data, form: int, process: bool
    ) -> tuple[Data, Named, Array]:
        data, model = jax.tree.map(jnp.asarray, dict(data)), self.layout.unknowns.model
        state, parameters = self.replay(jnp.asarray(values), jnp.asarray(states), (data, form))
        if process:
            weights = np.eye(len(self.form_weights))[form]
            curve = dataclasses.replace(model.recruitment, form_weights=weights)
            with TRACING:
                found = simulate_one(
                    model.replace(recruitment=curve), "floored", parameters, data, key
                )
            drawn, yearly = found["drawn"], found["yearly"]
        else:
            drawn, yearly = draw_data(key, state.world, data), summary(*state.world)
        return {name: item["values"] for name, item in drawn.items()}, parameters | yearly, states


@functools.lru_cache(maxsize=16)
def objective_of(model: Population) -> CentredObjective:
    """Lay a model out for the engine."""
    check_recruitment(model)
    with jax.core.eval_context(), computing(), TRACING:
        starts, survivors = jax.tree.map(np.asarray, program(_first_point)(model=model))
    living = None
    if starts.pop(SURVIVAL, None) is not None:
        living = survivors > 0
        starts[SURVIVORS] = np.log(np.where(living, survivors, 1))
    is_state = {name: is_latent(name) or name == SURVIVORS for name in starts}
    parameters, states = (
        {name: starts[name] for name in starts if is_state[name] == wanted}
        for wanted in (False, True)
    )
    if not parameters or not 0 < sum(x.size for x in states.values()) <= MAX_STATES:
        raise DataError(
            f"fit needs a parameter with a prior, and 1 to {MAX_STATES:,} states: survivors with "
            "process error, recruits with an sd, or a random walk. Change the model, or use sample."
        )
    shapes = ({name: x.shape for name, x in part.items()} for part in (parameters, states))
    unknowns = _Unknowns(model, *shapes, living)  # type: ignore[call-arg, arg-type]
    guess, first = (np.concatenate([x.ravel() for x in p.values()]) for p in (parameters, states))
    with jax.core.eval_context():
        layout = _Placement(unknowns, _arrange(unknowns, guess, first), guess, first)
    table = tuple(
        Parameter(f"{name}[{i}]" if x.ndim else name)
        for name, x in parameters.items()
        for i in range(x.size)
    )
    return CentredObjective(
        tuple(row.transform for row in table), layout, table=table,
        form_weights=tuple(model.recruitment.form_weights.tolist()),
    )  # fmt: skip


def _survival(world: World, living: np.ndarray) -> Float[Array, "steps areas classes"]:
    """Standardise each class's log survivors against the dead, by the Dirichlet's moments."""
    history = world.history
    dead, shapes = history.record[:2]
    expected = history.grown * world.rates.fates()[0] * dead[..., None]
    ratios = jnp.log(jnp.where(living, history.survivors, 1) / jnp.where(living, expected, 1))
    means = digamma(shapes) - jnp.log(shapes)
    sd = lax.stop_gradient(jnp.sqrt(polygamma(1, shapes)))
    z = jnp.where(living, (ratios - means[..., :-1] + means[..., -1:]) / sd[..., :-1], 0)
    # The dead's error is in every ratio. This symmetric root keeps each class's own in its place.
    shared = jnp.where(living, sd[..., -1:] / sd[..., :-1], 0)
    root = jnp.sqrt(1 + (shared**2).sum(2, keepdims=True))
    z -= shared * (shared * z).sum(2, keepdims=True) / (root * (root + 1))
    return jnp.where(living, z, jnp.nan)


def _by_area(model: Population, name: str) -> list[str]:
    return [name + f" in {area}" * (len(model.areas) > 1) for area in model.areas]


def standardised(priors: Population, data: Any, unknowns: Unknowns) -> tuple[Tables, Tables]:
    """Return the process's errors, and those of the lognormal data, with NaN for none."""
    layout, values = objective_of(priors).layout, unknowns["values"]
    process: Tables = {}
    states = layout.arrangement.unknowns(unknowns["states"])
    state, sites = layout.unknowns.trace(values, states, data, unknowns["form"])
    model = state.world.model
    if RECRUITS in layout.unknowns.states:
        found = model.recruitment.innovations(state.deviations)[unknowns["form"]]
        process |= dict(zip(_by_area(model, "recruits"), found.T, strict=True))
    if layout.unknowns.living is not None:
        found = _survival(state.world, layout.unknowns.living)
        process |= dict(zip(_by_area(model, "survival"), found.swapaxes(0, 1), strict=True))
    for name in layout.unknowns.states.keys() - {RECRUITS, SURVIVORS}:
        steps = sites[name]["value"] / jnp.sqrt(sites[name]["fn"].variance)
        process[name.removesuffix(".steps")] = (
            steps.reshape(len(steps), -1) if steps.ndim > 1 else steps
        )
    errors = {
        name: jnp.where(
            jnp.isnan(data[name]), jnp.nan, -part._errors(data[name], part.expected(state.world))
        )
        for name, part in model.observations.items()
        if isinstance(part, Lognormal)
    }
    return process, errors


def process_sources(model: Population) -> dict[str, Source]:
    """Label the process's errors. A walk's steps go by the time at which they end."""
    found: dict[str, Source] = {}
    times = model.times
    for name, (rows, *rest) in objective_of(model).layout.unknowns.states.items():
        if name == RECRUITS:
            found |= dict.fromkeys(_by_area(model, "recruits"), Source(times[model.recruiting]))
        elif name == SURVIVORS:
            found |= dict.fromkeys(_by_area(model, "survival"), Source(times, model.classes.labels))
        else:
            span = times if rows >= len(model.years) else np.asarray(model.years, float)
            ends = span[np.linspace(0, len(span) - 1, rows + 1)[1:].round().astype(int)]
            columns = np.arange(int(np.prod(rest))) if rest else None
            found[name.removesuffix(".steps")] = Source(ends, columns)
    return found
