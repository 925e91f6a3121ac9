"""Resuming, extending and protecting a study's folder."""

import errno
import json
import subprocess
import sys
import time
from pathlib import Path

import filelock
import pandas as pd
import pytest

import jaxcc
from jaxcc.studies.folder import Folder
from tests.conftest import ROOT
from tests.studies import toy


def same(one, other):
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(one.summary(), other.summary(), rtol=1e-9)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def chunks(folder):
    return sorted(folder.glob("replicates/s*.parquet"))


def test_a_folder_extends_and_pandas_reads_it(tmp_path):
    toy.study().run(250, seed=1, out=tmp_path, chunk_size=100)
    before = {path: path.stat().st_mtime_ns for path in chunks(tmp_path)}
    longer = toy.study().run(600, out=tmp_path, chunk_size=128)
    assert (longer.seed, longer.reused) == (1, 500)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    same(longer, toy.study().run(600, seed=1))
    same(toy.study().run(120, out=tmp_path), toy.study().run(120, seed=1))
    same(jaxcc.load_study(tmp_path), longer)
    plain = pd.read_parquet(tmp_path / "replicates")
    assert plain.estimate.tolist() == longer.to_frame().estimate.tolist()
    assert pd.read_csv(tmp_path / "summary.csv").replicates.tolist() == [600, 600]


@pytest.mark.thorough
def test_a_killed_run_resumes(tmp_path):
    with subprocess.Popen([sys.executable, "-m", "tests.studies.toy", tmp_path], cwd=ROOT) as run:
        while len(chunks(tmp_path)) < 5 and run.poll() is None:
            time.sleep(0.01)
        with pytest.raises(jaxcc.DataError, match="Another run"):
            toy.slow_study().run(5000, out=tmp_path)
        run.kill()
    with pytest.warns(jaxcc.JaxccWarning, match="of 10,000 replicates"):
        jaxcc.load_study(tmp_path)
    resumed = toy.slow_study().run(5000, out=tmp_path)
    assert 250 <= resumed.reused < 10_000
    same(resumed, toy.slow_study().run(5000, seed=1))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:1500] + bytes(40) + b[1540:]],
    ids=["truncated", "empty", "altered"],
)
def test_a_damaged_chunk_is_recomputed(tmp_path, damage):
    toy.study().run(300, seed=1, out=tmp_path, chunk_size=100)
    file = chunks(tmp_path)[1]
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(jaxcc.JaxccWarning, match="1 chunk files"):
        mended = toy.study().run(300, out=tmp_path)
    assert mended.reused == 500
    same(mended, toy.study().run(300, seed=1))


def test_a_chunk_from_elsewhere_is_not_trusted(tmp_path):
    for seed in (1, 2):
        toy.study().run(200, seed=seed, out=tmp_path / str(seed), chunk_size=100)
    own, foreign = chunks(tmp_path / "1"), chunks(tmp_path / "2")[2]
    own[1].write_bytes(own[0].read_bytes())
    own[2].unlink()
    foreign.rename(own[2].with_name(foreign.name))
    with pytest.warns(jaxcc.JaxccWarning, match="2 chunk files"):
        same(toy.study().run(200, out=tmp_path / "1"), toy.study().run(200, seed=1))
    assert chunks(tmp_path / "1") == own


def test_a_run_that_saved_nothing_does_not_bind_the_folder(tmp_path, cli):
    with pytest.raises(jaxcc.DataError, match="returned a dict"):
        toy.study(estimators={"broken": lambda x: {}}).run(5, out=tmp_path)
    assert toy.study().run(5, seed=1, out=tmp_path).seed == 1
    assert (
        "would overwrite"
        in cli(
            "study", "survival-bias", "--out", tmp_path, "--output", tmp_path / "study.json"
        ).stderr
    )


def test_a_full_disk_is_a_clear_error_and_loses_no_chunk(tmp_path, monkeypatch):
    write, room = Path.write_bytes, iter(range(4))

    def filling(path, content):
        if next(room, None) is None:
            write(path, content[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        with pytest.raises(jaxcc.DataError, match=r"No space left.*Finished chunks are safe"):
            toy.study().run(500, seed=1, out=tmp_path, chunk_size=100)
    assert len(list((tmp_path / "replicates").iterdir())) == 4
    resumed = toy.study().run(500, out=tmp_path)
    assert resumed.reused == 400
    same(resumed, toy.study().run(500, seed=1))


@pytest.mark.parametrize(
    ("changes", "seed", "cause"),
    [
        ({}, 2, "seed was 1 and is now 2"),
        ({"scenarios": {"mu": [0.0, 3.0]}}, 1, r"\(scenarios\)"),
        (
            {"estimators": {"mean": lambda x: toy.mean(x)._replace(status=False)}},
            1,
            "another simulator",
        ),
        ({"level": 0.9}, 1, "level was 0.95"),
        ({"estimators": {"other": toy.mean}}, 1, r"\(estimators"),
        (
            {"estimators": {"mean": lambda x: toy.mean(1.001 * x)}},
            1,
            "another simulator or estimator",
        ),
    ],
)
def test_other_settings_are_refused_and_nothing_changes(tmp_path, changes, seed, cause):
    toy.study().run(10, seed=1, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jaxcc.DataError, match=cause):
        toy.study(**changes).run(20, seed=seed, out=tmp_path)
    assert contents(tmp_path) == before


def test_the_lock_of_the_first_release_is_respected(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    with (tmp_path / ".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(jaxcc.DataError, match="Another run"):
            toy.study().run(10, out=tmp_path)
    assert toy.study().run(10, seed=1, out=tmp_path).seed == 1


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_can_be_used(tmp_path, monkeypatch, code):
    def refuse(*args, **options):
        raise OSError(code, "No locks available")

    monkeypatch.setattr(filelock, "lock_descriptor", refuse)
    toy.study().run(10, seed=1, out=tmp_path)
    assert toy.study().run(20, out=tmp_path).reused == 20


def test_foreign_busy_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jaxcc.DataError, match="holds other files"):
        toy.study().run(10, out=tmp_path)
    assert list(contents(tmp_path).values()) == [b"mine"]
    with Folder(tmp_path / "busy").claimed(), pytest.raises(jaxcc.DataError, match="Another run"):
        toy.study().run(10, out=tmp_path / "busy")
    (tmp_path / "study.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(jaxcc.DataError, match="newer jaxcc"):
        jaxcc.load_study(tmp_path)
