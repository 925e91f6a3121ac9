"""R, through reticulate, gets the numbers that Python does."""

import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import jaxcc
from tests.conftest import ROOT


@pytest.mark.slow
def test_the_r_example_agrees_with_python(tmp_path):
    check = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("this needs R and reticulate: on Debian, install r-cran-reticulate")
    done = subprocess.run(
        ["Rscript", ROOT / "examples" / "from_r.R"],
        cwd=tmp_path,
        env={**os.environ, "RETICULATE_PYTHON": sys.executable},  # so that it downloads no Python
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr

    ages = jaxcc.example_data()
    model = jaxcc.CatchCurve(first_age=4, full_selectivity_age=12, anomalies=(11, 19))
    tables = {
        "mortality": jaxcc.Mortality(M=0.1).fit(ages).to_frame(),
        "bootstrap": model.fit(ages.select(2024)).bootstrap(1000, seed=1).summary(),
    }
    for name, table in tables.items():
        from_r, numbers = pd.read_csv(tmp_path / f"{name}.csv"), table.select_dtypes("float")
        assert list(from_r) == list(table)
        assert numbers.size > 10
        pd.testing.assert_frame_equal(from_r[list(numbers)], numbers, check_dtype=False, rtol=1e-9)
    assert (tmp_path / "mortality.png").read_bytes().startswith(b"\x89PNG")
    refused, warned = done.stdout.split("Refused:")[1].split("Warned:")
    assert "2042" in refused
    assert "age 99 lies far beyond the rest" in warned
