"""Keys, and the age compositions that they give."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.special import expit

import jaxcc
from tests.conftest import ROOT
from tests.logits import oracle

WEIGHTS = {"east": 1000, "west": 3000}


def key_design(area, length):
    return np.column_stack(
        [np.ones(len(length)), length, np.broadcast_to(area == "west", len(length))]
    )


@pytest.fixture(scope="module")
def plain_key(aged):
    wide = aged.pivot_table("count", ["haul", "area", "length"], "age", fill_value=0).reset_index()
    fits = []
    for age in (1, 2, 3):
        rows = wide.assign(n=wide[list(range(age, 5))].sum(axis=1)).query("n > 0")
        design = key_design(rows["area"].to_numpy(), rows["length"])
        fits.append(oracle.irls(design, rows[age].to_numpy(), rows["n"].to_numpy()))
    return fits


def test_each_age_is_its_own_regression(key, plain_key):
    assert_allclose(key.coefficients()["estimate"], np.concatenate([fit[0] for fit in plain_key]))
    assert_allclose(key.summary()["deviance"], [fit[2] for fit in plain_key])
    assert_allclose(
        key.to_frame("delta")["se"], key.to_frame("independent")["se"]
    )  # exact for a key
    assert key.anova()["term"].tolist() == ["Total", "length", "area", "Residual"] * 3


def test_a_saved_composition_keeps_its_plus_group_and_sample_size(tmp_path):
    hauls = jaxcc.example_hauls()
    ages = jaxcc.age_composition(
        hauls.lengths, jaxcc.ClassicKey(width=2, plus_age=8).fit(hauls.ages)
    )
    ages.to_long().to_csv(tmp_path / "ages.csv", index=False)
    read = jaxcc.read(tmp_path / "ages.csv")
    assert read.plus_group
    assert_allclose(read.sample_size, ages.sample_size)
    assert_allclose(read.values / read.values.sum(), ages.values)


def test_the_raw_key(aged, key):
    counts = aged.pivot_table("count", ["area", "length"], "age", "sum", fill_value=0)
    assert_allclose(
        key.raw()["proportion"], counts.div(counts.sum(axis=1), axis=0).to_numpy().ravel()
    )


def test_the_plus_age_pools_older_fish(aged, key):
    pooled = jaxcc.AgeLengthKey("length + area", plus_age=3).fit(aged)
    whole = key.to_frame().assign(age=lambda t: t["age"].clip(upper=3))
    assert_allclose(
        pooled.to_frame()["proportion"],
        whole.groupby(["area", "length", "age"])["proportion"].sum(),
    )
    labelled = key.model.fit(aged.assign(age=aged["age"].map({1: "1", 2: "2", 3: "3+", 4: "4"})))
    assert labelled.class_labels == pooled.class_labels == ["1", "2", "3+"]


def test_pooling_and_elimination_by_age(aged):
    data = aged.assign(lab=np.where(aged["haul"].str[-1] < "5", "A", "B"))
    fit = jaxcc.AgeLengthKey("length + area + lab", dispersion=1).fit(data)
    tests = fit.pooling("lab")
    assert tests["p_value"].iloc[-1] == pytest.approx(stats.chi2.sf(tests["deviance"][:3].sum(), 3))
    reduced = fit.eliminate(0.001)
    assert all("lab" not in text and "length" in text for text in reduced.model.formula.values())
    assert (reduced.pooling("lab")["df"] == 0).all()
    assert_allclose(
        reduced.model.fit(data).to_frame()["proportion"], reduced.to_frame()["proportion"]
    )


def test_equation_4_and_both_samples_errors(hauls, lengths, key, plain_key):
    rows = oracle.expand(hauls)
    design = oracle.length_design(rows["area"].to_numpy(), rows["length"])
    fits = [oracle.irls(design, rows["y"].to_numpy(), rows["n"].to_numpy()), *plain_key]
    scales = [lengths.dispersion, *key.summary()["scale"]]
    beta = np.concatenate([fit[0] for fit in fits])
    covariance = linalg.block_diag(*(fit[1] * s for fit, s in zip(fits, scales, strict=True)))

    def numbers(beta):
        return sum(
            weight
            * oracle.stick(expit(oracle.length_design(area, oracle.LENGTHS[:-1]) @ beta[:4]))
            * oracle.stick(expit(beta[4:].reshape(3, 3) @ key_design(area, oracle.LENGTHS).T))
            for area, weight in WEIGHTS.items()
        )

    ages = jaxcc.age_composition(lengths, key, weights=WEIGHTS, variance="delta")
    for function, found in (
        (lambda b: numbers(b).sum(1), ages.summary()[["number", "number_se"]]),
        (lambda b: numbers(b).sum(1) / 4000, ages.summary()[["proportion", "se"]]),
        (
            lambda b: (numbers(b).T / numbers(b).sum(1)).T.ravel(),
            ages.length_at_age()[["proportion", "se"]],
        ),
    ):
        slopes = oracle.jacobian(function, beta)
        wanted = np.column_stack([function(beta), np.diag(slopes @ covariance @ slopes.T) ** 0.5])
        assert_allclose(found, wanted, rtol=1e-5)
    refits = jaxcc.age_composition(lengths, key, weights=WEIGHTS, bootstrap=1000, seed=1)
    assert_allclose(refits.summary()["se"], ages.summary()["se"], rtol=0.1)
    assert refits.seed == 1


def test_strata_are_weighted_by_their_mean_catch(hauls, key):
    data = hauls[~hauls["haul"].isin([f"west{i}" for i in range(10)])]
    fit = jaxcc.LengthModel("length + area").fit(data)
    mean = data.groupby(["area", "haul"])["count"].sum().groupby("area").mean()
    each = jaxcc.age_composition(fit, key, by="area")
    assert each.samples == ("east", "west")
    wanted = mean.to_numpy() @ each.values
    for weights in ("mean", mean, mean.reset_index(name="weight")):
        assert_allclose(
            jaxcc.age_composition(fit, key, weights=weights).summary()["number"], wanted
        )
    total = jaxcc.age_composition(fit, key, weights="total").summary()["number"].sum()
    assert total == pytest.approx(data["count"].sum())
    assert type(each.select("west")) is jaxcc.Compositions
    for bad in ({"east": 1}, {"east": 1, "west": -1}, {"east": 0, "west": 0}, "median", 3):
        with pytest.raises(jaxcc.DataError, match="eight"):
            jaxcc.age_composition(fit, key, weights=bad)


def test_a_wide_length_class_averages_the_key(hauls, key):
    fit = jaxcc.LengthModel("length", width=3).fit(hauls.query("length >= 12 and length < 21"))
    with pytest.raises(jaxcc.DataError, match="depends on area"):
        jaxcc.age_composition(fit, key)
    ages = jaxcc.age_composition(fit, key, at={"area": "east"})
    fine = key.predict(range(12, 21), {"area": "east"})["proportion"].to_numpy().reshape(3, 3, 4)
    assert_allclose(ages.values[0], fit.to_frame()["proportion"].to_numpy() @ fine.mean(1))


def test_an_age_with_no_fish_keeps_its_place(aged, lengths, key):
    gapped = key.model.fit(aged.assign(age=aged["age"].replace({3: 5, 4: 6})))
    assert any("aged 3, 4" in note for note in gapped.notes)
    for options in ({}, {"bootstrap": 20, "seed": 1}):
        table = jaxcc.age_composition(lengths, gapped, **options).summary().set_index("age")
        assert (table.loc[[3, 4]] == 0).all(axis=None)
        assert_allclose(
            table.loc[[1, 2, 5, 6]],
            jaxcc.age_composition(lengths, key, **options).summary().set_index("age"),
        )


def test_what_the_data_leave_open_is_marked(aged):
    data = aged.assign(year=np.where(aged["haul"].str[-1] < "5", "a", "b"))
    fit = jaxcc.AgeLengthKey("length + area * year").fit(
        data.query("area == 'east' or year == 'a'")
    )
    with pytest.warns(jaxcc.JaxccWarning, match="do not determine"):
        table = fit.predict([15], {"area": "west", "year": ["a", "b"]})
    assert table["estimable"].tolist() == [True] * 4 + [False] * 4
    assert table["lower"].isna().tolist() == [False] * 4 + [True] * 4


def test_the_example_recovers_its_truth(capsys):
    found = runpy.run_path(str(ROOT / "examples" / "hauls_to_mortality.py"))
    assert abs(found["curve"]["Z"] - 0.5) < 2 * found["curve"]["Z_se"] < 0.05
    truth = found["hauls"].truth
    share = truth["proportion"] * truth["area"].map(pd.Series(found["caught"]) / 200_000)
    table = found["ages"].summary()
    wanted = share.groupby(truth["age"].clip(upper=8)).sum().to_numpy()
    assert (abs(table["proportion"] - wanted) < 3 * table["se"]).all()
    assert "Z = 0." in capsys.readouterr().out
