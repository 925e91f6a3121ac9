"""Models whose parts do not fit are refused when they are built, in words."""

import numpy as np
import numpyro.distributions as dist
import pytest

from jaxcc import DataError, PopulationModel
from jaxcc.population import parts as p

TWO = {"areas": ("a", "b")}


def build(**changes):
    given = {
        "years": range(5),
        "classes": p.Ages(1, 3),
        "initial": 100,
        "M": 0.2,
        "recruitment": p.Recruitment(2, 100),
        "fleets": {"net": p.Fleet(0.3)},
    }
    return PopulationModel(**given | changes)


def observing(part):
    return build(observations={"seen": part})


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: build(**TWO, movement=[[1, 0], [0.3, 0.6]]), "Row 2 of movement sums to 0.9"),
        (lambda: build(**TWO, movement=dist.Beta(np.ones((2, 2)), 1)), "Dirichlet prior"),
        (lambda: build(**TWO, movement=np.eye(3)), "each of the 2 areas"),
        (lambda: build(M=[0.2, 0.3]), r"M has shape \(2,\)"),
        (lambda: build(M=-0.1), "M must be 0 or more"),
        (lambda: build(M=np.nan), "M must be 0 or more"),
        (lambda: build(M=dist.Normal(0.2, 0.1)), "Truncate the prior"),
        (lambda: build(M="high"), "numbers or a NumPyro prior"),
        (lambda: build(years=[1, 2, 4]), "consecutive"),
        (lambda: build(years=range(10**12)), "2 to 1,000 years"),
        (lambda: build(seasons=(0.5, 0.6)), "seasons sums to 1.1"),
        (lambda: build(fbar=(2, 9)), "fbar must be"),
        (lambda: build(fleets={}), "at least one fleet"),
        (lambda: build(fleets={"net": p.Fleet([0.1, 0.2])}), "net.F has shape"),
        (lambda: build(classes=p.Ages(0, 3)), "delay of 1"),
        (lambda: p.Recruitment(1, 1, forms=["riker"]), "Did you mean 'ricker'"),
        (lambda: p.Recruitment(1, 1, covariates=[1, 2]), "both covariates and"),
        (lambda: p.Stages(["a", "b"], [[0.5, 0.4], [0, 1]]), "Row 1 of the stage transition"),
        (lambda: p.Sizes([10, 5, 20], p.VonBertalanffy(50, 0.2, sd=3)), "increasing lengths"),
        (lambda: p.Catch([1, 0, 2], 0.1), "row 2 has a zero"),
        (lambda: p.Catch([1, 2, -1], 0.1), "row 3 is negative"),
        (lambda: p.Composition([[1, 0, 2]], "dirichlet", 50), "row 1 has a zero"),
        (lambda: p.Composition([[1, 0, 2]], "multinomial"), "needs sample_size"),
        (lambda: observing(p.Catch(np.ones(4), 0.1)), "'seen': It has 4 rows"),
        (lambda: observing(p.Catch(np.ones(5), 0.1, fleets="nett")), "Unknown fleet"),
        (lambda: observing(p.Catch(np.ones(5), 0.1, part="discards")), "has none"),
        (lambda: observing(p.Index(np.ones((5, 2)), 0.1)), r"shape \(5, 2\)"),
        (lambda: build().simulate(parameters={"M": 0.3}), "Unknown parameter"),
        (lambda: build().simulate(10**12), "replicates must be"),
        (lambda: build().simulate(method="counts"), "needs a process"),
        (lambda: build().sample(), "0 unknowns"),
        (lambda: build().sample(draw=5), "Did you mean 'draws'"),
    ],
)
def test_refused(attempt, words):
    with pytest.raises(DataError, match=words):
        attempt()
