"""The lognormal model's density against plain loops, and its Hessian against differentiation."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxcc import DataError
from jaxcc.inference.latent.laplace import LatentObjective, in_one_lane
from jaxcc.inference.solve.optimum import as_working
from jaxcc.population.stock.data import SurveyData
from tests.population.lognormal_oracle import joint_nll, plain_model, simulated_stock


def awkward(first_age):
    """Return a stock with gaps, a closed year, an unfished age, a pool and every kind of index."""
    stock = simulated_stock(1, years=8, ages=6, first_age=first_age)[0]
    catch, surveys = stock.catch.copy(), dict(stock.surveys)
    catch[4] = catch[:, 0] = catch[0, -1] = catch[2, 2:4] = np.nan
    covered = np.isin(range(6), [0, 1, 2, 3])
    pooled = np.where(covered, surveys["spring"].values, np.nan)
    pooled[3, 2] = pooled[5, 1] = pooled[6, 3] = np.nan
    surveys["spring"] = SurveyData(pooled, covered, 0.2, True, "numbers")
    for kind in ("spawning", "catch", "fishable", "total"):
        index = np.where(np.arange(8) == 4, np.nan, np.linspace(2, 3, 8))
        surveys[kind] = SurveyData(index, covered & False, 0.5, False, kind)
    return dataclasses.replace(stock, catch=catch, surveys=surveys, closed=np.arange(8) == 4)


def awkward_model(first_age, form, correlation, plus_group=True):
    return plain_model(
        awkward(first_age),
        population={"plus_group": plus_group, "sd_groups": [0, 1, 1, 2, 2, 3]},
        recruitment={"form": form},
        fishing={
            "groups": [-1, 1, 0, 1, 4, 4],
            "sd_groups": [-1, 0, 1, 1, 0, 0],
            "correlation": correlation,
        },
        catch={"sd_groups": [0, 0, 0, 1, 1, 7], "correlation_groups": [0, 0, 1, -1, 1]},
        spring={"correlation_groups": [2, 0, 2]},
    )


CASES = [
    (2, "ricker", "equal", True),
    pytest.param(0, "beverton-holt", "none", False, marks=pytest.mark.slow),
    pytest.param(1, "random-walk", "ar1", True, marks=pytest.mark.slow),
    pytest.param(3, "beverton-holt", "ar1", True, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("first_age", "form", "correlation", "plus_group"), CASES)
def test_every_option_has_its_density_and_hessian(first_age, form, correlation, plus_group):
    model, rng = awkward_model(first_age, form, correlation, plus_group), np.random.default_rng(1)
    values = rng.uniform(0.2, 0.8, len(model.objective.table))
    values[list(model.objective.structure.curve)[1:]] = 1e5
    states = np.c_[rng.normal(10, 1, (8, 6)), rng.normal(-1, 0.5, (8, 3))]

    @jax.jit
    def both(objective):
        packed, valid = objective.pack(model.data, 0)
        at = in_one_lane((values, objective.by_step(states), packed))
        return (
            valid,
            objective.joint(*at),
            objective.band(*at),
            LatentObjective.band(objective, *at),
        )

    with jax.enable_x64(True):
        valid, nll, written, automatic = both(as_working(model.objective))
    fillers = written.own[..., 0, 0].size - states.size
    assert valid
    assert nll[0] - fillers * np.log(2 * np.pi) / 2 == pytest.approx(
        joint_nll(model, values, states)
    )
    for a, b in zip(written, automatic, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


@pytest.mark.thorough
def test_simulated_states_and_data_follow_the_density():
    """Under the right simulator, the score of each parameter has a mean of 0."""
    model = awkward_model(2, "beverton-holt", "equal")
    values = np.random.default_rng(2).uniform(0.2, 0.6, len(model.objective.table))
    values[model.objective.structure.curve[1]] = 1e4
    first = np.tile(np.r_[np.full(6, 9.0), -1, -1, -1], (8, 1))

    def score(objective, key):
        data, _, states = objective.redraw(
            key, values, objective.by_step(first), model.data, 0, True
        )
        at = in_one_lane((states, objective.pack(data, 0)[0]))
        return jax.grad(lambda p: objective.joint(p[:, None], *at)[0])(values)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(1), 4000)
        scores = np.asarray(jax.jit(jax.vmap(score, (None, 0)))(as_working(model.objective), keys))
    assert (np.abs(scores.mean(0)) < 4 * scores.std(0) / np.sqrt(len(keys))).all()


def test_parameters_are_named_by_the_fleets_and_ages_that_share_them():
    names = [row.name for row in awkward_model(2, "ricker", "equal").objective.table]
    assert "catch.sd[5-6] = spring.sd" in names
    assert "catch.correlation[3-4] = spring.correlation[4]" in names
    assert "spring.catchability[4-5]" in names
    assert len(set(names)) == len(names)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fishing": {"groups": [0, 1]}}, "fishing.groups needs a number"),
        ({"fishing": {"groups": [-1, 0, 1, 2, 3, 3]}}, "gives age 1 no F, but it is caught"),
        ({"fishing": {"correlation": "ar2"}}, "fishing.correlation"),
        ({"recruitment": {"form": "shepherd"}}, "recruitment.form"),
        ({"autumn": {"sd_groups": [1, 1]}}, "surveys.autumn.sd_groups .* each of 3 ages"),
        ({"autumn": {"sd_groups": [1, -1, 1]}}, "needs a group for age 2"),
        ({"catch": {"correlation_groups": [0]}}, "5 steps between its ages"),
    ],
)
def test_settings_that_do_not_fit_the_data_are_named(changes, words):
    with pytest.raises(DataError, match=words):
        plain_model(simulated_stock(1)[0], **changes)


def test_a_slip_of_units_or_blank_surveys_are_doubted():
    model = plain_model(simulated_stock(1)[0])
    catch = model.data["catch"] * np.where(model.years == 2000, 1000, 1)[:, None]
    blank = {name: x * np.nan for name, x in model.data.items() if name != "catch"}
    assert model.doubt({}) == ""
    assert "from 1999 to 2000" in model.with_data(model.data | {"catch": catch}).doubt({})
    assert "no survey" in model.with_data(model.data | blank).doubt({})
