"""A model file and a posterior of format 1 keep their model.

The stored stock is simulated, and its age 0 is never caught, so today's default for it differs. The
posterior repeats one point, with the density that the first release gave it.
"""

import tomllib

import pytest

from jaxcc import Assessment, DataError, JaxccWarning
from tests.conftest import ROOT
from tests.population.stocks import settle, write

STORED = ROOT / "tests" / "stored" / "assessment-1"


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
