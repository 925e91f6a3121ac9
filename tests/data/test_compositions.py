"""Building, selecting and pooling compositions."""

import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc import Compositions
from jaxcc.data.compositions import by_min_proportion
from tests.catchcurve import oracle

COUNTS = [[10, 20, 0, 6, 4], [1, 2, 3, 4, 10]]


@pytest.fixture
def data():
    return Compositions(
        COUNTS, [1, 2, 3, 4, "5+"], [2003, 2004], covariates={"gear": ["trawl", "line"]}
    )


def test_labels_sizes_and_selection(data):
    assert (data.samples, data.bin_labels[-1], data.plus_group) == (("2003", "2004"), "5+", True)
    assert list(data.sample_size) == [40, 20]
    assert data.select(2004.0, "2003").values.tolist() == COUNTS[::-1]
    assert data.select(where={"gear": "line"}).samples == ("2004",)
    with pytest.raises(jaxcc.DataError, match="Choose from: 2003, 2004"):
        data.select(1999)


def test_closure_keeps_the_sample_size(data):
    closed = data.close()
    np.testing.assert_allclose(closed.values[0], [0.25, 0.5, 0, 0.15, 0.1])
    assert list(closed.sample_size) == [40, 20]
    assert np.isnan(Compositions(closed.values).sample_size).all()


def test_subcomposition(data):
    part = data.subcomposition([1, 2, 4])
    np.testing.assert_allclose(part.values[1], [1 / 7, 2 / 7, 4 / 7])
    assert (list(part.sample_size), part.plus_group) == ([36, 7], False)
    assert "no fish" in data.subcomposition([3]).problems[0]


def test_amalgamation(data):
    pooled = data.amalgamate([2, 3])
    assert pooled.bin_labels == ("1-2", "3", "4+")
    assert pooled.values.tolist() == [[30, 0, 10], [3, 3, 14]]
    assert data.amalgamate(min_proportion=0.15).bin_labels == ("1-2", "3+")
    assert data.select(2004).amalgamate(min_proportion=0.15).bin_labels == ("1-2", "3", "4", "5+")
    assert data.with_plus_group(3).to_frame().loc["2003"].to_dict() == {"1": 10, "2": 20, "3+": 10}


@pytest.mark.parametrize("minimum", [0, 0.01, 0.025, 0.2, 0.5])
def test_grouping_rule_on_random_samples(minimum):
    generator = np.random.default_rng(1)
    counts = generator.multinomial(200, generator.dirichlet(np.full(30, 0.4), 200))
    for row, begins in zip(counts, by_min_proportion(counts, minimum), strict=True):
        np.testing.assert_array_equal(begins.cumsum() - 1, oracle.groups(row, minimum))


def test_the_papers_group_counts(quillback):
    for year, plus, minimum, groups in ((1986, 60, 0.01, 37), (2004, 28, 0.025, 15)):
        sample = quillback.select(year).subcomposition(range(5, 71)).with_plus_group(plus)
        assert len(sample.amalgamate(min_proportion=minimum).bins) == groups


def test_frames_and_series_round_trip(data):
    frame = data.to_frame()
    for source in (
        frame,
        frame.T,
        frame.rename_axis(index=None, columns=None),
        frame.T.rename_axis(index=None),
    ):
        pd.testing.assert_frame_equal(Compositions(source).to_frame(), frame)
    assert Compositions(frame.loc["2004"]).to_frame().equals(frame.loc[["2004"]])


def test_the_input_is_neither_kept_nor_changed():
    values = np.array([3.0, np.nan, 1.0])
    data = Compositions(values, [3, 2, 1], missing="zero")
    values[0] = 9
    assert (data.values.tolist(), np.isnan(values[1])) == ([[1, 0, 3]], True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Compositions([1, -2], [1, 2]), "Sample 1, age 2: the count -2 is negative"),
        (lambda: Compositions([[1, 2], [3]]), "differ in length"),
        (lambda: Compositions([1, 2], [1, 2, 3]), "3 bins"),
        (lambda: Compositions([1, 2], [1, 1]), "appears twice"),
        (lambda: Compositions([1, 2], ["1+", 2]), "Only the last"),
        (lambda: Compositions([1, 2], [-1, 2]), "not a valid age"),
        (lambda: Compositions([1, 2], [1, 1e9]), "exceeds the limit"),
        (lambda: Compositions(COUNTS, samples="aa"), "1 samples"),
        (lambda: Compositions(COUNTS, samples=["a", "a"]), "Two samples"),
        (lambda: Compositions(COUNTS, sample_size=[1, 2, 3]), "sample_size"),
        (lambda: Compositions(COUNTS).amalgamate([3, 1]), "must rise"),
        (lambda: Compositions(COUNTS).amalgamate([7]), "No bin ends"),
        (lambda: Compositions("ages.csv"), "jaxcc.read"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        call()
