"""Random-effects fits of simulated six-year data sets: jaxcc's quadrature and JAGS, one core each.

jaxcc's time is the whole `multiyear_batch` call: posterior means and sds, DIC and focused DIC, and
the pooled and separate models too, but no limits. JAGS makes the paper's run on a subset, and its
time covers building and sampling the model, without any summary or DIC.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxcc
from benchmarks import harness

YEARS, FISH, MEAN, PROCESS_SD = 6, 100, 0.8, 0.05


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw each data set's yearly N and T."""
    rng, tau = np.random.default_rng(1), MEAN * (1 - MEAN) / PROCESS_SD**2 - 1
    S = rng.beta(tau * MEAN, tau * (1 - MEAN), (count, YEARS))
    return np.full(S.shape, FISH), rng.negative_binomial(FISH, 1 - S)


def time_jaxcc(N: np.ndarray, T: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Return the first call's time, that of later ones, and the posterior means and sds."""
    first, _ = harness.timed(lambda: jaxcc.multiyear_batch(N, T))
    seconds, frame = harness.timed(lambda: jaxcc.multiyear_batch(N, T), 9)
    rows = frame[frame["model"] == "random-effects"]
    names = ["S", "process_sd", *(f"S{j + 1}" for j in range(YEARS))]
    return first, seconds, rows[names].to_numpy(), rows[[f"{n}_se" for n in names]].to_numpy()


def time_jags(N: np.ndarray, T: np.ndarray) -> tuple[float, str, np.ndarray]:
    """Return JAGS's time, its version, and the same posterior means."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "N.csv", N, delimiter=",", fmt="%d")
        np.savetxt(folder / "T.csv", T, delimiter=",", fmt="%d")
        printed = harness.run_r("random_effects.R", folder, needs="jags r-cran-rjags")
        seconds, version = printed.split()[-2:]
        return float(seconds), version, np.loadtxt(folder / "fits.csv", delimiter=",", ndmin=2)


def main() -> None:
    """Time both, print the table, and fail if their posterior means differ."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--subset", type=int, default=50, help="how many of them JAGS fits")
    arguments = parser.parse_args()
    count, subset = arguments.datasets, min(arguments.subset, arguments.datasets)
    harness.describe_machine()
    N, T = simulate(count)
    first, seconds, means, sds = harness.on_cores(1, time_jaxcc, N, T)
    jags_seconds, version, jags = time_jags(N[:subset], T[:subset])
    ours, theirs = seconds / count, jags_seconds / subset
    harness.report(
        ["software", "data sets", "seconds", "ms per fit", "times JAGS", "compile (s)"],
        [
            ["jaxcc", count, f"{seconds:.3f}", f"{ours * 1e3:.3f}", f"{theirs / ours:.0f}",
             f"{first - seconds:.1f}"],
            [f"JAGS {version}", subset, f"{jags_seconds:.1f}", f"{theirs * 1e3:.0f}", 1, 0],
        ],
    )  # fmt: skip
    gaps = np.abs(jags - means[:subset]) / sds[:subset]
    print(
        f"Posterior means differ by {np.median(gaps):.3f} posterior sds at the median, and "
        f"{gaps.max():.3f} at most."
    )
    if not gaps.max() < 0.15:
        sys.exit("jaxcc and JAGS disagree.")


if __name__ == "__main__":
    main()
