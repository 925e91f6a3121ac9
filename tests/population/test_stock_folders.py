"""Folders as they are found: their names, their faults, and the settings that settle them."""

import contextlib
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcc import Assessment, DataError, JaxccWarning
from tests.population.stocks import (
    CATCH,
    FILES,
    INDEX,
    WEIGHT,
    notes,
    settle,
    survey,
    table,
    tuning,
    write,
)

VPA = dict(
    zip(
        FILES,
        ["canum", "weca", "west", "natmor", "matprop", "fprop", "mprop", "fleet"],
        strict=True,
    )
)
NUMBERED = {key: f"file{i}.x" for i, key in enumerate(FILES)}


def remedy(message):
    """Take the setting that a message offers."""
    return re.search(r'\S+ = ("[^"]*"|\w+)', str(message))[0]


def assert_is_the_stock(data):
    assert_array_equal(data.catch, CATCH)
    found = [data.catch_weight, data.stock_weight, data.M, data.maturity]
    found += [data.F_before_spawning, data.M_before_spawning]
    assert [x[0, 1] for x in found] == [0.4, 0.2, 0.2, 0.5, 0.3, 0.4]
    assert_array_equal(data.surveys["Trawl"].values[:, :3], INDEX)


@pytest.mark.parametrize(
    "names",
    [
        {key: f"{name.upper()}.LOW" for key, name in VPA.items()},
        {key: f"West_cod-{key}.txt" for key in FILES},
        {key: f"{name}_2016.dat" for key, name in VPA.items()},
        {key: f"CODIV{key[:3].upper()}.DAT" for key in FILES},
        {key: f"cod.{key}" for key in FILES},
        NUMBERED,
    ],
    ids=["upper", "prefix", "suffix", "run-together", "extension", "type-code"],
)
def test_files_are_found_by_name_or_type_code(tmp_path, names):
    write(tmp_path, names)
    (tmp_path / "caton.txt").write_text("Landings\n1 1\n2001 2002\n1 5\n5\n900\n901\n")
    (tmp_path / "lw.dat").write_text(table(WEIGHT * 3, 3))
    (tmp_path / "cn.bak").write_text(table(CATCH * 2, 2))
    (tmp_path / "photo.png").write_bytes(bytes(range(256)))
    assert_is_the_stock(settle(tmp_path)[0])


def test_an_index_orders_files_whose_names_and_codes_say_nothing(tmp_path):
    write(
        tmp_path,
        NUMBERED,
        **{
            k: re.sub(r"\n1 \d\n", "\n1 2\n", x, count=1) for k, x in FILES.items() if k != "survey"
        },
    )
    with pytest.raises(DataError, match=r"files\."):
        settle(tmp_path)
    listed = [f"C:\\vpa\\{name.upper()}" for name in NUMBERED.values()]
    (tmp_path / "cod.idx").write_text("\n".join(["Cod", "1", *listed]))
    assert_is_the_stock(settle(tmp_path)[0])


def test_rivals_are_settled_by_an_index_or_one_setting(tmp_path):
    write(tmp_path, {"mo": "mo_a.dat"}, mo_b=table([1] * 5, 6))
    with pytest.raises(DataError, match=r"several files.*mo_a.dat, mo_b.dat") as error:
        settle(tmp_path)
    assert_is_the_stock(settle(tmp_path, remedy(error.value))[0])
    (tmp_path / "index.txt").write_text("Cod\n1\ncn.dat\nmo_b.dat\n")
    assert settle(tmp_path)[0].maturity.all()
    (tmp_path / "mo_a.dat").rename(tmp_path / "mo.dat")
    with pytest.warns(JaxccWarning, match=r"index file lists mo_b.dat"):
        assert_is_the_stock(settle(tmp_path)[0])


