"""The binomial GLM: estimates, aliasing, separation, the penalty, batches and formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit, log_expit

import jaxcc
from jaxcc.logits.fit import simplifications
from jaxcc.logits.formula import parse
from tests.logits import oracle

SEPARATED = pd.DataFrame({"x": np.arange(8.0), "successes": [0] * 4 + [3] * 4, "trials": 3})


def table(seed):
    rng = np.random.default_rng(seed)
    x, group, n = rng.normal(size=60), rng.choice(["a", "b", "c"], 60), rng.integers(1, 40, 60)
    y = rng.binomial(n, expit(x + (group == "b") + rng.normal(0, 0.5, 60)))
    return pd.DataFrame({"x": x, "group": group, "successes": y, "trials": n})


@pytest.mark.parametrize("seed", range(4))
def test_against_plain_irls(seed):
    data = table(seed)
    b, c = (data["group"] == name for name in "bc")
    design = np.column_stack([np.ones(60), data["x"], b, c, b * data["x"], c * data["x"]])
    beta, covariance, deviance, pearson = oracle.irls(
        design, *data[["successes", "trials"]].to_numpy().T
    )
    fit = jaxcc.BinomialGLM("x * group", dispersion="pearson").fit(data)
    assert_allclose(fit.to_frame()["estimate"], beta, atol=1e-8)
    assert_allclose(fit.covariance(), covariance * pearson / 54, atol=1e-9)
    assert (fit.deviance, fit.dispersion) == pytest.approx((deviance, pearson / 54))
    assert_allclose(fit.predict(data)["probability"], expit(design @ beta))


def test_a_spline_spans_its_truncated_powers():
    data = table(0)
    design = np.column_stack([np.vander(data["x"], 4), np.maximum(data["x"] - 0.2, 0) ** 3])
    deviance = oracle.irls(design, data["successes"].to_numpy(), data["trials"].to_numpy())[2]
    assert jaxcc.BinomialGLM("bs(x, knots=[0.2])").fit(data).deviance == pytest.approx(deviance)


def test_raw_powers_converge_like_orthogonal_ones(hauls):
    raw = jaxcc.LengthModel("length + " + " + ".join(f"I(length^{k})" for k in range(2, 8))).fit(
        hauls
    )
    assert (raw.status, raw.aliased) == ("converged", ())
    assert raw.deviance == pytest.approx(jaxcc.LengthModel("poly(length, 7)").fit(hauls).deviance)


def test_aliased_columns_are_dropped_and_named():
    data = table(0).assign(twice=lambda t: 2 * t["x"] + 1)
    fit = jaxcc.BinomialGLM("x + twice + group").fit(data)
    assert fit.aliased == ("twice",)
    assert "twice" in repr(fit)
    assert fit.to_frame().set_index("column")["note"]["twice"] == "aliased"
    assert fit.deviance == pytest.approx(jaxcc.BinomialGLM("x + group").fit(data).deviance)
    assert fit.anova().set_index("term")["df"]["twice"] == 0
    new = pd.DataFrame({"x": 1.0, "twice": [3.0, 4.0], "group": "a"})
    assert fit.predict(new)["estimable"].tolist() == [True, False]


def test_complete_separation_is_reported():
    with pytest.warns(jaxcc.JaxccWarning, match="Separation: 8 .*firth"):
        fit = jaxcc.BinomialGLM("x").fit(SEPARATED)
    assert (fit.separated, fit.status) == (True, "singular")
    assert fit.to_frame()["se"].isna().all()
    assert fit.deviance < 1e-6


def test_partial_separation_names_only_its_own_column():
    data = table(0)
    data.loc[data["group"] == "c", "successes"] = 0
    with pytest.warns(jaxcc.JaxccWarning, match="Separation"):
        fit = jaxcc.BinomialGLM("x + group", dispersion=1).fit(data)
    assert fit.undetermined == ("group[T.c]",)
    rest = jaxcc.BinomialGLM("x + group", dispersion=1).fit(data[data["group"] != "c"])
    columns = ["estimate", "se"]
    assert_allclose(fit.to_frame()[columns][:3], rest.to_frame()[columns], rtol=1e-6)


def test_a_steep_curve_is_not_called_separated():
    data = pd.DataFrame(
        {"x": np.arange(40.0), "successes": [0] * 19 + [1, 8] + [9] * 19, "trials": 9}
    )
    fit = jaxcc.BinomialGLM("x").fit(data)
    assert fit.predict()["probability"].min() < 1e-30
    assert (fit.separated, fit.status) == (False, "converged")


def test_firth_maximises_the_jeffreys_posterior():
    design, y = np.vander(SEPARATED["x"], 2, increasing=True), SEPARATED["successes"].to_numpy()

    def objective(beta):
        eta = design @ beta
        information = design.T * (3 * expit(eta) * expit(-eta)) @ design
        return (
            -y @ log_expit(eta) - (3 - y) @ log_expit(-eta) - np.linalg.slogdet(information)[1] / 2
        )

    best = optimize.minimize(objective, [0, 0], method="Nelder-Mead", tol=1e-12).x
    fit = jaxcc.BinomialGLM("x", penalty="firth").fit(SEPARATED)
    assert fit.status == "converged"
    assert_allclose(fit.to_frame()["estimate"], best, rtol=1e-4)


def test_impossible_missing_and_separated_members_of_a_batch_get_their_statuses():
    data = table(0)
    fit, y = jaxcc.BinomialGLM("x").fit(data), data["successes"].to_numpy(float)
    batch = np.array([y, y + 100, y * np.nan, 0 * y, y // 2])
    found = fit.fit_many(batch)
    assert found["status"].tolist() == ["converged", *["invalid_data"] * 2, "singular", "converged"]
    assert found.iloc[4].equals(fit.fit_many(batch[4]).iloc[0])


def test_an_unfinished_fit_says_so_and_gives_no_intervals(hauls):
    with pytest.warns(jaxcc.JaxccWarning, match="max_iterations"):
        fit = jaxcc.LengthModel("length").fit(hauls, max_iterations=1)
    assert fit.to_frame()["lower"].isna().all()
    for call in (fit.anova, fit.bootstrap):
        with pytest.raises(jaxcc.DataError):
            call()


def test_float32_is_close(hauls, lengths):
    with jaxcc.using(precision="float32"):
        single = lengths.model.fit(hauls)
    assert single.status == "converged"
    assert_allclose(single.to_frame()["proportion"], lengths.to_frame()["proportion"], rtol=1e-4)


@pytest.mark.parametrize("formula", [
    "__import__('os')", "I(open(length))", "length.real", "np.log(length)", "{length}", "`length`",
    "I([x for x in length])", "I(lambda: 1)", "I(length[0])", "I(9**9**9)", "I([1] * 999999999)",
    "poly(length, 10000)", "poly(length, degree=area)", "bs(length, df=10**9)", "C(area, exec)",
    "bs(length, knots=[print(1)])", "poly(**length)", "poly(*length)", "count ~ length", "length^2",
    "*".join("abcdefghijklmnopqrstuvwxyz"), "(a+b+c+d+e+f+g+h)**8", ":".join("abcdefghijkl"),
    "length + " * 500 + "area", "(" * 900 + "a" + ")" * 900, "-" * 1900 + "a",
    "", ".", "length +", "0",
    "I(__builtins__)", "[length]", "length area", "I(length:length)", None,
])  # fmt: skip
def test_formulas_outside_the_whitelist_are_refused(formula):
    with pytest.raises(jaxcc.DataError, match="formula"):
        jaxcc.LengthModel(formula)


@pytest.mark.parametrize(("formula", "complaint"), [
    ("length + exit", "Unknown column"), ("log(area)", "holds text"),
    ("poly(length, 11)", "degree"),
    ("log(length - 10)", "cannot be evaluated"), ("length + count", "cannot be a covariate"),
    ("C(haul) * bs(length, df=100)", "too many"),
])  # fmt: skip
def test_formulas_that_do_not_suit_the_data(hauls, formula, complaint):
    with pytest.raises(jaxcc.DataError, match=complaint):
        jaxcc.LengthModel(formula).fit(hauls)


@pytest.mark.parametrize(("formula", "steps"), [
    ("a * b + c", ["c", "a:b"]),
    ("a * b * c", ["a:b:c"]),
    ("x + I(x**2) + a + x:a", ["I(x ** 2)", "x:a"]),
    ("poly(x, 3) * a", ["degree 3 of poly(x, 3):a"]),
    ("poly(x, 3) + a + poly(x, 2):a", ["degree 3 of poly(x, 3)", "degree 2 of poly(x, 2):a"]),
    ("poly(x, 2) + a + poly(x, 2):a", ["degree 2 of poly(x, 2):a"]),
    ("cr(x, df=5) + a + x:a", ["cr(x, df=5)", "x:a"]),
])  # fmt: skip
def test_elimination_respects_marginality(formula, steps):
    assert [name for name, _ in simplifications(parse(formula))] == steps


def test_an_unfinished_glm_predicts_without_limits(tmp_path):
    table(0).to_csv(tmp_path / "trials.csv", sep=";", decimal=",", index=False)
    with pytest.warns(jaxcc.JaxccWarning, match="max_iterations"):
        fit = jaxcc.BinomialGLM("x").fit(tmp_path / "trials.csv", max_iterations=1, decimal=",")
    assert fit.predict({"x": 0.5})["lower"].isna().tolist() == [True]
