"""Fitting and ranking, against Francis's own results and SciPy on the printed equations."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcc
from jaxcc import CompositionSet, DataError, Weighting
from tests.weighting import oracle

OK = ["converged", "at_bound"]


def printed_nll(data, values, sexes="independent", matrix=None):
    """A12 with dense matrices, built from the definitions alone."""
    get, total = values.get, 0.0
    full = oracle.correlations(
        len(data.bins) + 1, get("phi", get("phi1", 0)), get("phi2", 0), get("psi", 0)
    )[0]
    rank = np.unique(data.bins, return_inverse=True)[1]
    for y, p, n, k in zip(data.observed, data.expected, data.n, data.mask, strict=True):
        sex, age = np.array(data.sexes)[k], rank[k]
        place = np.arange(k.sum()) if sexes in ("independent", "bin-order") else age
        lag = abs(place[:, None] - place) + (sexes == "lag-plus-one") * ~np.eye(k.sum(), dtype=bool)
        between = 0 if sexes == "independent" else get("sex_correlation", 1)
        c = (
            full[lag] * np.where(sex[:, None] == sex, 1, between)
            if matrix is None
            else matrix[k][:, k]
        )
        sd = values["sigma"] * (1 + get("sigma_slope", 0) * (age / rank.max() - 0.5))
        share = get("process_share", 0)
        total -= oracle.log_density(
            y[k], p[k], c * np.outer(sd, sd) * ((1 - share) * data.n.mean() / n + share)
        )
    return total


def check_optimum(fit, name, **structure):
    """The fit's nll is the printed one, its gradient is zero, and its errors are the Hessian's."""
    law, row = fit.select(likelihood=name), fit.to_frame().set_index("likelihood").loc[name]
    assert row["status"] == "converged"
    names, x = list(law.parameters), np.array(list(law.parameters.values()))

    def nll(x):
        return printed_nll(law.data, dict(zip(names, x, strict=True)), **structure)

    assert row["nll"] == pytest.approx(nll(x), abs=1e-7)
    assert law.nll == pytest.approx(row["nll"], abs=1e-7)
    steps = 1e-4 * np.eye(len(x))
    hessian = (
        np.array(
            [
                [nll(x + a + b) - nll(x + a - b) - nll(x - a + b) + nll(x - a - b) for a in steps]
                for b in steps
            ]
        )
        / 4e-8
    )
    np.testing.assert_allclose([(nll(x + a) - nll(x - a)) / 2e-4 for a in steps], 0, atol=3e-3)
    np.testing.assert_allclose(
        row[[f"{key}_se" for key in names]].astype(float),
        np.diag(np.linalg.inv(hessian)) ** 0.5,
        rtol=5e-3,
    )


def with_gaps(data):
    observed = data.observed.copy()
    observed[::2, :2] = observed[1::3, -3:] = observed[4, 12] = 0
    return CompositionSet.from_arrays(
        observed, data.expected, data.n, bins=data.bins, sexes=data.sexes
    )


def test_optima_match_francis(hake_fit, answers):
    frame = hake_fit.to_frame().set_index("likelihood")
    for name, fit in answers["fits"].items():
        name = name.replace("Dir", "dir")
        assert frame.loc[name, "nll"] == pytest.approx(fit["negloglik"], abs=1e-6)
        values = list(hake_fit.select(likelihood=name).parameters.values())
        np.testing.assert_allclose(values, list(fit.values())[:-1], rtol=1e-4)
    np.testing.assert_allclose(frame["aic"], 2 * frame["nll"] + [2, 2, 4, 6, 6])
    assert list(frame["rank"]) == [1, 5, 4, 3, 2]
    assert hake_fit.select().likelihood == "dirichlet"
    assert "LN3m" in repr(hake_fit)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["LN1", "LN3", "LN3m"])
def test_standard_errors_include_the_profiled_sigma(hake_fit, name):
    check_optimum(hake_fit, name)


@pytest.mark.parametrize(
    ("sexes", "key"),
    [
        ("bin-order", "in_bin_order"),
        ("independent", "independent_sexes"),
        ("lag-plus-one", "age_lag_plus_one"),
    ],
)
def test_two_sexes_match_francis(two_sexes, answers, sexes, key):
    expected = answers["first_18_bins_as_two_sexes_of_9_LN2_sigma0.8_phi0.4"][key]
    found = Weighting(sexes=sexes).at(two_sexes, "LN2", sigma=0.8, phi=0.4).nll
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"sexes": "independent"},
        {"sexes": "bin-order"},
        pytest.param({"sexes": "separable"}, marks=pytest.mark.slow),
        pytest.param({"sexes": "lag-plus-one"}, marks=pytest.mark.slow),
        pytest.param(
            {"sexes": "independent", "sigma_by_bin": True, "process_error": True},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"sexes": "separable", "sigma_by_bin": True, "process_error": True},
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_two_sexes_with_bins_that_differ_by_year(two_sexes, options):
    data = two_sexes
    if "process_error" in options:
        n = np.geomspace(5, 500, 15)
        weights = np.sqrt(0.3 * n.mean() / n + 0.7)
        drawn = oracle.draw(
            np.random.default_rng(1), data.expected, 0.1 * oracle.correlations(18, 0.5), weights
        )
        data = dataclasses.replace(data, observed=drawn, n=n)
    fit = Weighting("LN2", **options).fit(with_gaps(data))
    assert fit.to_frame()["pooled"][0] > 0
    check_optimum(fit, "LN2", sexes=options["sexes"])


def test_chosen_values_of_every_extension(two_sexes):
    values = {"sigma": 0.7, "phi": 0.5, "psi": -0.2, "sigma_slope": 0.6, "process_share": 0.4}
    law = Weighting(sigma_by_bin=True, process_error=True).at(
        with_gaps(two_sexes), "LN3m", **values
    )
    assert law.nll == pytest.approx(printed_nll(law.data, values), abs=1e-7)


@pytest.mark.slow
def test_a_users_covariance(hake):
    matrix = oracle.correlations(19, 0.5, -0.2) + np.diag(np.linspace(0, 1, 19))
    check_optimum(Weighting("LN1", covariance=matrix).fit(hake), "LN-user", matrix=matrix)
    assert "19 bins" in Weighting("LN1", covariance=np.eye(3)).fit(hake).to_frame()["message"][1]


def test_invalid_correlations_are_named(two_sexes):
    with pytest.raises(DataError, match="lag-plus-one correlations are not positive definite"):
        Weighting(sexes="lag-plus-one").at(two_sexes, "LN3", sigma=1, phi1=1.2, phi2=-0.7)
    with pytest.raises(DataError, match="not stable"):
        Weighting().at(two_sexes, "LN3", sigma=1, phi1=0.9, phi2=0.5)


@pytest.mark.slow
def test_a_lag_plus_one_fit_stays_valid_or_says_why_not(two_sexes):
    rng, model = np.random.default_rng(5), Weighting("LN2,LN3,LN3m", sexes="lag-plus-one")
    sets = [
        dataclasses.replace(
            two_sexes, observed=oracle.draw(rng, two_sexes.expected, c, np.ones(15))
        )
        for c in (
            oracle.correlations(18, 1.2, -0.7),
            oracle.correlations(18, -0.7),
            np.eye(18) - 0.055,
        )
    ]
    fit = model.fit(sets)
    for row in fit.to_frame().itertuples():
        if row.status in OK:
            law = fit.select(row.dataset, row.likelihood)
            assert np.linalg.eigvalsh(law.covariance).min() > 0
        else:
            assert "not positive definite" in row.message, (row.status, row.likelihood)


def test_the_split_into_ages_and_sex_ratios(two_sexes):
    fit = Weighting("LN1,LN2", sexes="split").fit(two_sexes)
    ages, ratios = fit.data
    y, p = (part.reshape(15, 2, 9) for part in (two_sexes.observed, two_sexes.expected))
    np.testing.assert_allclose(ages.observed, y.sum(1))
    np.testing.assert_allclose(ratios.n, (two_sexes.n[:, None] * y.sum(1)).ravel())
    logits = np.log(y[:, 0] / y[:, 1] / (p[:, 0] / p[:, 1])).ravel()
    frame = fit.to_frame()
    assert frame["sigma"][2] == pytest.approx(
        np.sqrt(np.mean(logits**2 * ratios.n / ratios.n.mean()) / 2)
    )
    assert list(frame["status"]) == ["converged"] * 3 + ["invalid_data"]


def test_a_batch_changes_no_member_and_compiles_nothing(hake, hake_fit, compilations):
    rng = np.random.default_rng(2)
    wide = CompositionSet.from_arrays(rng.random((40, 30)), rng.random((40, 30)), 20, name="wide")
    bad = CompositionSet.from_arrays([[1, -1, 2]], [[1, 1, 1]], 10, name="bad")
    exact = CompositionSet.from_arrays(hake.expected, hake.expected, 10, name="exact")
    frame = Weighting().fit([bad, wide, hake, exact]).to_frame().set_index("dataset")
    assert not compilations
    np.testing.assert_allclose(frame.loc[hake.name, "nll"], hake_fit.to_frame()["nll"], atol=1e-9)
    assert (frame.loc[["bad", "exact"], "status"] == "invalid_data").all()
    assert frame.loc["wide", "status"].isin(OK).all()
    with pytest.raises(DataError, match="Year 1, age 2: the observed value is -1"):
        Weighting().fit(bad)


def counts(hake, concentration, n):
    rng = np.random.default_rng(3)
    drawn = [
        rng.multinomial(k, rng.dirichlet(concentration * p))
        for k, p in zip(n, hake.expected, strict=True)
    ]
    return np.array(drawn), CompositionSet.from_arrays(drawn, hake.expected, n, name="counts")


def test_only_comparable_likelihoods_are_ranked_and_a_bound_is_no_estimate(hake):
    n = np.arange(200, 350, 10)
    drawn, whole = counts(hake, 150, n)
    model = Weighting("dirichlet,LN1,DM-linear,multinomial,robust-normal", zeros="amalgamate")
    fit = model.fit([hake, whole])
    frame = fit.to_frame().set_index(["dataset", "likelihood"])
    fractional, counted = frame.loc[hake.name], frame.loc["counts"]
    assert list(fractional["ranked_with"]) == ["densities"] * 2 + [""] * 3
    assert fractional[["aic", "rank"]][2:].isna().all(axis=None)
    assert fractional["message"][2:].str.contains("not proper").all()
    assert fractional.loc["DM-linear", "status"] == "at_bound"
    assert "not an estimate" in fractional.loc["DM-linear", "message"]
    assert np.isnan(fractional.loc["DM-linear", "theta_se"])
    np.testing.assert_allclose(counted.groupby("ranked_with")["weight"].sum(), [0, 1, 1])
    assert list(counted["rank"][2:4]) == [1, 2]

    def nll(theta):
        return -stats.dirichlet_multinomial.logpmf(
            drawn, theta * n[:, None] * hake.expected, n
        ).sum()

    best = optimize.minimize_scalar(nll, bounds=(0.01, 10), options={"xatol": 1e-8})
    assert counted.loc["DM-linear", ["theta", "nll"]].tolist() == pytest.approx(
        [best.x, best.fun], rel=1e-5
    )
    assert counted.loc["multinomial", "nll"] == pytest.approx(
        -stats.multinomial.logpmf(drawn, n, hake.expected).sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("DM-saturating", {"beta": 80.0}),
        ("DM-linear", {"theta": 0.3}),
        ("LN-multinomial", {"sigma": 0.4}),
    ],
)
def test_count_likelihoods_recover_their_weight(hake, name, truth):
    model, data = Weighting(name), dataclasses.replace(hake, n=10 * hake.n)
    drawn = model.at(data, name, **truth).simulate(200, seed=1)
    frame = model.fit([dataclasses.replace(data, observed=y) for y in drawn]).to_frame()
    ((key, value),) = truth.items()
    assert (frame["status"] == "converged").all()
    assert frame[key].median() == pytest.approx(value, rel=0.04)
    assert frame[key].std() == pytest.approx(frame[f"{key}_se"].mean(), rel=0.2)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:A constant stands for")
@pytest.mark.parametrize(
    "name",
    [
        "haddock_gom.csv",
        *(
            f"ss3/{stem}_CompReport.sso"
            for stem in ("pacific_hake_2019", "widow_2015", "simple_small")
        ),
    ],
)
def test_real_files_have_no_unexplained_nan(reference, name):
    fit = Weighting().fit(reference(f"data/{name}"))
    frame = fit.to_frame()
    assert frame["status"].isin(OK).all()
    for row in frame.to_dict("records"):
        names = fit.model.parameters(row["likelihood"])
        errors = [f"{key}_se" for key in names if key not in row["at_bound"].split()]
        assert np.isfinite([row[key] for key in (*names, *errors, "nll", "aic", "weight")]).all()
    nll = frame.pivot(index="dataset", columns="likelihood", values="nll")
    assert (nll[["LN3", "LN3m"]].max(axis=1) <= nll["LN2"] + 1e-8).all()
    assert fit.sample_sizes(seed=1).notna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: Weighting("LN4"), "Unknown likelihood"),
        (lambda d: Weighting(5), "Unknown likelihood"),
        (lambda d: Weighting(zeros=["tails"]), "Name the treatment"),
        (lambda d: Weighting().sensitivity(d, 5.0), "must lie"),
        (lambda d: CompositionSet.from_arrays([1, 2], [1, 2], 5, years=2001), "a label"),
        (lambda d: Weighting("LN-user"), "needs a covariance"),
        (lambda d: Weighting(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda d: Weighting(sexes="both"), "two sexes"),
        (lambda d: Weighting(zeros="tails,amalgamate"), "one way"),
        (lambda d: jaxcc.Zeros("tails", 1e-4), "uses no constant"),
        (lambda d: jaxcc.Zeros(constant=float("nan")), "must lie"),
        (lambda d: Weighting().fit([]), "at least one"),
        (lambda d: Weighting().fit(d, starts=10**9), "starts must"),
        (lambda d: Weighting().at(d, "LN2", sigma=1), "takes sigma, phi"),
        (lambda d: Weighting().at(d, "LN2", sigma=1, phi=1), "phi must lie"),
        (lambda d: Weighting().at(d, "LN1", sigma=1).simulate(10**9), "replicates must"),
        (lambda d: CompositionSet.from_arrays(np.ones((2, 3)), np.ones((2, 4)), 5), "shape"),
        (
            lambda d: CompositionSet.from_arrays(np.ones((2, 3000)), np.ones((2, 3000)), 5),
            "at most",
        ),
    ],
)
def test_bad_options(hake, call, words):
    with pytest.raises(DataError, match=words):
        call(hake)
