import json

import pandas as pd
import pytest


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
