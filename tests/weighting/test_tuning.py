"""Weights by fleet, against r4ss's answers and against the file's own rows."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxcc import DataError, JaxccWarning, Weighting, effective_sample_sizes, read_composition_sets
from jaxcc.weighting.inputs import example_table
from jaxcc.weighting.tuning import control_rows, tuning
from tests.weighting import comp_reports as made
from tests.weighting.comp_reports import AGES, sample

YEARS = range(2001, 2009)
doubtful = pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def pasted(text):
    """Read rows as Stock Synthesis does, which ignores what follows a hash."""
    rows = [line.partition("#")[0].split() for line in text.splitlines()]
    return {(int(a), int(b)): float(value) for a, b, value in filter(None, rows)}


@doubtful
def test_every_multiplier_of_r4ss_in_both_forms(reference):
    answers = pd.read_csv(reference("expected/r4ss_francis.csv"))
    for file, theirs in answers.groupby("file"):
        sets = read_composition_sets(reference(f"data/ss3/{file}"))
        for seasons, column in (("combined", "multiplier"), ("apart", "multiplier_seasons_apart")):
            ours = tuning(sets, seasons=seasons, replicates=2)
            both = theirs.merge(ours, on=["fleet", "kind"]).dropna(subset=column)
            assert len(ours) == len(theirs)
            assert len(both) == theirs[column].notna().sum()
            np.testing.assert_allclose(both["francis_multiplier"], both[column], rtol=1e-5)
        if "albacore" in file:  # many of its sizes are held at 1, and show other ratios
            assert set(ours["present_adjustment"]) == {0.5}


@doubtful
@pytest.mark.parametrize(
    ("case", "multiplier", "words"),
    [
        ("once", 1.4216, ""),
        ("unsexed-twice", 1.4216, "5 samples were written twice"),
        ("female-twice", 1.4216, "5 samples were written twice"),
        ("male-twice", 1.4216, "5 samples were written twice"),
        ("skip-early", 1.4216, "did not fit"),
        ("wide-length-range", 1.4216, "read as marginal ages"),
        ("age-at-length", 1.675, ""),
        ("dirichlet-multinomial", 1.742, "effective n of 40.8"),
        ("one-fleet", 1.514, ""),
        ("seasons", 234.7, ""),
    ],
)
def test_the_cases_have_the_multipliers_of_r4ss(cli, reference, case, multiplier, words):
    path = reference(f"cases/ss3/{case}.sso")
    result = cli("likelihoods", path, "--show", "sample-sizes", "--json", "--verbose")
    assert words in result.stderr
    (row,) = tuning(path).to_dict("records")
    found = [row["francis_multiplier"], *(each["francis_fleet"] for each in result.rows)]
    if case not in ("one-fleet", "seasons"):
        found.append(result.rows[0]["francis_multiplier"])
        assert result.rows[0]["years"] == 5
    np.testing.assert_allclose(found, multiplier, rtol=3e-4)


def test_a_year_selects_its_seasons(cli, reference):
    command = ("likelihoods", reference("cases/ss3/seasons.sso"), "--show", "sample-sizes")
    (row,) = cli(*command, "--json").rows
    assert (row["years"], row["samples"]) == (4, 16)
    assert row["francis_multiplier"] == pytest.approx(0.842, abs=1e-3)
    assert "234.7" in cli(*command).stdout
    (row,) = cli(*command, "--sample", 2001, "--sample", "2002 season 3", "--json").rows
    assert (row["years"], row["samples"]) == (2, 5)
    with pytest.warns(JaxccWarning) as caught:
        tuning(command[1])
    assert "(235, but 0.842)" in str(caught[0].message)


@doubtful
@pytest.mark.parametrize("seed", range(3))
def test_any_mix_of_seasons_sexes_partitions_and_methods(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def some(count, **choices):
        return [
            sample(
                rng, rng.integers(2001, 2007), float(rng.integers(2, 90)), Seas=rng.integers(1, 4),
                Sexes=rng.integers(4), Part=rng.integers(3), bins=range(rng.integers(1, 4), 8),
                **{"Repl.": i}, **{key: rng.choice(values) for key, values in choices.items()},
            )
            for i in range(count)
        ]  # fmt: skip

    conditional = [
        rows.assign(Lbin_hi=rows["Lbin_lo"]) for rows in some(40, Kind=["AGE"], Lbin_lo=[20, 25])
    ]
    sizes = [s.assign(Nsamp_in=2 * s["Nsamp_adj"]) for s in some(20, Kind=["SIZE"], Ageerr=[1, 2])]
    kinds = {
        "length": (some(30), ["Sexes"]),
        "age": (some(20, **{key: [value] for key, value in AGES.items()}), ["Sexes"]),
        "size": (sizes, ["Sexes", "Ageerr"]),
        "age-at-length": (conditional, ["Lbin_lo"]),
    }
    sets = read_composition_sets(
        made.write(tmp_path, [s for part, _ in kinds.values() for s in part])
    )
    for seasons, time in (("combined", ["Yr"]), ("apart", ["Yr", "Seas"])):
        table = tuning(sets, seasons=seasons, replicates=2).set_index("kind")
        for kind, (samples, keys) in kinds.items():
            theirs = made.francis(samples, [*time, *keys])
            assert table.loc[kind, "francis_multiplier"] == pytest.approx(theirs, rel=1e-4)
    # Marginal ages and ages at length share a line, which the second set.
    wanted = table["francis_multiplier"][["length", "age-at-length", "size"]] * [1, 1, 0.5]
    assert pasted(control_rows(table.reset_index())) == pytest.approx(
        dict(zip([(4, 1), (5, 1), (7, 1)], wanted, strict=True)), rel=1e-5
    )


@pytest.mark.parametrize(
    ("method", "column"),
    [("francis", "francis_multiplier"), ("mcallister-ianelli", "mcallister_ianelli_multiplier")],
)
def test_pasting_the_rows_leaves_nothing_to_tune(cli, tmp_path, rng, compilations, method, column):
    given = [sample(rng, year, 0.3 * (year - 1950), year - 1950, Fleet=2) for year in YEARS]
    path, rows = made.write(tmp_path, given), tmp_path / "rows.txt"
    command = ("likelihoods", tmp_path, "--show", "tuning", "--tune-by", method)
    result = cli(*command, "--control-rows", rows)
    assert rows.read_text() in result.stdout
    new = pasted(rows.read_text())[4, 2]
    scale = new / 0.3
    made.write(
        tmp_path,
        [s.assign(Nsamp_adj=s["Nsamp_in"] * new, Pearson=s["Pearson"] * scale**0.5) for s in given],
    )
    (row,) = cli(*command, "--control-rows", rows, "--json").rows
    assert [row[column], row["present_adjustment"]] == pytest.approx([1, new], rel=1e-4)
    assert not compilations
    before = path.read_text()
    assert "would overwrite" in cli(*command, "--control-rows", path).stderr
    assert path.read_text() == before
    both = tmp_path / "both.csv"
    assert "two results" in cli(*command, "--control-rows", both, "--output", both).stderr


@doubtful
@pytest.mark.parametrize("method", ["mcallister-ianelli", "francis"])
def test_mcallister_and_ianelli_pool_a_fleets_two_kinds_of_ages(tmp_path, rng, method):
    def ages(first, n, **lengths):
        observed = np.array([first, 1 - first])
        rows = sample(rng, 2001, n, 2 * n, bins=[1, 2], **AGES | lengths)
        return rows.assign(Obs=observed, Exp=0.5, Pearson=(observed - 0.5) * (4 * n) ** 0.5)

    # The effective sizes, 0.25 / (first - 0.5)**2, are 100, 25 and 6.25. Their harmonic mean is
    # 3 / 0.21, and the mean n is 20. One year gives no Francis multiplier, so this stands in.
    samples = [
        ages(0.55, 40.0),
        ages(0.6, 12.0, Lbin_lo=20, Lbin_hi=20),
        ages(0.7, 8.0, Lbin_lo=25, Lbin_hi=25),
    ]
    table = tuning(made.write(tmp_path, samples), method=method)
    assert sorted(table["kind"]) == ["age", "age-at-length"]
    assert list(table["mcallister_ianelli_multiplier"]) == pytest.approx([5 / 7, 5 / 7])
    assert pasted(control_rows(table)) == {(5, 1): pytest.approx(0.5 * 5 / 7, rel=1e-5)}
    assert table["message"].str.contains("both kinds together").all()


def test_an_adjustment_that_the_file_hides_is_never_pasted(tmp_path, rng):
    floored = [sample(rng, year, 1.0, 2.0) for year in YEARS]
    unstated = [sample(rng, year, given="NA", Kind="SIZE") for year in YEARS]
    with pytest.warns(JaxccWarning, match="present adjustment of fleet 1 length, fleet 1 size"):
        table = tuning(made.write(tmp_path, floored + unstated))
    assert not pasted(control_rows(table))
    assert f"by {table['francis_multiplier'][1]:.6g}" in control_rows(table)


def test_a_weight_that_the_model_estimates_is_kept(tmp_path, rng):
    samples = [sample(rng, year, 50.0, 100.0, concentration=10) for year in YEARS]
    table = tuning(made.write(tmp_path, samples))
    assert pasted(control_rows(table)) == {(4, 1): 0.5}
    effective = 50 * 11 / 60
    theirs = made.francis(samples, ["Yr"]) * 50 / effective
    assert table["francis_multiplier"][0] == pytest.approx(theirs, rel=1e-4)


def test_a_multinomial_partition_of_such_a_fleet_is_said_to_be_untuned(tmp_path, rng):
    compound = [sample(rng, year, concentration=10, Part=1) for year in YEARS]
    assert "nothing tunes" not in tuning(made.write(tmp_path, compound))["message"][0]
    mixed = compound + [sample(rng, year, Part=2) for year in YEARS]
    assert "nothing tunes" in tuning(made.write(tmp_path, mixed))["message"][0]


def test_one_year_falls_back_and_a_damaged_set_spoils_only_its_fleet(tmp_path, rng):
    whole = [sample(rng, year, Fleet=2) for year in YEARS]
    samples = [sample(rng, 2001), *whole, sample(rng, 2001, Fleet=2, Part=1)[1:]]
    with pytest.warns(JaxccWarning) as caught:
        table = tuning(made.write(tmp_path, samples))
    assert "McAllister and Ianelli's was used" in str(caught[0].message)
    assert list(table["status"]) == ["ok", "invalid_data"]
    y, p = samples[0]["Obs"], samples[0]["Exp"]
    theirs = (p * (1 - p)).sum() / ((y - p) ** 2).sum() / 40
    assert pasted(control_rows(table)) == {(4, 1): pytest.approx(theirs, rel=1e-4)}


def test_a_long_table_has_multipliers_but_no_control_rows():
    trawl = example_table().query("fleet == 'trawl'")
    table = tuning(pd.concat([trawl.assign(sex="F"), trawl.assign(sex="M")]))
    one = effective_sample_sizes(trawl).iloc[0]
    # Doubling the points changes a variance only through its divisor.
    doubled = one["francis_multiplier"] * (2 * one["years"] - 1) / (2 * one["years"] - 2)
    assert list(table["fleet"]) == ["trawl"]
    assert table["francis_multiplier"][0] == pytest.approx(doubled)
    with pytest.raises(DataError, match="Stock Synthesis"):
        control_rows(table)
    for options in ({"seasons": "both"}, {"method": "DM"}):
        with pytest.raises(DataError, match="Unknown"):
            tuning(trawl, **options)


def test_a_fit_tunes_its_data(reference):
    fit = Weighting("multinomial").fit(reference("cases/ss3/one-fleet.sso"))
    row = fit.tuning(seed=1).iloc[0]
    assert (row["fleet"], row["kind"], row["present_adjustment"]) == (1, "length", 0.25)
    assert row["new_adjustment"] == pytest.approx(0.25 * 1.514, rel=1e-3)
    assert row["francis_lower"] < row["francis_multiplier"] < row["francis_upper"]


def test_sizes_at_the_minimum_are_reported(tmp_path, rng):
    samples = [
        sample(rng, 2000 + i, max(0.1 * n, 1), n, Fleet=fleet)
        for fleet, sizes in ((1, [2, 4, 6, 30, 40, 50]), (2, [10, 20, 25, 30, 40, 50]))
        for i, n in enumerate(sizes)
    ]
    messages = tuning(made.write(tmp_path, samples))["message"]
    assert "holds 50% of the sample sizes at its minimum" in messages[0]
    assert "minimum" not in messages[1]


def test_an_old_version_is_told_that_the_rows_are_not_its_own(tmp_path, rng):
    text, path = made.text([sample(rng, year) for year in YEARS]), tmp_path / "CompReport.sso"
    path.write_text(f"#V3.24U\n{text}")
    with pytest.warns(JaxccWarning, match="3.24, which cannot read the rows of 3.30"):
        tuning(path)
    path.write_text(f"#V3.30.16.00;_2020_09_03\n{text}")
    with warnings.catch_warnings(action="error"):
        tuning(path)
