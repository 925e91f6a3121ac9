"""Griffith et al.'s Table 3 against NumPy and an R loop, and how a study scales with its size."""

import argparse
import itertools
import resource
import sys
import tempfile

import numpy as np

import jaxcc
from benchmarks import harness

CURVES = 10_000


def with_jaxcc() -> np.ndarray:
    """Run the whole study. Returns the mean, sd and mean standard error of each row."""
    result = jaxcc.builtin_study("survival-bias").run(CURVES, seed=1, keep=False)
    return result.summary()[["mean", "sd", "mean_se"]].to_numpy()


def with_numpy(lifetimes: bool) -> np.ndarray:
    """The same table, vectorised over curves, by binomial thinning or by drawing lifetimes."""
    generator, rows = np.random.default_rng(1), []
    for S, sigma in itertools.product((0.6, 0.75, 0.9), (0, 0.05, 0.25)):
        effects = (
            generator.standard_normal((50, CURVES), np.float32) if sigma else np.zeros((50, 1))
        )
        rates = S / (S + (1 - S) * np.exp(-sigma * effects))
        N, T, alive, chance = (
            np.zeros(CURVES),
            np.zeros(CURVES),
            np.full(CURVES, 100),
            np.float32(1),
        )
        luck = generator.random((100, CURVES), np.float32) if lifetimes else None
        for age, rate in enumerate(rates):
            if luck is None:
                alive = generator.binomial(alive, rate)
            else:
                chance = chance * rate.astype(np.float32)
                alive = np.add.reduce((luck < chance).view(np.uint8), 0, np.uint8).astype(float)
            if not alive.any():
                break
            N += alive
            T += age * alive
        unbiased, bayes = T / (N + T - 1), (T + 0.5) / (N + T + 0.5)
        errors = np.sqrt(
            [unbiased * (unbiased - (T - 1) / (N + T - 2)), bayes * (1 - bayes) / (N + T + 1.5)]
        )
        rows += [
            [x.mean(), x.std(ddof=1), se.mean()]
            for x, se in zip((unbiased, bayes), errors, strict=True)
        ]
    return np.array(rows)


def time_table() -> dict[str, tuple[float, float, np.ndarray]]:
    """Return the seconds, compile seconds and table of each way, taking them in turn."""
    first, _ = harness.timed(with_jaxcc)
    ways = {
        "jaxcc": with_jaxcc,
        "NumPy, lifetimes": lambda: with_numpy(True),
        "NumPy, binomials": lambda: with_numpy(False),
    }
    rounds = [[harness.timed(way) for way in ways.values()] for _ in range(9)]
    seconds = np.median([[run[0] for run in each] for each in rounds], axis=0)
    return {
        name: (seconds[i], (first - seconds[0]) * (i == 0), rounds[0][i][1])
        for i, name in enumerate(ways)
    }


def time_size(replicates: int, to_folder: bool) -> tuple[float, float]:
    """Return the seconds and peak megabytes of the study at a size, after compiling."""
    study = jaxcc.builtin_study("survival-bias")
    study.run(10, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = harness.timed(
            lambda: study.run(replicates, seed=1, keep=False, out=folder if to_folder else None)
        )
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    """Print both tables, and fail if the ways disagree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--replicates", type=int, default=100_000, help="the smaller size to scale from"
    )
    small = parser.parse_args().replicates
    harness.describe_machine()
    ways = harness.on_cores(1, time_table)
    ours, _, table = ways["jaxcc"]
    r_time, *r_means = map(float, harness.run_r("survival_bias.R", CURVES, needs="r-base").split())
    rows = [(name, f"{s:.3f}", f"{s / ours:.2f}", f"{c:.1f}") for name, (s, c, _) in ways.items()]
    harness.report(
        ["software", "seconds", "times jaxcc's", "compile (s)"],
        [*rows, ("R loop", f"{r_time:.2f}", f"{r_time / ours:.1f}", "0.0")],
    )
    allowed = 5 * table[:, 1:2] * (2 / CURVES) ** 0.5
    if (
        any((abs(other - table) > allowed).any() for _, _, other in ways.values())
        or (abs(r_means - table[::2, 0]) > allowed[::2, 0]).any()
    ):
        sys.exit("The tables disagree.")

    rows = []
    for name, to_folder in (("summary only", False), ("folder", True)):
        (t1, m1), (t2, m2) = (
            harness.on_cores(2, time_size, n, to_folder) for n in (small, 10 * small)
        )
        rows.append(
            (
                name,
                f"{t1:.1f} to {t2:.1f}",
                f"{t2 / t1:.1f}",
                f"{m1:.0f} to {m2:.0f}",
                f"{m2 / m1:.2f}",
            )
        )
    harness.report(
        [f"{small:,} to {10 * small:,} a scenario", "seconds", "ratio", "peak MB", "ratio"], rows
    )


if __name__ == "__main__":
    main()
