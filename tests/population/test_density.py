"""The density that is sampled, against the paper's model written with SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

from jaxcc import PopulationModel
from jaxcc.population.dirichlet.compositions import KERNELS
from jaxcc.population.dirichlet.density import describe, layout, potential, potential_and_slope
from jaxcc.population.dirichlet.process import multiplier
from jaxcc.population.examples import appendix4
from jaxcc.population.parts import (
    Ages,
    Catch,
    Composition,
    Fleet,
    Index,
    RandomWalk,
    Recruitment,
    TemporalVariation,
)
from tests.population import oracle

NAN = np.nan
CATCH = np.array([150, NAN, 120, 170.0])
AGES = np.array([[10, 15, 5], [NAN] * 3, [0, 22, 8], [NAN, 20, 10.0]])
SURVEY = np.array([[NAN, 30, 9], [55, 25, NAN], [NAN] * 3, [70, 20, 12.0]])
WARMTH, FORMS, SELECTIVITY = [0.3, -1, 0.5, 2], ("ricker", "beverton-holt"), np.array([0.3, 1, 1])


def by_hand(u):
    """Return the log density of the unconstrained unknowns, and the first form's probability."""
    M, eta, step_sd = (np.exp(u[name]) for name in ("M", "process.eta", "net.F.step_sd"))
    total = stats.norm.logpdf(
        [u["M"], u["process.eta"], u["net.F.step_sd"]], [-1, 3, -2], 0.5
    ).sum()
    total += stats.norm.logpdf(u["net.F.steps"], 0, step_sd).sum()
    F = 0.4 * np.exp(np.cumsum([0, *u["net.F.steps"]]))
    fish, eggs = np.array([500.0, 300, 1]), []
    for t in range(4):
        fish[0] += 100 * np.exp(u["log_recruits"][t - 1, 0]) if t else 0
        eggs.append(fish @ [0, 0.5, 1])
        Z, N = M + F[t] * SELECTIVITY, fish.sum()
        shares = np.append(fish * np.exp(-Z), fish @ (1 - np.exp(-Z))) / N
        shapes = np.hypot((N * (1 + eta) / (N + eta) - 1) * shares, 0.05)
        z = u["survival_latents"][t, 0]
        low, variates, high = np.asarray(multipliers(z + np.array([[-1e-5], [0], [1e-5]]), shapes))
        total += (
            stats.gamma.logpdf(variates, shapes, scale=1 / shapes) + np.log((high - low) / 2e-5)
        ).sum()
        fates = N * shares * variates / (shares @ variates)
        caught = fish * F[t] * SELECTIVITY / Z * (1 - np.exp(-Z)) * fates[-1] / (N * shares[-1])
        total += np.nansum(stats.lognorm.logpdf(CATCH[t], 0.2, scale=caught.sum()))
        total += np.nansum(stats.lognorm.logpdf(SURVEY[t], 0.3, scale=0.1 * fish * np.exp(-Z / 2)))
        if (seen := ~np.isnan(AGES[t])).any():
            alpha = 40 * caught[seen] / caught[seen].sum()
            total += stats.dirichlet_multinomial.logpmf(AGES[t, seen], alpha, 30)
        fish = oracle.older(fates[:-1])
    covariance = 0.4**2 * 0.5 ** abs(np.arange(3) - np.arange(3)[:, None])
    logs = u["log_recruits"][:, 0] + np.log(100) - 0.2 * np.array(WARMTH[1:])
    medians = [np.log(oracle.CURVES[form](5 * np.array(eggs[:3]), 700, 1)) for form in FORMS]
    evidence = [stats.multivariate_normal.logpdf(logs, mean, covariance) for mean in medians]
    evidence += np.log([0.3, 0.7])
    return total + logsumexp(evidence), np.exp(evidence[0] - logsumexp(evidence))


@jax.jit
def multipliers(z, shapes):
    return multiplier(z, shapes[None])


def test_the_log_posterior_and_the_probability_of_each_form(x64):
    model = PopulationModel(
        years=range(4), classes=Ages(1, 3), scale=100, initial=[5, 3, 0.01],
        M=dist.LogNormal(-1, 0.5), maturity=[0, 0.5, 1],
        process=TemporalVariation(dist.LogNormal(3, 0.5)),
        fleets={"net": Fleet(RandomWalk(4, 0.4, dist.LogNormal(-2, 0.5)), SELECTIVITY)},
        recruitment=Recruitment(
            5, 7, 0.4, 0.5, forms=FORMS, form_weights=[0.3, 0.7], covariates=WARMTH, effects=0.2
        ),
        observations={
            "catch": Catch(CATCH, 0.2, "numbers"),
            "survey": Index(SURVEY, 0.3, 0.1, timing=0.5),
            "ages": Composition(AGES, "dirichlet-multinomial", 40, sample_size=30),
        },
    )  # fmt: skip
    shapes, rng = layout(model), np.random.default_rng(1)
    centres = {"M": -1, "process.eta": 3, "net.F.step_sd": -2, "log_recruits": 1.5}

    @jax.jit
    def both(x):
        forms = describe(model, None, model.data, x)["forms"]
        return -potential(model, model.data, x), forms[0]

    for _ in range(5):
        u = {name: rng.normal(centres.get(name, 0), 0.5, shape) for name, shape in shapes.items()}
        found = both(np.concatenate([x.ravel() for x in u.values()]))
        np.testing.assert_allclose(found, by_hand(u), rtol=1e-7)


@pytest.mark.parametrize("likelihood", KERNELS)
def test_every_likelihood_ignores_what_is_missing(likelihood, x64):
    every = {
        "dispersion": 0.6,
        "sample_size": 30,
        "phi1": 0.4,
        "phi2": 0.2,
        "covariance": np.eye(3),
    }
    given = {name: every[name] for name in KERNELS[likelihood][1]}
    values = np.array([[10, 15, 5], [NAN] * 3, [NAN, 20, 10.0]])
    part = Composition(values, likelihood, **given)
    density = jax.jit(lambda expected: part.log_density(values, expected))
    first = np.asarray(density(np.array([[2, 3, 1], [1, 1, 1], [1, 5, 2.0]])))
    second = np.asarray(density(np.array([[4, 6, 2], [9, 1, 0], [50, 5, 2.0]])))
    assert first[1] == 0
    assert np.isfinite(first).all()
    np.testing.assert_allclose(first, second)
    worse = np.asarray(density(np.array([[1, 1, 30], [1, 1, 1], [1, 1, 30.0]])))
    assert (worse[::2] < first[::2]).all()


def test_the_gradient_is_one_scan_whatever_the_years(x64):
    def program(years):
        model = appendix4(compositions=False, years=years)
        size = sum(int(np.prod(shape)) for shape in layout(model).values())
        with jax.numpy_rank_promotion("allow"):
            trace = jax.make_jaxpr(potential_and_slope, static_argnums=0)
            equations = trace(model, model.data, np.zeros(size)).eqns
        return len(equations), sum(x.aval.size for e in equations for x in e.outvars)

    (short, small), (long, large) = program(20), program(160)
    assert short == long
    assert large <= 8.1 * small
