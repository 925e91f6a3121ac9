"""A seeded fuzz of the Stock Synthesis reader."""

import contextlib

import numpy as np
import pytest

from jaxcc import (
    DataError,
    effective_sample_sizes,
    read_composition_sets,
)
from jaxcc.weighting.tuning import control_rows, tuning
from tests.weighting import comp_reports as made
from tests.weighting.comp_reports import AGES, FLEET_TABLE, REPORT, sample


def damaged(rng, text):
    """Return a text with a few cells, lines or characters changed."""
    words = "NA _ skip -1 0 1 2 3 1e308 -1e308 1e-320 inf nan AGE LEN SIZE 2.5 1e18 \u0663 -0 $^{"
    words = [*words.split(), "", "End_comp_data", "9" * 400]
    lines = text.splitlines()
    for _ in range(rng.integers(1, 5)):
        i, j = rng.integers(len(lines), size=2)
        cells, way, word = lines[i].split() or [""], rng.integers(8), str(rng.choice(words))
        column = rng.integers(len(cells))
        if way < 2:
            lines[i] = " ".join([*cells[:column], word, *cells[column + way :]])
        elif way < 5:  # the same cell in a run of lines
            for k in range(i, min(i + rng.choice([6, 12, 1000]), len(lines))):
                if len(row := lines[k].split()) > column:
                    lines[k] = " ".join([*row[:column], word, *row[column + 1 :]])
        elif way == 5:
            lines[i:i] = lines[j : j + rng.integers(1, 14)]
        elif way == 6 and len(lines) > 20:
            del lines[i : i + rng.integers(1, 14)]
        else:
            lines[i] = lines[i][: rng.integers(len(lines[i]) + 1)] + chr(rng.integers(300))
    return "\n".join(lines)


@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize("count", [25, pytest.param(1500, marks=pytest.mark.slow)])
def test_any_damage_is_read_or_refused(tmp_path, count):
    rng = np.random.default_rng(count)
    kinds = [
        {"Sexes": 3},
        {**AGES, "concentration": 9},
        {"Kind": "AGE", "Lbin_lo": 20, "Lbin_hi": 20},
    ]
    text = made.text([sample(rng, y, **kind) for kind in kinds for y in (2001, 2002, 2003)])
    report, read = REPORT.format(fleets=FLEET_TABLE, parameter="NatM"), 0
    for _ in range(count):
        (tmp_path / "CompReport.sso").write_text(damaged(rng, text), "utf-8")
        (tmp_path / "Report.sso").write_text(damaged(rng, report), "utf-8")
        with contextlib.suppress(DataError):
            sets = read_composition_sets(tmp_path)
            for item in sets:
                assert item.problem or np.allclose([item.observed.sum(1), item.expected.sum(1)], 1)
            effective_sample_sizes(sets, replicates=2)
            read += bool(control_rows(tuning(sets, replicates=2)))
    assert 0 < read < count
