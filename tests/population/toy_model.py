"""A third stock model, whole in one file: recruits, one class of older fish, and a wandering F."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcc import Log, Parameter
from jaxcc.inference.latent.laplace import Member, by_lane
from jaxcc.population import contract
from jaxcc.population.fit.model import FittableModel
from jaxcc.population.registry import Recipe
from jaxcc.population.stock.data import prepare
from jaxcc.population.stock.settings import Setting

NAMES = ("mean", "selectivity", "q_young", "q_old", "sd_recruits", "sd_F", "sd_data")
TABLE = tuple(Parameter(name, 1e-9, np.inf, transform=Log()) for name in NAMES)
SD_SURVIVAL = 0.05


class ToyObjective(contract.StockObjective):
    """A year's states are the logs of its recruits, its older fish and its F."""

    M: np.ndarray
    weight: np.ndarray

    def stock(self, values, states):
        N, F = jnp.exp(states[..., :2]), jnp.exp(states[..., 2])
        F_at_age = jnp.stack([values[1] * F, F], -1)
        Z = F_at_age + self.M
        caught = N * F_at_age / Z * -jnp.expm1(-Z)
        yearly = {"ssb": N[..., 1] * self.weight[1], "fbar": F, "recruits": N[..., 0]}
        yearly |= {"abundance": N.sum(-1), "catch": caught @ self.weight, "N": N, "F": F_at_age}
        expected = {"catch": caught, "survey": N * jnp.broadcast_to(values[2:4], N.shape)}
        return yearly, expected, jnp.log((N * jnp.exp(-Z)).sum(-1))

    def step(self, values, states, z):
        """Return next year's states, given their standard errors."""
        survivors = self.stock(values, states)[2]
        median = jnp.stack([jnp.log(values[0]) + 0 * survivors, survivors, states[..., 2]], -1)
        return median + z * jnp.broadcast_to(self.spread(values), median.shape)

    def spread(self, values):
        return jnp.stack([values[4], SD_SURVIVAL, values[5]])

    def standardised(self, values, states, data):
        process = (states[1:] - self.step(values, states[:-1], 0)) / self.spread(values)[None]
        expected = self.stock(values, states)[1]
        errors = {k: (jnp.log(data[k]) - jnp.log(expected[k])) / values[6] for k in data}
        return dict(zip(("recruits", "survival", "F"), process.T, strict=True)), errors

    def joint(self, values, states, data):
        def one(values, states, data):
            process, errors = self.standardised(values, states, jax.tree.map(fill, data))
            total = sum((z**2).sum() / 2 for z in process.values())
            total += (len(states) - 1) * jnp.log(self.spread(values)).sum()
            terms = {k: (z**2 / 2 + jnp.log(values[6])) * (data[k] > 0) for k, z in errors.items()}
            return total + sum(x.sum() for x in terms.values())

        return by_lane(one, values, states, data)

    def first_member(self, data):
        catch = jnp.where(data["catch"] > 0, data["catch"], jnp.nanmean(data["catch"], 0)[None])
        N = 4 * catch
        guess = [N[:, 0].mean(), 1, *jnp.nanmean(data["survey"] / N, 0), 0.5, 0.2, 0.3]
        states = jnp.log(jnp.c_[N, jnp.full(len(N), 0.3)])
        return Member(data, jnp.array(guess), states, jnp.full((7, 7), jnp.nan))

    def quantities(self, values, states, data):
        yearly = self.stock(values, states)[0]
        return dict(zip(NAMES, values, strict=True)) | {k: yearly[k] for k in contract.YEARLY}

    def redraw(self, key, values, states, data, form, process):
        z = jax.random.normal(key, (len(states), 7))
        if process:
            later = lax.scan(lambda x, z: (self.step(values, x, z),) * 2, states[0], z[1:, :3])[1]
            states = jnp.concatenate([states[:1], later])
        expected, errors = self.stock(values, states)[1], {"catch": z[:, 3:5], "survey": z[:, 5:]}
        new = {k: expected[k] * jnp.exp(values[6] * errors[k]) + 0 * data[k] for k in data}
        return new, self.quantities(values, states, data), states


def fill(x):
    return jnp.where(x > 0, x, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class ToyModel(FittableModel):
    years: np.ndarray
    observed: dict
    M: float
    weight: np.ndarray
    notes: tuple = ()

    data = property(lambda self: self.observed)
    labels = contract.Labels(np.array([1, 2]), fbar=(2, 2), recruits=1, delay=1, plus=True)
    forms = (contract.RANDOM_WALK,)

    @functools.cached_property
    def objective(self):
        transforms = tuple(row.transform for row in TABLE)
        return ToyObjective(transforms, np.array(self.M), self.weight, table=TABLE)

    @property
    def sources(self):
        years, ages = self.years * 1.0, self.labels.classes
        return {name: contract.Source(years, ages, survey=name != "catch") for name in self.data}

    @property
    def process_sources(self):
        return dict.fromkeys(("recruits", "survival", "F"), contract.Source(self.years[1:] * 1.0))

    def history(self, data, unknowns):
        return self.objective.stock(unknowns["values"], unknowns["states"])[0]

    def standardised(self, data, unknowns):
        return self.objective.standardised(unknowns["values"], unknowns["states"], data)

    def observe(self, key, data, unknowns):
        at = unknowns["values"], unknowns["states"]
        new = self.objective.redraw(key, *at, data, 0, False)[0]
        errors = [self.standardised(x, unknowns)[1] for x in (data, new)]
        return {
            name: {
                "expected": expected,
                "values": new[name],
                "misfits": jnp.stack([jnp.nansum(z[name] ** 2) for z in errors]),
            }
            for name, expected in self.objective.stock(*at)[1].items()
        }

    def outlook(self, key, data, unknowns, years, given):
        objective, values, past = self.objective, unknowns["values"], unknowns["states"]

        def advance(states, inputs, multiplier, recruits):
            again, z = inputs
            states = objective.step(values, states, z)
            if recruits is not None:
                states = states.at[0].set(jnp.log(recruits))
            states = jnp.where(again, past[-1], states).at[2].set(jnp.log(multiplier))
            yearly = objective.stock(values, states)[0]
            return states, {name: yearly[name] for name in contract.YEARLY}

        inputs = given.again & (np.arange(years) == 0), jax.random.normal(key, (years, 3))
        return contract.Outlook(past[-1], inputs, advance, jnp.exp(past[-1 - given.again, 2]))


def build(stock, settings):
    stock = prepare(stock, settings)
    series = {"catch": stock.catch, "survey": next(iter(stock.surveys.values())).values}
    pooled = {name: np.c_[x[:, 0], x[:, 1:].sum(1)] for name, x in series.items()}
    return ToyModel(
        stock.years, pooled, settings["toy"]["M"], stock.stock_weight[-1, :2], stock.notes
    )


RECIPE = Recipe(
    build,
    {"toy": {"M": Setting("number", "Natural mortality at both ages.")}},
    lambda stock, given: {"toy": {"M": 0.2}},
)
