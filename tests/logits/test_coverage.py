"""Coverage of the delta method and the bootstrap, on surveys simulated without jaxcc."""

import numpy as np
import pytest

import jaxcc
from tests.logits import oracle

pytestmark = pytest.mark.slow
LENGTHS, KEY = jaxcc.LengthModel("poly(length, 2) + area"), jaxcc.AgeLengthKey("length + area")
REPLICATES = 300


def coverage(draw):
    """Return how often each table that `draw` makes covers its truth."""
    rng, hits = np.random.default_rng(11), {}
    for i in range(REPLICATES):
        for name, (table, truth) in draw(rng, i).items():
            hits.setdefault(name, []).append((table["lower"] <= truth) & (truth <= table["upper"]))
    found = {name: float(np.mean(values)) for name, values in hits.items()}
    print({name: round(value, 3) for name, value in found.items()})
    return found


@pytest.mark.parametrize("kind", ["multinomial", "dispersed", "schooled"])
def test_lengths(kind):
    truth = np.concatenate([oracle.true_lengths(area) for area in oracle.AREAS])

    def draw(rng, i):
        fit = LENGTHS.fit(oracle.draw_hauls(rng, kind))
        tables = {"delta": fit.to_frame("delta")}
        tables["bootstrap"] = fit.bootstrap(300, seed=i).summary()
        tables["no dispersion"] = fit.with_dispersion(1).to_frame()
        return {name: (table, truth) for name, table in tables.items()}

    found = coverage(draw)
    if kind == "schooled":  # no one dispersion describes these hauls
        assert found["delta"] < 0.9
    else:
        assert 0.93 < found["delta"] < 0.97
        assert 0.93 < found["bootstrap"] < 0.97
    if kind == "dispersed":
        assert found["no dispersion"] < 0.75


# About one survey in 300 looks schooled by chance.
@pytest.mark.filterwarnings("ignore:Hauls differ by more")
@pytest.mark.parametrize(("kind", "dispersion"), [("multinomial", 1), ("dispersed", 2)])
def test_keys_and_compositions(kind, dispersion):
    keys = np.array([oracle.true_key(area) for area in oracle.AREAS])
    shares = np.array([oracle.true_lengths(area) for area in oracle.AREAS])
    joint = np.einsum("s,sl,sla->al", [0.25, 0.75], shares, keys)
    weights = {"east": 1, "west": 3}

    def draw(rng, i):
        lengths = LENGTHS.fit(oracle.draw_hauls(rng, kind))
        key = KEY.fit(oracle.draw_ages(rng, dispersion))
        tables = {"key, delta": (key.to_frame("delta"), keys.ravel())}
        ways = {"delta": {"variance": "delta"}, "bootstrap": {"bootstrap": 200}}
        for name, options in ways.items():
            ages = jaxcc.age_composition(lengths, key, weights=weights, seed=i, **options)
            tables[f"ages, {name}"] = (ages.summary(), joint.sum(1))
            at_age = (joint / joint.sum(1, keepdims=True)).ravel()
            tables[f"length at age, {name}"] = (ages.length_at_age(), at_age)
        return tables

    assert all(0.925 < value < 0.975 for value in coverage(draw).values())
