"""Random tables are read to the right counts or refused, and damaged files never crash."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc.io import tables
from jaxcc.io.lowestoft_file import read_surveys, read_table
from jaxcc.logits.samples import read_samples
from tests.data.random_tables import damaged, fish_of, random_table

pytestmark = pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
SIZES = [120, pytest.param(3000, marks=pytest.mark.slow)]
CATCH = b"Catch\n1 2\n2003 2005\n1 3\n1\n12 5 1.5\n7 2 1 # late\n9 4 0\n"
TUNING = b"Surveys\n102\nQ1\n2003 2004\n1 1 0 0.25\n1 2\n2 8 4\n1 6 -1\n"
TUNING += b"SSB\n2003 2003\n1 1 0 1\n-1 -1\n1 50\n"


@pytest.mark.parametrize("size", SIZES)
def test_a_random_table_is_read_rightly_or_refused(tmp_path, size):
    path, read = tmp_path / "fish.txt", 0
    for seed in range(size):
        raw, truth = random_table(np.random.default_rng(seed))
        path.write_bytes(raw)
        with contextlib.suppress(jaxcc.DataError):
            assert fish_of(jaxcc.read(path)) == truth, seed
            read += 1
    assert read > 0.9 * size


@pytest.mark.parametrize("size", SIZES)
def test_random_hauls_are_read_rightly_or_refused(size):
    read = 0
    for seed in range(size // 3):
        rng = np.random.default_rng(seed)
        shape = rng.integers(2, 6), rng.integers(4, 12)
        counts = rng.poisson(rng.uniform(2, 30, shape)) + 1
        haul, length = np.indices(shape).reshape(2, -1) + np.array([[1], [rng.integers(5, 30)]])
        name = str(rng.choice(["count", "Antal", "Number", "pieces"]))
        table = pd.DataFrame({"haul": haul, "TL": length, name: counts.ravel()})
        fish = table.loc[table.index.repeat(table[name]), ["haul", "TL"]]
        forms = [
            table,
            table.assign(depth=haul * 10, boat="A"),
            fish.assign(Number=fish.groupby("haul").cumcount() + 1),
            fish.assign(weight=rng.random(len(fish))),
            table.pivot_table(name, "haul", "TL", "sum", margins=True, margins_name="Razem"),
            table.pivot_table(name, "TL", "haul", "sum", margins=True, margins_name="Razem"),
        ]
        with contextlib.suppress(jaxcc.DataError):
            found = read_samples(forms[seed % 6], "length", (), width=None, classes=None)
            assert sorted(found.counts.tolist()) == sorted(counts.tolist()), seed
            read += 1
    assert read > 0.85 * (size // 3)


def cells(raw):
    try:
        found = tables.parse_table(raw, "file")
    except jaxcc.DataError as error:
        return str(error).partition(":")[0]
    return list(found.frame), found.frame.to_numpy().tolist(), found.lines.tolist(), found.dropped


@pytest.mark.parametrize("size", SIZES)
def test_the_quick_way_through_a_long_file_gives_the_same_cells(monkeypatch, size):
    monkeypatch.setattr("jaxcc.io.text.RUN", 400)
    for seed in range(size // 3):
        rng = np.random.default_rng(seed)
        raw = b""
        while not 2500 < len(raw) < 9000 or raw.startswith(b"\xff"):
            raw = random_table(rng)[0]
        raw = raw[:1500] + damaged(rng, raw[1500:]) if seed % 2 else raw
        monkeypatch.setattr("jaxcc.io.text.HEAD", 45)
        quick = cells(raw)
        monkeypatch.setattr("jaxcc.io.text.HEAD", 9000)
        assert quick == cells(raw), seed


@pytest.mark.parametrize("size", SIZES)
def test_a_damaged_file_is_read_or_refused_plainly(tmp_path, size):
    path = tmp_path / "fish.txt"
    for seed in range(size):
        rng = np.random.default_rng(seed)
        path.write_bytes(
            damaged(rng, [CATCH, TUNING][seed % 2] if seed % 3 else random_table(rng)[0])
        )
        for reader in (jaxcc.read, read_table, read_surveys):
            with contextlib.suppress(jaxcc.DataError), warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                reader(path)
