"""The sampling layer against conjugate posteriors and ArviZ."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import signal, stats

import jaxcc
from jaxcc.inference.sampling import posterior as storage
from jaxcc.inference.sampling.posterior import diagnose

DATA = {"n": np.array([20.0, 100, 400]), "x": np.array([3.0, 60, 380])}
NAMED = {"dims": {"both": ["fate"]}, "coords": {"fate": ["alive", "dead"]}}


def binomial(data):
    S = numpyro.sample("S", dist.Beta(2, 1))
    numpyro.deterministic("both", jnp.stack([S, 1 - S]))
    numpyro.factor("fish", data["x"] * jnp.log(S) + (data["n"] - data["x"]) * jnp.log1p(-S))


@pytest.fixture(scope="module")
def posterior():
    return jaxcc.sample_batch(binomial, DATA, samples=["a", "b", "c"], seed=1, **NAMED)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options", [{}, {"sampler": "numpyro"}, {"sampler": "blackjax-hmc", "width": 8}], ids=str
)
def test_draws_follow_the_conjugate_posterior(options):
    found = jaxcc.sample_batch(binomial, DATA, seed=2, draws=1990, warmup=333, **options)
    got, want = found.to_frame("S"), stats.beta(2 + DATA["x"], 1 + DATA["n"] - DATA["x"])
    assert found.draws["S"].shape == (3, 4, 1990)
    assert (abs(got["mean"] - want.mean()) < 4 * want.std() / np.sqrt(got.ess_bulk)).all()
    np.testing.assert_allclose(got.sd, want.std(), rtol=0.06)
    np.testing.assert_allclose([want.cdf(got.lower), want.sf(got.upper)], 0.025, atol=0.01)


def test_a_chain_depends_only_on_seed_label_and_index(posterior, compilations):
    with jaxcc.using(cores=1):
        alone = jaxcc.sample_batch(
            binomial,
            {k: v[1:2] for k, v in DATA.items()},
            samples=["b"],
            seed=1,
            chains=6,
            draws=700,
        )
    np.testing.assert_array_equal(alone.draws["S"][0, :4], posterior.draws["S"][1, :, :700])
    assert not [name for name in compilations if "chains" in name]


def test_bad_members_get_a_status_and_change_no_other(posterior):
    spoilt = {**DATA, "x": np.array([3.0, np.nan, 380])}
    with pytest.warns(jaxcc.JaxccWarning, match="2 of 3 posteriors"):
        found = jaxcc.sample_batch(
            binomial, spoilt, samples=["a", "b", "c"], seed=1, problems=["", "", "no fish"]
        )
    assert list(found.diagnostics().status) == ["converged", "non_finite", "invalid_data"]
    np.testing.assert_array_equal(found.select("a")["S"], posterior.select("a")["S"])
    assert found.to_frame().message.iloc[-1] == "no fish"


def test_bad_diagnostics_are_said_first_and_in_words(posterior):
    one = posterior.select("a")
    apart = one.with_draws({"S": one.draws["S"] + 0.05 * np.arange(4)[:, None]})
    with pytest.warns(jaxcc.JaxccWarning, match="chains disagree about S"):
        apart.checked()
    assert repr(apart).startswith("The sampler has not converged")
    with pytest.warns(jaxcc.JaxccWarning, match="effective sample size"):
        jaxcc.sample(binomial, {"n": 20.0, "x": 3.0}, seed=1, draws=50)


def test_a_chain_that_never_moves_has_a_small_effective_size():
    draws = np.random.default_rng(1).normal(size=(4, 500, 1))
    draws[0] = 1.0
    found = diagnose(draws)
    assert 1 < found["ess_bulk"][0] < 100
    assert np.isfinite(found["ess_tail"][0])


def test_divergences_are_counted():
    def funnel(data):
        numpyro.sample(
            "x", dist.Normal(0, jnp.exp(numpyro.sample("v", dist.Normal(0, 3)))).expand([4])
        )

    with pytest.warns(jaxcc.JaxccWarning, match="steps diverged.*raise target_accept"):
        found = jaxcc.sample(funnel, seed=1, target_accept=0.5, max_tree_depth=6, init={"v": 0.0})
    assert found.diagnostics().divergences[0] == found.draws_frame().diverging.sum() > 20


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_diagnostics_and_layout_agree_with_arviz(posterior):
    import arviz

    noise = np.random.default_rng(0).standard_t(4, (4, 2000))
    x = np.stack([signal.lfilter([1], [1, -phi], noise) for phi in (-0.3, 0, 0.7, 0.9)], -1)
    x[0, :, 1] *= 2
    got = diagnose(x)
    for j in range(4):
        assert got["r_hat"][j] == pytest.approx(arviz.rhat(x[..., j]), abs=1e-6)
        for kind, prob in (("bulk", None), ("tail", (0.05, 0.95))):
            assert got[f"ess_{kind}"][j] == pytest.approx(
                arviz.ess(x[..., j], method=kind, prob=prob), rel=0.05
            )

    tree = posterior.select("b").to_datatree()
    data = tree if int(arviz.__version__.split(".")[0]) >= 1 else arviz.from_datatree(tree)
    table, ours = (
        arviz.summary(data, round_to="none"),
        posterior.select("b").to_frame().set_index("parameter"),
    )
    np.testing.assert_allclose(
        table.loc[ours.index, ["mean", "sd", "r_hat"]], ours[["mean", "sd", "r_hat"]]
    )
    assert data.sample_stats["diverging"].dims == ("chain", "draw")


@pytest.mark.parametrize("samples", [["b"], ["a", "b", "c"]])
def test_saved_posteriors_load_whole(posterior, tmp_path, samples):
    kept = dataclasses.replace(posterior.select(*samples), notes=("a note",))
    kept.save(tmp_path / "posterior.nc")
    loaded = jaxcc.load_posterior(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(loaded.to_frame(), kept.to_frame())
    pd.testing.assert_frame_equal(loaded.draws_frame(), kept.draws_frame())
    assert (loaded.seed, loaded.options, loaded.notes) == (1, kept.options, ("a note",))


def test_foreign_and_newer_files_are_refused(posterior, tmp_path, monkeypatch):
    (tmp_path / "text.nc").write_text("age,count")
    with pytest.raises(jaxcc.DataError, match="not a posterior"):
        jaxcc.load_posterior(tmp_path / "text.nc")
    with monkeypatch.context() as newer:
        newer.setattr(storage, "FORMAT_VERSION", 2)
        posterior.save(tmp_path / "new.nc")
    with pytest.raises(jaxcc.DataError, match="newer jaxcc"):
        jaxcc.load_posterior(tmp_path / "new.nc")


def test_plots_show_the_draws(posterior):
    one = posterior.select("b")
    assert len(one.plot().axes) == 6
    np.testing.assert_array_equal(
        one.plot_traces("S").axes[0].lines[2].get_ydata(), one.draws["S"][0, 2]
    )
    (axes,) = jaxcc.plot_posteriors(posterior, "S").axes
    medians = [line.get_ydata()[0] for line in axes.lines[4:15:5]]
    np.testing.assert_allclose(medians, posterior.to_frame("S")["median"])
    assert len(jaxcc.plot_posteriors({"one": posterior, "two": posterior}, "S").axes) == 3


def test_progress_is_shown_on_stderr_only(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with jaxcc.using(progress=True):
        jaxcc.sample_batch(binomial, DATA, seed=1)
    printed = capsys.readouterr()
    assert ("Sampling" in printed.err, printed.out) == (True, "")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"chain": 2}, "Did you mean 'chains'"),
        ({"sampler": "jags"}, "blackjax"),
        ({"draws": 10**8}, "draws in all"),
        ({"samples": [1, 2]}, "one row per data set"),
        ({"init": {"s": [[0.5]]}}, "Unknown sampled site"),
    ],
)
def test_bad_calls(options, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        jaxcc.sample_batch(binomial, DATA, **options)
