"""The compilation cache mends itself, keeps to its size, and leaves other files alone."""

import errno
import hashlib
import os
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcc
from jaxcc.runtime import cache, programs
from jaxcc.runtime.cache import Store, entries
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.settings import computing

DAMAGE = {
    "truncated": lambda content: content[: len(content) // 2],
    "empty": lambda content: b"",
    "garbage": lambda content: bytes(reversed(content)),
}


@pytest.fixture
def folder(tmp_path):
    yield jaxcc.enable_cache(tmp_path)
    jaxcc.enable_cache()


def name(index):
    return f"jit_f-{hashlib.sha256(str(index).encode()).hexdigest()}-cache"


def fill(folder, count, size):
    """Write files as JAX's own store does, the oldest first."""
    for index in range(count):
        (folder / name(index)).write_bytes(bytes(size))
        os.utime(folder / name(index), (index, index))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_program_is_replaced_without_a_word(folder, damage):
    def run():
        assert jax.jit(lambda x: 3 * x)(np.float32(2)) == 6  # a new function, as in a new process

    run()
    (file,) = folder.glob("*lambda*-cache")
    broken = damage(file.read_bytes())
    file.write_bytes(broken)
    run()
    assert file.read_bytes() != broken
    mended = file.stat().st_ino
    os.utime(file, (0, 0))
    run()
    assert (file.stat().st_ino, file.stat().st_mtime > 0) == (mended, True)  # read, not written


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_trace_is_replaced(folder, damage, monkeypatch):
    traces = []

    def doubled(x):
        traces.append(x)
        return 2 * x

    def run():
        monkeypatch.setattr(programs, "_RECENT", programs._Recent())  # as in a new process
        with computing():
            return float(programs.kept_program(doubled, np.ones(())))

    run()
    (file,) = folder.glob("jaxcc-*")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run(), len(traces)] == [2, 2, 2]


def test_the_least_recently_used_go_first_and_other_files_stay(tmp_path):
    others = ["ages.csv", "my-cache", "jaxcc-notes.txt", f"{name(0)}.bak", f"old/{name(0)}"]
    (tmp_path / "old").mkdir()
    (tmp_path / name("a folder")).mkdir()
    for other in others:
        (tmp_path / other).write_bytes(bytes(5000))
        os.utime(tmp_path / other, (0, 0))
    fill(tmp_path, 10, 100)
    for left in (f"jaxcc-{'a' * 40}", f"jaxcc-{'b' * 40}.partial"):
        (tmp_path / left).write_bytes(bytes(100))
        os.utime(tmp_path / left, (0, 0))
    store = Store(tmp_path, 1000)
    store.read(name(0))
    store.write(name(10), bytes(200))
    kept = {Path(entry.path).name for entry in entries(tmp_path)}
    assert kept == {name(index) for index in (0, 4, 5, 6, 7, 8, 9, 10)}
    assert all((tmp_path / other).exists() for other in [*others, name("a folder")])


def test_the_limit_always_holds_though_the_folder_is_seldom_listed(tmp_path, monkeypatch):
    listings, store = [], Store(tmp_path, 100_000)
    monkeypatch.setattr(cache, "entries", lambda path: listings.append(path) or entries(path))
    fill(tmp_path, 150, 1000)
    store.read(name(0))
    assert not listings
    for index in range(200, 400):
        store.write(name(index), bytes(500))
        assert 90_000 <= sum(entry.size for entry in entries(tmp_path)) <= 100_000
    assert len(listings) < 50
    before = entries(tmp_path)
    store.write(name("too large"), bytes(100_001))
    assert entries(tmp_path) == before


