import json

import pandas as pd
import pytest

import jaxcc


@pytest.fixture(scope="session")
def answers(reference):
    return json.loads(reference("expected/hake_likelihoods.json").read_text())


@pytest.fixture(scope="session")
def hake_arrays(reference):
    """Observed and expected proportions, each year summing to 1, and the sample sizes."""
    wide = pd.read_csv(reference("data/hake_subantarctic.csv")).pivot(index="year", columns="age")
    observed, expected = (wide[name].to_numpy() for name in ("observed", "expected"))
    return (
        observed / observed.sum(1, keepdims=True),
        expected / expected.sum(1, keepdims=True),
        wide["n"].to_numpy(float)[:, 0],
    )


@pytest.fixture(scope="session")
def hake(reference):
    return jaxcc.read_composition_sets(reference("data/hake_subantarctic.csv"))[0]


@pytest.fixture(scope="session")
def hake_fit(hake):
    return jaxcc.Weighting().fit(hake)


@pytest.fixture(scope="session")
def two_sexes(hake_arrays):
    """The first 18 bins of hake, taken as two sexes of 9."""
    observed, expected, n = hake_arrays
    return jaxcc.CompositionSet.from_arrays(
        observed[:, :18], expected[:, :18], n, bins=[*range(9)] * 2, sexes=["M"] * 9 + ["F"] * 9
    )
