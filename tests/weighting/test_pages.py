"""The plots for a review, the omitted bin, and the simulations behind the diagnostics."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcc import CompositionSet, DataError, JaxccWarning, Weighting, read_composition_sets
from jaxcc.likelihoods.correlations import Process
from jaxcc.weighting import layouts, objectives, pages
from jaxcc.weighting.options import FORMS
from jaxcc.weighting.residuals import draws
from tests.weighting import comp_reports as made


def invented(seed, years=5, bins=6, **options):
    rng = np.random.default_rng(seed)
    p = rng.dirichlet(np.full(bins, 9), years)
    n = rng.integers(30, 300, years)
    return CompositionSet.from_arrays(rng.gamma(60 * p), p, n, name=f"set {seed}", **options)


def page(data, kind, law=None, **options):
    return next(pages.pages([data], lambda: [law], kind, seed=1, **options)).axes


def test_observed_against_expected_by_year_and_summed():
    data = invented(1)
    (axes,) = page(data, "summed")
    observed, expected = (np.average(x, 0, data.n) for x in (data.observed, data.expected))
    np.testing.assert_allclose(axes.patches[0].get_data().values, observed)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)
    (axes,) = page(data, "years")
    unit = axes.get_yticks()[1] / float(axes.get_yticklabels()[1].get_text())
    bars = [np.ptp(path.vertices[:, 1]) for path in axes.collections[0].get_paths()]
    np.testing.assert_allclose(bars, unit * data.observed.ravel())
    line = axes.lines[0].get_ydata()
    np.testing.assert_allclose(line[np.isfinite(line)], unit * data.expected.ravel())


def test_means_have_the_intervals_of_francis(hake, answers):
    (axes,) = page(hake, "means", level=0.9)
    laws = [stats.rv_discrete(values=(hake.bins, p)) for p in hake.expected]
    width = 2 * stats.norm.ppf(0.95) * np.array([law.std() for law in laws]) / hake.n**0.5
    present, tuned = (np.ptp(np.array(c.get_segments())[..., 1], axis=1) for c in axes.collections)
    np.testing.assert_allclose(present, width)
    np.testing.assert_allclose(tuned, width / answers["francis_TA1.8_multiplier"] ** 0.5, rtol=1e-5)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), hake.observed @ hake.bins)
    np.testing.assert_allclose(axes.lines[1].get_ydata(), [law.mean() for law in laws])


def test_the_key_has_the_scale_of_the_bubbles():
    law = Weighting().at(invented(1), "dirichlet", alpha0=60)
    for axes, kind in zip(page(law.data, "bubbles", law), ("pearson", "osa"), strict=True):
        values, key = law.residuals()[kind], axes.get_legend()
        sizes = dict(zip((text.get_text() for text in key.texts), key.legend_handles, strict=True))
        for bubbles, side, name in zip(
            axes.collections, (values, -values), ("+1", "-1"), strict=True
        ):
            np.testing.assert_allclose(
                bubbles.get_sizes(), sizes[name].get_markersize() ** 2 * side[side > 0]
            )


@pytest.mark.parametrize(
    ("name", "values"),
    [("dirichlet", {"alpha0": 60}), ("LN1", {"sigma": 0.4}), ("multinomial", {})],
)
def test_omitting_a_bin_is_putting_it_last(name, values):
    data, order = invented(2), [0, 1, 3, 4, 5, 2]
    moved = CompositionSet.from_arrays(
        data.observed[:, order], data.expected[:, order], data.n, name=data.name
    )
    table = Weighting().at(data, name, **values).residuals(seed=1, omit_bin=3)
    theirs = Weighting().at(moved, name, **values).residuals(seed=1)["osa"]
    np.testing.assert_allclose(table["osa"].to_numpy().reshape(5, 6)[:, order].ravel(), theirs)
    assert set(table["bin"][table["note"].str.contains("omitted bin")]) == {3}
    with pytest.raises(DataError, match="bin of set 2 to omit '9'"):
        Weighting().at(data, name, **values).residuals(omit_bin=9)


def test_a_year_without_the_omitted_bin_omits_its_neighbour():
    mask = np.arange(6) >= np.array([0, 2, 0, 1, 0])[:, None]
    table = (
        Weighting().at(invented(3, mask=mask), "LN2", sigma=1, phi=0.5).residuals(omit_bin="first")
    )
    assert list(table["bin"][table["osa"].isna()]) == [1, 3, 1, 2, 1]


def test_an_empty_omitted_bin_is_pointed_out_and_can_be_avoided(reference):
    law = Weighting().at(reference("cases/ss3/empty-last-bin.sso"), "LN1", sigma=4)
    with pytest.warns(JaxccWarning, match="omitted bin had no fish.*omit_bin"):
        title = page(law.data, "bubbles", law)[1].get_title()
    assert "pushes 6 of 6" in title
    table = law.residuals(omit_bin="largest")
    assert 0.25 < (table["osa"][table["bin"] < 6].dropna() > 0).mean() < 0.75


def test_rounding_a_tiny_sample_is_a_warning():
    data = CompositionSet.from_arrays(
        invented(1, bins=30).observed, invented(1, bins=30).expected, 3
    )
    with pytest.warns(JaxccWarning, match="show that rounding"):
        Weighting().at(data, "multinomial").residuals()


def test_every_set_and_sample_is_on_some_page(cli, tmp_path):
    sets = [invented(seed, years=61 if seed == 1 else 3) for seed in (1, 2, 3, 4)]
    titles = [
        [a.get_title()[:5] for a in f.axes]
        for f in pages.pages(sets, list, "summed", seed=1, rows=1)
    ]
    assert titles == [["set 1", "set 2", "set 3"], ["set 4"]]
    assert [len(f.axes[0].texts) for f in pages.pages(sets[:1], list, "years", seed=1)] == [60, 1]
    rng = np.random.default_rng(1)
    made.write(tmp_path, [made.sample(rng, 2001, Fleet=fleet) for fleet in (1, 2)])
    for name in ("fits.pdf", "fits.svg"):
        options = ("--show", "sample-sizes", "--plots", "years", "--plot", tmp_path / name)
        assert cli("likelihoods", tmp_path, *options).exit_code == 0
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "fits.pdf").read_bytes())) == 2
    assert "fleet 2" in (tmp_path / "fits-2.svg").read_text()


def test_compilations_do_not_grow_with_the_data_sets(compilations):
    def diagnose(*shapes):
        fit = Weighting("LN1").fit([invented(i, *shape) for i, shape in enumerate(shapes)])
        fit.residuals(seed=1), fit.correlations(seed=1, replicates=2)
        for item in fit.data:
            Weighting().at(item, "DM-linear", theta=1).correlations(replicates=2)

    diagnose((4, 5))
    compilations.clear()
    diagnose((3, 9), (9, 4), (18, 17), (4, 34))
    assert not compilations


@pytest.mark.parametrize("sexes", ["independent", "bin-order", "lag-plus-one", "separable"])
def test_the_covariance_is_the_one_that_is_fitted(x64, sexes):
    mask = np.arange(6) >= np.array([0, 1, 0, 0, 0])[:, None]
    data = invented(4, sexes=[*"FFFMMM"], mask=mask)
    data = dataclasses.replace(data, bins=np.array([1.0, 2, 3] * 2))
    model = Weighting(sexes=sexes, sigma_by_bin=True, weight_years=False)
    extra = {"sigma_slope": 0.5} | ({"sex_correlation": 0.4} if sexes == "separable" else {})
    law = model.at(data, "LN3m", sigma=1, phi=0.3, psi=0.1, **extra)
    terms = objectives.Terms(Process(0.3, 0.0, 0.1), **extra)
    theirs = jax.jit(objectives.bin_covariance, static_argnums=2)(
        terms, layouts.dense(model, "LN3m", data), sexes
    )
    np.testing.assert_allclose(law.covariance, theirs, atol=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "LN2",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in FORMS
            if name not in ("LN2", "LN-user")
        ),
    ],
)
def test_the_diagnostics_draw_what_the_kernels_draw(name):
    data = invented(5, 2, mask=np.arange(6) >= np.array([[0], [1]]))
    values = {"sigma": 0.6, "phi": 0.7, "phi1": 0.7, "phi2": -0.2, "psi": 0.3, "theta": 0.2}
    law = Weighting().at(data, name, **{k: values.get(k, 15) for k in Weighting().parameters(name)})
    ours, theirs = np.concatenate(list(draws(law, 8000, 1))), law.simulate(8000, seed=2)
    assert not ours[:, ~data.mask].any()
    for summary in (
        lambda y: y[:, 0, 0],
        lambda y: y[:, 1, 1] - y[:, 1, 2],
        lambda y: y[:, 1, 3:].sum(1),
    ):
        assert stats.ks_2samp(summary(ours).round(9), summary(theirs).round(9)).pvalue > 1e-3


@pytest.mark.slow
def test_a_seasonal_assessment_with_default_options(cli, reference, tmp_path):
    path = reference("data/ss3/albacore_seasonal_CompReport.sso.gz")
    result = cli("likelihoods", path, "--plot", tmp_path / "all.pdf", "--json")
    assert {row["dataset"] for row in result.rows} == set(read_composition_sets(path).names)
    assert {row["status"] for row in result.rows} <= {"converged", "at_bound"}
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "all.pdf").read_bytes())) == 19
