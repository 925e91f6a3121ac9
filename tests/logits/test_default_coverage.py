"""The default limits cover about 95%, whether or not fish school, and with few hauls.

Reading and laying out tables would take nine tenths of the time, so the surveys go in as arrays.
The first of each kind also takes the public route, which must give the same limits.
"""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcc
from jaxcc.logits import composition, variance
from jaxcc.logits.variance import counted
from tests.logits import oracle

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")]
LENGTHS, KEY = jaxcc.LengthModel("poly(length, 2) + area"), jaxcc.AgeLengthKey("length + area")
REPLICATES, CLASSES = 300, len(oracle.LENGTHS)
SHARES = np.array([oracle.true_lengths(area) for area in oracle.AREAS])
KEYS = np.array([oracle.true_key(area) for area in oracle.AREAS])
JOINT = np.einsum("sl,sla->sal", SHARES, KEYS)
TRUTH = {
    "at length": SHARES, "key": KEYS, "at age": JOINT.sum(2),
    "length at age": JOINT / JOINT.sum(2, keepdims=True), "classic": JOINT.sum(2),
}  # fmt: skip


def as_samples(measured, aged, lengths, key):
    """Put a survey's counts in the place of those that two fits hold."""
    counts = measured["count"].to_numpy(float).reshape(-1, CLASSES)
    haul, ages = np.arange(len(counts)), np.zeros((*counts.shape, 4))
    area = haul // (len(haul) // 2)
    place = pd.factorize(aged["haul"])[0], aged["length"] - oracle.LENGTHS[0], aged["age"] - 1
    ages[place] = aged["count"]
    cell = (area[:, None] * CLASSES + np.arange(CLASSES)).ravel()
    return (
        dataclasses.replace(lengths.samples, counts=counts, cell=area, haul=haul),
        dataclasses.replace(
            key.samples, counts=ages.reshape(-1, 4), cell=cell, haul=haul.repeat(CLASSES)
        ),
    )


def limits(*parts):
    return [np.concatenate([np.ravel(p[name]) for p in parts]) for name in ("lower", "upper")]


def by_area(lengths, key):
    """Return the limits at age, and of length at age."""
    p_age, both = key.values.reshape(2, CLASSES, 4), np.arange(2)
    applied = [composition._Applied(None, both, both, None, key, (2, CLASSES, 1))]
    each = [
        composition._delta(
            np.eye(2)[i], p_age[i].T * lengths.values[i], lengths, p_age, applied, 0.95
        )
        for i in both
    ]
    return [limits(*side) for side in zip(*each, strict=True)]


@pytest.mark.parametrize("hauls", [2, 3, 5, 15])
@pytest.mark.parametrize("kind", ["multinomial", "schooled"])
def test_the_default_variance(kind, hauls, monkeypatch):
    rng, hits = np.random.default_rng(11), {name: [] for name in TRUTH}

    def survey():
        aged = oracle.draw_ages(rng, hauls=hauls, schooled=kind == "schooled")
        return oracle.draw_hauls(rng, kind, hauls), aged

    measured, aged = survey()
    first = LENGTHS.fit(measured), KEY.fit(aged)
    ages = jaxcc.age_composition(*first, by="area")
    classic = jaxcc.age_composition(measured, jaxcc.ClassicKey(by="area").fit(aged))
    public = [
        *(f.to_frame() for f in first),
        ages.summary(),
        ages.length_at_age(),
        classic.summary(),
    ]
    cells, designs = [f.cells() for f in first], [f.regressions[0].design for f in first]
    # Every survey has the same cells, and so the same design.
    by_text = {design.formula.text: design for design in designs}
    monkeypatch.setattr("jaxcc.logits.regression.DesignMatrix", lambda f, _: by_text[f.text])
    monkeypatch.setattr(type(designs[0]), "at", lambda design, _: design.matrix)
    monkeypatch.setattr(jaxcc.LengthFit, "_rows", lambda *_: first[0].regression.data.frame)
    for i in range(REPLICATES):
        one, two = as_samples(measured, aged, *first)
        fits = jaxcc.LengthFit(LENGTHS, one, 200), jaxcc.KeyFit(KEY, two, 200)
        smooth = [fit._linearise(own, "auto") for fit, own in zip(fits, cells, strict=True)]
        found = [
            *(
                limits(variance.from_totals(s.values, s.loadings(s.slopes), s.runs, 0.95))
                for s in smooth
            ),
            *by_area(*smooth),
            by_area(counted(one, "auto"), counted(two, "auto", unbiased=True))[0],
        ]
        for (name, truth), (lower, upper), table in zip(TRUTH.items(), found, public, strict=True):
            if not i:
                assert_allclose([lower, upper], limits(table), rtol=1e-5, atol=1e-9)
            hits[name].append(np.mean((lower <= truth.ravel()) & (truth.ravel() <= upper)))
        measured, aged = survey()
    covered = {name: round(float(np.mean(values)), 3) for name, values in hits.items()}
    print(
        kind,
        hauls,
        covered,
        f"error up to {np.std([*hits.values()], 1).max() / REPLICATES**0.5:.3f}",
    )
    low, high = (0.92, 0.98) if hauls > 3 else (0.9, 0.995)
    assert all(low < value < high for value in covered.values())
