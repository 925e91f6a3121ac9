"""Several years together, hauls, and lengths."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc import Compositions, DataError, JaxccWarning, Mortality
from jaxcc.mortality.samples import prepare

from . import oracle
from .oracle import AGES

YEARS = np.arange(2001, 2013)
CLASSES = np.arange(0, 64, 2)


def covered(table, Z):
    return float(((table.Z_lower < Z) & (table.Z_upper > Z)).mean())


@pytest.mark.thorough
def test_a_strong_cohort_is_not_read_as_mortality(cli, reference):
    path = reference("cases/tables/strong-cohort.csv")
    (row,) = cli("mortality", path, "--joint", "--json").rows
    assert row["Z_lower"] < 0.5 < row["Z_upper"]
    assert row["Z"] == pytest.approx(0.5, abs=0.07)
    fit = Mortality(joint=True).fit(jaxcc.read(path))
    table = fit.fitted()
    np.testing.assert_allclose(table.expected[table.age < 6], table.observed[table.age < 6], 0.1)
    assert (
        table.expected.div(table.curve)[table["sample"].astype(int) - table.age == 2000].min() > 3
    )
    with pytest.raises(DataError, match="cannot be simulated"):
        fit.simulate()
    pooled = Mortality(joint=True, plus_age=7).fit(data := jaxcc.read(path)).fitted()
    np.testing.assert_array_equal(pooled.groupby("sample")["observed"].sum(), data.values.sum(1))
    plus = pooled[pooled.plus_group]
    assert list(plus["sample"]) == list(data.samples)
    assert plus.expected.median() == pytest.approx(plus.observed.median(), rel=0.5)


@pytest.mark.slow
def test_a_change_in_Z_is_found_and_tested(tmp_path):
    counts = oracle.years(np.random.default_rng(2), [0.25] * 4 + [0.7] * 8, sigma=0.3)
    fit = Mortality(joint=True, periods=[2005]).fit(Compositions(counts, AGES, YEARS))
    table = fit.to_frame()
    assert list(table["sample"]) == ["2001-2004", "2005-2011"]
    assert covered(table, np.array([0.25, 0.7])) == 1
    assert fit.test().p_value[1] < 1e-3
    ratio = fit.ratio("2005-2011", "2001-2004").iloc[0]
    assert 1 < ratio.lower < 2.8 < ratio.upper
    assert fit.strengths().year_class.max() == 2011
    assert len(fit.plot().axes) == 14
    fit.save(tmp_path / "fit")
    assert jaxcc.load_fit(tmp_path / "fit").to_frame().equals(table)


@pytest.mark.slow
def test_distant_years_with_hauls_and_a_plus_group_give_their_own_rates(cli, tmp_path):
    rng, rates = np.random.default_rng(8), {1980: 0.25, 1981: 0.25, 2010: 0.6, 2012: 0.6}
    parts = [oracle.haul_table(oracle.hauls(rng, 10, Z, 0.05), year) for year, Z in rates.items()]
    pd.concat(parts).to_csv(path := tmp_path / "hauls.csv", index=False)
    options = ["--joint", "--periods", "2000", "--settled", "--unit", "haul", "--plus-age", "12"]
    table = pd.DataFrame(cli("mortality", path, *options, "--json").rows)
    assert list(table["sample"]) == ["1980-1999", "2000-2012"]
    assert covered(table, np.array([0.25, 0.6])) == 1
    assert (table.Z_se < 0.2 * table.Z).all()
    assert cli("mortality", path, *options, "--show", "test", "--json").rows[1]["p_value"] < 0.05


def test_joint_needs_years():
    counts = oracle.curves(np.random.default_rng(1), 2)
    with pytest.raises(DataError, match="one sample for each year"):
        Mortality(joint=True).fit(Compositions(counts, AGES, ["north", "south"]))
    with pytest.raises(DataError, match="first seen in the next year"):
        Mortality(joint=True, periods=[2002]).fit(Compositions(counts, AGES, [2001, 2002]))


def test_a_period_without_data_is_named_and_one_after_a_long_gap_is_questioned():
    data = Compositions(oracle.curves(np.random.default_rng(1), 4), AGES, [1990, 1991, 2015, 2016])
    for year, name in ((1980, "before 1980"), (2030, "from 2030")):
        with pytest.raises(DataError, match=f"period {name} without data"):
            prepare(Mortality(joint=True, periods=[year]), data)
    with pytest.warns(JaxccWarning, match="no sample from 1992 to 2014.*settled=True"):
        prepare(Mortality(joint=True, periods=[2015]), data)
    with warnings.catch_warnings(action="error"):
        prepare(Mortality(joint=True, periods=[2015], settled=True), data)
        prepare(Mortality(joint=True, periods=[2000]), data)


@pytest.mark.thorough
@pytest.mark.parametrize("single", [False, True])
def test_rows_without_a_haul_are_left_out_and_counted(cli, tmp_path, single):
    table = oracle.haul_table(oracle.hauls(np.random.default_rng(3), 8))
    if single:
        table = table.loc[table.index.repeat(table.pop("count"))].reset_index(drop=True)
    blank = table.assign(haul=table.haul.mask(table.index.isin([3, 40])))
    with pytest.warns(JaxccWarning, match="2 rows have no haul.*row 4"):
        found = prepare(Mortality(unit="haul"), blank)
    kept = prepare(Mortality(unit="haul"), table.drop([3, 40]))
    np.testing.assert_array_equal(found.hauls, kept.hauls)
    blank.to_csv(path := tmp_path / "hauls.csv", index=False)
    for options in ((), ("--sample-columns", "year")):
        result = cli("mortality", path, "--unit", "haul", *options, "--json")
        assert result.rows[0]["n"] == kept.counts.sum()
        assert result.stderr.count("2 rows have no haul") == 1
    with pytest.raises(DataError, match="year is missing"):
        prepare(Mortality(unit="haul"), table.assign(year=table.year.mask(table.index == 3)))


def test_schools_widen_the_limits_in_any_layout(cli, tmp_path):
    counts = oracle.hauls(np.random.default_rng(3), 8, sigma=0, fish=200)
    table = oracle.haul_table(counts)
    pooled = Mortality().fit(Compositions(counts.sum(0), AGES)).to_frame().iloc[0]
    row = Mortality(unit="haul").fit(table).to_frame().iloc[0]
    assert (row["sample"], row.Z) == ("2020", pytest.approx(pooled.Z, 1e-4))
    without = Mortality().fit(Compositions(counts.sum(0) - counts, AGES)).to_frame().Z
    assert row.Z_se == pytest.approx(np.sqrt(7 * without.var(ddof=0)), rel=0.25)
    assert row.Z_se > 2 * pooled.Z_se
    fish = table.loc[table.index.repeat(table["count"]), ["year", "haul", "age"]]
    fish.to_csv(path := tmp_path / "fish.csv", index=False)
    (same,) = cli("mortality", path, "--unit", "haul", "--json").rows
    assert same["Z_upper"] == pytest.approx(row.Z_upper, 0.02)
    assert "--unit haul" in cli("mortality", path).stderr
    with pytest.raises(DataError, match="from one haul"):
        Mortality(unit="haul").fit(table[table.haul == 1])


def test_sites_stay_apart_and_a_trips_hauls_are_one_cluster():
    rng = np.random.default_rng(3)
    table = oracle.haul_table(oracle.hauls(rng, 8))
    table = table.assign(trip=(table.haul + 1) // 2, station=table.haul + 100)
    found = prepare(Mortality(unit="trip"), table)
    assert found.labels == ("2020",)
    np.testing.assert_array_equal(found.hauls.sum(1), table.groupby("trip")["count"].sum())
    sites = pd.concat([table.assign(site=name) for name in "AB"]).drop(columns=["station", "trip"])
    found = prepare(Mortality(unit="haul"), sites)
    assert (len(found.labels), len(found.hauls)) == (2, 16)
    with pytest.raises(DataError, match="holds ages"):
        Mortality(growth=(50, 0.2)).fit(table[["age", "count"]][table.haul == 1])


@pytest.mark.thorough
def test_paulys_regression_on_goatfish(cli, reference):
    path = reference("data/as-saved/goatfish.rda")
    chosen = ("--first-length", "13.5", "--last-length", "16.5")
    rows = cli("mortality", path, "--growth", "23.1,0.59", *chosen, "--json").rows
    assert [row["method"] for row in rows] == ["likelihood", "regression"]
    np.testing.assert_allclose([rows[1]["Z"], rows[1]["Z_se"]], [3.5803, 0.5405], atol=1e-4)
    assert rows[0]["Z_lower"] < 3.5803 < rows[0]["Z_upper"]
    assert "beyond Linf" in cli("mortality", path, "--growth", "23.1,0.59").stderr


def test_a_slowly_rising_limb_of_lengths_is_pointed_out(cli, reference):
    command = ("mortality", reference("data/as-saved/goatfish.rda"), "--growth", "23.1,0.59")
    assert "keep rising" in cli(*command).stderr
    assert "keep rising" not in cli(*command, "--first-length", "12.5").stderr
    rng = np.random.default_rng(7)
    counts = [oracle.lengths(rng, 0.6, 0.2, 1000, 0.5)[:23] for _ in range(200)]
    table = Mortality(growth=(50, 0.2)).fit(Compositions(counts, CLASSES[:23], kind="length"))
    assert table.to_frame().message.str.contains("keep rising").mean() < 0.1


def test_lengths_give_Z_however_their_classes_are_written():
    counts = oracle.lengths(np.random.default_rng(1), 0.9, 0.3, 20_000)[:24]
    model, lower = Mortality(growth=(50, 0.3), last_length=41), CLASSES[:24]
    labels = (lower, lower + 1, [f"{a}-{a + 2}" for a in lower], [f"{a}-{a + 1}" for a in lower])
    fits = [model.fit(Compositions(counts, bins, kind="length")) for bins in labels]
    np.testing.assert_allclose([fit.to_frame().Z[0] for fit in fits], fits[0].to_frame().Z[0], 1e-6)
    assert fits[0].to_frame().Z[0] == pytest.approx(0.9, rel=0.03)
    assert fits[0].regression().Z[0] == pytest.approx(0.9, rel=0.05)
    with pytest.raises(DataError, match="Give growth"):
        Mortality().fit(Compositions(counts, lower, kind="length"))


@pytest.mark.slow
@pytest.mark.parametrize(("Z", "sigma"), [(0.2, 0.7), (0.4, 0.0), (0.4, 0.7), (0.8, 0.7)])
def test_joint_fits_cover_and_beat_single_years(Z, sigma):
    rng = np.random.default_rng(4)
    sets = np.array([oracle.years(rng, [Z] * 8, sigma) for _ in range(300)])
    with jax.enable_x64(True):
        found = pd.DataFrame({k: v for k, v in _joint(sets).columns().items() if k[0] == "Z"})
    single = Mortality().fit(Compositions(sets.reshape(-1, len(AGES)), AGES)).to_frame().Z
    errors = [np.sqrt(np.mean((x - Z) ** 2)) for x in (found.Z, single)]
    print(Z, sigma, covered(found, Z), errors)
    assert covered(found, Z) >= 0.9
    assert errors[0] < 0.8 * errors[1]


_joint = jax.jit(jax.vmap(Mortality(joint=True).estimate))


@pytest.mark.slow
def test_the_test_between_periods_keeps_its_level():
    rng, model = np.random.default_rng(5), Mortality(joint=True, periods=[2005])
    sets = [Compositions(oracle.years(rng, [0.4] * 12), AGES, YEARS) for _ in range(150)]
    rejected = np.mean([model.fit(data).test().p_value[1] < 0.05 for data in sets])
    print(rejected)
    assert 0.005 < rejected < 0.1


@pytest.mark.slow
def test_each_periods_limits_cover_when_Z_doubles():
    rng, model = np.random.default_rng(9), Mortality(joint=True, periods=[2007])
    sets = [oracle.years(rng, [0.3] * 6 + [0.6] * 6, sigma=0.5) for _ in range(150)]
    fits = [model.fit(Compositions(counts, AGES, YEARS)) for counts in sets]
    table = pd.concat([fit.to_frame() for fit in fits])
    found = [covered(table.loc[i], Z) for i, Z in enumerate((0.3, 0.6))]
    power = np.mean([fit.test().p_value[1] < 0.05 for fit in fits])
    print(found, table.Z.groupby(level=0).mean().tolist(), power)
    assert min(found) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("count", "school"), [(5, 0.25), (20, 0.25), (20, 0.0)])
def test_limits_cover_when_fish_school(count, school):
    rng = np.random.default_rng(6)
    sets = [oracle.hauls(rng, count, school=school) for _ in range(300)]
    table = pd.concat([oracle.haul_table(x, 1801 + i) for i, x in enumerate(sets)])
    pooled = Mortality().fit(Compositions(np.sum(sets, 1), AGES)).to_frame()
    found = covered(Mortality(unit="haul").fit(table).to_frame(), 0.35)
    print(count, school, found, covered(pooled, 0.35))
    assert 0.9 <= found < 0.995
    assert covered(pooled, 0.35) < 0.88 or not school


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcc.JaxccWarning")
@pytest.mark.parametrize(("sigma", "spread"), [(0, 0), (0.5, 0), (0, 0.08)])
def test_limits_from_lengths(sigma, spread):
    rng = np.random.default_rng(7)
    counts = [oracle.lengths(rng, 0.6, 0.2, 1000, sigma, spread) for _ in range(400)]
    data = Compositions(counts, CLASSES, kind="length")
    fit = Mortality(growth=(50, 0.2)).fit(data)
    apart = Mortality(growth=(50, 0.2), autocorrelated=False).fit(data).to_frame()
    tables = (fit.to_frame(), apart, fit.regression())
    print(sigma, spread, [(covered(t, 0.6), t.Z.median() / 0.6) for t in tables])
    assert covered(tables[0], 0.6) >= 0.9
