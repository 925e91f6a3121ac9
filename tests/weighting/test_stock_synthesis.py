"""Reading Stock Synthesis's CompReport.sso, with the faults that peers have had."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from jaxcc import (
    DataError,
    JaxccWarning,
    Weighting,
    effective_sample_sizes,
    example_composition_sets,
    read_composition_sets,
)
from tests.weighting import comp_reports as made
from tests.weighting.comp_reports import AGES, FLEET_TABLE, REPORT, sample


def report(reference, stem):
    return reference(f"data/ss3/{stem}_CompReport.sso")


@pytest.fixture(scope="module")
def widow(reference):
    return read_composition_sets(report(reference, "widow_2015"))


@pytest.fixture
def edited(reference, tmp_path):
    def read(change, stem="pacific_hake_2019"):
        path = tmp_path / "CompReport.sso"
        path.write_text(change(report(reference, stem).read_text()))
        return read_composition_sets(path)

    return read


def test_widow_has_a_set_for_each_fleet_kind_partition_and_sex_structure(widow):
    assert len(widow) == 18
    assert not any(item.problem for item in widow)
    years = [
        len(widow[f"fleet 1 length {rest}"].years)
        for rest in ("retained joint", "discarded unsexed", "discarded male")
    ]
    assert years == [39, 10, 3]


def test_ages_at_length_are_their_own_kind_and_skipped_rows_are_left_out(widow):
    ages = [item for item in widow if item.name.startswith("fleet 8 age")]
    assert [item.kind for item in ages] == ["age-at-length"] * 2
    assert sum(item.mask.sum() for item in ages) == 246 * 41
    assert widow.notes[0].startswith(f"{12 * 80} rows that the assessment did not fit")


def test_pooled_small_fish_are_not_labelled_as_one_sex(widow):
    data = widow["fleet 1 length retained joint"]
    assert data.sexes == ("both",) * 7 + ("female",) * 18 + ("male",) * 18
    assert data.bins[6] == 20  # a length, not an index
    assert widow["fleet 1 age retained joint"].sexes.count("both") == 2


@pytest.mark.parametrize(
    ("stem", "constant", "years", "first"),
    [
        ("pacific_hake_2019", 0.001, [45, 13], "1975"),
        ("simple_small", 0.0001, [12, 12, 4, 4], "2011"),
    ],
)
def test_summary_rows_and_a_closing_row_with_a_real_year_are_not_data(
    reference, stem, constant, years, first
):
    sets = read_composition_sets(report(reference, stem))
    assert [len(item.years) for item in sets] == years
    assert sets[0].years[0] == first
    for item in sets:
        assert item.mask.all()
        assert item.added_constant == constant
        assert f"added {constant:g}" in item.notes[-1]


def test_mcallister_ianelli_matches_the_effn_column(reference):
    path = report(reference, "simple_small")
    rows = [line.split() for line in path.read_text().splitlines() if " LEN " in line]
    theirs = [
        float(row[21])
        for row in rows
        if len(row) > 21 and (row[5], row[12], row[15]) == ("1", "1", "26")
    ]
    ours = effective_sample_sizes(read_composition_sets(path, where={"fleet": 1, "kind": "length"}))
    assert ours["mcallister_ianelli_n"][0] == pytest.approx(
        1 / np.mean(1 / np.array(theirs)), rel=1e-4
    )
    assert ours["mcallister_ianelli_arithmetic_n"][0] == pytest.approx(np.mean(theirs), rel=1e-4)


@pytest.mark.parametrize(
    ("code", "sex", "size"), [("Pick_sex", "Sex", "Nsamp_adj"), ("Pick_gender", "Gender", "N")]
)
def test_columns_are_found_by_name_in_any_order(edited, code, sex, size):
    def change(text):
        head, table = text.split("Composition_Database\n")
        table = (
            table.replace(" Sexes ", f" {code} ")
            .replace(" Sex ", f" {sex} ")
            .replace(" N ", f" {size} ")
        )
        rows = [line.split() for line in table.splitlines()]
        moved = [
            " ".join(["New", *row[5:7], *row[:5], *row[7:]] if len(row) > 1 else row)
            for row in rows
        ]
        return "\n".join([head + "Composition_Database", *moved])

    pd.testing.assert_frame_equal(edited(change).to_frame(), edited(str).to_frame())


def test_a_two_sex_code_in_a_one_sex_model(edited):
    sets = edited(lambda text: text.replace(" 0 AGE ", " 3 AGE "))
    pd.testing.assert_frame_equal(sets.to_frame(), edited(str).to_frame())
    assert "model has one" in sets.notes[0]


def test_repeated_samples_in_a_year_stay_apart(edited):
    years = edited(lambda text: text.replace("\n1976 ", "\n1975 "))[0].years
    assert years[:3] == ("1975", "1975 #2", "1977")


def test_damaged_reports(edited):
    with pytest.raises(DataError, match="incomplete"):
        edited(lambda text: text[:50_000])
    with pytest.raises(DataError, match="no column is headed obs"):
        edited(lambda text: text.replace(" Obs ", " Seen "))
    with pytest.raises(DataError, match="no Composition_Database"):
        edited(lambda text: text[:500])
    first, second = edited(lambda text: re.sub(r".* 0\.334447 .*\n", "", text))
    assert "1975 sum to 0.6656" in first.problem
    assert not second.problem


@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_report_saved_again(reference, tmp_path, encoding, newline):
    original, path = report(reference, "simple_small"), tmp_path / "CompReport.sso"
    path.write_text(original.read_text(), encoding, newline=newline)
    pd.testing.assert_frame_equal(
        read_composition_sets(path).to_frame(), read_composition_sets(original).to_frame()
    )
    with pytest.raises(DataError, match="drop sheet"):
        read_composition_sets(path, sheet=1)


def test_split_sexes_still_warn_of_the_added_constant(widow):
    data = widow["fleet 1 age retained joint"]
    with pytest.warns(Warning, match="over 5%.*age part"):
        frame = Weighting("LN1", sexes="split").fit(data).to_frame()
    empty = (
        data.to_frame().assign(zero=data.at_constant[data.mask]).groupby(["year", "bin"])["zero"]
    )
    assert frame["replaced"][0] == pytest.approx(empty.all().mean())
    assert frame["replaced"][1] > 0
    assert list(frame["constant"]) == [1e-4, 1e-4]


def file_rows(path):
    opener = gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt") as stream:
        header, *lines = stream.read().split("Composition_Database\n")[1].splitlines()
    rows = [row for line in lines if len(row := line.split()) == len(header.split())]
    return pd.DataFrame(rows, columns=header.split()).query("Kind == 'AGE'")


@pytest.mark.filterwarnings("ignore:Some sample sizes are so small")
@pytest.mark.parametrize(
    "name", ["baltic_cod_CompReport.sso.gz", "pacific_hake_2019_CompReport.sso"]
)
def test_effective_sizes_and_default_residuals_give_the_files_pearson(cli, reference, name):
    path = reference(f"data/ss3/{name}")
    sets, theirs = read_composition_sets(path), file_rows(path)["Pearson"].astype(float)
    assert {item.likelihood for item in sets} == {"DM-linear"}
    variances = [s.expected * (1 - s.expected) / s.effective_n[:, None] for s in sets]
    ours = [
        ((s.observed - s.expected) / v**0.5)[s.mask] for s, v in zip(sets, variances, strict=True)
    ]
    np.testing.assert_allclose(np.concatenate(ours), theirs, rtol=1e-4, atol=1e-4)
    rows = cli("likelihoods", path, "--show", "residuals", "--json").rows
    np.testing.assert_allclose([row["pearson"] for row in rows], theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_each_likelihood_and_its_parameter_are_recognised(tmp_path, seed):
    rng = np.random.default_rng(seed)
    theta, beta = np.exp(rng.uniform(-3, 4)), np.exp(rng.uniform(0, 7))
    forms = [lambda n: None, lambda n: theta * n, lambda n: beta, lambda n: rng.uniform(2, 50)]
    samples = [
        sample(rng, 2000 + i, n, concentration=form(n), Fleet=fleet)
        for fleet, form in enumerate(forms, 1)
        for i, n in enumerate(rng.integers(5, 400, 6).astype(float))
    ]
    with pytest.warns(JaxccWarning, match="which likelihood the assessment used for fleet 4"):
        sets = read_composition_sets(made.write(tmp_path, samples))
    assert [s.likelihood for s in sets] == [
        "multinomial",
        "DM-linear",
        "DM-saturating",
        "unrecognised",
    ]
    assert [s.origin.parameter for s in sets[1:3]] == pytest.approx([theta, beta], rel=2e-3)
    np.testing.assert_array_equal(sets[3].effective_n, sets[3].n)


def test_named_likelihoods_are_diagnosed_in_place_of_the_assessments(reference):
    fit = Weighting("multinomial").fit(reference("cases/ss3/dirichlet-multinomial.sso"))
    own, named = (fit.residuals(name, seed=1)["pearson"] for name in ("assessment", None))
    np.testing.assert_allclose(own, named * (40.8 / 200) ** 0.5, atol=1e-4)
    with pytest.raises(DataError, match="does not show the assessment's likelihood"):
        Weighting("multinomial").fit(example_composition_sets()).residuals("assessment")


def test_copies_are_dropped_but_true_replicates_are_not(tmp_path):
    rng = np.random.default_rng(1)
    joint, single = sample(rng, 2001, Sexes=3), sample(rng, 2001, Fleet=2, **AGES)
    samples = [joint, joint, single, single, single.assign(**{"Repl.": 2})]
    sets = read_composition_sets(made.write(tmp_path, samples))
    assert [item.years for item in sets] == [("2001",), ("2001", "2001 #2")]
    assert sets.notes[0].startswith("2 samples were written twice")


@pytest.mark.parametrize(
    "mark",
    [{"Used?": "skip"}, {"SuprPer": "skip", "Used?": ""}, {"Fleet": -1}, {"Yr": -2002},
     {"Nsamp_adj": -40}, {"Nsamp_adj": "NA", "Pearson": "NA"}],
)  # fmt: skip
def test_every_mark_of_a_sample_that_was_not_fitted(tmp_path, mark):
    rng = np.random.default_rng(1)
    sets = read_composition_sets(
        made.write(tmp_path, [sample(rng, 2001), sample(rng, 2002, **mark)])
    )
    assert [item.years for item in sets] == [("2001",)]
    assert "6 rows that the assessment did not fit" in sets.notes[0]


@pytest.mark.parametrize(
    ("low", "high", "kind", "words"),
    [
        (10, 65, "age", ""),
        (1, 12, "age", ""),
        (30, 65, "age", "read as marginal"),
        (20, 30, "age", "read as marginal"),
        (20, 25, "age-at-length", "r4ss takes them as marginal"),
        (65, 65, "age-at-length", ""),
    ],
)
def test_the_range_of_lengths_tells_ages_at_length(tmp_path, low, high, kind, words):
    rows = sample(np.random.default_rng(1), 2001, Kind="AGE", Lbin_lo=low, Lbin_hi=high)
    sets = read_composition_sets(made.write(tmp_path, [rows]))
    assert sets[0].kind == kind
    assert words in sets.notes[0] if words else not sets.notes


def test_ages_at_length_and_sizes_are_fitted_and_diagnosed(tmp_path):
    rng, years = np.random.default_rng(1), range(2001, 2005)
    parts = [
        [sample(rng, y, Kind="AGE", Lbin_lo=at, Lbin_hi=at) for y in years for at in (20, 25)],
        [sample(rng, y, Kind="SIZE", Ageerr=2, bins=[0.5, 1, 2.5, 6]) for y in years],
    ]
    fit = Weighting("LN1").fit(made.write(tmp_path, [*parts[0], *parts[1]]))
    assert fit.data.names == ("fleet 1 age-at-length whole unsexed", "fleet 1 size2 whole unsexed")
    assert fit.data[0].years[:2] == ("2001 length 20", "2001 length 25")
    for sigma, part in zip(fit.to_frame()["sigma"], parts, strict=True):
        ratios = np.log([rows["Obs"] / rows["Exp"] for rows in part])
        assert sigma == pytest.approx(ratios.var(1, ddof=1).mean() ** 0.5, rel=1e-4)
    theirs = pd.concat([*parts[0], *parts[1]])["Pearson"]
    np.testing.assert_allclose(fit.residuals("assessment")["pearson"], theirs, atol=1e-4)


@pytest.fixture
def model(tmp_path):
    def write(fleets=FLEET_TABLE, parameter="NatM", given="NA", start="Mon"):
        rng = np.random.default_rng(1)
        kinds = [{"given": given}, {"given": "NA", "Kind": "SIZE", "Ageerr": 1}]
        samples = [sample(rng, y, Fleet=2, **kind) for kind in kinds for y in range(2001, 2007)]
        (tmp_path / "compreport.sso.gz").write_bytes(gzip.compress(made.text(samples).encode()))
        text = REPORT.format(fleets=fleets, parameter=parameter).replace("Mon", start)
        (tmp_path / "Report.sso").write_text(text, newline="\r\n")
        return tmp_path

    return write


@pytest.mark.parametrize("fleets", [FLEET_TABLE, "fleet_ID#:  1 2\nfleet_names:  Trawl Survey"])
def test_a_folder_gives_names_and_adjustments(cli, model, fleets):
    folder = model(fleets)
    rows = cli("likelihoods", folder, "--show", "tuning", "--where", "fleet=Survey", "--json").rows
    found = [(row["fleet"], row["fleet_name"], row["present_adjustment"]) for row in rows]
    assert found == [(2, "Survey", 0.25), (2, "Survey", 0.125)]
    assert "lambda of 0.5" in rows[0]["message"]
    result = cli("likelihoods", folder / "Report.sso", "--likelihood", "multinomial")
    assert "fleet 2 length whole unsexed (Survey)" in result.stdout


def test_a_long_fleet_name_does_not_spill_out_of_its_comment(cli, model):
    folder = model(FLEET_TABLE.replace("Survey", "A_long_name_" * 5))
    printed = cli("likelihoods", folder, "--show", "tuning").stdout.split("#_factor")[1]
    assert [line[:3] for line in printed.splitlines()[1:] if line[0] != "#"] == ["4 2", "7 2"]


@pytest.mark.parametrize(
    ("change", "words", "adjustment"),
    [
        ({"start": "Tue"}, "from another run", np.nan),
        ({"given": 80}, "fleet 2 length: 0.25, not 0.5", 0.5),
        ({"parameter": "ln(DM_theta)_Sz_P1"}, "used for fleet 2 size1", 0.25),
        ({"parameter": "ln(EffN_mult)_1"}, "has Dirichlet-multinomial parameters", 0.25),
    ],
)
def test_a_report_that_disagrees_gets_a_warning(model, change, words, adjustment):
    with pytest.warns(JaxccWarning, match=words):
        sets = read_composition_sets(model(**change))
    np.testing.assert_equal(sets[0].origin.adjustment, adjustment)


def test_a_folder_without_compositions(tmp_path):
    with pytest.raises(DataError, match=r"has no CompReport\.sso\. Run Stock Synthesis"):
        read_composition_sets(tmp_path)


def test_traces_are_zeros(reference):
    fit = Weighting("LN1").fit(reference("cases/ss3/tiny-values.sso"))
    assert fit.to_frame()["sigma"][0] == pytest.approx(0.134, abs=5e-4)
    assert any("12 observed values below 1e-08" in note for note in fit.notes)


def test_a_constant_that_decides_the_ranking_is_named(cli, reference):
    command = ("likelihoods", reference("cases/ss3/added-constant.sso"), "--json")
    command += ("--likelihood", "dirichlet,LN1")
    assert re.search("decides.*0.6 from the best.*--remove-added", cli(*command).stderr)
    without = cli(*command, "--remove-added")
    assert without.rows[0]["alpha0"] == pytest.approx(33.3, abs=0.05)
    assert "decides" not in without.stderr


def test_a_selection_does_not_hide_the_reports_parameters(model):
    with pytest.warns(JaxccWarning, match="has Dirichlet-multinomial parameters"):
        read_composition_sets(model(parameter="ln(EffN_mult)_1"), where={"fleet": 2})


ERRORS = """Length_comp_error_controls
Fleet partition mintailcomp addtocomp combM+F CompressBins CompError ParmSelect minsamplesize
1 0 -1 0.0001 0 0 0 0 0.1 #_ Trawl
2 0 -1 0.0001 0 0 {} 1 0.1 #_ Survey
#
"""


@pytest.mark.parametrize(
    ("error", "parameter", "rows"),
    [(0, "NatM", ["4 2", "7 2"]), (1, "NatM", ["7 2"]), (0, "ln(DM_theta)_Sz_P1", ["4 2"])],
)
def test_a_weight_that_may_be_estimated_cannot_be_pasted(cli, model, error, parameter, rows):
    folder = model(ERRORS.format(error) + FLEET_TABLE, parameter)
    result = cli("likelihoods", folder, "--show", "tuning")
    printed = result.stdout.split("#_factor")[1].splitlines()[1:]
    assert [line[:3] for line in printed if line[0] != "#"] == rows
    assert ("do not show which likelihood" in result.stderr) == (len(rows) == 1)


def test_the_lambda_of_a_size_method_is_reported(cli, model):
    folder = model(f"{FLEET_TABLE}\nSizeFreq_lambda:_1; _  NA 0.2\nSizeFreq_lambda:_2; _  3 NA")
    printed = cli("likelihoods", folder, "--show", "tuning").stderr
    assert "fleet 2 size: The model also multiplies this likelihood by a lambda of 0.2." in printed


def test_sizes_that_repeat_their_adjusted_n_do_not_show_an_adjustment_of_one(tmp_path):
    rng = np.random.default_rng(1)
    made.write(tmp_path, [sample(rng, y, Fleet=2, Kind="SIZE", Ageerr=1) for y in (2001, 2002)])
    assert np.isnan(read_composition_sets(tmp_path)[0].origin.adjustment)
    (tmp_path / "Report.sso").write_text(REPORT.format(fleets=FLEET_TABLE, parameter="NatM"))
    assert read_composition_sets(tmp_path)[0].origin.adjustment == 0.125
