"""What `jaxcc likelihoods` says with and without --verbose."""

import numpy as np
import pytest

from jaxcc import read_composition_sets
from jaxcc.weighting.inputs import example_table
from tests.weighting import comp_reports as made
from tests.weighting.comp_reports import sample

SIZES = ("--show", "sample-sizes", "--seed", 1)


def test_a_sound_file_gets_one_line_and_tables_that_fit(cli, reference):
    command = ("likelihoods", reference("data/ss3/pacific_hake_2019_CompReport.sso"), *SIZES)
    result = cli(*command)
    (line,) = result.stderr.splitlines()
    assert line.startswith("Read ")
    assert "2 data sets from Stock Synthesis; a Dirichlet-multinomial in 2" in line
    assert "mean_n is the model's effective n" in result.stdout
    assert max(map(len, result.stdout.splitlines())) <= 80
    assert "theta = 0.8487" in cli(*command, "--verbose").stderr


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        ("unsexed-twice", SIZES, "that repeat a sample written twice"),
        ("skip-early", SIZES, "8 that the assessment did not fit"),
        ("wide-length-range", SIZES, "Warning: Ages for the lengths 10 to 50"),
        ("tiny-values", ("--likelihood", "LN1"), "were treated as zeros"),
        ("one-fleet", ("--show", "tuning", "--where", "partition=retained"), "Warning: These"),
        ("dirichlet-multinomial", ("--show", "tuning"), "The model estimates this weight"),
    ],
)
def test_doubts_need_no_verbose(cli, reference, case, options, words):
    result = cli("likelihoods", reference(f"cases/ss3/{case}.sso"), *options)
    assert result.output.startswith("Read ")
    assert words in result.stderr
    assert "adds a constant" not in result.stderr


def test_a_long_table_that_lost_rows_gets_a_warning(cli, tmp_path):
    table = example_table().query("fleet == 'trawl'").assign(vessel_colour="red")
    table.drop(table["observed"].idxmax()).to_csv(tmp_path / "fit.csv", index=False)
    first, *rest = cli("likelihoods", tmp_path / "fit.csv", *SIZES).stderr.splitlines()
    assert first.startswith("Read ")
    assert all(line.startswith("Warning: ") for line in rest)
    assert any("1 cells have no row" in line for line in rest)
    assert "vessel_colour" not in "".join(rest)


def test_a_comp_report_keeps_its_reading_through_a_selection(tmp_path):
    rng = np.random.default_rng(1)
    samples = [sample(rng, 2001), sample(rng, 2002), sample(rng, 2003, **{"Used?": "skip"})]
    sets = read_composition_sets(made.write(tmp_path, samples))
    reading = sets.select(sets.names[0]).in_years(2001).reading
    assert (reading.rows, reading.dropped) == (12, {"the assessment did not fit": 6})
    assert [reading.roles[key] for key in ("Nsamp_adj", "Obs", "Like")] == [
        "n", "observed", "unused",
    ]  # fmt: skip