def test_the_catch_settles_which_of_two_stocks_is_meant(tmp_path):
    write(tmp_path, {key: f"cod_{key}.dat" for key in FILES})
    others = {key: text.replace("2001 2006", "1991 1996") for key, text in FILES.items()}
    write(tmp_path, {key: f"had_{key}.dat" for key in FILES}, **others)
    with pytest.raises(DataError, match="several files") as error:
        settle(tmp_path)
    assert_is_the_stock(settle(tmp_path, remedy(error.value))[0])


def test_a_stock_does_not_borrow_another_stocks_optional_files(tmp_path):
    write(tmp_path, {key: f"cod_{key}.dat" for key in FILES}, survey=None)
    write(tmp_path, {key: f"had_{key}.dat" for key in FILES}, cn=table(CATCH * 2))
    assert not settle(tmp_path, 'files.cn = "cod_cn.dat"')[0].surveys


def test_the_model_file_names_any_file(tmp_path):
    folder = write(tmp_path / "stock", {"nm": "../M.txt"}, second=tuning(survey(INDEX * 2)))
    text = '[files]\nnm = "../M.txt"\npf = ""\nsurvey = ["survey.dat", "second.dat"]'
    (tmp_path / "a.toml").write_text(f'folder = "stock"\n{text}')
    Assessment.read(tmp_path / "a.toml").write(tmp_path / "b.toml")
    stock = Assessment.read(tmp_path / "b.toml").stock
    assert list(stock.surveys) == ["Trawl", "Trawl (2)"]
    assert (stock.tables["nm"].iloc[0, 0], stock.tables["pf"].iloc[0, 0]) == (0.2, 0)
    for text, words in (('nm = "x"', "no such file"), ('nm = ""', "one file"), ("m = 1", "'m'")):
        with pytest.raises(DataError, match=words):
            settle(folder, f"files.{text}")


def test_a_damaged_optional_file_is_not_passed_over_in_silence(tmp_path):
    with pytest.warns(JaxccWarning, match="cod_survey.dat is named like"):
        settle(write(tmp_path, {"survey": "cod_survey.dat"}, survey="Title\nTrawl\n"))


@pytest.mark.parametrize("names", [("lanum", "wela", "dinum", "wedi"), "abcd"])
def test_landings_and_discards_are_added(tmp_path, names):
    thrown = CATCH * [3, 1, 0, 0, 0]
    names = {key: f"{name}.txt" for key, name in zip(("cn", "cw", "dn", "dw"), names, strict=True)}
    data, _ = settle(write(tmp_path, names, dn=table(thrown, 22), dw=table(WEIGHT / 2, 23)))
    assert_array_equal(data.catch, CATCH + thrown)
    assert_allclose(data.catch_weight * data.catch, CATCH * WEIGHT + thrown * WEIGHT / 2)


def test_discards_beside_a_catch_are_added_only_if_named(tmp_path):
    write(tmp_path, dinum=table(CATCH, 22))
    with pytest.warns(JaxccWarning, match="was not added") as caught:
        assert_is_the_stock(settle(tmp_path)[0])
    assert_array_equal(settle(tmp_path, remedy(caught[0].message))[0].catch, 2 * CATCH)
    assert_is_the_stock(settle(tmp_path, 'files.dn = ""')[0])


def test_plus_age_pools_catches_biology_and_surveys(tmp_path):
    data, _ = settle(write(tmp_path, survey=tuning(survey(ages=(3, 5)))), "plus_age = 4")
    assert_array_equal(data.catch[:, 3], CATCH[:, 3:].sum(1))
    assert_allclose((data.catch * data.catch_weight).sum(1), CATCH @ WEIGHT)
    assert_array_equal(data.surveys["Trawl"].values[:, 2:].T, [INDEX[:, 0], INDEX[:, 1:].sum(1)])
    assert "Ages 4-5 were pooled" in notes(data)
    with pytest.raises(DataError, match="plus_age = 9"):
        settle(tmp_path, "plus_age = 9")


