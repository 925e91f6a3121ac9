"""The faults that keys and length tables are known to have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcc
from tests.logits import oracle

LINE = jaxcc.LengthModel("length")


@pytest.mark.parametrize("column", ["length", "age", "area", "haul"])
def test_a_missing_value_leaves_out_its_row_and_says_so(aged, key, tmp_path, column):
    extra = aged[:1].astype(object).assign(**{column: "NA"})
    pd.concat([aged, extra]).to_csv(tmp_path / "aged.csv", index=False)
    fit = key.model.fit(tmp_path / "aged.csv")
    pd.testing.assert_frame_equal(fit.to_frame(), key.to_frame())
    assert any(f"no {column}" in note and f"line {len(aged) + 2}" in note for note in fit.notes)


@pytest.mark.parametrize("column", ["length", "age"])
def test_a_negative_length_or_age_is_missing(aged, key, column):
    fit = key.model.fit(pd.concat([aged[:3], aged[:1].assign(**{column: -9}), aged[3:]]))
    pd.testing.assert_frame_equal(fit.to_frame(), key.to_frame())
    assert any(f"no {column} (or a negative" in note and "row 4" in note for note in fit.notes)


def test_an_empty_length_class_is_kept(hauls):
    emptied = hauls.assign(count=hauls["count"].where(hauls["length"] != 13, 0))
    fit = LINE.fit(emptied[emptied["count"] > 0])
    pd.testing.assert_frame_equal(fit.to_frame(), LINE.fit(emptied).to_frame())
    assert fit.to_frame().set_index("length")["proportion"][13] > 0
    assert any("13 have no row" in note for note in fit.notes)


def test_a_key_predicts_where_no_fish_was_aged(aged, key):
    fit = key.model.fit(aged[aged["length"] != 15])
    smooth, raw = (table.query("length == 15") for table in (fit.to_frame(), fit.raw()))
    assert raw["proportion"].isna().all()
    assert (raw["fish"] == 0).all()
    assert_allclose(smooth["proportion"], key.predict([15])["proportion"], atol=0.03)


def test_uneven_classes(hauls):
    classes = [10, 12, 14, 17, 20]
    with pytest.warns(jaxcc.JaxccWarning, match="uneven"):
        fit = jaxcc.LengthModel("length", classes=classes).fit(hauls)
    counted = hauls.groupby(np.digitize(hauls["length"], classes))["count"].sum()
    assert fit.raw()["count"].tolist() == counted.tolist()
    labels = np.array(["10-11", "12-13", "14-16", "17-19", "20+"])
    ranges = hauls.assign(length=labels[np.digitize(hauls["length"], classes) - 1])
    mended = jaxcc.LengthModel("length + log(class_width)").fit(ranges)
    assert mended.to_frame()["length"].tolist() == classes
    assert mended.deviance < fit.deviance
    with pytest.raises(jaxcc.DataError, match="spans several"):
        jaxcc.LengthModel("length", width=1).fit(ranges)


def test_lengths_outside_the_key_are_reported_and_rows_still_sum_to_one(aged, lengths, key):
    with pytest.warns(jaxcc.JaxccWarning, match="extrapolated"):
        table = key.predict([0, 15.5, 40, 5000])
    assert_allclose(table.groupby(["area", "length"])["proportion"].sum(), 1, rtol=1e-12)
    assert np.isfinite(table[["se", "lower", "upper"]]).all(axis=None)
    with pytest.warns(jaxcc.JaxccWarning, match="extrapolated to"):
        ages = jaxcc.age_composition(lengths, key.model.fit(aged.query("length < 19")))
    assert ages.values.sum() == pytest.approx(1)


def test_a_bounded_spline_does_not_extrapolate(aged):
    fit = jaxcc.AgeLengthKey("bs(length, df=1, degree=1)").fit(aged)
    with pytest.warns(jaxcc.JaxccWarning), pytest.raises(jaxcc.DataError, match=r"cr\(\)"):
        fit.predict([30])


def test_a_class_enters_by_its_length_and_not_its_index(aged, hauls, key):
    stretched = key.model.fit(aged.assign(length=aged["length"] * 2.5 + 4))
    slopes = [
        fit.coefficients().query("column == 'length'")["estimate"] for fit in (key, stretched)
    ]
    assert_allclose(slopes[0], 2.5 * slopes[1])
    tenths = LINE.fit(hauls.assign(length=hauls["length"] * 0.1))
    assert tenths.to_frame()["length"].tolist() == [k / 10 for k in range(10, 22)]
    assert_allclose(
        tenths.coefficients()["estimate"][1], 10 * LINE.fit(hauls).coefficients()["estimate"][1]
    )


@pytest.mark.parametrize("spread", [1, 6])
def test_millimetres_among_centimetres(hauls, spread):
    centimetres = 10 + (hauls["length"] - 10) * spread
    mixed = hauls.assign(length=centimetres * np.where(hauls["haul"] == "east1", 10, 1))
    with pytest.warns(jaxcc.JaxccWarning, match="row 13.*millimetres"):
        jaxcc.LengthModel("length", width=10).fit(mixed)


def test_a_key_in_another_unit_is_refused(aged, hauls, lengths, key):
    with pytest.raises(jaxcc.DataError, match="millimetres"):
        jaxcc.age_composition(lengths, key.model.fit(aged.assign(length=aged["length"] * 10)))
    with pytest.raises(jaxcc.DataError, match="millimetres"):
        jaxcc.age_composition(
            lengths.model.fit(hauls.rename(columns={"length": "Length (mm)"})),
            key.model.fit(aged.rename(columns={"length": "length_cm"})),
        )


@pytest.mark.parametrize(("column", "value", "complaint"), [
    ("count", -1, "row 4.*negative"), ("count", None, "row 4.*missing"),
    ("count", 1e300, "too large"),
    ("length", "big", "row 4.*not a valid length"),
    ("age", 2.5, "row 4.*whole"), ("age", "1-2", "several ages"), ("age", 2021, "row 4"),
])  # fmt: skip
def test_a_bad_cell_is_located(aged, key, column, value, complaint):
    data = aged.astype(object)
    data.loc[3, column] = value
    with pytest.raises(jaxcc.DataError, match=complaint):
        key.model.fit(data)


def test_tables_that_cannot_be_fitted(hauls, aged, lengths):
    shares = hauls["count"] / hauls.groupby("haul")["count"].transform("sum")
    calls = {
        "proportions": lambda: LINE.fit(hauls.assign(count=shares)),
        "percentages": lambda: LINE.fit(hauls.assign(count=100 * shares)),
        "no fish": lambda: LINE.fit(hauls.assign(count=0)),
        "one length class": lambda: LINE.fit(hauls.query("length == 12")),
        "no rows": lambda: LINE.fit(hauls[:0]),
        "length_column": lambda: LINE.fit(hauls.drop(columns="length")),
        "more than 2,000 classes": lambda: jaxcc.LengthModel(width=1e-9).fit(hauls),
        "two ages": lambda: jaxcc.AgeLengthKey().fit(aged.assign(age=3)),
        "from 2 to 4": lambda: jaxcc.AgeLengthKey(plus_age=9).fit(aged),
        "no formula for age 2": lambda: jaxcc.AgeLengthKey({1: "length"}).fit(aged),
        "not fitted to it": lambda: lengths.predict({"area": "south"}),
        "replicates": lambda: lengths.bootstrap(10**12),
        "level": lambda: lengths.to_frame(level=95),
        "dispersion": lambda: jaxcc.LengthModel(dispersion=0),
    }
    for complaint, call in calls.items():
        with pytest.raises(jaxcc.DataError, match=complaint):
            call()
    with pytest.warns(jaxcc.JaxccWarning, match="raised"):
        LINE.fit(hauls.assign(count=1.5 * hauls["count"]))


def test_a_formula_may_use_the_lengths_own_header(aged, key):
    fit = jaxcc.AgeLengthKey("Length_cm + area").fit(aged.rename(columns={"length": "Length_cm"}))
    pd.testing.assert_frame_equal(fit.to_frame(), key.to_frame())
    pd.testing.assert_frame_equal(fit.compare("Length_cm"), key.pooling("area"))


def test_numbers_that_may_be_labels_are_pointed_out(hauls, lengths):
    data = hauls.assign(**{"Area code": np.where(hauls["area"] == "east", 4, 7)})
    assert any(
        "C(area_code)" in note for note in jaxcc.LengthModel("length + area_code").fit(data).notes
    )
    fit = jaxcc.LengthModel("poly(length, 2) + C(area_code)").fit(data)
    assert_allclose(fit.predict({"area_code": 7})["se"], lengths.predict({"area": "west"})["se"])


def test_a_key_pools_only_over_what_it_models(aged, key):
    with pytest.raises(jaxcc.DataError, match="pool over"):
        jaxcc.AgeLengthKey("length", strata="area").fit(aged).pooling("area")
    fit = jaxcc.AgeLengthKey("length + area", strata="gear type")
    found = fit.fit(aged.assign(**{"gear type": "trawl"})).pooling("area")
    pd.testing.assert_frame_equal(found, key.pooling("area"))


def test_arguments_that_cannot_be_used(hauls, lengths, key):
    calls = {
        "dictionary such as": lambda: lengths.predict("west"),
        "where must be": lambda: LINE.fit(hauls, where="area=east"),
        "at least one area": lambda: key.predict([12], {"area": []}),
        "Each weight": lambda: jaxcc.age_composition(
            lengths, key, weights={"east": 1e308, "west": 1e308}
        ),
    }
    for complaint, call in calls.items():
        with pytest.raises(jaxcc.DataError, match=complaint):
            call()


def test_an_age_with_no_fish_has_a_note_for_its_missing_lengths(aged, lengths, key):
    ages = jaxcc.age_composition(lengths, key.model.fit(aged.query("age != 2")))
    table = ages.length_at_age()
    assert table["proportion"].isna().equals(table["age"] == 2)
    assert any("aged 2" in note for note in ages.notes)


def test_a_gap_between_separated_ages_is_not_estimable(lengths):
    sizes = np.repeat([10, 11, 12, 13, 15, 16, 17, 18, 19, 20, 21], 4)
    fish = pd.DataFrame({"length": sizes, "age": np.where(sizes < 14, 1, 2)})
    with pytest.warns(jaxcc.JaxccWarning, match="Separation"):
        fit = jaxcc.AgeLengthKey().fit(fish)
    with pytest.warns(jaxcc.JaxccWarning, match="at 14:.*firth"):
        table = fit.to_frame()
    assert table["estimable"].equals(table["length"] != 14)
    assert table["se"].isna().equals(table["length"] == 14)
    with pytest.raises(jaxcc.DataError, match="firth"):
        jaxcc.age_composition(lengths, fit, bootstrap=20)
    mended = jaxcc.age_composition(lengths, jaxcc.AgeLengthKey(penalty="firth").fit(fish))
    assert mended.summary()["se"].max() < 0.1


def test_a_composition_warns_of_schooled_hauls(lengths, key):
    fit = lengths.model.fit(oracle.draw_hauls(np.random.default_rng(0), "schooled"))
    with pytest.warns(jaxcc.JaxccWarning, match="too narrow"):
        narrow = jaxcc.age_composition(fit, key, variance="delta")
    default = jaxcc.age_composition(fit, key)
    assert default.sample_size < narrow.sample_size
    assert default.summary().equals(jaxcc.age_composition(fit, key, variance="sandwich").summary())
