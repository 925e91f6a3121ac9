"""A wheel and an install from git each run the main job, outside the checkout."""

import json
import subprocess
import sys

import pytest

from tests.conftest import ROOT


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(tmp_path, source):
    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", package)
        (package,) = tmp_path.glob("jaxcc-*.whl")
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/python", "-m", "pip", "install", "--no-compile", package)
    (tmp_path / "ages.csv").write_text(run("env/bin/jaxcc", "example"))
    printed = run(
        "env/bin/jaxcc", "fit", "ages.csv", "--sample", "2024", "--first-age", "4",
        "--full-selectivity-age", "12", "--anomalies", "11,19", "--bootstrap", "1000",
        "--seed", "1", "--plot", "fit.png", "--json",
    )  # fmt: skip
    best = json.loads(printed)[0]
    assert best["case"] == 4
    assert best["Z_lower"] < 0.15 < best["Z_upper"]
    assert (tmp_path / "fit.png").exists()
