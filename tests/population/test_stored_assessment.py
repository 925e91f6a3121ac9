"""Model files, fits and folders that earlier releases wrote keep their model.

Both stored stocks are simulated. The first's age 0 is never caught, so today's default for it
differs, and its fit.nc repeats one point, with the density that the first release gave it. The
second release fitted the Dirichlet model to that stock, and the lognormal one to `example_stock`.
"""

import shutil
import tomllib

import pandas as pd
import pytest

import jaxcc
from jaxcc import Assessment, DataError, JaxccWarning
from tests.conftest import ROOT
from tests.population.stocks import settle, write
from tests.test_stored import assert_as_stored

STORED = ROOT / "tests" / "stored" / "assessment-1"
SECOND = ROOT / "tests" / "stored" / "assessment-2"
FITS = ["lognormal-fitted", "lognormal-sampled", "dirichlet-fitted", "dirichlet-sampled"]


def within(part, whole):
    if isinstance(part, dict):
        return all(within(value, whole[key]) for key, value in part.items())
    return part == whole


def test_the_defaults_of_format_1_are_those_that_the_release_wrote():
    written = tomllib.loads((STORED / "model.toml").read_text())
    del written["format"], written["folder"]
    assert within(written, settle(STORED / "stock", "format = 1", model=None)[1])


def test_a_model_file_of_format_1_is_rewritten_as_the_same_model(tmp_path):
    Assessment.read(STORED / "model.toml").write(tmp_path / "model.toml")
    assert "format = 2" in (tmp_path / "model.toml").read_text()
    assert Assessment.read(tmp_path / "model.toml").load_fit(STORED / "fit.nc").seed == 1


def test_a_posterior_from_a_plain_folder_gets_the_defaults_it_had():
    today = Assessment.read(STORED / "stock")
    with pytest.warns(JaxccWarning, match="defaults of an earlier jaxcc"):
        assert today.load_fit(STORED / "fit.nc").model is not today.model


def test_a_posterior_of_other_data_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"another model or other data\. The data of catch"):
        Assessment.read(write(tmp_path)).load_fit(STORED / "fit.nc")


def test_format_1_says_which_files_it_passes_over(tmp_path):
    with pytest.warns(JaxccWarning, match='files.survey = "tun.dat"'):
        data, _ = settle(write(tmp_path, {"survey": "tun.dat"}), "format = 1", model=None)
    assert not data.surveys


def with_its_model(name):
    return Assessment.read(SECOND / f"{name.split('-')[0]}.toml").load_fit(SECOND / f"{name}.nc")


@pytest.mark.parametrize("model", ["lognormal", "dirichlet"])
def test_a_model_file_of_format_2_keeps_its_settings(model, tmp_path):
    written = tomllib.loads((SECOND / f"{model}.toml").read_text())
    assert written.pop("format") == 2
    del written["folder"]
    assessment = Assessment.read(SECOND / f"{model}.toml")
    assert within(written, assessment.settings)
    assessment.write(tmp_path / "model.toml")
    assert within(written, Assessment.read(tmp_path / "model.toml").settings)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_from_the_second_release_gives_its_tables(name, tmp_path):
    fit = jaxcc.load_fit(SECOND / f"{name}.nc")
    kind = jaxcc.PopulationFit if name.endswith("sampled") else jaxcc.PopulationEstimate
    fit.save(tmp_path / "again.nc")
    for each in (fit, jaxcc.load_fit(tmp_path / "again.nc")):
        assert (type(each), each.version) == (kind, "0.2.0")
        assert_as_stored(each.to_frame(), SECOND / f"{name}-years.csv")
        assert_as_stored(each.parameters(), SECOND / f"{name}-parameters.csv")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*not converged")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_from_the_second_release_is_projected_as_it_was(name):
    projection = with_its_model(name).project(0.3, years=2, draws=10, seed=1)
    assert_as_stored(projection.to_frame(), SECOND / f"{name}-projection.csv", 1e-5)


@pytest.mark.parametrize("name", ["bootstrap", "self-test"])
def test_a_stocks_folder_from_the_second_release_gives_its_summary(name):
    assert_as_stored(jaxcc.load_study(SECOND / name).summary(), SECOND / name / "summary.csv")


@pytest.mark.filterwarnings("ignore:.*was begun with jaxcc 0.2.0")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("bootstrap", marks=pytest.mark.thorough),
        pytest.param("self-test", marks=pytest.mark.slow),
    ],
)
def test_a_stocks_folder_from_the_second_release_is_extended(name, tmp_path):
    folder = shutil.copytree(SECOND / name, tmp_path / name)
    (chunk,) = (folder / "replicates").iterdir()
    before, fit = chunk.read_bytes(), with_its_model("lognormal-fitted")
    (fit.bootstrap if name == "bootstrap" else fit.self_test)(3, out=folder)
    assert chunk.read_bytes() == before
    rows = jaxcc.load_study(folder).to_frame()
    assert set(rows["replicate"]) == {0, 1, 2}
    assert rows["estimate"].notna().all()
    pd.testing.assert_frame_equal(
        rows.query("replicate < 2").reset_index(drop=True),
        jaxcc.load_study(SECOND / name).to_frame(),
    )
