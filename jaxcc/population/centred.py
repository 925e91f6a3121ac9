"""The paper's model in the form that the Laplace engine fits, with its priors kept.

Its states are the logarithms of the survivors and the recruits, and the levels of any random walks.
Each then shares terms only with those near it in time. The parameters are all that has a prior of
its own, in NumPyro's unconstrained coordinates.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Bool, Float
from numpyro.infer.util import potential_energy

from jaxcc.errors import DataError
from jaxcc.inference.latent.banded import Band, States
from jaxcc.inference.latent.objective import Member, by_lane
from jaxcc.inference.latent.sparse import Arrangement
from jaxcc.inference.latent.states import Normal, with_errors
from jaxcc.inference.parameters import Parameter
from jaxcc.inference.solution import Solution
from jaxcc.population import coordinates
from jaxcc.population.density import RECRUITS, SURVIVAL, SURVIVORS, Centring, State, population
from jaxcc.population.draws import map_draws
from jaxcc.population.dynamics import summary
from jaxcc.population.estimation import Data, Named, StockObjective, yearly_links
from jaxcc.population.links import Link
from jaxcc.population.simulation import draw_data, simulate_one
from jaxcc.runtime.programs import TRACING, program
from jaxcc.runtime.settings import computing

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

Shapes = dict[str, tuple[int, ...]]
MAX_STATES = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Unknowns:
    """A model's parameters and states by name, and which classes can hold fish in each step."""

    model: "PopulationModel"
    parameters: Shapes
    states: Shapes
    living: np.ndarray | None

    def sites(self, values: Array, unknowns: Array) -> dict[str, Array]:
        """Return NumPyro's unconstrained sites. A walk's are its steps."""
        found = coordinates.unpack(self.parameters, values)
        for name, x in coordinates.unpack(self.states, unknowns).items():
            found[name] = jnp.diff(x, axis=0, prepend=0.0) if name.endswith(".steps") else x
        return found

    def potential(self, values: Array, unknowns: Array, data: Data, form: Any) -> Array:
        """Return the negative log posterior density under one stock-recruitment form."""
        inputs = (self.model, data, Centring(form, self.living))
        with TRACING, numpyro.validation_enabled(False):
            return potential_energy(population, inputs, {}, self.sites(values, unknowns))  # type: ignore[no-any-return]

    def trace(self, values: Array, unknowns: Array, data: Data, form: Any) -> tuple[State, Any]:
        """Return the population, and NumPyro's sites."""
        with TRACING, coordinates.constrained(self.sites(values, unknowns)) as sites:
            return population(self.model, data, Centring(form, self.living)), sites


def _first_point(model: "PopulationModel") -> tuple[dict[str, Array], Array]:
    """Return the middle of the priors, and the survivors that it gives with no process error."""
    starts = coordinates.starts(model)
    with coordinates.constrained(starts):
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
        raise DataError(coordinates.IMPOSSIBLE)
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
class _Layout:
    unknowns: _Unknowns
    arrangement: Arrangement
    guess: Float[np.ndarray, " p"]
    first: Float[np.ndarray, " n"]


class CentredObjective(StockObjective):
    """Its data are the observations by name, and the number of a stock-recruitment form."""

    layout: _Layout = eqx.field(static=True)

    def _potential(self, values: Array, states: Array, packed: Any) -> Array:
        unknowns, arrangement = self.layout.unknowns, self.layout.arrangement
        found = unknowns.potential(values, arrangement.unknowns(states), *packed)
        return found + arrangement.filler_nll(states)

    def joint(self, values: Array, states: States, data: Any) -> Array:
        return by_lane(self._potential, values, states, data)  # type: ignore[no-any-return]

    def band(self, values: Array, states: States, data: Any) -> Band:
        def one(values: Array, states: Array, packed: Any) -> Band:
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

    def replay(self, values: Array, states: Array, packed: Any) -> tuple[State, Named]:
        """Return the population, and the parameters in their own units."""
        unknowns = self.layout.unknowns
        state, sites = unknowns.trace(values, self.layout.arrangement.unknowns(states), *packed)
        return state, {name: sites[name]["value"] for name in unknowns.parameters}

    def pack(self, data: Data, form: Any) -> tuple[Any, Bool[Any, ""]]:
        # A likelihood that was built for the model's own gaps may not suit others.
        own = self.layout.unknowns.model.data
        extra = [(np.isnan(own[name]) & ~jnp.isnan(data[name])).any() for name in own]
        return (dict(data), jnp.int32(form)), ~jnp.array([False, *extra]).any()

    def first_member(self, packed: Any) -> Member:
        guess, states = jnp.asarray(self.layout.guess), jnp.asarray(self.layout.first)
        curvature = jnp.full((len(guess),) * 2, jnp.nan)
        return Member(packed, guess, self.layout.arrangement.states(states), curvature)

    def quantities(self, values: Array, states: Array, packed: Any) -> Named:
        state, parameters = self.replay(values, states, packed)
        return parameters | summary(*state.world)

    def standard_errors(self, found: Solution, normal: Normal, packed: Any) -> Named:
        return with_errors(lambda p, x: self.quantities(p, x, packed), normal)[1]  # type: ignore[no-any-return]

    def links(self) -> dict[str, Link]:
        supports = coordinates.supports(self.layout.unknowns.model)
        own = {name: Link(*supports[name]) for name in self.layout.unknowns.parameters}
        return own | yearly_links()

    def details(self, values: Array, states: Array, packed: Any) -> Named:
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
def objective_of(model: "PopulationModel") -> CentredObjective:
    """Lay a model out for the engine."""
    coordinates.check_recruitment(model)
    with jax.core.eval_context(), computing(), TRACING:
        starts, survivors = jax.tree.map(np.asarray, program(_first_point)(model=model))
    living = None
    if starts.pop(SURVIVAL, None) is not None:
        living = survivors > 0
        starts[SURVIVORS] = np.log(np.where(living, survivors, 1))
    is_state = {name: coordinates.is_latent(name) or name == SURVIVORS for name in starts}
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
        layout = _Layout(unknowns, _arrange(unknowns, guess, first), guess, first)
    table = tuple(
        Parameter(f"{name}[{i}]" if x.ndim else name)
        for name, x in parameters.items()
        for i in range(x.size)
    )
    return CentredObjective(
        tuple(row.transform for row in table), layout, table=table,
        form_weights=tuple(model.recruitment.form_weights.tolist()),
    )  # fmt: skip
