"""The life cycle against plain loops, and the conservation of fish."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.linalg import expm

from jaxcc import PopulationModel
from jaxcc.population.advice.forecast import _follow_one
from jaxcc.population.analysis import map_draws
from jaxcc.population.contract import FORMS, Assumptions
from jaxcc.population.parts import (
    Ages,
    Allometric,
    Catch,
    CatchShares,
    Composition,
    Correlated,
    Fleet,
    Index,
    Logistic,
    Recruitment,
    Sizes,
    Stages,
    VonBertalanffy,
)
from tests.population import oracle

RNG = np.random.default_rng(3)
EDGES, SEASONS, STEPS = np.array([10.0, 20, 30, 45, 70]), np.array([0.25, 0.75]), 10
LENGTHS = (EDGES[1:] + EDGES[:-1]) / 2
MOVEMENT = RNG.dirichlet([4, 2], (4, 2))
F = RNG.uniform(0.1, 0.6, (2, STEPS, 2))
WARMTH = RNG.normal(size=STEPS)
FIRST = RNG.integers(2000, 9000, (2, 4)).astype(float)
M, ENTRY = np.array([0.5, 0.3, 0.2, 0.2]), np.array([0.7, 0.3, 0, 0])


def logistic(midpoint, slope, x=LENGTHS):
    return 1 / (1 + np.exp(-slope * (x - midpoint)))


@pytest.fixture(scope="module")
def model():
    """Sizes, two areas, two unequal seasons, two fleets, discards, a delay and a covariate."""
    return PopulationModel(
        years=range(2000, 2005), classes=Sizes(EDGES, VonBertalanffy(60, 0.4, sd=9)),
        seasons=SEASONS, fishing_time=[0.6, 0.4], spawning=[0.8, 0.2],
        areas=("east", "west"), movement=MOVEMENT, initial=FIRST, M=M,
        weight=Allometric(-11, 3), maturity=Logistic(30, 0.3), female_share=0.4, fecundity=50,
        recruitment=Recruitment(
            [0.1, 0.2], 6000, power=1.4, forms="shepherd", delay=3, entry=ENTRY,
            covariates=WARMTH, effects=0.3,
        ),
        fleets={"net": Fleet(F[0], Logistic(25, 0.2), Logistic(20, -0.5)), "line": Fleet(F[1])},
        process=Correlated(0.02),
    )  # fmt: skip


def plain_projection():
    weight, fish, rows = np.exp(-11) * LENGTHS**3, FIRST, []
    per_fish = weight * logistic(30, 0.3) * 0.4 * 50
    eggs = {t: [0.8, 0.2][t % 2] * FIRST @ per_fish for t in range(-3, 0)}
    for t in range(STEPS):
        if t:
            recruits = oracle.CURVES["shepherd"](np.array([0.1, 0.2]) * eggs[t - 3], 6000, 1.4)
            fish = fish + np.outer(recruits * np.exp(0.3 * WARMTH[t]), ENTRY)
            fish = np.array([fish[:, k] @ MOVEMENT[k] for k in range(4)]).T
        eggs[t] = [0.8, 0.2][t % 2] * fish @ per_fish
        grown = fish @ oracle.growth_matrix(EDGES, 60, 0.4 * SEASONS[t % 2], 9)
        ends = np.zeros((4, 2, 4))
        for area, k in np.ndindex(2, 4):
            # Competing risks as a Markov chain, with no use of Baranov's equation.
            fishing = [0.6, 0.4][t % 2] * F[:, t, area] * [logistic(25, 0.2)[k], 1]
            risks, generator = [*fishing, SEASONS[t % 2] * M[k]], np.zeros((4, 4))
            generator[0] = [-sum(risks), *risks]
            ends[:, area, k] = grown[area, k] * expm(generator)[0]
        rows.append((fish, grown, ends[1:3], ends[3], eggs[t]))
        fish = ends[0]
    names = ("numbers", "grown", "caught", "died", "eggs")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def test_without_process_error_it_is_a_plain_projection_and_is_observed_as_one(model):
    flat = np.ones((STEPS, 4))
    observations = {
        "landed": Catch(np.ones(5), 0.1, part="landings", fleets="net", area="west"),
        "shares": CatchShares(np.ones((STEPS, 3)), "dirichlet", 50),
        "thrown": Composition(flat[:, :2], "LN1", 0.3, part="discards", key=np.eye(2).repeat(2, 0)),
        "survey": Index(flat, 0.2, [1, 2, 3, 4], Logistic(20, 1), timing=1.0, area="east"),
    }
    found = model.replace(process=None, observations=observations).simulate(seed=1)
    plain = plain_projection()
    for name, value in plain.items():
        np.testing.assert_allclose(found.states[name][0], value, rtol=1e-9, err_msg=name)

    weight, thrown, caught = np.exp(-11) * LENGTHS**3, logistic(20, -0.5), plain["caught"]
    net, line = caught.sum(2).swapaxes(0, 1)
    alive = plain["grown"] - caught.sum(1) - plain["died"]
    expected = {
        "landed": (caught[:, 0, 1] * (1 - thrown) @ weight).reshape(5, 2).sum(1),
        "shares": np.array([net * (1 - thrown) @ weight, net * thrown @ weight, line @ weight]).T,
        "thrown": (net * thrown).reshape(STEPS, 2, 2).sum(2),
        "survey": alive[:, 0] * logistic(20, 1) * [1, 2, 3, 4],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found.drawn[name]["expected"][0], value, rtol=1e-9, err_msg=name)
    ssb = plain["eggs"].reshape(5, -1).sum(1) / (0.4 * 50)
    np.testing.assert_allclose(found.yearly["ssb"][0], ssb, rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["counts", "dirichlet"])
def test_fish_are_conserved_and_vary_as_the_process_says(model, method):
    s = model.simulate(3000, method=method, seed=2).states
    close = np.testing.assert_array_equal if method == "counts" else np.testing.assert_allclose
    close(s["grown"].sum(3), s["numbers"].sum(3))
    ends = s["survivors"] + s["caught"].sum(2) + s["died"]
    close(ends.sum(3), s["grown"].sum(3))
    before = s["survivors"][:, :-1].sum((2, 3)) + s["recruits"][:, 1:].sum(2)
    close(s["numbers"][:, 1:].sum((2, 3)), before)
    assert min(x.min() for x in s.values()) >= 0

    plain = {name: x[0] for name, x in plain_projection().items()}
    alive = plain["grown"] - plain["caught"].sum(0) - plain["died"]
    np.testing.assert_allclose(s["caught"][:, 0].mean(0), plain["caught"], rtol=0.04)
    if method == "counts":
        close(ends, s["grown"])
        close(s["caught"], s["caught"].round())
        fish, p, survivors = s["grown"][:, 0], alive / plain["grown"], s["survivors"][:, 0]
    else:
        fish, survivors = FIRST.sum(1)[:, None], s["survivors"][:, 0]
        p = alive / fish
    z = (survivors - fish * p) / np.sqrt(fish * p * (1 - p) * (1 + (fish - 1) * 0.02))
    np.testing.assert_allclose(z.mean(0), 0, atol=0.07)
    np.testing.assert_allclose(z.std(0), 1, atol=0.06)


@pytest.mark.slow
def test_a_projection_is_the_same_model_run_on(model):
    def until(years):
        steps = np.array([0, 1, 2, 3, 4, 5, 4, 5, 4, 5])[: 2 * years]
        fleets = {k: dataclasses.replace(f, F=f.F[steps]) for k, f in model.fleets.items()}
        curve = dataclasses.replace(model.recruitment, covariates=WARMTH[: 2 * years])
        return model.replace(years=range(years), fleets=fleets, recruitment=curve, process=None)

    whole = until(5).simulate(seed=1).yearly
    given = Assumptions(np.eye(3)[-1], np.False_, np.ones(3, bool), WARMTH[6:])
    shared = ({}, given, np.zeros(2, int), whole["fbar"][:, 3:])
    found = map_draws(_follow_one, until(3), "model", shared, ({}, np.ones((1, 3), np.uint32)))
    for name, values in whole.items():
        np.testing.assert_allclose(found[name][0], values[:, 3:], rtol=1e-9, err_msg=name)


def test_ages_advance_once_a_year_and_have_lengths():
    edges, fish = np.array([0.0, 20, 30, 60]), np.array([900.0, 500, 300])
    lengths = Composition(np.ones((8, 3)), "multinomial", sample_size=50, length_edges=edges)
    model = PopulationModel(
        years=range(4), classes=Ages(2, 4, VonBertalanffy(50, 0.3)), seasons=(0.4, 0.6),
        initial=fish, M=0.2, fleets={"all": Fleet(0.3, [0.5, 1, 1])}, fbar=(2, 3),
        F_before_spawning=0.5, M_before_spawning=0.25, recruitment=Recruitment(2.0, 800),
        observations={"lengths": lengths},
    )  # fmt: skip
    found, fishing = model.simulate(seed=1), 0.3 * np.array([0.5, 1, 1])
    ssb = [fish @ np.exp(-0.4 * (0.5 * fishing + 0.05))] * 2
    for year in range(4):
        np.testing.assert_allclose(found.states["numbers"][0, 2 * year, 0], fish)
        ssb.append(fish @ np.exp(-0.4 * (0.5 * fishing + 0.05)))
        fish = oracle.older(fish * np.exp(-0.2 - fishing))
        fish[0] = oracle.CURVES["beverton-holt"](2 * ssb[-2], 800, 1)
    np.testing.assert_allclose(found.yearly["ssb"][0], ssb[2:])
    np.testing.assert_allclose(found.yearly["fbar"][0], 0.225)
    np.testing.assert_allclose(found.yearly["recruits"][0], found.states["numbers"][0, ::2, 0, 0])
    mean = 50 * (1 - np.exp(-0.3 * np.array([2.4, 3.4, 4.4])))[:, None]
    key = np.diff(oracle.stats.norm.cdf(edges, mean, 0.1 * mean))
    expected = found.states["caught"][0, 1, 0, 0] @ (key / key.sum(1, keepdims=True))
    np.testing.assert_allclose(found.drawn["lengths"]["expected"][0, 1], expected, rtol=1e-8)


def test_stages_with_recruits_in_the_step_of_spawning_and_autocorrelation():
    matrix, fish = np.array([[0.3, 0.7], [0, 1]]), np.array([100.0, 50])
    curve = Recruitment(3.0, 200, sd=0.5, autocorrelation=0.6, forms="ricker", delay=0)
    model = PopulationModel(
        years=range(5), classes=Stages(["young", "adult"], matrix), initial=fish, M=0.4,
        maturity=[0, 1], recruitment=curve, fleets={"none": Fleet(0)},
    )  # fmt: skip
    s = model.simulate(4000, seed=1).states
    numbers, recruits = s["numbers"][:, :, 0], s["recruits"][:, 1:, 0]
    expected = numbers[:, :-1] @ matrix * np.exp(-0.4) + recruits[..., None] * [1, 0]
    np.testing.assert_allclose(numbers[:, 1:], expected)
    deviations = np.log(recruits / oracle.CURVES["ricker"](3 * numbers[:, 1:, 1], 200, 1))
    lags = abs(np.arange(4) - np.arange(4)[:, None])
    np.testing.assert_allclose(deviations.T @ deviations / 4000, 0.25 * 0.6**lags, atol=0.02)


def test_recruitment_curves(x64):
    eggs = np.geomspace(1, 1e5, 12)[:, None]
    curve = Recruitment(0.3, 50, power=1.7, forms=tuple(FORMS))
    found = jax.jit(curve.log_medians)(eggs, 20.0)
    for logs, form in zip(np.asarray(found), FORMS, strict=True):
        np.testing.assert_allclose(np.exp(logs), oracle.CURVES[form](0.3 * eggs, 1000, 1.7))


def test_growth_keeps_fish_and_settles_at_the_asymptotic_distribution(x64):
    edges = np.linspace(0, 120, 121)
    matrix = jax.jit(lambda L, k, sd: unchecked(L, k, sd).matrix(edges))
    rng = np.random.default_rng(1)
    for L_inf, k, sd in np.exp(rng.uniform([0, -5, -3], [7, 1, 4], (30, 3))):
        np.testing.assert_allclose(np.asarray(matrix(L_inf, k, sd)).sum(1), 1)
    old = np.linalg.matrix_power(np.asarray(matrix(70.0, 0.3, 8.0)), 200)[5]
    assert old @ (edges[1:] - 0.5) == pytest.approx(70, abs=0.01)
    assert np.sqrt(old @ (edges[1:] - 70.5) ** 2) == pytest.approx(8, abs=0.02)


def unchecked(L_inf, k, sd):
    growth = VonBertalanffy(1, 1)
    vars(growth).update(L_inf=L_inf, k=k, sd=sd)
    return growth
