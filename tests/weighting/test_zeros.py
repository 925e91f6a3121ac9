"""Each treatment of zeros, on cases worked by hand and on random ones."""

import numpy as np
import pytest

from jaxcc import CompositionSet, JaxccWarning, Weighting, Zeros, read_composition_sets

OBSERVED = np.array([[0, 0, 0.4, 0, 0.5, 0.1, 0], [0, 0.1, 0.3, 0.3, 0.3, 0, 0]])
EXPECTED = np.tile([1e-10, 0.1 - 1e-10, 0.3, 0.3, 0.2, 0.06, 0.04], (2, 1))
DATA = CompositionSet.from_arrays(OBSERVED, EXPECTED, 50)


def closed(values):
    return np.array(values) / np.sum(values, -1, keepdims=True)


@pytest.mark.parametrize(
    ("method", "observed", "expected"),
    [
        ("default", [0, 0, 0.4, 0.05, 0.5, 0.1, 0], [0, 0, 0.4, 0.3, 0.2, 0.1, 0]),
        ("tails,constant", [0, 0.05, 0.4, 0.05, 0.5, 0.1, 0], [0, 0.1, 0.3, 0.3, 0.2, 0.1, 0]),
        ("tails", [0, 0, 0.4, 0.6, 0, 0, 0], [0, 0, 0.4, 0.6, 0, 0, 0]),
        ("tails-by-year", [0, 0, 0, 0.4, 0.5, 0.1, 0], [0, 0, 0, 0.7, 0.2, 0.1, 0]),
        ("amalgamate", [0, 0, 0.4, 0, 0.5, 0.1, 0], [0, 0, 0.4, 0, 0.5, 0.1, 0]),
        ("constant", np.maximum(OBSERVED[0], 0.05), np.maximum(EXPECTED[0], 0.05)),
        ("shift", OBSERVED[0] + 0.05, EXPECTED[0] + 0.05),
    ],
)
def test_observed_and_expected_are_treated_alike_and_it_is_reported(method, observed, expected):
    done = Zeros(method).apply(DATA).data
    np.testing.assert_allclose(done.observed[0], closed(observed))
    np.testing.assert_allclose(done.expected[0], closed(expected))
    assert done.notes


def test_aitchisons_replacement():
    done = Zeros("aitchison", 0.0005).apply(DATA)
    np.testing.assert_allclose(
        done.data.observed[0],
        np.where(OBSERVED[0] == 0, 0.0005 * 5 * 3 / 49, OBSERVED[0] - 0.0005 * 4 * 5 / 49),
    )
    assert (done.replaced, done.constant) == (0.5, 0.0005)
    rare = CompositionSet.from_arrays([[0, 1e-6, 1]], [[1, 1, 1]], 5)
    assert "smaller constant" in Zeros("aitchison", 0.01).apply(rare).data.problem


def test_a_zero_that_is_left_is_named_and_data_without_zeros_are_untouched(hake):
    assert "Year 1, age 1: a zero is left" in Zeros("none").apply(DATA).data.problem
    assert Zeros().apply(hake).data is hake


@pytest.mark.parametrize(
    "method",
    ["default", "tails,shift", "tails", "tails-by-year", "amalgamate", "amalgamate,aitchison"],
)
def test_random_sets_come_out_positive_and_no_fish_changes_sex(method):
    rng, usable = np.random.default_rng(1), 0
    for _ in range(60):
        y, p = (rng.random((4, 12)) * (rng.random((4, 12)) > share) for share in (0.35, 0.05))
        data = CompositionSet.from_arrays(
            y, p, 9, bins=[*range(6)] * 2, sexes=[*"FFFFFFMMMMMM"], mask=rng.random((4, 12)) > 0.1
        )
        done = Zeros(method).apply(data)
        if not done.data.problem:
            usable, rows = usable + 1, np.isin(data.years, done.data.years)
            for old, new in (
                (data.observed, done.data.observed),
                (data.expected, done.data.expected),
            ):
                np.testing.assert_array_equal(new > 0, done.data.mask)
                np.testing.assert_allclose(new.sum(1), 1)
                if np.isnan(done.constant):
                    np.testing.assert_allclose(new[:, :6].sum(1), old[rows, :6].sum(1))
    assert usable > 40


def test_haddock_warns_past_five_percent_and_the_constant_reverses_the_ranking(reference):
    sets = read_composition_sets(reference("data/haddock_gom.csv"))
    Weighting().fit(sets["fleet 1"])  # 1% replaced, and warnings are errors here
    with pytest.warns(JaxccWarning, match=r"over 5%.* fleet 3 \(12.9%\)"):
        fit = Weighting().fit(sets)
    assert any("left out: 1990" in note for note in fit.notes)
    table = Weighting().sensitivity(sets["fleet 3"], [1e-8, 1e-3])
    best = table.groupby("constant")["best"].first()
    assert best[1e-8] == "dirichlet"
    assert best[1e-3].startswith("LN")
    assert table["reverses"].all()


@pytest.mark.filterwarnings("ignore:A constant stands for")
def test_the_constant_of_stock_synthesis_can_be_changed(reference):
    data = read_composition_sets(reference("data/ss3/simple_small_CompReport.sso"))[0]
    assert "did nothing" in Zeros("amalgamate").apply(data).data.notes[-1]
    assert Zeros("amalgamate", remove_added=True).apply(data).pooled == data.at_constant.sum()
    counts = Zeros(remove_added=True).restore(data).observed * data.n[:, None]
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-3)  # they were whole fish
    table = Weighting("LN1").sensitivity(data, [1e-4, 1e-7])
    assert table["nll"][0] == pytest.approx(
        Weighting("LN1").fit(data).to_frame()["nll"][0], abs=1e-2
    )
    assert table["sigma"][1] > 1.5 * table["sigma"][0]
