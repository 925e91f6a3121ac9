"""The warnings of `fit`, `survival` and `multiyear`: which samples get them, and how often."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcc
from jaxcc.inference.results import assumptions
from jaxcc.survival.limbs import years_differ

AGES = np.arange(1, 11)
SOUND = np.round(600 * np.exp(-0.6 * (AGES - 1)))
RISING = np.round(SOUND * np.minimum(0.2 ** (3.0 - AGES), 1))
STRONG = SOUND * np.where(AGES == 4, 2.5, 1) // 1


@pytest.fixture
def file(tmp_path):
    table = pd.DataFrame({"age": AGES, "a": SOUND, "b": SOUND * 2, "ramp": RISING, "odd": STRONG})
    table.astype(int).to_csv(tmp_path / "ages.csv", index=False)
    return tmp_path / "ages.csv"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "command",
    [
        ["fit"],
        ["fit", "--first-age", 1],
        ["survival", "--first-age", 1],
        ["survival", "--first-age", 1, "--method", "bayes"],
        ["multiyear", "--first-age", 1],
    ],
    ids=str,
)
def test_each_warning_is_on_its_own_row_and_printed_once(cli, file, command):
    result = cli(command[0], file, *command[1:], "--json")
    said = {row["sample"]: row["message"] for row in result.rows if row["sample"]}
    assert [name for name in said if "jaxcc mortality" in said[name]] == ["ramp", "odd"]
    assert [name for name in said if "peak at about age 3" in said[name]] == ["ramp"]
    assert "overdispersed" in said["odd"]
    (rising,) = (line for line in result.stderr.splitlines() if "rising limb" in line)
    assert rising.startswith("Warning: ramp")
    assert any(
        line.startswith("Warning:") and "odd" in line and "overdispersed" in line
        for line in result.stderr.splitlines()
    )


def test_methods_that_estimate_the_scatter_of_log_catches_warn_only_of_a_rise():
    data = jaxcc.Compositions(np.stack([STRONG, RISING]) / 7.1, AGES, ["odd", "ramp"])
    with pytest.warns(jaxcc.JaxccWarning, match="^ramp: The curve has a rising limb"):
        got = jaxcc.estimate_survival(data, "regression", first_age=1).to_frame()
    assert got.message[0] == ""


def test_a_stray_old_fish_is_named_as_the_cause_of_a_huge_error():
    data = jaxcc.Compositions(np.r_[SOUND, np.zeros(20), 1], range(1, 32))
    assert "stray old" in jaxcc.estimate_survival(data).to_frame().message[0]


def test_pearson_pools_sparse_ages_at_both_ends():
    seen, due = np.array([[1, 9, 30, 12, 2, 3, 0, 2.0]]), np.array([[2, 8, 33, 9, 4, 2, 0.7, 0.3]])
    statistic, cells = assumptions.pearson(seen, due)
    want = stats.chisquare([10, 30, 12, 7], [10, 33, 9, 7]).statistic
    assert (statistic[0], cells[0]) == pytest.approx((want, 4))


def test_the_declining_fit_is_a_poisson_regression():
    used = (AGES > 2) & (AGES < 9)
    best = optimize.minimize(
        lambda x: -stats.poisson.logpmf(STRONG[used], np.exp(x[0] - x[1] * AGES[used])).sum(),
        [7, 0.5],
    ).x
    got = assumptions.declining_fit(STRONG[None], used[None])[0]
    np.testing.assert_allclose(got, used * np.exp(best[0] - best[1] * AGES), rtol=1e-4)


def test_years_differ_by_the_likelihood_ratio_test():
    N, found, want = np.array([200.0, 300, 250]), [], []
    for extra in range(0, 300, 10):
        T = N * 2 + [extra, 0, 0]
        found.append(years_differ(N, T))
        want.append(stats.chi2_contingency([N, T], lambda_="log-likelihood").pvalue < 0.01)
    assert found == want
    assert 0 < sum(found) < len(found)


def simulate(Z, fish, sd, selected=1.0):
    """1,000 samples with lognormal recruitment. `selected` is the first age's selectivity."""
    generator, age = np.random.default_rng(5), np.arange(120)
    share = np.exp(sd * generator.normal(size=(1000, 120)) - Z * age)
    share *= np.minimum(selected + (1 - selected) * age / 3, 1)
    counts = generator.multinomial(fish, share / share.sum(1, keepdims=True))
    return jaxcc.Compositions(np.add.reduceat(counts, range(30), 1), [*range(5, 34), "34+"])


def messages(method, data):
    if method in ("bayes", "chapman-robson-corrected"):
        return jaxcc.estimate_survival(data, method, first_age=5).to_frame().message
    design = {"first_age": 5, "full_selectivity_age": 20, "anomalies": (11, 19), "case": 1}
    return jaxcc.CatchCurve(likelihood=method, **design).fit(data).to_frame().message


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize(
    ("method", "power"),
    [
        ("bayes", 0.9),
        ("chapman-robson-corrected", 0.9),
        ("multinomial", 0.9),
        ("dirichlet", 0.1),
        ("logistic-normal", 0),  # whose own scatter is lognormal
    ],
)
def test_false_alarms_are_rare_and_real_faults_are_found(method, power):
    cells = [(Z, fish) for Z in (0.1, 0.3, 0.7) for fish in (200, 1000)]

    def rates(words, *fault):
        said = [messages(method, simulate(*cell, *fault)) for cell in cells]
        found = np.array([[rows.str.contains(word).mean() for rows in said] for word in words])
        print(f"\n{method} {fault} {words}\n{found}")
        return found

    words = ["overdispersed|rising", "jaxcc mortality"]
    assert rates(words, 0).max() < 0.03
    warned, told = rates(words, 0.35)
    if method == "logistic-normal":
        assert told.max() < 0.06
    else:
        assert (told.reshape(-1, 2) > [0.4, 0.85]).all()  # with 200 fish, and with 1,000
        assert warned.mean() > 0.75 * power
    warned, told = rates(words, 0.7).mean(1)
    assert warned > power
    assert told > 0.85 or method == "logistic-normal"
    assert rates(["rising"], 0, 0.1).mean() > 0.6
