"""Simulating populations and their data, from the priors or from chosen parameters."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers

from jaxcc._version import __version__
from jaxcc.errors import DataError, unknown, whole_number
from jaxcc.population.analysis import map_draws, yearly_frame
from jaxcc.population.dirichlet.density import follow_curve, population
from jaxcc.population.dirichlet.dynamics import start, summary
from jaxcc.population.dirichlet.parameters import REAL, checked, is_fixed, realise
from jaxcc.population.dirichlet.population import Population, World, rates_of
from jaxcc.population.dirichlet.process import Counts, Expected, Reparameterised
from jaxcc.population.plots import plot_history
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed
from jaxcc.runtime.programs import TRACING
from jaxcc.runtime.traced import Traced, trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


METHODS = ("dirichlet", "floored", "counts", "expected")
STATES = ("numbers", "grown", "survivors", "caught", "died", "recruits", "eggs")
MAX_NUMBERS = 100_000_000


def chance_of(model: Population, method: str) -> Expected:
    """Return how fish divide among fates under a method of simulation."""
    if model.process is None or method == "expected":
        return Expected()
    if method == "counts":
        return Counts(model.process, model.unit)
    return Reparameterised(model.process, model.unit, model.shape_floor * (method == "floored"))


def draw_data(key: PRNGKeyArray, world: World, data: Mapping[str, Array]) -> dict[str, Any]:
    """Simulate each observation. Gives its expectation, the new data, and both data's misfits."""
    drawn = {}
    for i, (name, part) in enumerate(world.model.observations.items()):
        expected = part.expected(world)
        values = part.draw(jax.random.fold_in(key, i), data[name], expected)
        misfits = [part.discrepancy(x, expected) for x in (data[name], values)]
        drawn[name] = {"expected": expected, "values": values, "misfits": jnp.stack(misfits)}
    return drawn


def simulate_one(
    priors: Population,
    method: str,
    given: Mapping[str, Array],
    data: Mapping[str, Any],
    key: PRNGKeyArray,
) -> dict[str, Any]:
    """Simulate one population and its observations, as a pure function of the key."""
    keys = jax.random.split(key, 6)
    with (
        handlers.trace() as sites,
        handlers.seed(rng_seed=keys[0]),
        handlers.substitute(data=given),
    ):
        model = realise(priors)
    for name, value in given.items():
        if name not in sites:
            raise unknown("parameter with a prior", name, sites)
        if value.shape != (shape := sites[name]["fn"].shape()):
            raise DataError(f"{name} must have its prior's shape, {shape}, not {value.shape}.")
    grid, recruitment, events = model.grid, model.recruitment, model.recruiting
    rates = rates_of(model)
    shifts = jnp.broadcast_to(recruitment.shifts(grid.steps)[:, None], (grid.steps, grid.areas))
    if method != "expected":
        before = recruitment.by_area("sd", grid.areas) * jax.random.normal(keys[1], (grid.areas,))
        normals = jax.random.normal(keys[2], (len(events), grid.areas))
        shifts = shifts.at[events].add(recruitment.deviations(normals, before))
    form = jax.random.categorical(keys[3], jnp.log(recruitment.form_weights))
    history = follow_curve(
        model, rates, *start(model, rates), form, shifts, chance_of(model, method),
        jax.random.split(keys[4], grid.steps),
    )  # fmt: skip
    return {
        "parameters": {name: site["value"] for name, site in sites.items()},
        "allowed": {name: jnp.all(sites[name]["fn"].support(x)) for name, x in given.items()},
        "form": form,
        "yearly": summary(model, rates, history),
        "states": {name: getattr(history, name) for name in STATES},
        "drawn": draw_data(keys[5], World(model, rates, history), data),
    }


def traced_now(model: Population) -> list[Traced]:
    """Trace a model's density and its simulator, to see if what they read has changed."""

    def density(key: PRNGKeyArray) -> list[Array]:
        with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=key):
            population(model, model.data)
        drawn = (site for site in sites.values() if site["type"] == "sample")
        return [site["fn"].log_prob(site["value"]) for site in drawn]

    with jax.core.eval_context(), jax.enable_x64(True), TRACING:
        found = [trace(density, key := jax.random.key(0))]
        with contextlib.suppress(NotImplementedError):  # a part need not have a simulator
            found.append(
                trace(lambda key: simulate_one(model, "floored", {}, model.data, key), key)
            )
    return found