def test_a_missing_age_leaves_its_plus_group_unknown(tmp_path):
    catch = CATCH.copy()
    catch[1, 4] = -1
    data, _ = settle(write(tmp_path, cn=table(catch)), "plus_age = 4")
    assert np.argwhere(np.isnan(data.catch)).tolist() == [[1, 3]]
    assert "In 2002 one is missing" in notes(data)


def test_tables_with_other_last_ages_are_settled_by_plus_age(tmp_path):
    with pytest.raises(DataError, match=r"nm.dat has ages 1-4") as error:
        settle(write(tmp_path, nm=table(0.2, 5, ages=(1, 4))))
    assert settle(tmp_path, remedy(error.value))[0].ages[-1] == 4


def test_a_survey_of_younger_fish_than_are_caught(tmp_path):
    write(tmp_path, cn=table(CATCH[:, 1:], ages=(2, 5)))
    data, settings = settle(tmp_path)
    assert data.fished.tolist() == [False, True, True, True, True]
    assert settings["fishing"]["groups"] == [-1, 0, 1, 2, 2]
    data, _ = settle(write(tmp_path, survey=tuning(survey(ages=(0, 2)))))
    assert_array_equal(data.surveys["Trawl"].values[:, :2], INDEX[:, 1:])
    assert "left out at age 0" in notes(data)


def test_years_run_to_the_last_with_data_and_biology(tmp_path):
    with pytest.warns(JaxccWarning, match="left out in 2008"):
        assert settle(write(tmp_path, survey=tuning(survey(first=2003))))[0].years[-1] == 2007
    longer = {key: FILES[key].replace("2006", "2008") for key in ("sw", "mo", "nm")}
    write(tmp_path, survey=tuning(survey(first=2003)), **longer)
    assert settle(tmp_path)[0].years[-1] == 2008
    assert settle(tmp_path, "surveys.Trawl.use = false")[0].years[-1] == 2006
    write(tmp_path, survey=tuning(survey([*INDEX, [-1] * 3])))
    assert settle(tmp_path)[0].years[-1] == 2006


def test_surplus_survey_columns(tmp_path):
    write(tmp_path, survey=tuning(survey(np.c_[INDEX, INDEX])))
    with pytest.warns(JaxccWarning, match="rows of 6 values"):
        assert_is_the_stock(settle(tmp_path)[0])
    settle(tmp_path, "surveys.Trawl.use = false")
    for text, words in (
        (survey().replace("52 32", "5 2 32"), "line 9: this row"),
        (re.sub(r"(?m)^(1 \d\d) ", r"\1,5 ", survey()), "not commas"),
        (re.sub(r"(?m)^1 5(\d)", lambda x: f"{2001 + int(x[1])} {x[0]}", survey()), "the year"),
    ):
        with pytest.raises(DataError, match=words):
            settle(write(tmp_path, survey=tuning(text)))


def test_a_type_code_counts_only_with_other_evidence(tmp_path):
    settle(write(tmp_path, nm=table(0.2, 6, "Natural mortality"), sw=table(WEIGHT, 3)))
    with pytest.warns(JaxccWarning, match="type code 6"):
        settle(write(tmp_path, nm=table(0.2, 6)))
    with pytest.raises(DataError, match="type code 6") as error:
        settle(write(tmp_path, nm=FILES["mo"]))
    settle(tmp_path, remedy(error.value))
    with pytest.raises(DataError, match="Swap"):
        settle(write(tmp_path, cw=FILES["sw"], sw=FILES["cw"]))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("upper-case-names", "1 survey from CANUM.LOW"),
        ("survey-misnamed", "tun.dat"),
        ("survey-older-ages", "ages 4-5 were summed"),
        ("survey-earlier-years", "left out in 2000"),
        ("missing-weight", "cw.dat lacks values"),
        ("zero-effort", "no effort in 2003"),
        ("weight-attribute", "@weight"),
        ("age-never-caught", "Age 1 was never caught"),
        ("zero-year", "closed_years = []"),
    ],
)
def test_cases_that_are_read_with_a_note(reference, case, words):
    model = Assessment.read(reference(f"cases/lowestoft/{case}")).model
    assert words in notes(model)
    assert list(model.observations) == ["catch", "Trawl"]


