"""A compiled program is reused where all that decides its results is the same, and only there."""

import dataclasses
import gc
import os
import shutil
import subprocess
import sys
import textwrap
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special

import jaxcc
from jaxcc.population import parts
from jaxcc.runtime import programs
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.traced import trace
from tests.conftest import ROOT

Y = np.random.default_rng(0).normal(10, 1, 40)
X = np.array([0.5, 1.5, 2.5])
linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


class Mean(jaxcc.Model):
    """Its mean is `link(mu)`, with unit variance."""

    def __init__(self, link=lambda mu: mu, **settings):
        self.link = link
        vars(self).update(settings)

    def table(self):
        return [jaxcc.Parameter("mu", 0, 15)]

    def mean(self, p):
        return self.link(p["mu"])

    def nll(self, p, data):
        return 0.5 * (data["y"] - self.mean(p)) ** 2

    def draw(self, key, p, data):
        return {"y": self.mean(p) + jax.random.normal(key, data["y"].shape)}


def with_slope(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, change: (x[0], slope * change[0]))
    return same


def with_curvature(slope):
    """Its rule calls another function, whose own rule decides the second derivative."""
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvp(lambda x, change: (square(x[0]), 2 * with_slope(slope)(x[0]) * change[0]))
    return square


def with_reverse_slope(slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, weight: (slope * weight,))
    return same


def run_python(code, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **{"timeout": 240, **options})
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "make",
    [
        with_slope,
        with_curvature,
        with_reverse_slope,
        lambda k: lambda x: lax.scan(lambda c, y: (c + with_slope(k)(y), c), 0.0, x)[0],
        lambda k: jax.jit(with_slope(k)),
        lambda k: lax.stop_gradient if k == 1 else lambda x: x,
        lambda k: jax.jit(lambda x: x * (k * X)),
        lambda k: jax.jit(lambda x: x * k),
    ],
)
def test_what_differs_only_inside_or_in_a_derivative_has_its_own_code(make):
    one, same, other = (trace(make(k), X).code for k in (1.0, 1.0, 2.0))
    assert (one == same, hash(one) == hash(same), one == other) == (True, True, False)


@pytest.mark.parametrize(
    "function",
    [
        lambda k, x: jax.scipy.stats.norm.logpdf(x, 1, k) + special.xlogy(x, k * x),
        lambda k, x: jnp.where(x > k, x, np.log(k)) ** (k / 7),
        lambda k, x: lax.scan(lambda c, y: (c * k + y, c - k), 0.5, x, reverse=True),
        lambda k, x: lax.cond(
            x[0] > 0, lambda: lax.fori_loop(0, 3, lambda i, c: c * k, x), lambda: x
        ),
        lambda k, x: lax.while_loop(lambda c: c.sum() < 9 * k, lambda c: c * k + x, x),
        lambda k, x: (k, x * np.full(3, k)),
    ],
)
@pytest.mark.parametrize("values", [(1.5, 2.25), (2, 3)])
def test_numbers_are_inputs_even_inside_loops(function, values):
    with jax.enable_x64(True):
        first, second = (trace(lambda x, k=k: function(k, x), X) for k in values)
        assert first.code == second.code
        got = type(first)(first.code, second.constants, second.numbers)(X)
        jax.tree.map(np.testing.assert_allclose, got, function(values[1], jnp.asarray(X)))


def test_a_study_with_another_callback_gets_its_answers():
    def mean_of(function):
        def estimator(x):
            kind = jax.ShapeDtypeStruct((), x.dtype)
            return jax.pure_callback(
                lambda a: function(np.asarray(a), -1), kind, x, vmap_method="expand_dims"
            )

        study = jaxcc.Study(
            {"Z": [1.0]}, lambda key, _: jax.random.exponential(key, (20,)), {"e": estimator}
        )
        return study.run(400, seed=1).summary()["mean"][0]

    harmonic = (1 / np.arange(1, 21)).sum()  # the mean of the largest of 20
    assert [mean_of(np.mean), mean_of(np.max)] == pytest.approx([1, harmonic], rel=0.06)


@pytest.mark.thorough
def test_a_study_that_is_built_again_compiles_nothing(compilations):
    def run():
        def simulate(key, scenario):
            return jax.random.poisson(key, 200 * jnp.exp(-scenario["Z"] * jnp.arange(8))) * 1.0

        estimators = {"curve": jaxcc.CatchCurve(), "classic": "chapman-robson"}
        return jaxcc.Study({"Z": [0.4]}, simulate, estimators, ages=range(1, 9)).run(8, seed=1)

    first = run().summary()
    compilations.clear()
    assert (run().summary().equals(first), compilations) == (True, [])