def test_the_limit_comes_from_the_argument_or_the_environment(folder, monkeypatch, cli):
    fill(folder, 30, 100_000)
    monkeypatch.setenv("JAXCC_CACHE_DIR", str(folder))
    monkeypatch.setenv("JAXCC_CACHE_MEGABYTES", "2")
    (row,) = cli("info", "--json").rows
    assert [row[f"cache_{x}"] for x in ("programs", "megabytes", "limit_megabytes")] == [30, 3, 2]
    for given, limit in ((None, 2e6), (1, 1e6)):
        jaxcc.enable_cache(megabytes=given)
        jax.jit(lambda x, limit=limit: x + limit)(np.float32(2))
        assert 0.8 * limit < sum(entry.size for entry in entries(folder)) <= limit
    with pytest.raises(jaxcc.DataError, match="megabytes must be a whole number"):
        jaxcc.enable_cache(megabytes=0)
    monkeypatch.setenv("JAXCC_CACHE_MEGABYTES", "1 GB")
    assert "JAXCC_CACHE_MEGABYTES is '1 GB'" in cli("info").stderr
    monkeypatch.undo()


def test_a_deleted_folder_is_made_again_and_a_full_disk_is_one_warning(tmp_path, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    store = Store(tmp_path / "deleted", 1000)
    store.write(name(0), b"kept")
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.warns(jaxcc.JaxccWarning, match="No space left"):
        store.write(name(1), b"lost")
    store.write(name(2), b"lost")
    assert [file.read_bytes() for file in store.folder.iterdir()] == [b"kept"]


@pytest.mark.thorough
def test_processes_that_share_a_folder_never_see_part_of_a_file(tmp_path):
    code = """
import pathlib, random, sys
from jaxcc.runtime.cache import Store
store = Store(pathlib.Path(sys.argv[1]), 10**6)
print(flush=True), input()
for _ in range(1500):
    index = random.randrange(40)
    name, whole = f"jaxcc-{index:040x}", bytes([index]) * 50_000
    assert store.read(name) in (None, whole)
    store.write(name, whole)
"""
    command, pipe = [sys.executable, "-c", code, tmp_path], subprocess.PIPE
    runs = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(3)]
    for run in runs:
        run.stdout.readline()
    for run in runs:  # so that they start together
        run.stdin.write(b"\n")
        run.stdin.flush()
    for run in runs:
        run.communicate()
    assert [run.returncode for run in runs] == [0, 0, 0]
    assert 0 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 1.2e6


def test_the_released_import_path_still_works():
    assert programs.enable_cache is jaxcc.enable_cache
    assert programs.default_cache_folder is cache.default_cache_folder


def test_a_compiler_option_that_a_later_jax_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "99.0")
    monkeypatch.setitem(programs._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert programs._is_known.__wrapped__("xla_cpu_prefer_vector_width", 512)
    assert programs.program(lambda x: x + 1)(1) == 2


def test_any_changed_byte_is_noticed_though_the_compressor_has_no_checksum(tmp_path):
    store, program = Store(tmp_path, 10**6), bytes(range(100))
    store.put("a", program)
    assert store.get("a") == program
    whole = (tmp_path / "a-cache").read_bytes()
    for i in range(len(whole)):
        (tmp_path / "a-cache").write_bytes(whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :])
        assert store.get("a") is None


def test_jax_and_jaxcc_read_each_others_entries(tmp_path):
    store, packed = Store(tmp_path, 10**6), zlib.compress(b"program")
    (tmp_path / "a-cache").write_bytes(packed)
    assert store.get("a") == packed
    store.put("b", packed)
    assert zlib.decompress((tmp_path / "b-cache").read_bytes()) == b"program"


@pytest.mark.parametrize(("function", "kept"), [(abs, 1), (jax.numpy.linalg.cholesky, 0)])
def test_only_a_call_to_lapack_itself_stops_a_trace_from_being_kept(folder, function, kept):
    def behind_the_guard(x):
        return guarded(function, x)

    with computing():
        programs.kept_program(behind_the_guard, np.eye(2))
    assert len(list(folder.glob("jaxcc-*"))) == kept
