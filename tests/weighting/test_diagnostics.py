"""Residuals, sample sizes and correlations. Data are simulated with NumPy, not with jaxcc."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

from jaxcc import CompositionSet, Weighting, effective_sample_sizes
from jaxcc.weighting import residuals
from tests.weighting import oracle


def test_standardised_residuals_match_francis(hake, answers):
    table = Weighting().at(hake, "LN3", sigma=0.8, phi1=0.5, phi2=-0.2).residuals(seed=1)
    first, known = (
        table[table["year"] == "1990"],
        answers["residuals_1990_LN3_sigma0.8_phi0.5_minus0.2"],
    )
    np.testing.assert_allclose(first["centred"], known["centred"], atol=1e-6)
    np.testing.assert_allclose(first["last_bin"][:-1], known["last_bin_reference"], atol=1e-6)
    # The bin without a residual is still a row, and says why.
    assert set(table["bin"][table["osa"].isna()]) == {21}
    assert (table["osa"].isna() == table["note"].str.contains("last bin")).all()


def test_a7_needs_a_last_column_of_minus_one():
    c, r = oracle.correlations(5, 0.6), np.array([0.3, -0.1, 0.5, 0.0, -0.4])
    found = residuals.logistic_normal(
        np.exp(r)[None], np.ones((1, 5)), c[None], np.ones((1, 5), bool)
    )
    k, h = np.c_[np.eye(4), -np.ones(4)], np.linalg.inv(np.eye(4) + 1)
    corrected, printed = (f.T @ h @ k @ c @ k.T @ h @ f for f in (k, np.abs(k)))
    np.testing.assert_allclose(found["centred"][0], (r - r.mean()) / np.diag(corrected) ** 0.5)
    centring = np.eye(5) - 1 / 5
    np.testing.assert_allclose(corrected, centring @ c @ centring)
    assert not np.allclose(printed, corrected)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("multinomial", {}),
        ("dirichlet", {"alpha0": 15.0}),
        ("DM-linear", {"theta": 0.4}),
        ("DM-saturating", {"beta": 10.0}),
        ("LN3", {"sigma": 0.6, "phi1": 0.9, "phi2": -0.3}),
    ],
)
def test_one_step_residuals_are_standard_normal_and_uncorrelated(name, truth):
    rng, years = np.random.default_rng(1), 1024
    n, mask = rng.integers(20, 80, years), np.ones((years, 6), bool)
    mask[::3, 0] = False
    p = (rng.dirichlet(np.full(6, 8), years) + 0.02) * mask
    p /= p.sum(1, keepdims=True)
    alpha = {"dirichlet": 15 * n / n.mean(), "DM-linear": 0.4 * n, "DM-saturating": 10 + 0 * n}.get(
        name
    )
    y = p if alpha is None else rng.gamma(alpha[:, None] * p)
    y = y / y.sum(1, keepdims=True)
    if name == "LN3":
        y = oracle.draw(rng, p, 0.36 * oracle.correlations(6, 0.9, -0.3), np.sqrt(n.mean() / n))
    elif name != "dirichlet":
        y = rng.multinomial(n, y)
    data = CompositionSet.from_arrays(y, p, n, mask=mask)
    table = Weighting().at(data, name, **truth).residuals(seed=2)
    wide = table.pivot(index="year", columns="bin", values="osa").iloc[:, :-1]
    assert stats.kstest(table["osa"].dropna(), "norm").pvalue > 0.005
    assert np.abs(wide.corr().to_numpy() - np.eye(5)).max() < 0.12
    # Under the input n, and not the fitted dispersion, this spread would be far above 1.
    assert table["pearson"].std() == pytest.approx(1, abs=0.05)
    assert table["pearson"].mean() == pytest.approx(0, abs=0.05)


def test_extreme_observations_keep_finite_residuals():
    y, p = np.array([[1 - 2e-18, 1e-18, 1e-18]]), np.array([[1e-10, 0.5, 0.5]])
    mask, one = np.ones((1, 3), bool), np.array([5.0])
    assert 8 < residuals.dirichlet_steps(y, p, one, mask)[0, 0] < 38
    for concentration in (None, one):
        assert (
            6
            < residuals.count_steps(np.array([[9.0, 0, 0]]), p, concentration, mask, mask / 2)[0, 0]
            < 38
        )
    assert residuals.whole_counts(np.array([[0.25, 0.35, 0.4, 0]]), np.array([2.2])).tolist() == [
        [0, 1, 1, 0]
    ]


def test_simulations_keep_the_bins_and_weights_of_the_likelihood(hake):
    observed = hake.observed.copy()
    observed[0, :5] = 0
    data = dataclasses.replace(hake, observed=observed / observed.sum(1, keepdims=True))
    law = Weighting().at(data, "LN2", sigma=0.5, phi=0.6)
    drawn = law.simulate(3000, seed=1)
    assert ((drawn > 0) == law.data.mask).all()
    spread = np.log(drawn[:, :, 7] / drawn[:, :, 8]).var(0)
    np.testing.assert_allclose(spread, 0.25 * 2 * 0.4 * hake.n.mean() / hake.n, rtol=0.1)
    np.testing.assert_array_equal(law.simulate(5, seed=1), drawn[:5])
    assert law.residuals().loc[0, ["bin_from", "bin_to"]].tolist() == [3, 8]


def test_francis_multiplier(hake, answers):
    row = effective_sample_sizes(hake, seed=1).iloc[0]
    assert row["francis_multiplier"] == pytest.approx(answers["francis_TA1.8_multiplier"], abs=1e-6)
    assert row["pennington_n"] == pytest.approx(row["francis_multiplier"] * hake.n.mean())
    scores = (hake.observed - hake.expected) @ hake.bins
    scores /= np.sqrt((hake.expected @ hake.bins**2 - (hake.expected @ hake.bins) ** 2) / hake.n)
    theirs = stats.bootstrap(
        [scores], lambda x, axis: 1 / x.var(axis, ddof=1), method="percentile", random_state=1
    )
    np.testing.assert_allclose(
        row[["francis_lower", "francis_upper"]].astype(float), theirs.confidence_interval, rtol=0.08
    )
    single = effective_sample_sizes(hake.keeping(np.arange(15) == 0)).iloc[0]
    assert np.isnan(single["pennington_n"])
    assert "two years" in single["message"]


def test_sample_sizes_recover_a_multinomial_and_show_correlation():
    rng, p = np.random.default_rng(2), np.full((2000, 10), 0.1)
    draws = (
        rng.multinomial(25, p),
        oracle.draw(rng, p, 0.2 * oracle.correlations(10, 0.8), np.ones(2000)),
    )
    table = effective_sample_sizes(
        [CompositionSet.from_arrays(y, p, 100) for y in draws], replicates=50
    )
    assert table.loc[0, ["pennington_n", "mcallister_ianelli_n"]].tolist() == pytest.approx(
        [25, 25], rel=0.1
    )
    assert table["ratio"][1] > 3


def test_correlations_by_pair_by_lag_and_between_sexes(two_sexes):
    law = Weighting().at(two_sexes, "dirichlet", alpha0=80)
    pairs, lags = (law.correlations(by, seed=1) for by in ("pair", "lag"))
    actual, upper = np.corrcoef((two_sexes.observed - two_sexes.expected).T), np.triu_indices(18, 1)
    np.testing.assert_allclose(pairs["actual"], actual[upper], atol=1e-10)
    p = two_sexes.expected
    covariance = np.mean(
        [
            (np.diag(row) - np.outer(row, row)) / (1 + a)
            for row, a in zip(p, law.dispersion, strict=True)
        ],
        0,
    )
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        pairs["predicted"], (covariance / np.outer(sd, sd))[upper], atol=0.04
    )
    lags = lags.set_index(["between_sexes", "lag"])
    assert lags.loc[(True, 0), "actual"] == pytest.approx(np.diag(actual, 9).mean())
    assert lags.loc[(False, 1), "actual"] == pytest.approx(np.delete(np.diag(actual, 1), 8).mean())
    assert ((lags["lower"] < lags["predicted"]) & (lags["predicted"] < lags["upper"])).all()


def test_plots_show_the_residuals(hake_fit, two_sexes):
    bubbles, quantiles, _ = hake_fit.plot("LN3", seed=1).axes
    values = hake_fit.residuals("LN3")["osa"].dropna()
    assert [len(c.get_offsets()) for c in bubbles.collections] == [
        (values > 0).sum(),
        (values < 0).sum(),
    ]
    np.testing.assert_allclose(quantiles.lines[-1].get_ydata(), np.sort(values))
    matrices = Weighting().at(two_sexes, "LN2", sigma=1, phi=0.5).plot_correlations(seed=1).axes
    assert sum(len(c.get_offsets()) for c in matrices[0].collections) == 18 * 17


@pytest.mark.slow
def test_every_likelihood_has_residuals_and_plots(hake):
    fit = Weighting("all").fit(dataclasses.replace(hake, n=8 * hake.n))
    assert (fit.to_frame()["status"] == "converged").all()
    for row in fit.to_frame().itertuples():
        law = fit.select(likelihood=row.likelihood)
        table = law.residuals(seed=1)
        assert law.nll == pytest.approx(row.nll, abs=1e-6)
        assert np.isfinite(table["pearson"]).all()
        assert (table["note"][table["osa"].isna()] != "").all()
        # On its own simulations, a likelihood's Pearson residuals have unit variance.
        mild = {key: 0.3 if key == "sigma" else value for key, value in law.parameters.items()}
        own = fit.model.at(law.data, row.likelihood, **mild)
        seen = [
            own.treated._replace(data=dataclasses.replace(own.data, observed=y))
            for y in own.simulate(12, seed=2)
        ]
        values = [dataclasses.replace(own, treated=t).residuals(seed=1)["pearson"] for t in seen]
        assert np.std(values) == pytest.approx(1, abs=0.08), row.likelihood
        assert len(law.plot(seed=1).axes) == 3