def test_a_corrected_derivative_gives_the_right_standard_error():
    errors = [Mean(with_slope(k)).fit({"y": Y}).to_frame().mu_se[0] for k in (2.0, 1.0)]
    assert errors == pytest.approx([80**-0.5, 40**-0.5])


def test_a_sensitivity_loop_compiles_once(compilations):
    class Scaled(Mean):
        def mean(self, p):
            return p["mu"] * self.scale

    for scale in (1.0, 2.0, 1.25):
        compilations.clear()
        fit = Scaled(scale=scale).fit({"y": Y})
        limits = fit.profile_interval()[["lower", "upper"]].iloc[0]
        spread = fit.bootstrap(400, seed=1).summary().sd[0]
        assert list(limits * scale) == pytest.approx(Y.mean() + np.array([-0.31, 0.31]), abs=1e-3)
        assert spread * scale == pytest.approx(40**-0.5, rel=0.1)
        assert scale == 1 or not compilations


def test_a_fit_owns_what_its_model_read():
    class Weighted(Mean):
        def mean(self, p):
            return (p["mu"] * self.weights * self.more["weights"][0]).sum()

    weights, more = np.array([0.5, 0.5]), {"weights": [1.0], "library": jnp}
    fit = Weighted(weights=weights, more=more).fit({"y": Y})

    def results():
        return fit.profile_interval(), fit.bootstrap(50, seed=1).summary()

    before = results()
    weights *= 2
    more["weights"][0] = 3.0
    assert all(a.equals(b) for a, b in zip(before, results(), strict=True))


def test_an_attribute_that_is_known_by_its_identity_keeps_it():
    class Linked(Mean):
        def mean(self, p):
            return jnp.exp(p["mu"]) if self.link is jnp.exp else p["mu"]

    assert Linked(jnp.exp).fit({"y": Y}).parameters()["mu"] == pytest.approx(np.log(Y.mean()))


@pytest.mark.parametrize("wrap", [lambda f: lambda x: lax.map(f, x), jax.jit, jax.checkpoint])
def test_a_global_is_read_again_inside_a_function_that_jax_has_seen(wrap):
    scale = [1.0]
    function = wrap(lambda x: x * scale[0])
    for scale[0] in (2.0, 3.0):
        np.testing.assert_allclose(trace(function, X)(X), scale[0] * X)


def test_a_bootstrap_is_refused_once_what_only_draw_reads_has_changed():
    spread = [1.0]

    class Drawn(Mean):
        def draw(self, key, p, data):
            return {"y": p["mu"] + spread[0] * jax.random.normal(key, data["y"].shape)}

    fit = Drawn().fit({"y": Y})
    spread[0] = 3.0
    with pytest.raises(jaxcc.DataError, match="has changed since the fit"):
        fit.bootstrap(10)


def test_a_global_that_changes_after_a_fit_alters_nothing_in_silence():
    weights = np.array([0.5, 0.5])
    fit = Mean(lambda mu: (mu * weights).sum()).fit({"y": Y})
    data = Y.copy()
    least = jaxcc.minimize(lambda p, y: 0.5 * (y - p["mu"]) ** 2, Mean().table(), data, batch=False)
    weights *= 2
    data += 1
    for found in (fit.profile_interval(), least.profile_interval("mu")):
        assert found.lower[0] == pytest.approx(Y.mean() - 0.31, abs=1e-3)
    with pytest.raises(jaxcc.DataError, match="has changed since the fit"):
        fit.bootstrap(10)


@pytest.mark.parametrize("double", [False, True])
def test_an_array_is_read_as_it_is_at_each_trace(double):
    weights = np.ones(3)
    with jax.enable_x64(double):
        first = trace(lambda x: x * weights, X)
        weights *= 2
        second = trace(lambda x: x * weights, X)
        np.testing.assert_allclose([first(X), second(X)], [X, 2 * X])


def test_an_array_that_only_an_inner_function_holds_may_not_change(x64):
    weights = np.ones(3)
    function = trace(jax.jit(lambda x: x * weights), X)
    weights *= 2
    with pytest.raises(jaxcc.DataError, match="has changed since the fit"):
        function(X)


