"""Every family and every stock model, in the one form that the contract's tests ask of them.

To put a new one under those tests, add it to `FAMILIES`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special

import jaxcc
from examples.growth import Growth
from jaxcc.population import parts
from jaxcc.survival.curve import Curve, Options
from jaxcc.survival.kernels import KERNELS
from tests.catchcurve.conftest import TRUTH, example_3
from tests.population.lognormal_oracle import plain_model, simulated_stock

SETS = 4


@dataclasses.dataclass(frozen=True)
class Family:
    """A model with some data sets, which differ in one array. A row is one value of that array.

    Attributes:
        rows: the good rows.
        fit: fits one row.
        read: gives a fit's estimate of one quantity, and its standard error.
        batch: fits rows together, and gives their estimates and statuses.
        estimate: the pure fit of one row, as its estimate, standard error and status code.
        bad: what spoils a row, wherever it is put.
        model: gives what `load_fit` needs beside the file, for a row.
        wide: how many rows make a wide batch.
    """

    rows: np.ndarray
    fit: Callable[[Any], Any]
    read: Callable[[Any], Any]
    batch: Callable[[Any], Any] | None
    estimate: Callable[[Any], Any]
    bad: float = -1.0
    model: Callable[[Any], Any] = lambda row: None
    wide: int = 16_400  # past the 16,384 at which jaxlib 0.10.2 summed wrongly
    rtol: float = 1e-4

    @property
    def spoilt(self):
        row = self.rows[0].copy()
        row.flat[row.size // 2] = self.bad
        return row


def by_sample(rows, fit, estimate, name, **more):
    """Return a family whose `fit` takes rows, and gives a table with a row for each."""

    def pure(row):
        found = estimate(row)
        return found.values[name], found.se[name], found.status

    return Family(
        rows,
        lambda row: fit(row[None]),
        lambda fit: fit.to_frame()[[name, f"{name}_se"]].iloc[0].to_numpy(float),
        lambda rows: [*fit(rows).to_frame()[[name, "status"]].to_numpy().T],
        pure,
        **more,
    )


def counts_at_age(ages):
    shares = np.exp(-0.4 * np.arange(ages)) * special.expit(3 * np.arange(ages) - 3)
    return np.random.default_rng(1).multinomial(900, shares / shares.sum(), SETS) * 1.0


def own():
    age, model = np.tile(np.arange(1.0, 11), 3), Growth()
    rows = np.random.default_rng(1).normal(60 * -np.expm1(-0.3 * age), 2, (SETS, 30))
    return by_sample(
        rows,
        lambda rows: model.fit([{"age": age, "length": row} for row in rows]),
        lambda row: model.estimate({"age": age, "length": row}, start={"K": 0.3, "Linf": 60}),
        "K",
        bad=np.nan,
        model=lambda row: model,
    )


class Lakes(jaxcc.LatentModel):
    by = "lake"

    def table(self):
        return [jaxcc.Parameter(name, 0.1, 100) for name in ("mean", "between")]

    def prior(self, p, data):
        return {"effect": dist.Normal(0, p["between"])}

    def nll(self, p, data):
        return -dist.Normal(p["mean"] + p["effect"], 2).log_prob(data["length"])


def latent():
    lake, rng, model = np.repeat(np.arange(6), 3), np.random.default_rng(1), Lakes()
    rows = rng.normal(rng.normal(40, 5, (SETS, 6))[:, lake], 2)
    return by_sample(
        rows,
        lambda rows: model.fit([{"lake": lake, "length": row} for row in rows]),
        lambda row: model.estimate({"lake": lake, "length": row}, start={"mean": 40, "between": 5}),
        "between",
        bad=np.nan,
        model=lambda row: model,
    )


def mortality():
    model = jaxcc.Mortality()
    return by_sample(
        counts_at_age(12),
        lambda rows: model.fit(jaxcc.Compositions(rows, range(1, 13))),
        model.estimate,
        "Z",
        rtol=1e-3,
    )


def catch_curve():
    model = example_3()
    shares = model.simulate(TRUTH, SETS, seed=1).values
    return by_sample(
        np.random.default_rng(1).multinomial(2000, shares) * 1.0,
        lambda rows: model.fit(jaxcc.Compositions(rows, [*range(5, 28), "28+"])),
        functools.partial(model.estimate, start=TRUTH),
        "Z",
        rtol=1e-3,
    )


def survival():
    return by_sample(
        counts_at_age(12)[:, 2:],
        lambda rows: jaxcc.estimate_survival(jaxcc.Compositions(rows), "poisson", first_age=0),
        lambda row: KERNELS["poisson"](Curve(row), Options()),
        "Z",
    )


def weighting():
    rng, model = np.random.default_rng(1), jaxcc.Weighting("LN2")
    known = {"expected": rng.dirichlet(np.full(8, 9.0), 10), "n": rng.integers(40, 200, 10) * 1.0}
    observed = special.softmax(rng.normal(np.log(known["expected"]), 0.5, (SETS, 10, 8)), -1)
    family = by_sample(
        observed,
        lambda rows: model.fit([jaxcc.CompositionSet.from_arrays(row, **known) for row in rows]),
        lambda row: model.estimate({"observed": row, **known}, starts=1),
        "sigma",
    )
    # A set with an impossible value is refused as it is made, so no batch holds one.
    return dataclasses.replace(family, batch=None)


def glm():
    length, trials, model = np.linspace(10, 50, 24), np.full(24, 30.0), jaxcc.BinomialGLM("length")
    rows = np.random.default_rng(1).binomial(30, special.expit((length - 28) / 6), (SETS, 24)) * 1.0

    def fit(row):
        table = {"length": length, "successes": row, "trials": trials}
        return model.fit(pd.DataFrame(table, copy=False))

    def pure(row):
        found = model.estimate({"length": length, "successes": row, "trials": trials})
        return found.length, found.length_se, found.status

    return Family(
        rows,
        fit,
        lambda fit: fit.to_frame()[["estimate", "se"]].iloc[1].to_numpy(float),
        lambda batch: [*fit(rows[0]).fit_many(batch)[["length", "status"]].to_numpy().T],
        pure,
    )


def ordinal(model, rows, table):
    def fit(row):
        return model.fit(pd.DataFrame({**table, "count": row.ravel()}, copy=False))

    first = fit(rows[0])

    def pure(row):
        found = first.estimate(row)
        return found.values[found.parameters[1]], found.se[found.parameters[1]], found.status

    def read(fit):
        return fit.coefficients()[["estimate", "se"]].iloc[1].to_numpy(float)

    return Family(rows, fit, read, None, pure)


def lengths():
    shares = np.exp(-0.5 * ((np.arange(20, 35) - 27) / 4) ** 2)
    rows = np.random.default_rng(1).multinomial(3000, shares / shares.sum(), (SETS, 1)) * 1.0
    model = jaxcc.LengthModel("poly(length, 2)", dispersion=1)
    return ordinal(model, rows, {"length": np.arange(20, 35)})


def key():
    length, age = np.meshgrid(np.arange(20, 32), [1, 2, 3], indexing="ij")
    shares = special.softmax(-0.5 * ((length - 18 - 4 * age) / 4) ** 2, 1)
    rows = np.random.default_rng(1).multinomial(60, shares, (SETS, 12)) * 1.0
    model = jaxcc.AgeLengthKey("length", dispersion=1)
    return ordinal(model, rows, {"length": length.ravel(), "age": age.ravel()})


def stock(model, name):
    """Return the family of a stock model, whose data sets differ in one observation's values."""
    noise = np.random.default_rng(1).normal(0, 0.05, (SETS - 1, *model.data[name].shape))
    rows = model.data[name] * np.exp(np.r_[0 * noise[:1], noise])
    first = functools.cache(model.fit)

    def with_row(row):
        return model.with_data(model.data | {name: row})

    def batch(rows):
        found = first().refit([model.data | {name: row} for row in rows])
        return found.values["ssb"][:, -1], [jaxcc.Status(code).label for code in found.status]

    def pure(row):
        found = model.estimate(model.data | {name: row})
        return found.values["ssb"][-1], found.se["ssb"][-1], found.status

    return Family(
        rows,
        lambda row: with_row(row).fit(),
        lambda fit: np.array([fit["ssb"][-1], fit.se["ssb"][-1]]),
        batch,
        pure,
        bad=np.inf,
        model=with_row,
        wide=72,  # with their years, ages and states, its arrays are as wide as the others'
        rtol=2e-3,
    )


def lognormal():
    return stock(plain_model(simulated_stock(3, years=15, ages=4)[0]), "catch")


def dirichlet():
    model = jaxcc.PopulationModel(
        years=range(2001, 2013),
        classes=parts.Ages(1, 3),
        initial=[500, 300, 200],
        M=0.2,
        recruitment=parts.Recruitment(slope=3.0, capacity=600, sd=0.3),
        fleets={"trawl": parts.Fleet(F=dist.LogNormal(-1, 0.5))},
        observations={"survey": parts.Index(np.ones((12, 3)), sd=0.2)},
    )
    return stock(model.with_data(model.simulate(seed=1).data()), "survey")


FAMILIES = {
    make.__name__: functools.cache(make)
    for make in (
        *(own, latent, mortality, catch_curve, survival, weighting, glm, lengths, key),
        *(lognormal, dirichlet),
    )
}
