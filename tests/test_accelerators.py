"""The main programs at an accelerator's sizes. None of this runs on one."""

import contextlib
import functools
import os
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxcc
from benchmarks.launches import A100_BYTES, accelerator_sizes, recording
from examples import closed_loop
from examples.growth import Growth, simulated_fish
from jaxcc.experiments.builtin import NAMES
from jaxcc.runtime import settings
from jaxcc.runtime.devices import share_gpu_memory
from jaxcc.runtime.programs import program
from tests.catchcurve.conftest import TRUTH, example_3
from tests.population.lognormal_oracle import plain_model, simulated_stock
from tests.studies import toy


def run_pure(function, *inputs):
    with settings.computing():
        program(function)(*settings.cast(inputs))


@functools.cache
def curves(count=10_000):
    return example_3().simulate(TRUTH, count, seed=1)


def study(name):
    built = jaxcc.builtin_study(name)
    return lambda: built.run(seed=1, keep=False)


def stock_refits():
    fit = plain_model(simulated_stock(1, years=50)[0]).fit()
    return functools.partial(fit.refit, fit.simulate(1000, seed=1))


# Each prepares on the CPU, and returns the job itself.
JOBS = {
    "10,000 catch curves": lambda: functools.partial(example_3().fit, curves()),
    "10,000 bootstrap refits": lambda: functools.partial(
        example_3().fit(curves(1)).bootstrap, 10_000
    ),
    "`vmap(estimate)` of 10,000 curves": lambda: functools.partial(
        run_pure, jax.vmap(example_3().estimate), curves().values
    ),
    "the closed loop": lambda: functools.partial(
        run_pure, closed_loop.closed_loop, np.zeros((1000, 2), np.uint32)
    ),
    "1,000 growth fits": lambda: functools.partial(
        Growth().fit, [simulated_fish(100 + i % 50, 60, i) for i in range(1000)]
    ),
    "256 posteriors by HMC": lambda: functools.partial(example_3().sample, curves(256)),
    "256 posteriors by NUTS": lambda: functools.partial(
        example_3().sample, curves(256), sampler="blackjax"
    ),
    "10,000 survival estimates, every method": lambda: functools.partial(
        jaxcc.estimate_survival, jaxcc.Compositions(np.tile([90, 50, 30, 9, 5], (10_000, 1))), "all"
    ),
    "1,000 random-effects fits": lambda: functools.partial(
        jaxcc.multiyear_batch, *np.full((2, 1000, 6), 99)
    ),
    "1,000 weighting fits": lambda: functools.partial(
        jaxcc.Weighting().fit, [jaxcc.example_composition_sets()[0]] * 1000
    ),
    "1,000 length refits": lambda: functools.partial(
        jaxcc.LengthModel(width=2).fit(jaxcc.example_hauls().lengths).bootstrap, 1000
    ),
    "1,000 stock refits": stock_refits,
    **{f"`{name}`": functools.partial(study, name) for name in NAMES},
}


@contextlib.contextmanager
def planned(name):
    """Yield the launches that a job would make. None is run, so each gives zeros."""
    with warnings.catch_warnings(action="ignore"):
        job = JOBS[name]()
        with accelerator_sizes():
            with recording(lambda function: True) as launches:
                job()
            yield launches


def distinct(launches):
    return {launch.program: launch for launch in launches}.values()


@pytest.mark.gpu_compile
@pytest.mark.parametrize("name", JOBS)
def test_every_main_program_compiles_for_an_a100(name, reference):
    from jax.experimental import topologies

    target = reference("a100.txtpb").read_text()
    (device,) = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    with planned(name) as launches, settings.computing():
        placement = jax.sharding.SingleDeviceSharding(device)
        used = [
            launch.trace(sharding=placement).lower().compile().memory_analysis()
            for launch in distinct(launches)
        ]
        width = max(launch.width for launch in launches)
    moved = sum(launch.moved for launch in launches)
    memory = max(
        m.temp_size_in_bytes + m.argument_size_in_bytes + m.output_size_in_bytes for m in used
    )
    row = [
        name,
        f"{len(launches):,}",
        f"{width:,}" if width else "",
        f"{moved / 1e6:,.1f}",
        f"{memory / 1e6:,.0f}",
    ]
    print("\n|", " | ".join(row), "|")
    assert 0 < memory < A100_BYTES


