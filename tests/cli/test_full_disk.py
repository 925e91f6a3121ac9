"""A failed output costs no other, nor an older file. A limit on file size stands for the disk."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc.studies.folder import Folder
from tests.weighting import comp_reports

resource = pytest.importorskip("resource")
STORED = Path(__file__).parents[1] / "stored"
STOCK = STORED / "assessment-1"
ASSESS = ("assess", STOCK / "model.toml", "--load", STOCK / "sampled.nc", "--no-cache")
needs_full = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextlib.contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def older(*names):
    for name in names:
        Path(name).write_text("older")
    return dict.fromkeys(names, b"older")


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def command(*words, size=None, **streams):
    """Run in a process of its own, which may crash, with Python's usual buffers."""
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size})); "
    code = limit * bool(size) + "from jaxcc.cli.app import main; main()"
    return subprocess.run(
        [sys.executable, "-B", "-c", code, *map(str, words)],
        env=os.environ | {"PYTHONUNBUFFERED": ""},
        text=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams},
    )


@pytest.mark.thorough
def test_assess_gives_its_table_when_the_fit_and_plot_do_not_fit():
    before = older("fit.nc", "plot.pdf")
    done = command(
        *ASSESS, "--save", "fit.nc", "--plot", "plot.pdf", "--output", "t.csv", size=9000
    )
    assert done.returncode == 2
    assert "Cannot write fit.nc" in done.stderr
    assert "Cannot write plot.pdf" in done.stderr
    assert "Traceback" not in done.stderr
    assert "ssb" in done.stdout
    written = pd.read_csv(STOCK / "sampled-years.csv")
    assert pd.read_csv("t.csv")["ssb"].tolist() == pytest.approx(written["ssb"].tolist())
    Path("t.csv").unlink()
    assert files() == before


@pytest.mark.thorough
@pytest.mark.parametrize("show", ["years", "parameters"])
def test_a_disk_that_is_full_from_the_start_still_gives_the_table(cli, show):
    before = older("fit.nc", "t.csv")
    with room_for(0):
        done = cli(*ASSESS, "--show", show, "--save", "fit.nc", "--output", "t.csv")
    assert (done.exit_code, files()) == (2, before)
    assert "lower" in done.stdout
    for name in before:
        assert done.stderr.index(f"no room for {name}") < done.stderr.index(f"Cannot write {name}")


@pytest.mark.thorough
def test_every_failure_of_likelihoods_is_told(cli, tmp_path_factory):
    model, rng = tmp_path_factory.mktemp("model"), np.random.default_rng(1)
    comp_reports.write(
        model, [comp_reports.sample(rng, year, 15, 50) for year in range(2001, 2009)]
    )
    wanted = ("--control-rows", "rows.txt", "--plot", "p.pdf", "--output", "t.csv")
    with room_for(50):
        done = cli("likelihoods", model, "--show", "tuning", *wanted, "--report", "r.html")
    assert (done.exit_code, files()) == (2, {})
    assert "Francis" in done.stdout
    for name in (*wanted[1::2], "r.html"):
        assert f"Error: Cannot write {name}" in done.stderr


def test_an_example_stock_is_written_whole_or_not_at_all():
    with room_for(1000), pytest.raises(jaxcc.DataError, match="Cannot write"):
        jaxcc.example_stock("stock")
    assert files() == {}
    assert len(list(jaxcc.example_stock("stock").iterdir())) == 8


@pytest.mark.parametrize("name", ["p.png", "p.svg", "p.pdf"])
def test_pages_are_replaced_together_or_not_at_all(name):
    from matplotlib.figure import Figure

    from jaxcc.weighting.pages import save_pages

    blank, noisy = Figure((1, 1)), Figure((1, 1))
    noisy.figimage(np.random.default_rng(1).random((150, 150)))
    before = older(name)
    with room_for(5000), pytest.raises(jaxcc.DataError, match="Cannot write p"):
        save_pages([blank, noisy], name)
    assert files() == before


@pytest.mark.thorough
@pytest.mark.filterwarnings("default::jaxcc.errors.JaxccWarning")
def test_a_study_whose_summary_cannot_be_saved_still_prints_it(cli, monkeypatch):
    words = ("study", "survival-bias", "--replicates", 2, "--seed", 1, "--json", "--out")
    finish = Folder.finish
    with contextlib.ExitStack() as disk, monkeypatch.context() as patch:
        patch.setattr(Folder, "finish", lambda *a: (disk.enter_context(room_for(0)), finish(*a)))
        done = cli(*words, "full")
    assert done.exit_code == 2
    assert "The replicates are safe" in done.stderr
    Path("full/summary.csv").mkdir()
    again = cli(*words, "full")
    assert (again.exit_code, "Cannot write full/summary.csv" in again.stderr) == (2, True)
    expected = pd.DataFrame(cli(*words, "roomy").rows)
    for found in (done, again):
        table = pd.read_json(io.StringIO(found.stdout), precise_float=True)
        assert list(table) == list(expected)
        assert table["mean"].tolist() == pytest.approx(expected["mean"].tolist(), nan_ok=True)


@needs_full
@pytest.mark.thorough
@pytest.mark.parametrize("words", ["--help", "--version", "example", "likelihoods --example"])
def test_printing_to_a_full_disk_is_a_plain_error(words):
    with open("/dev/full", "w") as full:
        done = command(*words.split(), stdout=full)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("Error: Cannot print the result: No space")


@needs_full
@pytest.mark.thorough
def test_a_full_log_costs_no_file():
    Path("ages.csv").write_text("age,count\n1,50\n2,20\n3,5\n")
    with open("/dev/full", "w") as full:
        words = ("read", "ages.csv", "--output", "t.csv", "--report", "r.html")
        done = command(*words, stdout=full, stderr=full)
    assert done.returncode == 2
    assert len(pd.read_csv("t.csv"))
    assert "Cannot print the result" in Path("r.html").read_text("utf-8")
