"""Tiling, settings and the compilation cache."""

import dataclasses
import inspect
import os
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import pytest

import jaxcc
from jaxcc.runtime import programs
from jaxcc.runtime.devices import available_cores
from jaxcc.runtime.settings import computing, working_on
from jaxcc.runtime.sizes import bucket
from jaxcc.runtime.tiling import across, map_chunks, map_rows


def scaled(factor, row):
    return {"sum": factor * row.sum()}


def test_buckets_are_few_and_waste_little():
    sizes = np.arange(1, 1001)
    padded = np.array([bucket(int(size)) for size in sizes])
    assert (
        (padded >= sizes) & (padded < np.maximum(1.25 * sizes, sizes + 8)) & (padded % 8 == 0)
    ).all()
    assert len(set(padded)) == 24


@pytest.mark.parametrize("rows", [1, 255, 5121, 12_000])
def test_rows_come_back_in_order_and_in_float64(rows):
    x = np.random.default_rng(rows).normal(size=(rows, 3))
    np.testing.assert_allclose(map_rows(scaled, 2.0, x)["sum"], 2 * x.sum(1), atol=1e-14)
    assert not jax.config.jax_enable_x64


def test_every_core_works_at_once_by_default():
    meeting = threading.Barrier(available_cores(), timeout=60)
    seats = map_chunks(lambda chunk: meeting.wait(), 100 * available_cores(), 100)
    assert sorted(seats) == list(range(available_cores()))


def test_cores_can_be_limited():
    with jaxcc.using(cores=1):
        assert set(map_chunks(lambda chunk: threading.get_ident(), 1000, 10)) == {
            threading.get_ident()
        }


@pytest.mark.thorough
def test_importing_and_fitting_change_no_jax_setting():
    code = (
        "import jax, os; before = dict(jax.config.values), dict(os.environ); import jaxcc\n"
        "[getattr(jaxcc, name) for name in jaxcc.__all__]\n"
        "assert (dict(jax.config.values), dict(os.environ)) == before\n"
        "jaxcc.CatchCurve(first_age=12).fit(jaxcc.example_data())\n"
        "assert dict(jax.config.values) == before[0]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.thorough
def test_a_second_run_of_the_command_compiles_nothing(tmp_path):
    from jaxcc.io.example import EXAMPLE_FILE

    def run(sample):
        command = [
            sys.executable,
            "-m",
            "jaxcc",
            "fit",
            EXAMPLE_FILE,
            "--first-age",
            "12",
            "--sample",
            sample,
        ]
        env = {**os.environ, "JAXCC_CACHE_DIR": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        log = subprocess.run(command, env=env, check=True, capture_output=True, text=True).stderr
        # An option that XLA refuses is tried in every run, and leaves no program to keep.
        log = "".join(line for line in log.splitlines() if "option_trial" not in line)
        return log.count("Finished XLA compilation"), log.count("cache hit")

    programs, hits = run("2019")
    assert (programs > 0, hits) == (True, 0)
    assert run("2024") == (programs, programs)


def test_an_unusable_cache_folder_is_only_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(jaxcc.JaxccWarning, match="JAXCC_CACHE_DIR"):
        assert jaxcc.enable_cache(tmp_path / "file" / "cache") is None


def test_a_tpu_is_not_told_to_fit_a_stock_in_float32():
    with (
        working_on(types.SimpleNamespace(platform="tpu")),
        pytest.raises(jaxcc.JaxccWarning, match="Anything but a stock assessment"),
        computing(),
    ):
        pass


def test_every_public_name_has_a_docstring():
    for name in jaxcc.__all__:
        item = getattr(jaxcc, name)
        assert item.__doc__, name
        for member in (
            dir(item) if isinstance(item, type) and not issubclass(item, Exception | int) else ()
        ):
            value = getattr(item, member)
            if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                assert inspect.getdoc(value), f"{name}.{member}"


@pytest.mark.parametrize(("size", "most"), [(2, 64), (8, 16), (30, 1)])
def test_costly_factorisations_are_not_batched_where_they_could_deadlock(size, most):
    root = np.random.default_rng(1).normal(size=(64, size, 2 * size))
    matrices = root @ root.swapaxes(1, 2)
    with jax.enable_x64(True):
        run = jax.jit(lambda stack: across(jax.numpy.linalg.cholesky, stack))
        np.testing.assert_allclose(run(matrices), np.linalg.cholesky(matrices), atol=1e-10)
        (call,) = (line for line in run.lower(matrices).as_text().split("\n") if "potrf" in line)
    assert f"(tensor<{f'{most}x' * (most > 1)}{size}x{size}xf64>)" in call


def test_a_kept_program_runs_again_without_tracing(monkeypatch):
    traces, stamp = [], os.urandom(8)  # so that no earlier run has kept it
    monkeypatch.setattr(programs, "source_stamp", lambda: stamp)

    @jax.tree_util.register_static
    @dataclasses.dataclass(frozen=True)
    class Static:
        by: float
        is_plain = True

    def scaled(options, x):
        traces.append(options)
        return {"y": x * options.by}

    def run(by):
        monkeypatch.setattr(programs, "_RECENT", programs._Recent())  # as in a new process
        with computing():
            return float(programs.kept_program(scaled, Static(by), np.ones(()))["y"])

    by = 1.5
    assert [run(by), run(by), run(2 * by)] == [by, by, 2 * by]
    assert len(traces) == 2
