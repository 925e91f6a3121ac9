"""The survey of LN3m's modes, against dense matrices and against many blind starts."""

import dataclasses

import numpy as np
import pytest

from jaxcc import Weighting
from jaxcc.weighting import layouts
from jaxcc.weighting import profiled as mode_grid
from tests.weighting import oracle
from tests.weighting.test_fit import OK, printed_nll

MODEL = Weighting("LN3m")


def simulated(data, phis, seed):
    rng, bins = np.random.default_rng(seed), len(data.bins)
    drawn = (
        oracle.draw(rng, data.expected, oracle.correlations(bins, a), np.ones(15)) for a in phis
    )
    return [dataclasses.replace(data, observed=y) for y in drawn]


@pytest.mark.parametrize("fixture", ["hake", "two_sexes"])
def test_the_surface_is_the_printed_likelihood_at_the_best_sigma(request, fixture):
    data = request.getfixturevalue(fixture)
    surface = mode_grid.surface([layouts.series(MODEL, "LN3m", data)])[..., 0]
    freedom, gaps = 15 * (len(data.bins) - 1), []
    for row, column in [(18, 16), (0, 30), (36, 0), (9, 22), (27, 5)]:
        process = {"phi": mode_grid.PHI[column], "psi": mode_grid.PSI[row]}
        one, two = (printed_nll(data, {"sigma": sigma, **process}) for sigma in (1, 2))
        # In sigma, nll is a constant + freedom log(sigma) + half / sigma**2.
        half = (one - two + freedom * np.log(2)) / 0.75
        gaps.append(one - half + freedom / 2 * np.log(half / surface[row, column]))
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("count", [40, pytest.param(400, marks=pytest.mark.slow)])
def test_no_optimum_is_lost_with_the_survey_and_few_without(two_sexes, monkeypatch, count):
    sets = simulated(two_sexes, np.linspace(-0.85, 0.9, count) ** 3, 4)
    usual = MODEL.fit(sets).to_frame()
    monkeypatch.setattr(mode_grid, "BINS", ())
    blind, thorough = (MODEL.fit(sets, starts=k).to_frame()["nll"] for k in (None, 40))
    assert usual["status"].isin(OK).all()
    assert (usual["nll"] <= thorough + 1e-4).all()
    assert (blind <= thorough + 1e-4).mean() >= 0.99
    on_bound = usual["psi"].abs() > 0.9999
    assert on_bound.any()
    assert usual["at_bound"][on_bound].str.contains("psi").all()
    assert usual["psi"].abs().max() <= 1


def test_asking_for_starts_keeps_the_survey(hake):
    sets = simulated(hake, np.zeros(20), 1)
    usual, one = (MODEL.fit(sets, starts=k).to_frame()["nll"] for k in (None, 1))
    assert (one <= usual + 1e-6).all()
