"""Z with limits from simulated catch curves: `Mortality` and Millar's model in lme4, one core each.

jaxcc's time is `fit` and `to_frame`: a fit of every age, and the four refits behind its limits.
glmer is told the first fully selected age, and fits a subset. Agreement is checked with jaxcc
told that age too, where the two differ only in jaxcc's priors and in how the curve ends.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxcc
from benchmarks import harness

Z, SIGMA, FISH, FULL_AGE = 0.3, 0.5, 500, 5
AGES = np.arange(1, 41)


def simulate(count: int) -> np.ndarray:
    """Draw counts at age."""
    rng = np.random.default_rng(1)
    selected = 1 - (np.maximum(FULL_AGE - AGES, 0) / FULL_AGE) ** 2
    shares = selected * np.exp(SIGMA * rng.standard_normal((count, len(AGES))) - Z * AGES)
    return rng.multinomial(FISH, shares / shares.sum(1, keepdims=True))


def time_jaxcc(counts: np.ndarray, subset: int) -> tuple[float, float, float, np.ndarray]:
    """Return the first call's time, that of later ones, the coverage, and Z from the first age."""

    def fit() -> np.ndarray:
        frame = jaxcc.Mortality().fit(jaxcc.Compositions(counts, AGES)).to_frame()
        return frame[["Z_lower", "Z_upper"]].to_numpy()

    first, _ = harness.timed(fit)
    seconds, limits = harness.timed(fit, 3)
    told = jaxcc.Mortality(first_age=FULL_AGE).fit(jaxcc.Compositions(counts[:subset], AGES))
    covered = (limits[:, 0] <= Z) & (limits[:, 1] >= Z)
    return first, seconds, covered.mean(), told.to_frame()["Z"].to_numpy()


def time_glmer(counts: np.ndarray) -> tuple[float, str, np.ndarray]:
    """Return glmer's time, lme4's version, and each Z with its standard error."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "counts.csv", counts[:, FULL_AGE - 1 :], delimiter=",", fmt="%d")
        printed = harness.run_r("mortality.R", folder, FULL_AGE, needs="r-cran-lme4")
        seconds, version = printed.split()[-2:]
        return float(seconds), version, np.loadtxt(folder / "fits.csv", delimiter=",", ndmin=2)


def main() -> None:
    """Time both, print the table, and fail if their estimates differ."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=10_000)
    parser.add_argument("--subset", type=int, default=300, help="how many of them glmer fits")
    arguments = parser.parse_args()
    count, subset = arguments.curves, min(arguments.subset, arguments.curves)
    harness.describe_machine()
    counts = simulate(count)
    first, seconds, coverage, told = harness.on_cores(1, time_jaxcc, counts, subset)
    peer_seconds, version, peer = time_glmer(counts[:subset])
    ours, theirs = seconds / count, peer_seconds / subset
    held = (np.abs(peer[:, 0] - Z) <= 1.96 * peer[:, 1]).mean()
    harness.report(
        ["software", "curves", "seconds", "ms per curve", "times glmer", "coverage", "compile (s)"],
        [
            ["jaxcc", count, f"{seconds:.1f}", f"{ours * 1e3:.2f}", f"{theirs / ours:.0f}",
             f"{coverage:.1%}", f"{first - seconds:.0f}"],
            [f"lme4 {version}", subset, f"{peer_seconds:.1f}", f"{theirs * 1e3:.1f}", 1,
             f"{held:.1%}", 0],
        ],
    )  # fmt: skip
    gaps = np.abs(told - peer[:, 0]) / peer[:, 1]
    print(f"From one first age, Z differs by {np.median(gaps):.2f} of glmer's se at the median.")
    if not np.median(gaps) < 0.35:
        sys.exit("jaxcc and glmer disagree.")


if __name__ == "__main__":
    main()
