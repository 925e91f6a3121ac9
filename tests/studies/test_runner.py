"""A study's replicates and summary."""

import dataclasses
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcc
from tests.studies import toy


def test_the_interval_score_is_the_width_plus_forty_times_the_miss():
    result = toy.study().run(300, seed=1)
    rows = result.to_frame().dropna(subset=["lower", "truth"])
    miss = (rows.truth - rows.truth.clip(rows.lower, rows.upper)).abs()
    scores = (rows.upper - rows.lower + 40 * miss).groupby(
        [rows.scenario, rows.estimator], sort=False
    )
    assert miss.max() > 0
    np.testing.assert_allclose(result.summary().interval_score.dropna(), scores.mean())


def test_the_summary_matches_theory_and_the_replicates():
    result = toy.study().run(20_000, seed=1, chunk_size=777)
    row, x = result.summary().iloc[1], result.to_frame().query("mu == 2")
    assert abs(row.bias) < 4 * row.bias_mcse
    assert abs(row.sd - 1 / 3) < 4 * row.sd_mcse
    assert abs(row.coverage - (2 * stats.t.cdf(1.96, 8) - 1)) < 4 * row.coverage_mcse
    assert result.summary().selection_rate[0] == pytest.approx(0.5, abs=0.015)
    want = {
        "mean": x.estimate.mean(),
        "bias_mcse": x.estimate.sem(),
        "sd": x.estimate.std(),
        "rmse": ((x.estimate - 2) ** 2).mean() ** 0.5,
        "mean_se": x.se.mean(),
        "mean_se_mcse": x.se.sem(),
        "coverage": ((x.lower <= 2) & (x.upper >= 2)).mean(),
        "replicates": 20_000,
    }
    assert row[list(want)].to_dict() == pytest.approx(want, rel=1e-10)
    kurtosis = stats.kurtosis(x.estimate, fisher=False)
    assert row.sd_mcse == pytest.approx(row.sd * ((kurtosis - 1) / 20_000) ** 0.5 / 2, rel=1e-3)


def test_monte_carlo_errors_are_the_spread_between_runs():
    runs = (
        toy.study(scenarios={"mu": 0.3, "run": range(150)}).run(256, seed=1, keep=False).summary()
    )
    for name in ("bias", "sd", "rmse", "mean_se", "coverage", "selection_rate"):
        assert runs[name].std() == pytest.approx(runs[f"{name}_mcse"].mean(), rel=0.2), name


def test_replicates_depend_on_neither_chunks_cores_nor_other_scenarios():
    want = toy.study().run(700, seed=3).to_frame()
    with jaxcc.using(cores=3):
        pd.testing.assert_frame_equal(
            toy.study().run(700, seed=3, chunk_size=37).to_frame(), want, check_exact=True
        )
    alone = toy.study(scenarios=[{"mu": 2.0}]).run(300, seed=3).to_frame()
    np.testing.assert_array_equal(alone.estimate, want.estimate[700:1000])
    assert not np.isin(toy.study().run(700, seed=4).to_frame().estimate, want.estimate).any()
    assert abs(np.corrcoef(want.estimate[:700], want.estimate[700:])[0, 1]) < 0.15


def test_one_program_serves_every_scenario_and_chunk(compilations):
    study = toy.study(scenarios={"mu": [5.0, 6.0, 7.0]}, level=0.81)  # which no other test has
    study.run(6000, seed=2, chunk_size=999)
    study.run(10, seed=3)
    assert len(compilations) == 1


def test_a_changed_global_is_seen_by_the_next_run():
    @dataclasses.dataclass
    class Shifted:
        by: float

        def __call__(self, x):
            return x.mean() + self.by

    estimator = Shifted(0)
    study = toy.study(estimators={"shifted": estimator})
    before, estimator.by = study.run(5, seed=1).summary()["mean"], 100
    np.testing.assert_allclose(study.run(5, seed=1).summary()["mean"], before + 100)


def test_estimators_do_not_share_data_and_large_integers_do_not_wrap():
    def spoil(x):
        x -= 100
        return x[:, 0]

    estimators = {"a": jaxcc.Batched(spoil), "b": jaxcc.Batched(lambda x: x.mean(1))}
    got = (
        toy.study(scenarios={"mu": 3_000_000_000}, estimators=estimators).run(50, seed=1).summary()
    )
    np.testing.assert_allclose(got.bias, [-100, 0], atol=0.5)


@pytest.mark.thorough
def test_float32_gives_the_same_table_3_curves():
    study = jaxcc.builtin_study("survival-bias")
    with jaxcc.using(precision="float32"):
        single = study.run(200, seed=1).to_frame().estimate
    assert 0 < (single - study.run(200, seed=1).to_frame().estimate).abs().median() < 1e-6


def test_failed_replicates_are_kept_counted_and_warned_of():
    with pytest.warns(jaxcc.JaxccWarning, match="estimates failed"):
        result = toy.study(estimators={"mean": toy.mean, "root": toy.positive}).run(1000, seed=1)
    rows = result.to_frame().query("mu == 0 and estimator == 'root'")
    summary = result.summary().set_index(["mu", "estimator"])
    assert len(rows) == 1000
    assert 400 < summary.failures[0, "root"] == (rows.status == "non_finite").sum() < 600
    assert summary["mean"][0, "root"] == pytest.approx(rows.estimate.mean())
    assert summary.failures[0, "mean"] == 0