def test_cases_that_are_doubtful(reference):
    cases = reference("cases/lowestoft")
    for case, words in (("swapped-files", "type code 3"), ("totals-as-catch", "layout 5")):
        with pytest.raises(DataError, match=rf"cn.dat.*{words}.*files.cn"):
            Assessment.read(cases / case)
    with pytest.raises(DataError, match="12 lines of 2 values") as error:
        Assessment.read(cases / "short-rows")
    assert settle(cases / "short-rows", remedy(error.value))[0].catch[0, 3] == 80
    with pytest.warns(JaxccWarning, match="weights of 0 at age 3, 4 in 2003"):
        Assessment.read(cases / "zero-stock-weight")
    assert settle(cases / "zero-year")[0].closed.tolist() == [0, 0, 1, 0, 0, 0]
    data, _ = settle(cases / "zero-year", "closed_years = []")
    assert (data.closed.any(), np.isnan(data.catch[2]).all()) == (False, True)
    with pytest.raises(DataError, match="closed_years has 2002"):
        settle(cases / "zero-year", "closed_years = [2002]")


def numbers(path, years):
    return np.loadtxt(path, skiprows=5, max_rows=years)


@pytest.mark.parametrize(
    ("name", "catches", "surveys", "warned"),
    [
        ("arctic_cod", ["cn.dat"], 5, None),
        ("blue_whiting", ["cn.dat"], 1, None),
        ("celtic_herring", ["canum.txt"], 1, None),
        ("gb_haddock", ["GBHADDOCK_cn.dat"], 3, None),
        ("ns_herring", ["cn.dat"], 3, None),
        ("nscod_2016", ["cn.dat"], 2, "weights of 0|as SAM leaves them"),
        ("plaice", ["lanum.txt", "dinum.txt"], 4, "plus_age = 10"),
        ("saithe", ["cn.dat"], 2, 'kind = "fishable"'),
        ("yellowtail", ["SNEMAYT_cn.dat"], 2, None),
    ],
)
def test_every_real_folder_reads_as_it_lies(reference, name, catches, surveys, warned):
    folder = reference(f"data/stocks/{name}")
    with pytest.warns(JaxccWarning, match=warned) if warned else contextlib.nullcontext():
        found = Assessment.read(folder)
    years, ages = found.stock.tables["cn"].shape
    catch = sum(numbers(folder / file, years) for file in catches)[:, :ages]
    assert_array_equal(found.model.data["catch"][:years], np.where(catch > 0, catch, np.nan))
    assert len(found.model.observations) == 1 + surveys


def test_the_settings_that_warnings_offer_silence_them(reference):
    for name in ("plaice", "saithe"):
        with pytest.warns(JaxccWarning) as caught:
            settle(reference(f"data/stocks/{name}"))
        data, _ = settle(reference(f"data/stocks/{name}"), remedy(caught[0].message))
        assert data.ages[-1] == 10
    assert [survey.kind for survey in data.surveys.values()] == ["numbers", "fishable"]


def test_cod_pooled_at_6_has_the_catches_and_weights_that_sam_was_given(reference):
    with pytest.warns(JaxccWarning, match="as SAM leaves them"):
        data, _ = settle(reference("data/stocks/nscod_2016"), "plus_age = 6")
    sam = reference("data/lowestoft/nscod")
    assert_allclose(data.catch[:30], numbers(sam / "cn.dat", 30), 1e-3)
    assert_allclose(data.catch_weight[:30], numbers(sam / "cw.dat", 30), 1e-3)
