"""Models whose truth is known: a hake-like stock, and size-structured and two-area ones.

Each holds placeholder data, which fix the sample sizes and gaps. Simulate to get real ones.
"""

import numpy as np
import numpyro.distributions as dist

from jaxcc.population.dirichlet.classes import Ages, Allometric, Logistic, Sizes, VonBertalanffy
from jaxcc.population.dirichlet.compositions import CatchShares, Composition
from jaxcc.population.dirichlet.model import PopulationModel
from jaxcc.population.dirichlet.observations import Catch, Index
from jaxcc.population.dirichlet.population import Observation
from jaxcc.population.dirichlet.process import Correlated, TemporalVariation
from jaxcc.population.dirichlet.rates import Fleet
from jaxcc.population.dirichlet.recruitment import Recruitment

# Table A1's "simulated data value" column.
TABLE_A1 = {
    "M": 0.25,
    "recruitment.slope": 3.5e-6,
    "recruitment.capacity": 0.58,
    "classes.growth.L_inf": 78.0,
    "classes.growth.k": 0.13,
    "weight.log_a": -5.4,
    "weight.b": 3.2,
    "first.selectivity.midpoint": 10.1,
    "first.selectivity.slope": 0.34,
    "first.discard.midpoint": 29.0,
    "second.discard.midpoint": 15.0,
    "process.eta": 38.0,
    "scale": 4.2e7,
}


def lognormal(median: float | np.ndarray, log_sd: float) -> dist.Distribution:
    """Return a lognormal prior by its median and the standard deviation of its logarithm."""
    return dist.LogNormal(np.log(median), log_sd)


def _printed(median: float, sd: float) -> dist.Distribution:
    """Return the lognormal with a median and standard deviation as Table A1 prints them."""
    return lognormal(median, np.sqrt(np.log((1 + np.sqrt(1 + 4 * (sd / median) ** 2)) / 2)))


def _stable_ages(Z: float, ages: int) -> np.ndarray:
    shares = np.exp(-Z * np.arange(ages))
    return np.append(shares[:-1] * -np.expm1(-Z), shares[-1])


def appendix4(*, compositions: bool = True, years: int = 20) -> PopulationModel:
    """Return the hake-like model of Mäntyniemi et al. (2015), with 12 ages and two fleets.

    Its priors are those of their Appendix 4, where it prints them. The manual says what was chosen
    for the rest.

    Args:
        compositions: include the ages of the first fleet's landings.
        years: the number of years.
    """
    share = np.linspace(0.66, 0.20, years)
    observations = {
        "catch": Catch(np.ones(years), sd=0.15),
        "shares": CatchShares(np.full((years, 4), 0.25), "dirichlet", 100.0),
    }
    selectivity = Logistic(10.1, 0.34)
    if compositions:
        selectivity = Logistic(_printed(11, 7), _printed(0.46, 0.28))
        observations["ages"] = Composition(
            np.full((years, 12), 1 / 12), "dirichlet-multinomial", 100.0, sample_size=100,
            fleets="first", part="landings",
        )  # fmt: skip
    return PopulationModel(
        years=range(1, years + 1),
        classes=Ages(1, 12, VonBertalanffy(_printed(79, 4.2), _printed(0.12, 0.0088), t0=-0.5)),
        scale=_printed(5.1e7, 3.6e7),
        initial=dist.Dirichlet(200 * _stable_ages(0.3, 12)),
        M=_printed(0.18, 0.036),
        weight=Allometric(dist.Normal(-5.4, 0.044), dist.Normal(3.2, 0.024)),
        maturity=Logistic(30.0, 0.3),
        female_share=0.5,
        fecundity=1000.0,
        recruitment=Recruitment(
            _printed(2.1e-6, 2e-6), _printed(1.3, 2.1), sd=0.3,
            forms=("beverton-holt", "ricker"),
        ),
        process=TemporalVariation(_printed(20, 330)),
        effort=lognormal(np.full(years, 0.2), np.sqrt(np.log1p(0.15**2))),
        fleets={
            "first": Fleet(share, selectivity, Logistic(_printed(25, 15), -1.0)),
            "second": Fleet(1 - share, Logistic(15.0, 0.4), Logistic(_printed(25, 15), -1.0)),
        },
        observations=observations,
    )  # fmt: skip


def size_structured(years: int = 15) -> PopulationModel:
    """Return a stock in eight length classes, with catches, their lengths and a biomass survey.

    Args:
        years: the number of years.
    """
    survey = np.where(np.arange(years) % 5 == 3, np.nan, 1.0)
    return PopulationModel(
        years=range(1, years + 1),
        classes=Sizes(
            np.arange(10, 75, 8), VonBertalanffy(lognormal(60, 0.1), lognormal(0.25, 0.2), sd=8.0)
        ),
        scale=lognormal(1e6, 0.5),
        initial=[0.3, 0.2, 0.16, 0.13, 0.1, 0.06, 0.03, 0.02],
        M=lognormal(0.2, 0.2),
        weight=Allometric(-11.5, 3.0),
        maturity=Logistic(35.0, 0.25),
        recruitment=Recruitment(4.0, lognormal(0.4, 0.3), sd=0.4, entry=[0.8, 0.2, *[0] * 6]),
        process=Correlated(0.002),
        fleets={
            "trawl": Fleet(
                lognormal(np.linspace(0.15, 0.45, years), 0.2), Logistic(lognormal(30, 0.15), 0.3)
            )
        },
        observations={
            "catch": Catch(np.ones(years), sd=0.1),
            "lengths": Composition(np.full((years, 8), 1 / 8), "multinomial", sample_size=200),
            "survey": Index(survey, 0.2, lognormal(0.5, 0.5), measure="biomass", timing=0.5),
        },
    )


def two_areas(years: int = 15) -> PopulationModel:
    """Return a stock of five ages that moves between two areas, each with a fleet and a survey.

    Args:
        years: the number of years.
    """
    areas = ("north", "south")
    observations: dict[str, Observation] = {}
    for area in areas:
        observations[f"{area} catch"] = Catch(np.ones(years), sd=0.1, area=area)
        observations[f"{area} survey"] = Index(np.ones((years, 5)), 0.25, 1e-3, area=area)
    return PopulationModel(
        years=range(1, years + 1),
        classes=Ages(1, 5),
        areas=areas,
        movement=dist.Dirichlet(np.array([[6.0, 2.0], [2.0, 6.0]])),
        scale=lognormal(1e6, 0.5),
        initial=np.outer([0.65, 0.35], _stable_ages(0.5, 5)),
        M=lognormal(0.25, 0.2),
        weight=[0.2, 0.5, 0.9, 1.3, 1.7],
        maturity=[0, 0.3, 0.8, 1, 1],
        recruitment=Recruitment(8.0, lognormal(np.array([0.4, 0.1]), 0.3), sd=0.4),
        process=Correlated(0.002),
        fleets={"trawl": Fleet(lognormal(np.tile([0.2, 0.4], (years, 1)), 0.25), Logistic(2, 2))},
        observations=observations,
    )
