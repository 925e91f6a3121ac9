"""One stray fish neither blows up the dispersion nor hides it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcc
from tests.logits import oracle

CLASSES = np.arange(20, 41)
MODEL = jaxcc.LengthModel("poly(length, 3)")


def survey(dispersion):
    rng, p = np.random.default_rng(4), stats.norm.pdf(CLASSES, 30, 2.5)
    counts = dispersion * rng.multinomial(2000, p / p.sum(), 12)
    haul, length = np.nonzero(counts)
    return pd.DataFrame({"haul": haul, "length": CLASSES[length], "count": counts[haul, length]})


def with_stray(table, **fish):
    return pd.concat([table, table[:1].assign(count=1, **fish)], ignore_index=True)


@pytest.mark.parametrize("length", [6, 55])
@pytest.mark.parametrize(("dispersion", "unit"), [(1, ()), (1, "haul"), (5, "haul")])
def test_a_stray_length_leaves_the_standard_errors(dispersion, unit, length):
    data = survey(dispersion)
    clean, fit = (MODEL.fit(t, unit=unit) for t in (data, with_stray(data, length=length)))
    # A long stray bends the curve, which is a real cost, so the match is only rough.
    assert 0.6 < fit.regression.scale / dispersion < 2
    for variance in ("auto", "delta"):
        found, wanted = (f.to_frame(variance).query("26 <= length <= 34") for f in (fit, clean))
        assert 0.7 < found["se"].mean() / wanted["se"].mean() < 1.7


def test_the_stray_is_named_and_pearsons_figure_can_still_be_chosen():
    fit = MODEL.fit(with_stray(survey(1), length=6))
    assert any("improbable" in note and "length 6:" in note for note in fit.notes)
    assert fit.with_dispersion("pearson").regression.scale == fit.dispersion > 1e3


def test_a_misread_age_does_not_hide_a_keys_dispersion():
    aged = oracle.draw_ages(np.random.default_rng(5), dispersion=3, hauls=30)
    fit = jaxcc.AgeLengthKey("length + area").fit(with_stray(aged, length=40, age=1))
    first = fit.summary().iloc[0]
    assert first["dispersion"] > 100
    assert first["scale"] == pytest.approx(3, rel=0.25)


def test_the_reported_case(cli, reference):
    aged, measured = (reference(f"cases/tables/stray-{name}.csv") for name in ("aged", "lengths"))
    result = cli("key", aged, "--lengths", measured, "--json")
    # With 106 aged fish, the classic key's formula gives 0.016 to 0.026.
    classic = cli("key", aged, "--lengths", measured, "--classic", "--json")
    assert_allclose(*([row["se"] for row in one.rows] for one in (result, classic)), rtol=0.35)
    assert "at length 10" in result.stderr
