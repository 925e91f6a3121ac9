"""Wide matrices of observed and expected values, as afscOSA and compResidual take them."""

import numpy as np
import pandas as pd
import pytest

from jaxcc import DataError, effective_sample_sizes
from jaxcc.weighting.matrices import read_composition_matrices


@pytest.fixture
def wide(reference):
    long = pd.read_csv(reference("data/hake_subantarctic.csv"))
    observed, expected = (
        long.pivot(index="year", columns="age", values=key) for key in ("observed", "expected")
    )
    return observed, expected, long.groupby("year")["n"].first()


def as_r_writes(values, path):
    names = {"columns": lambda j: f"V{j + 1}", "index": lambda i: i + 1}
    pd.DataFrame(np.asarray(values)).rename(**names).to_csv(path, quoting=2)


@pytest.mark.parametrize(
    ("write", "write_n", "options"),
    [
        (pd.DataFrame.to_csv, lambda n, path: n[::-1].to_csv(path), ()),
        (lambda f, path: f.T.to_csv(path), lambda n, path: n.to_csv(path, index=False), ()),
        (as_r_writes, as_r_writes, ("--matrix-layout", "years-by-bins")),
        (
            lambda f, path: np.savetxt(path, f.T),
            lambda n, path: np.savetxt(path, [n]),
            ("--matrix-layout", "bins-by-years"),
        ),
    ],
)
def test_files_either_way_round(cli, wide, answers, tmp_path, write, write_n, options):
    paths = [tmp_path / f"{name}.csv" for name in ("obs", "exp", "n")]
    for save, table, path in zip((write, write, write_n), wide, paths, strict=True):
        save(table, path)
    command = ("likelihoods", paths[0], "--expected", paths[1], "--show", "sample-sizes", "--json")
    (row,) = cli(*command, "--sample-sizes", paths[2], *options).rows
    assert row["francis_multiplier"] == pytest.approx(answers["francis_TA1.8_multiplier"], abs=1e-6)
    assert "not guessed" in cli(*command, *options).stderr
    if options:
        assert "--matrix-layout" in cli(*command, "--sample-size", 20).stderr


def test_python_objects_are_matched_by_their_labels(wide, hake):
    observed, expected, n = wide
    for data in (
        read_composition_matrices(observed, expected.iloc[::-1, ::-1], n[::-1]),
        read_composition_matrices(observed.assign(n=n), expected),
        read_composition_matrices(
            *(part.to_numpy() for part in wide), bins=hake.bins, years=hake.years
        ),
    ):
        assert data.years == hake.years
        for key in ("observed", "expected", "n", "bins"):
            np.testing.assert_allclose(getattr(data, key), getattr(hake, key))


def test_counts_give_n_only_when_asked():
    counts, p = np.array([[3, 9], [5, 2], [2, 9]]), np.array([[0.2, 0.5], [0.5, 0.2], [0.3, 0.3]])
    data = read_composition_matrices(counts, p, "sums", matrix_layout="bins-by-years")
    np.testing.assert_allclose(data.observed[0], [0.3, 0.5, 0.2])
    assert effective_sample_sizes(data)["mean_n"][0] == 15
    with pytest.raises(DataError, match="not guessed"):
        read_composition_matrices(counts, p, matrix_layout="bins-by-years")


def test_matrices_that_do_not_match_are_refused(wide):
    observed, expected, n = wide
    labelled = [part.reset_index().to_numpy() for part in wide[:2]]
    for arguments, words in (
        ((observed, expected[1:], n), "same years, but only one has 1990"),
        ((observed, expected.iloc[:, 1:], n), "same bins"),
        ((observed, expected, n[1:]), "one sample size for each of 1990"),
        ((observed, expected, "sums"), "are proportions"),
        ((observed.to_numpy(), expected.to_numpy().T, n), "shapes"),
        ((observed.to_numpy().T, expected.to_numpy().T, n.to_numpy()), "which way round"),
        ((*labelled, n.to_numpy()), "looks like labels"),
    ):
        with pytest.raises(DataError, match=words):
            read_composition_matrices(*arguments)
