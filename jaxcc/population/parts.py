"""Everything that a `PopulationModel` is built from, in one place."""

from jaxcc.population.classes import (
    Ages,
    Allometric,
    Classes,
    Curve,
    Logistic,
    Sizes,
    Stages,
    VonBertalanffy,
)
from jaxcc.population.compositions import CatchShares, Composition
from jaxcc.population.observations import Catch, Index, Observation
from jaxcc.population.parameters import Prior
from jaxcc.population.priors import Grouped, RandomWalk, Scaled
from jaxcc.population.process import (
    Correlated,
    EqualSchools,
    Independent,
    ProcessError,
    RandomSchools,
    TemporalVariation,
)
from jaxcc.population.rates import Fleet
from jaxcc.population.recruitment import Recruitment

__all__ = [
    "Ages", "Allometric", "Catch", "CatchShares", "Classes", "Composition", "Correlated", "Curve",
    "EqualSchools", "Fleet", "Grouped", "Independent", "Index", "Logistic", "Observation", "Prior",
    "ProcessError", "RandomSchools", "RandomWalk", "Recruitment", "Scaled", "Sizes", "Stages",
    "TemporalVariation", "VonBertalanffy",
]  # fmt: skip
