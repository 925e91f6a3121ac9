"""Length distributions: variances, tests of nested models, and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.special import expit, logit

import jaxcc
from jaxcc.logits.continuation import simulate
from jaxcc.runtime.keys import replicate_ids
from tests.logits import oracle

WEST = oracle.length_design("west", oracle.LENGTHS[:-1])


def west(beta):
    return oracle.stick(expit(WEST @ beta))


@pytest.fixture(scope="module")
def plain(hauls):
    """The fit by haul, with no summing."""
    rows = oracle.expand(hauls)
    design = oracle.length_design(rows["area"].to_numpy(), rows["length"])
    return rows, design, *oracle.irls(design, rows["y"].to_numpy(), rows["n"].to_numpy())


def test_deviance_and_dispersion_are_by_haul(hauls, lengths, plain):
    rows, _, _, _, deviance, pearson = plain
    assert lengths.deviance == pytest.approx(deviance)
    assert lengths.dispersion == pytest.approx(pearson / (len(rows) - 4))
    summed = lengths.model.fit(hauls, unit=())
    assert_allclose(summed.to_frame()["proportion"], lengths.to_frame()["proportion"])
    assert summed.residual_df == 18


def test_the_delta_method_and_equation_1(lengths, plain):
    beta, covariance = plain[2], plain[3] * lengths.dispersion
    slopes = oracle.jacobian(west, beta)
    table = lengths.predict({"area": "west"}, "delta")
    assert_allclose(table["proportion"], west(beta))
    assert_allclose(table["se"], np.diag(slopes @ covariance @ slopes.T) ** 0.5, rtol=1e-6)

    pi = np.r_[expit(WEST @ beta), 1]
    v = np.r_[np.diag(WEST @ covariance @ WEST.T), 0] * (pi * (1 - pi)) ** 2
    printed = [
        np.prod(1 - pi[:i]) ** 2 * (pi[i] ** 2 * (v[:i] / (1 - pi[:i]) ** 2).sum() + v[i])
        for i in range(len(pi))
    ]
    assert_allclose(lengths.predict({"area": "west"}, "independent")["se"] ** 2, printed, rtol=1e-6)
    assert_allclose(lengths.conditional().query("area == 'west'")["proportion"], pi[:-1])


def test_the_sandwich_is_cr2(lengths, plain):
    rows, design, beta, covariance, *_ = plain
    p, meat = expit(design @ beta), 0
    sd = np.sqrt(rows["n"].to_numpy() * p * (1 - p))
    for own in rows.groupby("haul").indices.values():
        x, residual = (
            sd[own, None] * design[own],
            (rows["y"] - rows["n"] * p).to_numpy()[own] / sd[own],
        )
        score = x.T @ np.linalg.solve(
            linalg.sqrtm(np.eye(len(own)) - x @ covariance @ x.T), residual
        )
        meat = meat + np.outer(score, score)
    slopes = oracle.jacobian(west, beta) @ covariance
    found = lengths.predict({"area": "west"})["se"]
    assert_allclose(found, np.diag(slopes @ meat @ slopes.T) ** 0.5, rtol=1e-6)
    area = lengths.coefficients("sandwich")["se"].iloc[-1]
    assert area == pytest.approx((covariance @ meat @ covariance)[-1, -1] ** 0.5)


def test_the_default_is_the_delta_method_with_no_hauls_or_a_chosen_dispersion(hauls, lengths):
    one = jaxcc.LengthModel("length").fit(hauls, sample="east0")
    for fit in (lengths.model.fit(hauls, unit=()), lengths.with_dispersion(4), one):
        pd.testing.assert_frame_equal(fit.to_frame(), fit.to_frame("delta"))


@pytest.mark.parametrize("count", [2, 3])
def test_few_hauls_have_at_most_one_degree_of_freedom_fewer(hauls, count):
    fit = jaxcc.LengthModel("length").fit(hauls, sample=[f"east{i}" for i in range(count)])
    p, se, lower = fit.to_frame()[["proportion", "se", "lower"]].to_numpy().T
    reach = (logit(p) - logit(lower)) * p * (1 - p) / se
    assert stats.t.ppf(0.975, count - 1) - 1e-6 < reach.min()
    assert reach.max() < stats.t.ppf(0.975, 1) + 1e-6


def test_cells_taken_a_few_at_a_time_give_the_same_table(key, monkeypatch):
    whole = key.to_frame(), key.conditional()
    monkeypatch.setattr("jaxcc.logits.ordinal._CHUNK", 300)
    for found, wanted in zip((key.to_frame(), key.conditional()), whole, strict=True):
        pd.testing.assert_frame_equal(found, wanted)


def test_a_stratum_of_one_haul_keeps_the_models_variance(hauls):
    data = hauls[(hauls["area"] == "east") | (hauls["haul"] == "west0")]
    fit = jaxcc.LengthModel("length * area").fit(data)
    tables = (fit.predict({"area": "west"}, kind) for kind in ("sandwich", "delta"))
    assert_allclose(*(table[["se", "lower", "upper"]] for table in tables))
    with pytest.raises(jaxcc.DataError, match="unit"):
        fit.model.fit(data, unit=()).to_frame("sandwich")


def test_a_free_logit_for_each_class_is_the_raw_multinomial(hauls):
    fit = jaxcc.LengthModel("C(length)", dispersion=1).fit(hauls)
    counts = hauls.groupby("length")["count"].sum()
    p = counts / counts.sum()
    for table in (fit.raw(), fit.to_frame(), fit.to_frame("independent")):
        assert_allclose(table["proportion"], p)
        assert_allclose(table["se"], np.sqrt(p * (1 - p) / counts.sum()))


def test_may_the_areas_be_pooled(hauls, lengths, plain):
    rows, design, *_, deviance, _ = plain
    gain = oracle.irls(design[:, :3], rows["y"].to_numpy(), rows["n"].to_numpy())[2] - deviance
    ratio = gain / lengths.dispersion
    pooled = jaxcc.LengthModel("poly(length, 2)").fit(hauls)
    tests = [lengths.pooling("area"), lengths.compare("poly(length, 2)"), lengths.compare(pooled)]
    for test in (*tests, pooled.compare(lengths)):
        found = test.iloc[0][["df", "deviance", "F", "p_value"]].astype(float)
        assert_allclose(found, [1, gain, ratio, stats.f.sf(ratio, 1, len(rows) - 4)], rtol=1e-6)
    with pytest.raises(jaxcc.DataError, match="not a special case"):
        lengths.compare("poly(length, 4)")
    with pytest.raises(jaxcc.DataError, match="different fish"):
        lengths.compare(pooled.model.fit(hauls[12:]))


def test_elimination_finds_the_simulated_model():
    data = oracle.draw_hauls(np.random.default_rng(3), hauls=40)
    fit = jaxcc.LengthModel("poly(length, 4) * area").fit(data).eliminate(0.01)
    assert fit.model.formula == "poly(length, 2) + area"
    assert len(fit.eliminated) == 6
    assert (fit.eliminated["p_value"] > 0.01).all()


@pytest.mark.parametrize("overdispersion", [False, True])
def test_the_bootstrap_agrees_with_the_delta_method(lengths, overdispersion):
    table = lengths.bootstrap(2000, seed=1, overdispersion=overdispersion).summary()
    delta = lengths.to_frame("delta")["se"] / (1 if overdispersion else lengths.dispersion**0.5)
    assert_allclose(table["se"], delta, rtol=0.06)
    assert (table["bias"].abs() < 0.12 * table["se"]).all()
    assert (table["used"] == 2000).all()


def test_a_replicate_depends_only_on_its_seed_and_index(lengths, compilations):
    with jaxcc.using(cores=1):
        few = lengths.bootstrap(5, seed=7)
    with jaxcc.using(cores=2):
        many = lengths.bootstrap(700, seed=7)
    assert_array_equal(few.coefficients[0], many.coefficients[0][:5])
    assert not compilations
    drawn = lengths.bootstrap(5)
    assert not drawn.to_frame().equals(few.to_frame())
    assert drawn.to_frame().equals(lengths.bootstrap(5, seed=drawn.seed).to_frame())


@pytest.mark.parametrize("dispersion", [[3.5, 3.5], [1.0, 2.5]])
def test_simulated_scores_have_the_dispersion_even_with_few_fish(dispersion):
    logits, fish = np.array([[-0.5, 0.3]] * 2), np.array([2.0, 400.0])
    y, n = simulate(replicate_ids(1, "", np.arange(20_000)), fish, logits, np.array(dispersion))
    pi = expit(logits)
    at_risk = fish[:, None] * [1, 1 - pi[0, 0]]
    assert_allclose(n.mean(0), at_risk, rtol=0.03)
    assert_allclose(((y - n * pi) ** 2).mean(0), dispersion * at_risk * pi * (1 - pi), rtol=0.05)


def test_compositions_and_single_fish_give_the_same_fit(hauls, lengths):
    fish = hauls.loc[hauls.index.repeat(hauls["count"])].drop(columns="count")
    by_haul = lengths.model.fit(jaxcc.Compositions(hauls, sample_columns="haul"), unit="haul")
    for fit in (lengths.model.fit(fish.sample(frac=1, random_state=0)), by_haul):
        pd.testing.assert_frame_equal(fit.to_frame(), lengths.to_frame())


def test_memory_grows_no_faster_than_the_hauls(lengths):
    import tracemalloc

    def peak(count):
        data = oracle.draw_hauls(np.random.default_rng(0), hauls=count)
        tracemalloc.start()
        lengths.model.fit(data).to_frame("sandwich")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(1000) < 11 * peak(100)