def test_words_static_sizes_arrays_and_own_truths():
    def simulate(key, scenario):
        draw = {"normal": jax.random.normal, "flat": jax.random.uniform}[scenario["kind"]]
        return draw(key, (scenario["size"], 2))

    def describe(x, scenario):
        return {
            "z": x.mean(0),
            "first": jaxcc.Estimate(x[0, 0] + 1, truth=x[0, 0], status=x[0, 0] < 9),
        }

    study = jaxcc.Study(
        {"kind": ["normal", "flat"], "size": 50}, simulate, {"d": describe}, static=["size"],
        truth=lambda scenario: {"z": [0, 0.5]},
    )  # fmt: skip
    got = study.run(500, seed=1).summary()
    assert list(got.parameter[:3]) == ["z[0]", "z[1]", "first"]
    np.testing.assert_allclose(got.bias, [0, -0.5, 1, 0.5, 0, 1], atol=0.03)


@pytest.mark.thorough
def test_our_estimators_give_what_they_give_outside_a_study():
    counts = np.array([20.0, 90, 60, 35, 22, 9, 14])
    ages, model = [1, 2, 3, 4, 5, 6, "7+"], jaxcc.CatchCurve(first_age=2)
    estimators = {
        "curve": model,
        "peak": jaxcc.SurvivalEstimator("mle", "peak-plus-one"),
        "given": jaxcc.SurvivalEstimator("mle", 3),
    }
    result = jaxcc.Study(
        {"Z": 0.5}, lambda key, s: jnp.asarray(counts), estimators, ages=ages, level=0.8
    ).run(2, seed=1)
    got = result.summary()
    assert got["mean"][0] == pytest.approx(
        model.fit(jaxcc.Compositions(counts, ages)).parameters()["Z"]
    )
    row = model.fit(jaxcc.Compositions(counts, ages)).to_frame(0.8).iloc[0]
    assert list(result.to_frame().loc[0, ["se", "lower", "upper"]]) == pytest.approx(
        [row.Z_se, row.Z_lower, row.Z_upper], rel=1e-5
    )
    assert list(got["mean"][1:]) == pytest.approx([np.log1p(126 / (35 + 44 + 27 + 56))] * 2)


@pytest.mark.thorough
@pytest.mark.parametrize("where", ["summary", "folder"])
def test_memory_does_not_grow_with_the_replicates(tmp_path, where):
    def peak(replicates):
        tracemalloc.start()
        with jaxcc.using(cores=1):
            toy.study().run(
                replicates,
                seed=1,
                keep=False,
                out=tmp_path / str(replicates) if where == "folder" else None,
            )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(150_000) < 1.3 * peak(15_000)


def test_plot_and_missing_replicates():
    result = toy.study().run(100, seed=1, keep=False)
    figure = result.plot()
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "Bias",
        "Standard deviation",
        "Coverage",
        "Selection rate",
    ]
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), result.summary().bias)
    with pytest.raises(jaxcc.DataError, match="Only the summary"):
        result.to_frame()


def test_coverage_is_drawn_with_wilsons_limits():
    result = toy.study().run(2, seed=1)
    table = result.summary().dropna(subset="coverage")
    assert (table.coverage == 1).any()
    drawn = [
        segment[:, 0]
        for bars in result.plot("coverage").axes[0].collections
        for segment in bars.get_segments()
        if len(segment)
    ]
    tests = (
        stats.binomtest(round(x.coverage * x.intervals), x.intervals) for x in table.itertuples()
    )
    expected = sorted(tuple(test.proportion_ci(method="wilson")) for test in tests)
    np.testing.assert_allclose(sorted(map(tuple, drawn)), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scenarios": {"mu": []}}, "at least one scenario"),
        ({"scenarios": {"mu": [1, 1]}}, "only once"),
        ({"scenarios": {"mu": 1, "sd": 2}}, "use the name 'sd'"),
        ({"scenarios": {"mu": [1, np.nan]}}, "finite number"),
        ({"estimators": {"a": "chapman"}}, "Unknown (parameter of a )?survival method"),
        ({"estimators": {"a": jaxcc.CatchCurve()}}, "give the study ages"),
        ({"estimators": {"a": lambda x: {}}}, "returned a dict"),
        ({"truth": lambda scenario: {"mu": [1, 2]}}, "another shape"),
        ({"estimators": {"a": lambda x: (x[0], x[1])}}, "returned a tuple"),
    ],
)
def test_bad_studies(changes, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        toy.study(**changes).run(3)


def test_an_estimator_whose_name_starts_with_an_underscore_is_in_the_legend():
    study = jaxcc.Study({"Z": [1.0]}, lambda key, s: s["Z"], {"_a": lambda x: x, "b": lambda x: x})
    (legend,) = study.run(2, seed=1).plot().legends
    assert [text.get_text()[-2:] for text in legend.get_texts()] == ["_a", "b"]
