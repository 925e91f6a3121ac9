"""Installed copies work outside the checkout, with the newest dependencies and with the oldest."""

import json
import os
import subprocess
import sys
import tomllib

import pytest

from tests.conftest import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout"),
]
BIN = "Scripts" if os.name == "nt" else "bin"


@pytest.fixture
def run(tmp_path):
    """Run a program of a new environment, in the folder that holds it."""
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    env = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "XLA_FLAGS")}
    env["JAXCC_CACHE_DIR"] = str(tmp_path / "programs")

    def run(program, *words):
        command = [tmp_path / "env" / BIN / program, *words]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(tmp_path, run, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("python", "-m", "pip", "wheel", "--no-deps", package)
        (package,) = tmp_path.glob("jaxcc-*.whl")
    run("python", "-m", "pip", "install", "--no-compile", package)
    (tmp_path / "ages.csv").write_text(run("jaxcc", "example"))
    printed = run(
        "jaxcc", "fit", "ages.csv", "--sample", "2024", "--first-age", "4",
        "--full-selectivity-age", "12", "--anomalies", "11,19", "--bootstrap", "1000",
        "--seed", "1", "--plot", "fit.png", "--json",
    )  # fmt: skip
    best = json.loads(printed)[0]
    assert best["case"] == 4
    assert best["Z_lower"] < 0.15 < best["Z_upper"]
    assert (tmp_path / "fit.png").exists()


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest versions have no wheels for it")
@pytest.mark.parametrize(
    "newest", [(), ("jax", "jaxlib", "numpy", "scipy")], ids=["all", "but JAX"]
)
def test_the_lowest_allowed_versions_run_the_demo(tmp_path, run, newest):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
    floors = dict(need.split(",")[0].split(">=") for need in needs)
    pins = [f"{name}=={floor}" for name, floor in floors.items() if name not in newest]
    run("python", "-m", "pip", "install", "--no-compile", f"git+{ROOT.as_uri()}", *pins)
    ages = ROOT / "jaxcc" / "io" / "simulated_ages.csv"
    last = json.loads(run("jaxcc", "mortality", ages, "--plot", "demo.png", "--json"))[-1]
    assert last["Z_lower"] < 0.15 < last["Z_upper"] < 0.25
    assert (tmp_path / "demo.png").exists()
    assert "--first-age" in run("jaxcc", "mortality", "--help")
    run("python", ROOT / "tests" / "dependencies" / "use_each.py")
