"""Everything that a `PopulationModel` is built from, in one place."""

from jaxcc.population.dirichlet.classes import (
    Ages,
    Allometric,
    Classes,
    Curve,
    Logistic,
    Sizes,
    Stages,
    VonBertalanffy,
)
from jaxcc.population.dirichlet.compositions import CatchShares, Composition
from jaxcc.population.dirichlet.observations import Catch, Index
from jaxcc.population.dirichlet.parameters import Grouped, Prior, RandomWalk, Scaled
from jaxcc.population.dirichlet.population import Observation
from jaxcc.population.dirichlet.process import (
    Correlated,
    EqualSchools,
    Independent,
    ProcessError,
    RandomSchools,
    TemporalVariation,
)
from jaxcc.population.dirichlet.rates import Fleet
from jaxcc.population.dirichlet.recruitment import Recruitment

__all__ = [
    "Ages", "Allometric", "Catch", "CatchShares", "Classes", "Composition", "Correlated", "Curve",
    "EqualSchools", "Fleet", "Grouped", "Independent", "Index", "Logistic", "Observation", "Prior",
    "ProcessError", "RandomSchools", "RandomWalk", "Recruitment", "Scaled", "Sizes", "Stages",
    "TemporalVariation", "VonBertalanffy",
]  # fmt: skip
