"""Survey plus groups and kinds of biomass index, and ages with no F, in the paper's model."""

import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcc import Assessment, DataError, JaxccWarning, PopulationModel
from jaxcc.population.dirichlet.density import potential_and_slope, starting_point
from jaxcc.population.parts import Ages, Fleet, Index, Recruitment
from tests.population.stocks import CATCH, INDEX, WEIGHT, settle, survey, table, tuning, write

SELECTIVITY, EFFORT = np.array([0.1, 0.5, 1, 1, 0.8]), np.array([1, 2, 0, 1.5])
YOUNG = np.tile([1, 1, 1, np.nan, np.nan], (4, 1))


def model_of(**observations):
    return PopulationModel(
        years=range(4), classes=Ages(1, 5), initial=[900, 500, 300, 200, 250], M=0.2,
        weight=WEIGHT, maturity=[0, 0.5, 1, 1, 1], recruitment=Recruitment(2.0, 1000),
        effort=EFFORT, fleets={"net": Fleet(0.4, SELECTIVITY, weight=WEIGHT + 0.3)},
        observations=observations,
    )  # fmt: skip


def test_indices_against_plain_sums():
    measures = ("biomass", "catch-biomass", "fishable-biomass")
    found = model_of(
        pooled=Index(YOUNG, 0.2, [1, 2, 3, 9, 9], timing=0.3, plus_group=3),
        **{name: Index(np.ones(4), 0.2, 2.0, timing=0.3, measure=name) for name in measures},
    ).simulate(seed=1)
    N, F = found.states["numbers"][0, :, 0], 0.4 * np.outer(EFFORT, SELECTIVITY)
    Z = F + 0.2
    met = N * np.exp(-0.3 * Z)
    plain = {
        "biomass": met @ WEIGHT,
        "catch-biomass": N * F / Z * (1 - np.exp(-Z)) @ (WEIGHT + 0.3),
        "fishable-biomass": N * np.exp(-Z / 2) @ ((WEIGHT + 0.3) * SELECTIVITY / SELECTIVITY.sum()),
    }
    for name, values in plain.items():
        assert_allclose(found.drawn[name]["expected"][0], 2 * values, 1e-9, err_msg=name)
    pooled = np.c_[met[:, 0], 2 * met[:, 1], 3 * met[:, 2:].sum(1)]
    assert_allclose(found.drawn["pooled"]["expected"][0, :, :3], pooled, 1e-9)


@pytest.mark.parametrize(("age", "words"), [(2, "NaN in the later"), (7, "class for plus_group")])
def test_a_plus_group_must_be_the_last_class_observed(age, words):
    with pytest.raises(DataError, match=words):
        model_of(survey=Index(YOUNG, 0.2, plus_group=age))


@pytest.fixture
def gappy(tmp_path):
    """A model with an age never caught, a closed year, a plus group and fishable biomass."""
    catch = CATCH * [0, 1, 1, 1, 1] * (np.arange(6) != 2)[:, None]
    surveys = tuning(survey(), survey(INDEX[:, :1], "Boats", (-1, -1)))
    write(tmp_path, cn=table(catch), survey=surveys)
    text = 'folder = "."\nsurveys.Trawl.plus_group = true\nsurveys.Boats.kind = "fishable"'
    (tmp_path / "model.toml").write_text(text)
    return Assessment.read(tmp_path / "model.toml").model


@pytest.mark.slow
def test_an_unfished_age_gives_no_catch_and_the_gradient_is_finite(gappy):
    caught = gappy.simulate(seed=1).states["caught"][0, :, 0, 0]
    assert ((caught > 0) == (gappy.data["catch"] > 0)).all()
    with jax.enable_x64(True):
        x = jax.jit(lambda: starting_point(gappy))()
        found = jax.jit(lambda x: potential_and_slope(gappy, gappy.data, x))(x)
    assert np.isfinite(found).all()


def test_the_settings_reach_the_model(gappy, tmp_path):
    assert gappy.observations["Trawl"].plus_group == 3
    assert gappy.observations["Boats"].measure == "fishable-biomass"
    assert gappy.fleets["fishery"].selectivity.pattern.tolist() == [0, 1, 1, 1, 1]
    for setting, words in (
        ('Boats.kind = "catch"', "year without fishing"),
        ('Boats.kind = "ssb"', "Choose from: spawning"),
        ('Trawl.kind = "total"', r"Unknown key in \[surveys.Trawl\]"),
    ):
        with pytest.raises(DataError, match=words):
            settle(tmp_path, f"surveys.{setting}")


def test_arctic_cods_plus_groups_are_known_or_doubted(reference, tmp_path):
    folder = reference("data/stocks/arctic_cod")
    _, *surveys = Assessment.read(folder).model.observations.values()
    assert [survey.plus_group for survey in surveys] == [12] * 5
    with pytest.warns(JaxccWarning, match="format 1 assumes"):
        data, _ = settle(folder, "format = 1", model=None)
    assert not any(survey.plus_group for survey in data.surveys.values())
    for path in folder.glob("*.dat"):
        shutil.copyfile(path, tmp_path / path.name)
    shutil.copyfile(reference("data/stocks/yellowtail/model.cfg"), tmp_path / "model.cfg")
    with pytest.warns(JaxccWarning, match=r'looks like a plus group.*surveys."FLT') as caught:
        data, _ = settle(tmp_path)
    assert len(caught) == 5
    assert any(note.startswith("Nothing was taken from model.cfg") for note in data.notes)
