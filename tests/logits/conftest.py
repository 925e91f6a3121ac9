import json

import numpy as np
import pytest

import jaxcc
from tests.logits import oracle


@pytest.fixture(scope="session")
def expected(reference):
    return json.loads(reference("expected/haddock_crl.json").read_text())


@pytest.fixture(scope="session")
def haddock(reference):
    model = jaxcc.LengthModel("poly(length, 5) * quarter * area")
    return model.fit(reference("data/haddock_lengths.csv"), unit="haul")


@pytest.fixture(scope="session")
def hauls():
    return oracle.draw_hauls(np.random.default_rng(1), "dispersed")


@pytest.fixture(scope="session")
def aged():
    return oracle.draw_ages(np.random.default_rng(2))


@pytest.fixture(scope="session")
def lengths(hauls):
    return jaxcc.LengthModel("poly(length, 2) + area").fit(hauls)


@pytest.fixture(scope="session")
def key(aged):
    return jaxcc.AgeLengthKey("length + area").fit(aged)
