"""`jaxcc lengths`, `jaxcc key`, the study and the plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcc
from jaxcc.cli.lengths import TABLES

LENGTHS = ["lengths", "hauls.csv", "--formula", "poly(length, 2) + area"]
KEY = ["key", "aged.csv", "--formula", "length + area"]


@pytest.fixture(autouse=True)
def files(hauls, aged, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hauls.to_csv("hauls.csv", index=False)
    aged.to_csv("aged.csv", index=False)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("command", [LENGTHS, KEY], ids=["lengths", "key"])
def test_every_table_prints_and_saves(cli, command, table):
    result = cli(*command, "--show", table, "--pool", "area", "--output", "out.csv")
    assert result.exit_code == 0, result.stderr
    assert (result.stdout + result.stderr).count("pool area") == (1 if command is LENGTHS else 4)
    assert (
        len(pd.read_csv("out.csv"))
        == len(cli(*command, "--show", table, "--pool", "area", "--json").rows)
        > 0
    )


def test_the_bootstrap_is_the_librarys(cli, lengths, key):
    for command, fit in ((LENGTHS, lengths), (KEY, key)):
        rows = cli(*command, "--bootstrap", 50, "--seed", 3, "--no-overdispersion", "--json").rows
        wanted = fit.bootstrap(50, seed=3, overdispersion=False).summary()
        assert_allclose([row["lower"] for row in rows], wanted["lower"])


def test_selection_and_elimination(cli, hauls):
    rows = cli("lengths", "hauls.csv", "--formula", "length", "--sample", "east0", "--json").rows
    assert rows[0]["fish"] == hauls.query("haul == 'east0'")["count"].sum()
    result = cli("lengths", "hauls.csv", "--formula", "poly(length, 3) * area", "--eliminate")
    assert "drop degree 3 of poly(length, 3):area" in result.stdout


def test_a_saved_composition_reads_back(cli, aged, lengths, tmp_path):
    (tmp_path / "weights.csv").write_text("area,weight\nwest,30\neast,10\n")
    result = cli(
        *KEY, "--plus-age", 4, "--lengths", "hauls.csv", "--length-formula", LENGTHS[-1],
        "--weights", "weights.csv", "--output", "ages.csv", "--plot", "ages.png",
    )  # fmt: skip
    assert result.exit_code == 0, result.stderr
    key = jaxcc.AgeLengthKey("length + area", plus_age=4).fit(aged)
    wanted = jaxcc.age_composition(lengths, key, weights={"east": 10, "west": 30})
    back = jaxcc.read("ages.csv")
    assert back.plus_group
    assert_allclose(back.close().values, wanted.values)
    assert_allclose(back.sample_size, wanted.sample_size)
    rows = cli(
        *KEY, "--lengths", "hauls.csv", "--by", "area", "--show", "length-at-age", "--json"
    ).rows
    assert_allclose(pd.DataFrame(rows).groupby(["area", "age"])["proportion"].sum(), np.ones(8))


@pytest.mark.parametrize("arguments", [
    ["lengths", "absent.csv"], ["lengths", "hauls.csv", "--formula", "I(print(1))"],
    [*LENGTHS, "--unit", "ship"], [*LENGTHS, "--output", "hauls.csv"], [*LENGTHS, "--pool", "year"],
    [*LENGTHS, "--bootstrap", 0], [*LENGTHS, "--show", "raw", "--bootstrap", 9],
    [*LENGTHS, "--dispersion", "big"], [*LENGTHS, "--width", "nan"], ["key", "hauls.csv"],
    [*KEY, "--by", "area"], [*KEY, "--lengths", "hauls.csv", "--output", "hauls.csv"],
    [*KEY, "--predict", "nan"], [*KEY, "--at", "area=south"],
])  # fmt: skip
def test_bad_input_exits_with_2(cli, arguments):
    result = cli(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.splitlines()[-1].startswith("Error: ")


@pytest.mark.thorough
def test_the_study_repeats_figure_5(cli, lengths, tmp_path):
    from jaxcc.experiments.length_bootstrap import relative_errors

    command = ["study", "length-bootstrap", *LENGTHS[1:], "--seed", 1, "--out", "study", "--json"]
    assert cli(*command, "--replicates", 200).exit_code == 0
    table = pd.DataFrame(cli(*command, "--replicates", 600, "--plot", "five.png").rows)
    delta = table.query("estimator == 'delta'")
    assert_allclose(delta["truth"], lengths.to_frame()["proportion"])
    assert 0.93 < delta["coverage"].mean() < 0.97
    assert (delta["bias"].abs() < 4 * delta["bias_mcse"]).all()
    points = relative_errors(jaxcc.load_study("study"))
    assert points["delta"].abs().max() < 0.12
    assert points["multinomial"].mean() > 0.5
    assert points["independent"].abs().max() > 0.2
    assert (tmp_path / "five.png").exists()

    wide = jaxcc.builtin_study("length-bootstrap", lengths, overdispersion=True).run(400, seed=1)
    assert_allclose(relative_errors(wide)["sd"], lengths.to_frame("delta")["se"], rtol=0.15)


def test_plots_draw_the_tables(lengths, key):
    ages, refits = jaxcc.age_composition(lengths, key), lengths.bootstrap(50, seed=1)

    def curve(figure, name):
        return next(line for line in figure.axes[0].lines if line.get_label() == name).get_ydata()

    for figure, name, table in (
        (lengths.plot(), "model", lengths.to_frame()),
        (refits.plot(), "model", lengths.to_frame()),
        (lengths.plot_raw(), "all hauls", lengths.raw()),
        (lengths.plot_conditional(), "model", lengths.conditional()),
        (key.plot(), "2", key.to_frame().query("age == 2")),
        (key.plot_conditional(2), "model", key.conditional().query("age == 2")),
    ):
        assert_allclose(curve(figure, name), table.query("area == 'east'")["proportion"])
    wanted = ages.length_at_age().query("age == 3")["proportion"]
    assert_allclose(curve(ages.plot_length_at_age(), "3"), wanted)
    assert_allclose([bar.get_height() for bar in ages.plot().axes[0].patches], ages.values[0])
    points = refits.plot_variances().axes[0].lines[1].get_ydata()
    assert_allclose(points, refits.compare_variances()["independent"])
