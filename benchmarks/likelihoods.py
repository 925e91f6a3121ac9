"""LN1 to LN3m on simulated data sets of 15 years by 19 bins: jaxcc, base R and TMB, one core each.

The data come from the LN3 fit to New Zealand hake. jaxcc's time is the whole `fit` and its table,
so it alone also pays for checks, standard errors, and a search for each of LN3m's modes where the
peers have one start.
"""

import argparse
import dataclasses
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxcc
from benchmarks import harness
from jaxcc.likelihoods import autoregressive, correlations

NAMES = ("LN1", "LN2", "LN3", "LN3m")
BASE_R_SETS = 100
SHAPES = ((16, 20), (160, 20), (16, 200))


def time_jaxcc(count: int) -> tuple[float, float, np.ndarray, dict[str, np.ndarray]]:
    """Return the time to compile and to fit, the optima, and the data."""
    hake = jaxcc.read_composition_sets(harness.reference_file("data/hake_subantarctic.csv"))[0]
    model = jaxcc.Weighting(NAMES)
    compiling, fit = harness.timed(lambda: model.fit(hake))
    observed = fit.select(likelihood="LN3").simulate(count, seed=1)
    sets = [dataclasses.replace(hake, observed=y, name=str(i)) for i, y in enumerate(observed)]
    seconds, frame = harness.timed(lambda: model.fit(sets).to_frame(), 3)
    nll = np.where(frame["rank"].notna(), frame["nll"], np.inf).reshape(count, -1)
    return compiling, seconds, nll, {"observed": observed, "expected": hake.expected, "n": hake.n}


def time_peer(
    method: str, data: dict[str, np.ndarray], count: int
) -> tuple[float, float, np.ndarray]:
    """Return a peer's time to compile and to fit the first `count` sets, and its optima."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(harness.PEERS / "likelihoods.cpp", folder)
        for stem, table in {**data, "observed": np.concatenate(data["observed"][:count])}.items():
            np.savetxt(folder / f"{stem}.csv", table, delimiter=",", fmt="%.17g")
        harness.run_r(
            "likelihoods.R", folder, method, needs="r-base-dev r-cran-tmb r-cran-rcppeigen"
        )
        compiling, fitting = map(float, (folder / "timing.txt").read_text().split())
        return compiling, fitting, np.loadtxt(folder / "fits.csv", delimiter=",", ndmin=2)


def time_shape(years: int, bins: int, count: int) -> tuple[float, float]:
    """Return the seconds a set for one LN3 log density, and for fitting LN1 to LN3."""
    expected, process = np.full((count, years, bins), 1 / bins), correlations.Process(0.5, -0.2)
    with jax.enable_x64(True):
        centre = jax.device_put(expected)
        observed = autoregressive.sample(jax.random.key(1), centre, 0.5, None, process)
        density = jax.jit(
            lambda y, p, process: autoregressive.log_density(y, p, 0.5, None, process)
        )
        once = harness.timed(lambda: density(observed, centre, process).block_until_ready(), 9)[0]
    sets = [jaxcc.CompositionSet.from_arrays(y, expected[0], 50) for y in np.asarray(observed)]
    fitting = harness.timed(lambda: jaxcc.Weighting(NAMES[:3]).fit(sets), 3)[0]
    return once / count, fitting / count


def main() -> None:
    """Print the tables, and fail if jaxcc does not agree with its peers."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    count = parser.parse_args().sets
    harness.describe_machine()
    with harness.worker(1) as call:
        compiling, seconds, ours, data = call(time_jaxcc, count)
        costs = np.array([call(time_shape, *shape, min(count, 128)) for shape in SHAPES])
    results = {
        "jaxcc": (compiling, seconds, ours),
        "base R, the paper's method": time_peer("paper", data, min(count, BASE_R_SETS)),
        "base R, sigma profiled out": time_peer("tuned", data, min(count, BASE_R_SETS)),
        "TMB, linear in bins, nlminb with Hessian": time_peer("tmb", data, count),
    }
    each = [fitting / len(nll) for _, fitting, nll in results.values()]
    rows, gaps = [], []
    for (name, (setup, _, nll)), time in zip(results.items(), each, strict=True):
        gaps.append(gap := ours[: len(nll)] - nll)
        rows.append([
            name, len(nll), f"{1000 * time:.2f}", f"{each[1] / time:.1f}", f"{setup:.1f}",
            f"{np.mean(gap <= 1e-4):.2%}", f"{np.mean(gap < -1e-4):.2%}",
        ])  # fmt: skip
    harness.report(
        [
            "software",
            "sets",
            "ms a set",
            "times the paper's",
            "compile (s)",
            "jaxcc reaches its optimum",
            "betters it",
        ],
        rows,
    )
    harness.report(
        [
            "years",
            "bins",
            "LN3 density (µs)",
            "times the first",
            "fit LN1 to LN3 (ms)",
            "times the first",
        ],
        [
            [
                *shape,
                f"{1e6 * cost[0]:.1f}",
                f"{ratio[0]:.1f}",
                f"{1e3 * cost[1]:.2f}",
                f"{ratio[1]:.1f}",
            ]
            for shape, cost, ratio in zip(SHAPES, costs, costs / costs[0], strict=True)
        ],
    )
    if any(np.mean(gap <= 1e-4) < 0.995 or np.median(np.abs(gap)) > 1e-6 for gap in gaps):
        sys.exit("jaxcc and its peers disagree.")


if __name__ == "__main__":
    main()
