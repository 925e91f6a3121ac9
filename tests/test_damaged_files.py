"""A saved result that was damaged is refused plainly, unless it still gives the right numbers."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcc

STORED = Path(__file__).parent / "stored"


def damaged(content, count):
    """Yield copies that are cut short, end in zeros or have a changed byte, half near an end."""
    rng = np.random.default_rng(1)
    for i in range(count):
        at = int(rng.integers(-300, 100) if i % 2 else rng.integers(len(content)))
        copy = bytearray(content)
        if i % 5 == 0:
            del copy[at:]
        elif i % 5 == 1:
            copy[at:] = bytes(len(copy[at:]))
        else:
            copy[at] ^= 1 << int(rng.integers(8))
        if copy != content:
            yield bytes(copy)


def test_a_damaged_fit(tmp_path):
    source, path = STORED / "fits-1" / "survival.fit", tmp_path / "fit"
    right = jaxcc.load_fit(source).to_frame()
    for content in damaged(source.read_bytes(), 300):
        path.write_bytes(content)
        try:
            assert jaxcc.load_fit(path).to_frame().equals(right)
        except jaxcc.DataError as error:
            assert f"{path} is damaged" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("name", "load"),
    [("posterior-1.nc", jaxcc.load_posterior), ("assessment-1/sampled.nc", jaxcc.load_fit)],
)
def test_a_damaged_netcdf_file(tmp_path, name, load):
    path = tmp_path / "saved.nc"
    (right := load(STORED / name)).save(path)
    assert load(path).to_frame().equals(right.to_frame())
    for content in damaged(path.read_bytes(), 300):
        path.write_bytes(content)
        with pytest.raises(jaxcc.DataError, match=r"saved\.nc is damaged"):
            load(path)


@pytest.mark.thorough
def test_an_older_file_with_no_checksum_does_not_hang(tmp_path):
    content = bytearray((STORED / "posterior-1.nc").read_bytes())
    at = content.index(b"GCOL") + 16
    content[at : at + 64] = bytes(64)
    (tmp_path / "old.nc").write_bytes(content)
    words = [sys.executable, "-c", "import jaxcc; jaxcc.load_posterior('old.nc')"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=30)
    assert "DataError: old.nc is damaged" in done.stderr


def test_a_file_that_another_program_added_to_still_opens(tmp_path):
    import xarray

    (right := jaxcc.load_posterior(STORED / "posterior-1.nc")).save(path := tmp_path / "saved.nc")
    xarray.Dataset({"x": 1.0}).to_netcdf(path, mode="a", group="mine", engine="h5netcdf")
    assert jaxcc.load_posterior(path).to_frame().equals(right.to_frame())