@pytest.mark.thorough
def test_a_latent_model_is_not_simulated_once_its_prior_has_changed():
    spread = [5.0]

    class Lakes(jaxcc.LatentModel, Mean):
        def prior(self, p, data):
            return {"effect": dist.Normal(0, spread[0])}

        def mean(self, p):
            return p["mu"] + p["effect"]

    fit = Lakes().fit({"y": Y})
    assert len(fit.simulate(2)) == 2
    spread[0] = 1.0
    with pytest.raises(jaxcc.DataError, match="has changed since the fit"):
        fit.simulate(2)


@pytest.mark.filterwarnings("ignore:The sampler has not converged")
def test_a_numpyro_model_is_sampled_as_it_now_stands(compilations):
    centre = [0.0]

    def model(data):
        numpyro.sample("x", dist.Normal(centre[0], 1))

    for centre[0] in (3.0, 50.0):
        compilations.clear()
        draws = jaxcc.sample(model, seed=1, chains=1, draws=300, warmup=200)["x"]
        assert draws.mean() == pytest.approx(centre[0], abs=0.4)
    assert not compilations


def test_a_part_of_a_population_model_is_read_as_it_now_stands(compilations):
    rate = [0.2]

    @dataclasses.dataclass(frozen=True, eq=False)
    class Known(parts.Prior):
        def draw(self, name):
            return jnp.asarray(rate[0])

    model = jaxcc.PopulationModel(
        years=range(2020, 2023), classes=parts.Ages(1, 3), initial=[500, 300, 200], M=0.0,
        recruitment=parts.Recruitment(slope=3.0, capacity=600),
        fleets={"trawl": parts.Fleet(F=Known())},
    )  # fmt: skip
    for rate[0] in (0.2, 0.5, 0.5):
        compilations.clear()
        caught = model.simulate(method="expected").to_frame().catch[0]
        assert caught == pytest.approx(-1000 * np.expm1(-rate[0]))
    assert not compilations


def test_a_study_wider_than_the_faulty_fusion_is_right():
    m = np.array([[1.0, 0.2, 0], [0.3, 1, 0.1], [0, 0.5, 2]])
    estimators = {
        "jax": lambda row: jnp.sum((m @ row) ** 2),
        "numpy": jaxcc.Batched(lambda rows: ((rows @ m.T) ** 2).sum(-1)),
    }
    sizes = {"width": 20_000, "chunk_size": 20_000}
    study = jaxcc.Study(
        {"Z": [1]}, lambda key, _: jax.random.normal(key, (3,)), estimators, **sizes
    )
    rows = study.run(20_000, seed=1).to_frame().pivot(index="replicate", columns="estimator")
    np.testing.assert_allclose(rows["estimate", "jax"], rows["estimate", "numpy"], 1e-9)


def test_a_pure_program_is_ours_under_vmap_and_the_callers_under_jit_or_grad():
    m = np.array([[1.0, 0.2, 0], [0.3, 1, 0.1], [0, 0.5, 2]])
    run = programs.program(lambda row: jnp.sum((m @ row) ** 2), pure=True)
    rows = np.random.default_rng(1).normal(size=(20_000, 3))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.vmap(run)(rows), ((rows @ m.T) ** 2).sum(1), 1e-9)
        assert jax.jit(lambda: run(X))() == pytest.approx(((m @ X) ** 2).sum())
        np.testing.assert_allclose(jax.vmap(jax.grad(run))(rows[:2]), 2 * rows[:2] @ m.T @ m)


@pytest.mark.parametrize("short_of_maps", [False, True])
def test_only_the_recent_programs_are_held(monkeypatch, short_of_maps):
    monkeypatch.setattr(programs, "_RECENT", programs._Recent())
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 100 if short_of_maps else 4)
    monkeypatch.setattr(
        programs, "_short_of_maps", lambda: short_of_maps and len(programs._RECENT.held) >= 4
    )
    made = []
    for power in range(2, 9):
        function = trace(lambda x, power=power: x**power, X)
        made.append(weakref.ref(function.code))
        assert programs.program(lambda f, x: f(x))(function, X)[0] == 0.5**power
    gc.collect()
    assert [code() is not None for code in made] == [False] * 3 + [True] * 4


