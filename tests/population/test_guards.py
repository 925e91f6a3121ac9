"""Models and files that could be misread, and data at the edge of what a number holds."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcc
from jaxcc import Assessment, DataError
from jaxcc.io.lowestoft import read_lowestoft
from jaxcc.io.lowestoft_file import read_surveys, read_table
from jaxcc.population import parts
from jaxcc.population.dirichlet.density import potential_and_slope, starting_point
from tests.population.oracle import write_stock

STAY = [[0.8, 0.2], [0.2, 0.8]]
SURVEY = "Surveys\n103\n{}\n2001 2001\n1 1 {}\n1 2\n1 5 6\n"


def model(**changes):
    options = {
        "years": range(2001, 2005), "classes": parts.Ages(1, 4), "initial": 1000, "M": 0.2,
        "recruitment": parts.Recruitment(3.0, 500, sd=0.4), "fleets": {"f": parts.Fleet(0.2)},
    }  # fmt: skip
    return jaxcc.PopulationModel(**{**options, **changes})


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: model(areas=["a", "b"], movement=parts.Scaled(dist.Uniform(), STAY)), "sum to 1"),
        (lambda: model(maturity=parts.Scaled(dist.LogNormal(), 0.5)), "can reach inf"),
        (lambda: model(M=parts.RandomWalk(4, 0.2, 0.5)), "class axis"),
        (lambda: model(M=None), "M must be numbers"),
        (lambda: model(fbar=3), "first and last class"),
        (lambda: model(unit=dist.LogNormal()), "one fixed number"),
        (lambda: model(process=parts.TemporalVariation(np.full(4, 50.0))), "eta has shape"),
        (lambda: model(maturity=parts.Logistic(parts.RandomWalk(4, 2, 0.1), 1)), "has shape"),
        (lambda: parts.Composition(np.ones((4, 4)), "LN2", 0.3, phi1=1.5), "between -1 and 1"),
        (lambda: parts.Composition(np.ones((4, 4)), "LN3", 0.3, phi1=0.8, phi2=0.5), "nearer"),
        (lambda: parts.Composition(np.ones((4, 4)), "dirichlet", 50, timing=0.5), "for a survey"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(DataError, match=cause):
        build()


def test_a_walk_with_a_class_axis_runs_over_years():
    truth = model(M=parts.RandomWalk(4, [0.2], 0.5)).simulate(seed=1)
    assert np.isfinite(truth.yearly["ssb"]).all()


def test_a_share_that_underflows_is_censored():
    values = np.array([[1 + 1e-15, np.finfo(float).tiny]])
    with jax.enable_x64(True):
        got = parts.CatchShares(values, "dirichlet", 100).log_density(
            values, np.array([[1 - 1e-9, 1e-9]])
        )
    assert got[0] == pytest.approx(stats.beta(1e-7, 100).logcdf(1e-290), abs=1e-8)


@pytest.mark.thorough
def test_a_year_without_catch_has_no_fishing(tmp_path):
    write_stock(tmp_path / "stock")
    file = tmp_path / "stock" / "cn.dat"
    lines, catch = file.read_text().splitlines(), read_table(file)
    lines[8] = " ".join(["0"] * catch.shape[1])
    file.write_text("\n".join(lines))
    closed = Assessment.read(tmp_path / "stock").model
    assert f"no catch in {catch.index[3]}" in " ".join(closed.notes)
    assert list(np.flatnonzero(closed.effort == 0)) == [3]
    with jax.enable_x64(True):
        x = jax.jit(lambda: starting_point(closed))()
        found = jax.jit(lambda x: potential_and_slope(closed, closed.data, x))(x)
    assert np.isfinite(found).all()


def test_survey_names_timings_and_counts(tmp_path):
    write_stock(tmp_path / "stock")
    file = tmp_path / "stock" / "survey.dat"
    lines = file.read_text().splitlines()
    file.write_text("\n".join([lines[0], "109", *lines[2:]]))
    assert "announces 9 surveys" in " ".join(read_lowestoft(tmp_path / "stock").notes)
    file.write_text(SURVEY.format("Fleet #2 # a trawler", "0.1 0.2"))
    assert list(read_surveys(file)) == ["Fleet #2"]
    file.write_text(SURVEY.format("Trawl", "0,1 0,2"))
    with pytest.raises(DataError, match="not commas"):
        read_surveys(file)


@pytest.mark.parametrize(
    "text",
    [
        'folder = "stock"\n[fishing]\nselectivity_every = ' + "9" * 400,
        "folder = " + "[" * 3000,
        'folder = "a\\u0000"',
    ],
    ids=["huge", "nested", "null"],
)
def test_absurd_model_files(tmp_path, text):
    write_stock(tmp_path / "stock")
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(DataError, match=r"model\.toml"):
        Assessment.read(tmp_path / "model.toml")


def test_a_model_file_saved_by_windows(tmp_path):
    write_stock(tmp_path / "stock")
    (tmp_path / "model.toml").write_text('# \u00e5r\r\nfolder = "stock"\r\n', encoding="utf-16")
    assert (
        Assessment.read(tmp_path / "model.toml").settings["fbar"]
        == Assessment.read(tmp_path / "stock").settings["fbar"]
    )