@pytest.mark.thorough
@pytest.mark.parametrize(("platform", "precision"), [("cuda", "float64"), ("tpu", "float32")])
@pytest.mark.parametrize(
    "name",
    [
        "10,000 bootstrap refits",
        "`survival-bias`",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("256 posteriors by NUTS", "`model-selection`", "`curve-bias`")
        ),
    ],
)
def test_a_job_is_a_few_full_launches_that_lower_for_accelerators(name, platform, precision):
    job = JOBS[name]()
    with (
        jaxcc.using(precision=precision),
        accelerator_sizes(),
        warnings.catch_warnings(action="ignore"),
    ):
        with recording(lambda function: True) as launches:
            job()
        for launch in distinct(launches):
            with settings.computing():
                text = launch.trace().lower(lowering_platforms=(platform,)).as_text()
            assert ("f64" in text) == (precision == "float64")
        widths = [launch.width for launch in launches]
    if "refits" in name:
        assert widths == [10_240] * 2
    elif "posteriors" not in name:
        # The A100's memory holds half of one study, and a sixteenth of another.
        assert len(launches) <= {"`model-selection`": 2, "`curve-bias`": 16}.get(name, 1)


def test_a_study_gives_the_same_answers_with_its_scenarios_abreast():
    study = toy.study(scenarios={"mu": [0.0, 1.0, 2.0]})
    want = study.run(300, seed=1)
    with accelerator_sizes(), recording() as launches:
        kept, summed = (study.run(300, seed=1, chunk_size=70, keep=keep) for keep in (True, False))
    np.testing.assert_allclose(kept.to_frame().estimate, want.to_frame().estimate, atol=1e-12)
    np.testing.assert_allclose(
        summed.summary()[["mean", "sd_mcse"]], want.summary()[["mean", "sd_mcse"]]
    )
    assert len(launches) == 2
    assert launches[1].moved < launches[0].moved / 4


@pytest.mark.slow
def test_a_batch_is_fitted_alike_at_an_accelerators_sizes():
    model, data = jaxcc.CatchCurve(first_age=12, bounds={"Z": (0.01, 0.13)}), jaxcc.example_data()
    want = model.fit(data).to_frame()
    with accelerator_sizes(), jaxcc.using(precision="float32"):
        got = model.fit(data).to_frame()
    assert list(got.status) == list(want.status)
    np.testing.assert_allclose(got[["Z", "Z_se"]], want[["Z", "Z_se"]], rtol=2e-3)
    assert got.Z.max() == 0.13


@pytest.mark.slow
def test_chains_abreast_waste_no_step_and_keep_their_posterior():
    model, data = example_3(case=1), curves(4)
    want = model.sample(data, seed=1).to_frame()
    with accelerator_sizes():
        posterior = model.sample(data, seed=1)
    steps, got = posterior.statistics["n_steps"], posterior.to_frame()
    assert (steps == steps[0, 0]).all()
    assert (np.abs(got["mean"] - want["mean"]) < 0.1 * want.sd).all()


def test_gpu_memory_is_shared_unless_the_user_has_chosen(monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    for given, want in (
        ({}, "false"),
        ({name: "true"}, "true"),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.5"}, None),
    ):
        monkeypatch.setattr(os, "environ", dict(given))
        share_gpu_memory()
        assert os.environ.get(name) == want


def test_float64_on_a_tpu_is_warned_of_and_products_keep_their_precision(monkeypatch):
    with jaxcc.using(precision="float32"), settings.computing():
        assert "HIGHEST" in jax.jit(lambda x: x @ x).lower(np.eye(2)).as_text()
    monkeypatch.setattr(settings.Settings, "devices", (SimpleNamespace(platform="tpu"),))
    monkeypatch.setattr(jax, "default_device", contextlib.nullcontext)
    with pytest.warns(jaxcc.JaxccWarning, match="only emulates float64"), settings.computing():
        pass