@linux
@pytest.mark.slow
def test_memory_and_maps_level_off_over_300_models():
    code = """
        import jax.numpy as jnp, numpy as np, jaxcc
        y = np.random.default_rng(0).normal(10, 1, 40)
        class Model(jaxcc.Model):
            def __init__(self, bits): self.bits = bits
            def table(self): return [jaxcc.Parameter("mu", 0, 15)]
            def nll(self, p, data):
                error = data["y"] - p["mu"]
                for bit in self.bits:
                    error = -error if bit == "1" else error[::-1]
                return 0.5 * error**2
        for i in range(300):
            assert abs(Model(f"{i:09b}").fit({"y": y}).parameters()["mu"] - y.mean()) < 1e-5
            pages = int(open("/proc/self/statm").read().split()[1])
            print(len(open("/proc/self/maps").readlines()), pages * 4096 / 1e6)
    """
    found = run_python(code, timeout=3000, env=os.environ | {"XLA_FLAGS": ""})
    maps, megabytes = np.loadtxt(found.splitlines()).reshape(3, 100, 2).max(1).T
    print(maps, megabytes)
    assert maps[2] < 1.05 * maps[1] < 30_000
    assert megabytes[2] < megabytes[1] + 100  # a model that is held takes about 17


@pytest.mark.thorough
def test_a_process_that_outlives_an_upgrade_keeps_no_trace_of_the_old_code(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "jaxcc", tmp_path / "jaxcc", ignore=ignored)
    Path(package, "answer.py").write_text("def answer(x):\n    return x + 1\n")
    code = """
        import pathlib, sys, numpy as np, jaxcc
        from jaxcc.answer import answer
        from jaxcc.runtime.programs import kept_program
        if sys.argv[1] == "upgrade":
            pathlib.Path("jaxcc/answer.py").write_text("def answer(x):\\n    return x + 20\\n")
        print(kept_program(answer, np.zeros((), np.float32)) if jaxcc.enable_cache("kept") else 0)
    """
    assert [float(run_python(code, step, cwd=tmp_path)) for step in ("upgrade", "")] == [1, 20]
    assert len(list(tmp_path.glob("kept/jaxcc-*"))) == 1


def test_a_guarded_call_and_its_derivatives_factorise_one_large_matrix_at_a_time():
    def size(shift, matrix):
        return jnp.log(jnp.linalg.cholesky(matrix + shift * jnp.eye(30)).diagonal()).sum()

    root = np.random.default_rng(1).normal(size=(30, 60))
    matrix, shifts = root @ root.T, np.linspace(1, 2, 12).reshape(3, 4)
    eigenvalues = np.linalg.eigvalsh(matrix) + shifts[..., None]
    with jax.enable_x64(True):
        bend = jax.grad(jax.grad(lambda shift: guarded(size, shift, matrix)))
        run = jax.jit(jax.vmap(jax.vmap(bend)))
        np.testing.assert_allclose(run(shifts), -0.5 * (eigenvalues**-2).sum(-1))
        calls = [line for line in run.lower(shifts).as_text().split("\n") if "@lapack" in line]
    assert calls
    assert not [call for call in calls if "x30x30x" in call]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "wanted", ["fitted", pytest.param("jax.grad(fitted)", marks=pytest.mark.slow)]
)
def test_vmap_over_a_models_own_setting_does_not_deadlock(wanted):
    code = f"""
        import jax, jax.numpy as jnp, numpy as np, jaxcc
        jax.config.update("jax_enable_x64", True)
        near = np.exp(-abs(np.arange(60)[:, None] - np.arange(60)) / 4)
        y = np.linalg.cholesky(near) @ np.random.default_rng(0).normal(size=60)
        class Field(jaxcc.Model):
            def __init__(self, nugget): self.nugget = nugget
            def table(self): return [jaxcc.Parameter("sd", 0.1, 10), jaxcc.Parameter("mu", -5, 5)]
            def nll(self, p, data):
                covariance = p["sd"] ** 2 * (near + self.nugget * jnp.eye(60))
                mean = jnp.full(60, p["mu"])
                return -jax.scipy.stats.multivariate_normal.logpdf(data["y"], mean, covariance)
        def fitted(nugget):
            return Field(nugget).estimate({{"y": y}}, starts=1).mu
        def exact(nugget):  # generalised least squares
            weights = np.linalg.solve(near + nugget * np.eye(60), np.ones(60))
            return weights @ y / weights.sum()
        def slope(nugget):
            return (exact(nugget + 1e-6) - exact(nugget - 1e-6)) / 2e-6
        grid = np.linspace(0.001, 0.1, 64)
        want = [*map({"exact" if wanted == "fitted" else "slope"}, grid)]
        np.testing.assert_allclose(jax.jit(jax.vmap({wanted}))(grid), want, atol=1e-5)
    """
    assert run_python(code, timeout=120) == ""
