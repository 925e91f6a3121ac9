"""The lognormal model's settings: its defaults, SAM's model.cfg, and the TOML file."""

import json
import subprocess
import sys
import tomllib

import pytest

from jaxcc import Assessment, DataError, JaxccWarning
from jaxcc.population.lognormal.settings import RECIPE
from jaxcc.population.stock.settings import to_toml
from tests.population.stocks import FILES, INDEX, settle, survey, tuning, write

NONE = "-1 -1 -1 -1 -1"
OPTIONS = {
    "minAge": "1",
    "maxAge": "5",
    "maxAgePlusGroup": "1 1 0",
    "keyLogFsta": f"0 1 2 2 2\n{NONE}\n{NONE}",
    "corFlag": "1",
    "keyLogFpar": f"{NONE}\n-1 0 1 1 -1\n2 -1 -1 -1 -1",
    "keyQpow": f"{NONE}\n{NONE}\n{NONE}",
    "keyVarF": f"0 1 1 1 1\n{NONE}\n{NONE}",
    "keyVarLogN": "0 1 1 1 2",
    "keyVarObs": "0 1 1 1 1\n-1 1 2 2 -1\n3 -1 -1 -1 -1",
    "obsCorStruct": '"ID" "AR" "ID"',
    "keyCorObs": "NA NA NA NA\n-1 0 1 -1\n-1 -1 -1 -1",
    "stockRecruitmentModelCode": "2",
    "fbarRange": "2 4",
    "keyBiomassTreat": "-1 -1 5",
    "obsLikelihoodFlag": '"LN" "LN" "LN"',
    "fracMixN": "0 0 0 0 0",
    "constRecBreaks": "",
    "predVarObsLink": f"{NONE}\nNA -1 -1 -1 NA\nNA NA NA NA NA",
    "stockWeightModel": "0",
    "keyStockWeightMean": "0 1 2 3 4",
    "keyXtraSd": "",
    "logNMeanAssumption": "0 0",
    "seasonTimes": "0 1",
    "isFishingSeason": "1",
    "seasonFirstYear": "-Inf",
    "someFutureFlag": "0",
}


@pytest.fixture
def folder(tmp_path):
    surveys = tuning(survey(ages=(2, 4)), survey(INDEX[:, :1], "Sonar", (-1, -1)))
    return write(tmp_path, survey=surveys)


def config(folder, **changes):
    path = folder / "model.cfg"
    path.write_text("".join(f"${k}\n# Words\n{x}\n\n" for k, x in (OPTIONS | changes).items()))
    return path


def test_each_option_becomes_its_setting_and_is_written(folder):
    _, settings = settle(folder, config=config(folder))
    expected = """
        fbar = [2, 4]
        population = { sd_groups = [0, 1, 1, 1, 2], plus_group = true }
        recruitment.form = "beverton-holt"
        fishing = { groups = [0, 1, 2, 2, 2], sd_groups = [0, 1, 1, 1, 1], correlation = "equal" }
        catch = { sd_groups = [0, 1, 1, 1, 1], correlation_groups = [] }
        [surveys.Trawl]
        use = true
        plus_group = true
        catchability_groups = [0, 1, 1]
        sd_groups = [1, 2, 2]
        correlation_groups = [0, 1]
        [surveys.Sonar]
        use = true
        kind = "total"
        catchability_groups = [2]
        sd_groups = [3]
        correlation_groups = []
    """
    assert settings | tomllib.loads(expected) == settings
    (folder / "model.cfg").unlink()
    assert (
        settle(folder, to_toml(settings, RECIPE.sections, RECIPE.guide), model=None)[1] == settings
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("keyQpow", f"{NONE}\n-1 0 -1 -1 -1\n{NONE}"),
        ("noScaledYears", "2"),
        ("obsCorStruct", '"ID" "US" "ID"'),
        ("obsLikelihoodFlag", '"ALN" "LN" "LN"'),
        ("stockRecruitmentModelCode", "61"),
        ("corFlag", "3"),
        ("keyBiomassTreat", "-1 -1 3"),
        ("fracMixN", "0.1 0 0 0 0"),
        ("predVarObsLink", f"0 0 0 0 0\n{NONE}\n{NONE}"),
        ("keyXtraSd", "1 2003 2 0"),
        ("matureModel", "1"),
        ("constRecBreaks", "2003"),
        ("logNMeanAssumption", "1 0"),
        ("initState", "1"),
        ("seasonTimes", "0 0.5 1"),
        ("keyLogFsta", f"0 1 2 2 2\n3 3 3 3 3\n{NONE}"),
        ("someFutureFlag", "1"),
        ("keyFuture", "0 0 0"),
        ("keyLogFpar", f"{NONE}\n0 1 1 -1 -1\n2 -1 -1 -1 -1"),
        ("keyLogFpar", f"{NONE}\n-1 0 1 1 -1"),
        ("keyVarObs", "0 1 1 1 1\n-1 1 2 2\n3 -1 -1 -1 -1"),
        ("keyVarObs", ""),
        ("keyCorObs", "NA NA NA NA\n-1 NA NA -1\n-1 -1 -1 -1"),
        ("keyVarLogN", "0 1 1 one 1"),
        ("fbarRange", "2.5 4"),
        ("corFlag", ""),
        ("maxAgePlusGroup", "2 1 0"),
    ],
)
def test_an_option_that_is_on_or_does_not_fit_is_refused_by_name(folder, name, value):
    with pytest.raises(DataError, match=rf"model\.cfg.*\${name}"):
        settle(folder, config=config(folder, **{name: value}))


