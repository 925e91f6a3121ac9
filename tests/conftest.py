"""Reference data, a compilation cache, and a runner for the command line."""

import json
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from typer.testing import CliRunner

import jaxcc
from jaxcc.cli.app import app

matplotlib.use("agg")
ROOT = Path(__file__).resolve().parents[1]

# Most of the suite's time is compilation, so workers and reruns share a cache inside the checkout.
os.environ.setdefault("JAXCC_CACHE_DIR", str(ROOT / ".pytest_cache" / "programs"))
jaxcc.enable_cache()


@pytest.fixture(scope="session")
def reference():
    """Find a file of the reference data, such as "data/quillback.csv"."""
    folder = Path(os.environ.get("JAXCC_REFERENCE_DIR", ROOT.parent / "shared")).resolve()

    def find(name):
        if not (folder / name).exists():
            stop = pytest.fail if os.environ.get("JAXCC_REQUIRE_REFERENCE") else pytest.skip
            stop(f"{name} is not in {folder}: set JAXCC_REFERENCE_DIR to the reference data")
        return folder / name

    return find


@pytest.fixture(scope="session")
def quillback(reference):
    return jaxcc.read(reference("data/quillback.csv"))


@pytest.fixture
def x64():
    """Run kernels in float64, with no implicit broadcasting of ranks."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def cli():
    """Run the command line in this process. `.rows` holds the parsed output of --json."""

    def run(*args, input=None):
        result = CliRunner().invoke(app, [str(arg) for arg in args], input, catch_exceptions=False)
        result.rows = (
            json.loads(result.stdout) if "--json" in args and not result.exit_code else None
        )
        return result

    return run


@pytest.fixture
def compilations():
    """Collect one item for each program that JAX compiles, or loads from its cache."""
    events = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def pytest_configure(config):
    """Compile the quick tests, which compute little, in a third of the time that users' jobs take.

    The thorough and the slow tests are compiled as shipped.
    """
    flags = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_llvm_disable_expensive_passes=true"
    )
    # Later versions abort on these.
    if "not thorough" in config.option.markexpr and jax.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", flags)
