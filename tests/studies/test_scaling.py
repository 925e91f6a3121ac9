"""Several devices, and a Dask cluster on loopback."""

import os
import subprocess
import sys
import threading
import time

import jax
import pandas as pd
import psutil
import pytest

import jaxcc
from tests.conftest import ROOT
from tests.studies import toy


@pytest.mark.thorough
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


@pytest.mark.thorough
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
            psutil.Process(victim).kill()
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