def test_files_that_are_not_these_datas(folder):
    with pytest.raises(DataError, match=r"ages 1-4, but the stock has 1-5.*plus_age = 4"):
        settle(folder, config=config(folder, maxAge="4"))
    with pytest.raises(DataError, match="saveConf"):
        settle(folder, config=folder / "cn.dat")
    with pytest.raises(DataError, match="for the lognormal model"):
        Assessment.read(folder, model="dirichlet", sam_config=config(folder))
    with pytest.raises(DataError, match="Did you mean 'lognormal'"):
        Assessment.read(folder, model="log-normal")


def test_weights_in_the_data_are_a_warning_under_sams_configuration(folder):
    (folder / "cn.dat").write_text(FILES["cn"] + "#' @weight\n#' matrix(2, 6, 5)\n")
    with pytest.warns(JaxccWarning, match="@weight.*differ from SAM"):
        settle(folder, config=config(folder))


def test_a_configuration_in_the_folder_gives_only_the_surveys_facts(folder):
    config(folder, initState="1")
    data, settings = settle(folder)
    assert (data.surveys["Trawl"].plus_group, data.surveys["Sonar"].kind) == (True, "total")
    assert settings["recruitment"]["form"] == "random-walk"
    config(folder, keyBiomassTreat="-1 -1 3")
    with pytest.warns(JaxccWarning, match="keyBiomassTreat is 3"):
        settle(folder)


def test_default_groups_are_never_tied_to_given_ones(folder):
    _, settings = settle(
        folder, "surveys.Sonar.sd_groups = [0]\ncatch.sd_groups = [1, 1, 1, 2, 100]"
    )
    assert settings["surveys"]["Trawl"]["sd_groups"] == [300] * 3


def test_another_model_takes_a_files_data_settings(folder):
    text = 'model = "dirichlet"\nplus_age = 4\ncatch.sd = 0.1\nsurveys.Sonar.use = false'
    with pytest.warns(JaxccWarning, match="only its settings for the data"):
        data, _ = settle(folder, text)
    assert (data.ages[-1], list(data.surveys)) == (4, ["Trawl"])


@pytest.mark.parametrize(
    "name", ["nscod", "ns_herring", "yellowtail", "gb_haddock", "blue_whiting", "arctic_cod"]
)
def test_real_stocks_have_sams_years_plus_groups_and_parameters(reference, name):
    sam = json.loads(reference("expected/sam_fits.json").read_text())[name]
    folder = reference("data/lowestoft/nscod" if name == "nscod" else f"data/stocks/{name}")
    path = folder / "model.cfg"
    data, settings = settle(folder, config=path if path.exists() else None)
    assert data.years.tolist() == sam["years"]
    assert [1, *(s.plus_group for s in data.surveys.values())] == sam["plus_group_by_fleet"]
    assert not path.exists() or settings["fbar"] == sam["fbar_ages"]
    fleets = [settings["catch"], *settings["surveys"].values()]
    count = sum(
        len({group for fleet in fleets for group in fleet.get(f"{key}_groups", [])})
        for key in ("catchability", "sd", "correlation")
    )
    count += sum(len(set(settings[part]["sd_groups"])) for part in ("fishing", "population"))
    assert count + (settings["fishing"]["correlation"] != "none") == len(sam["parameters"])


def test_slips_in_a_configuration_or_a_model_file_are_named(folder):
    path = config(folder, corFlag="0")
    path.write_text(path.read_text().replace("$corFlag", "$corflag"))
    with pytest.raises(DataError, match=r"\$corflag is not an option. Did you mean \$corFlag"):
        Assessment.read(folder, sam_config=path)
    path = config(folder, keyLogFsta=f"-1 0 1 1 1\n{NONE}\n{NONE}")
    with pytest.raises(DataError, match=r"age 1 no F.* that is \$keyLogFsta, on line 13"):
        Assessment.read(folder, sam_config=path)
    (folder / "model.toml").write_text('format = 2\nfolder = "."\n[fishing]\ncorrelation = "none"')
    with pytest.raises(DataError, match='begin with model = "lognormal"'):
        Assessment.read(folder / "model.toml")


def test_the_lognormal_model_is_written_and_read_back(folder):
    first = Assessment.read(folder, (3, 3), sam_config=config(folder))
    first.write(folder / "model.toml")
    again = Assessment.read(folder / "model.toml")
    assert again.settings == first.settings | {"folder": ".", "fbar": [3, 3]}
    assert type(again.model).__name__ == "LognormalModel"


def test_reading_a_lognormal_model_loads_no_heavy_module(folder):
    code = (
        "import sys, jaxcc\n"
        "jaxcc.Assessment.read(sys.argv[1], model='lognormal')\n"
        "print(*{'numpyro', 'scipy', 'jaxcc.population.dirichlet.model'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, folder], capture_output=True, check=True)
    assert not done.stdout.strip()