def _one(model: Population, method: str, shared: Any, identity: Array) -> dict[str, Any]:
    return simulate_one(model, method, shared[0], shared[1], replicate_key(identity))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated populations. Every array's first axis is the replicate.

    Attributes:
        parameters: the values of those that have priors.
        forms: each replicate's stock-recruitment form.
        yearly: `abundance`, `ssb`, `recruits`, `catch` and `fbar` by year.
        states: by step and area, `recruits` and `eggs`; also by class, the `numbers` that open the
            step, those `grown`, the `survivors` and those that `died`; and `caught`, by step,
            fleet, area and class.
        drawn: for each observation, its simulated `values` and what was `expected`.
    """

    model: Population
    parameters: dict[str, np.ndarray]
    forms: np.ndarray
    yearly: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    drawn: dict[str, dict[str, np.ndarray]]
    method: str
    seed: int
    version: str = __version__

    def __len__(self) -> int:
        return len(self.forms)

    def __repr__(self) -> str:
        return f"{len(self):,} simulations ({self.method}, seed {self.seed}) of {self.model}"

    def data(self, replicate: int = 0) -> dict[str, np.ndarray]:
        """Return one replicate's observations, for `PopulationModel.with_data`.

        Args:
            replicate: its index, from 0.
        """
        i = whole_number("replicate", replicate, 0, len(self) - 1)
        return {name: item["values"][i] for name, item in self.drawn.items()}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each replicate and year."""
        levels = [range(len(self)), self.model.years]
        index = pd.MultiIndex.from_product(levels, names=["replicate", "year"])
        return pd.DataFrame({k: v.ravel() for k, v in self.yearly.items()}, index).reset_index()

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw the median and interval of each yearly quantity.

        Args:
            level: the level of the limits, such as 0.95 for 95%.

        Returns:
            A Matplotlib figure.
        """
        return plot_history(
            yearly_frame(self.model.years, self.yearly, level), level, self.model.labels
        )


def simulate(
    model: Population,
    replicates: int,
    parameters: Mapping[str, Any],
    method: str,
    seed: int | None,
) -> Simulation:
    """Do the work of `PopulationModel.simulate`."""
    if method not in METHODS:
        raise unknown("method of simulation", method, METHODS)
    if method == "counts" and model.process is None:
        raise DataError("Counting fish needs a process: give the model Independent() or another.")
    most = MAX_NUMBERS // (int(np.prod(model.grid)) * (len(model.fleets) + 4))
    indices = np.arange(whole_number("replicates", replicates, 1, most))
    seed = resolve_seed(seed)
    given = {name: checked(name, value, REAL) for name, value in parameters.items()}
    if not all(map(is_fixed, given.values())):
        raise DataError("parameters must be numbers or arrays: put priors in the model.")
    ids = replicate_ids(seed, "population", indices)
    found = map_draws(_one, model, method, (given, model.data), ids)
    if name := next((name for name, ok in found.pop("allowed").items() if not ok.all()), None):
        raise DataError(f"{name} is outside the range of its prior: give a value inside it.")
    if not all(np.isfinite(x).all() for x in found["yearly"].values()):
        raise DataError("The simulated population is not finite: check the parameters and priors.")
    forms = np.asarray(model.recruitment.forms)[found.pop("form")]
    return Simulation(model=model, forms=forms, method=method, seed=seed, **found)


def _prior(model: Population, _: None, __: None, identity: Any) -> dict[str, Any]:
    with handlers.trace() as sites, handlers.seed(rng_seed=replicate_key(identity)):
        realise(model)
    return {name: site["value"] for name, site in sites.items()}


def prior_draws(model: Population, draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draw the parameters from their priors."""
    return dict(
        map_draws(_prior, model, None, None, replicate_ids(seed, "prior", np.arange(draws)))
    )
