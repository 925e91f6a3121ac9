"""The paper's model by the Laplace engine."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcc
from jaxcc import DataError, JaxccWarning
from jaxcc.inference.latent.laplace import in_one_lane
from jaxcc.likelihoods.special import log_gamma
from jaxcc.population import examples, parts
from jaxcc.population.dirichlet.process import Centred, Reparameterised

slow = pytest.mark.slow


def test_log_gamma_has_scipy_s_derivatives(x64):
    from scipy.special import polygamma

    x, function = np.geomspace(1e-3, 1e8, 30), log_gamma
    for order in range(3):
        function = jax.grad(function)
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(x), polygamma(order, x), 1e-12)


def density_of(chance, fish, survival, logs):
    def one(logs):
        record = chance.survive(fish[None], (survival[None],), (logs[None], fish[None] > 0))[1]
        # Put the gamma functions in place of Stirling's formula.
        shapes = record[1][0, np.r_[fish > 0, True]]
        a = jax.numpy.append(shapes, shapes.sum())
        error = log_gamma(a) - (a - 0.5) * jax.numpy.log(a) + a - np.log(2 * np.pi) / 2
        return (record[2] + record[3])[0] - error[:-1].sum() + error[-1]

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(one))(logs))


@pytest.mark.parametrize("eta", [5.0, 1e6])
def test_the_survivors_density_is_scipy_s_dirichlet(eta):
    fish, survival = np.array([4e11, 0, 1e11, 2e10]), np.array([0.7, 0.6, 0.5, 0.4])
    process = parts.TemporalVariation(eta)
    shares = np.r_[(fish * survival)[fish > 0], fish @ (1 - survival)] / fish.sum()
    size = fish.sum() * (1 + eta) / (fish.sum() + eta) - 1
    y = stats.dirichlet(size * shares).rvs(5, random_state=1)
    logs = np.insert(np.log(y[:, :-1] * fish.sum()), 1, 0.3, axis=1)
    expected = stats.dirichlet(size * shares).logpdf(y.T) + np.log(y[:, :-1]).sum(1)
    found = density_of(Centred(process, 1.0, 0.0), fish, survival, logs)
    np.testing.assert_allclose(found, expected + stats.norm.logpdf(0.3), atol=1e-7)


def test_with_a_floor_it_is_the_density_of_the_simulator_s_draws():
    fish, survival = np.array([1e6, 1e4]), np.array([0.6, 0.5])
    options = (parts.TemporalVariation(20.0), 1.0, 2.0)
    with jax.enable_x64(True):
        draw = jax.vmap(
            lambda k: Reparameterised(*options).survive(fish[None], (survival[None],), k)
        )
        draws = np.log(jax.jit(draw)(jax.random.split(jax.random.key(1), 20_000))[0][:, 0])
    axes = np.linspace(11.5, 13.82, 300), np.linspace(1, 12, 300)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    mass = np.nan_to_num(np.exp(density_of(Centred(*options), fish, survival, grid)))
    mass *= np.diff(axes[0])[0] * np.diff(axes[1])[0]
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(mass @ grid, draws.mean(0), atol=0.02)
    np.testing.assert_allclose(np.sqrt(mass @ (grid - mass @ grid) ** 2), draws.std(0), 0.03)


def small(**changes):
    model = jaxcc.PopulationModel(
        years=range(2001, 2016),
        classes=parts.Ages(1, 4),
        scale=dist.LogNormal(np.log(1e6), 0.5),
        initial=[0.4, 0.25, 0.15, 0.2],
        M=0.3,
        maturity=[0, 0.5, 1, 1],
        recruitment=parts.Recruitment(3.0, 0.5, sd=0.4, forms=["beverton-holt", "ricker"]),
        process=parts.Correlated(0.002),
        fleets={"trawl": parts.Fleet(parts.RandomWalk(15, dist.LogNormal(-1.2, 0.3), 0.15))},
        observations={
            "catch": parts.Catch(np.ones(15), sd=0.1),
            "survey": parts.Index(np.ones((15, 4)), dist.LogNormal(-1.4, 0.4), 1e-3),
        },
    ).replace(**changes)
    return model


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: small(
            recruitment=parts.Recruitment(3.0, 0.5, 0.4, 0.5, forms="hockey-stick", delay=3)
        ),
        lambda: small(process=None),
        lambda: small(
            seasons=(0.25, 0.75),
            fleets={"trawl": parts.Fleet(parts.RandomWalk(15, 0.3, 0.15, every=4))},
            observations={"catch": parts.Catch(np.full(15, 1e5), sd=0.1)},
        ),
        lambda: examples.two_areas(6),
    ],
    ids=["delay", "no process error", "seasons and knots", "areas"],
)
def test_the_band_that_is_found_is_the_whole_hessian(build):
    from tests.engine.test_latent import dense

    model = build()
    objective = model.objective

    @jax.jit
    def both():
        member = objective.first_member(objective.pack(model.data, 0)[0])
        values, states, data = in_one_lane((member.guess, member.states, member.data))
        whole = jax.hessian(lambda x: objective.joint(values, x, data)[0])(states)
        return objective.band(values, states, data), whole.reshape(states.size, -1)

    with jax.enable_x64(True):
        band, whole = jax.tree.map(np.asarray, both())
    np.testing.assert_allclose(dense(*(x[..., 0] for x in band)), whole, 1e-7, 1e-7)


@slow
def test_with_no_rare_class_the_fit_is_the_posterior(tmp_path):
    model = small()
    model = model.with_data(model.simulate(seed=1).data())
    fit, posterior = model.fit(), model.sample(seed=1)
    assert (fit.status, fit.message) == ("converged", "")
    ours, sampled = fit.to_frame(), posterior.to_frame()
    for column in (name + end for name in ("ssb", "fbar") for end in ("", "_lower", "_upper")):
        np.testing.assert_allclose(ours[column], sampled[column], 0.03)
    np.testing.assert_allclose(
        fit.forms()["probability"], posterior.forms()["probability"], atol=0.02
    )

    fit.save(tmp_path / "fit.nc")
    again = jaxcc.load_fit(tmp_path / "fit.nc", model)
    ahead, theirs = (x.project(0.2, 3, seed=1).to_frame() for x in (again, posterior))
    np.testing.assert_allclose(ahead["ssb"], theirs["ssb"], 0.06)
    assert (again.check(seed=1).summary()["inside"] > 0.85).all()
    with pytest.raises(DataError, match="another model"):
        jaxcc.load_fit(tmp_path / "fit.nc", model.replace(M=0.31))
    table = fit.bootstrap(60, process=True, seed=1).summary().set_index("parameter")
    assert table.filter(like="ssb[", axis=0)["coverage"].mean() > 0.88


@slow
def test_rare_classes_are_named_in_the_result():
    model = examples.appendix4(compositions=False)
    curve = dataclasses.replace(model.recruitment, forms="beverton-holt", form_weights=None)
    model = model.replace(recruitment=curve)
    given = {k: x for k, x in examples.TABLE_A1.items() if "selectivity" not in k}
    with pytest.warns(JaxccWarning, match="Laplace's approximation is poor"):
        fit = model.with_data(model.simulate(parameters=given, seed=1).data()).fit()
    assert "Confirm the result by MCMC" in fit.to_frame()["message"][0]


def test_a_model_with_nothing_to_integrate_out_is_refused():
    plain = {"process": None, "fleets": {"trawl": parts.Fleet(0.3)}}
    with pytest.raises(DataError, match="use sample"):
        small(recruitment=parts.Recruitment(3.0, 0.5), **plain).fit()
