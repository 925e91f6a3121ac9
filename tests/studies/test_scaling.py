"""Several devices, a Dask cluster on loopback, and lowering for accelerators."""

import functools
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc.catchcurve.objective import draw
from jaxcc.catchcurve.posterior import CurveModel
from jaxcc.catchcurve.problem import set_up
from jaxcc.catchcurve.samples import group_samples
from jaxcc.inference.lanes import Searches, run_searches
from jaxcc.inference.sampling.kernels import BLOCK, Tuning, advance_chains, start_chains
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import _over_tiles, pad
from jaxcc.studies.chunks import replicate_function
from tests.conftest import ROOT
from tests.studies import toy


def test_several_devices_share_the_chunks_and_change_nothing(tmp_path):
    code = (
        "import sys, jaxcc; from tests.studies import toy\n"
        "print(*toy.slow_study().run(1000, seed=1, out=sys.argv[1], chunk_size=50).devices)"
    )
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path],
        env=env,
        cwd=ROOT,
        check=True,
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == ["cpu:0", "cpu:1", "cpu:2"]
    want = toy.slow_study().run(1000, seed=1).to_frame()
    pd.testing.assert_frame_equal(jaxcc.load_study(tmp_path).to_frame(), want, check_exact=True)


def test_a_cluster_gives_the_same_replicates_though_a_worker_is_killed(tmp_path, cli):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, seen = next(iter(client.run(os.getpid).values())), []

        def kill():
            deadline = time.monotonic() + 300
            while len(list(tmp_path.glob("replicates/s*"))) < 10 and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            seen.append(len(list(tmp_path.glob("replicates/s*"))))

        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        result = toy.slow_study().run(2500, seed=1, out=tmp_path, chunk_size=50, client=client)
        killer.join()
        command = ["study", "survival-bias", "--replicates", 50, "--seed", 1, "--json"]
        rows = cli(*command, "--scheduler", cluster.scheduler_address).rows
    assert 10 <= seen[0] < 100
    pd.testing.assert_frame_equal(
        result.to_frame(), toy.slow_study().run(2500, seed=1).to_frame(), check_exact=True
    )
    assert rows == cli(*command).rows


def test_devices_can_be_named_and_fall_back_to_the_cpu(cli):
    assert cli("info", "--device", "cpu:0", "--json").rows[0]["devices"].startswith("cpu:0")
    assert "float64" in cli("info").stdout
    assert (
        cli("info", "--device", "cpu:999").exit_code
        == cli("info", "--device", "abacus").exit_code
        == 2
    )
    if jax.default_backend() != "tpu":
        with (
            pytest.warns(jaxcc.JaxccWarning, match="so the CPU is used"),
            jaxcc.using(device="tpu") as settings,
        ):
            assert settings.on_cpu


@functools.cache
def problem():
    model = jaxcc.CatchCurve(first_age=4, full_selectivity_age=12, anomalies=(11, 19))
    return set_up(model, group_samples(model, jaxcc.example_data())).problem


def programs():
    """The main programs, each with inputs of the width that an accelerator would get."""
    p, ids = problem(), np.zeros((8192, 3), np.uint32)
    objective, (data, lower, upper) = cast(p.objective), pad((p.data, p.lower, p.upper), 8192)
    searches = Searches(lower, lower, upper, data)
    yield lambda s: run_searches(objective, s, np.int32(1), np.int32(1), 8192), (searches,)
    yield jax.vmap(lambda *row: draw(objective, row)), (upper, data, ids)

    def chains(sets, ids):
        model, tuning = (
            CurveModel(objective, {}, (True,) * 7),
            Tuning("blackjax", True, True, 0.8, 10, 0),
        )
        states = start_chains(model, sets, ids, {}, cast(0.1), tuning)
        return advance_chains(
            model, sets, ids, states, np.int32(0), np.ones((BLOCK, 4), np.int32), tuning
        )[1]

    yield chains, ((data, lower, upper), ids)
    for name in ("survival-bias", "model-selection", "curve-bias"):
        function, numeric = replicate_function(jaxcc.builtin_study(name), 0)
        yield (
            functools.partial(_over_tiles, function=function),
            (cast(numeric), ids.reshape(8, 1024, 3), np.int32(1)),
        )


@pytest.mark.parametrize(("platform", "precision"), [("cuda", "float64"), ("tpu", "float32")])
def test_the_main_programs_lower_for_accelerators(platform, precision):
    with jaxcc.using(precision=precision), computing():
        for function, inputs in programs():
            exported = jax.export.export(jax.jit(function), platforms=[platform])(*inputs)
            assert exported.platforms == (platform,)
            assert ("f64" in exported.mlir_module()) == (precision == "float64")
