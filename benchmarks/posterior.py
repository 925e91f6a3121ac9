"""Effective samples per second for quillback 2004 (example 3, case 4, Dirichlet): jaxcc and JAGS.

Each runs four chains on one core, with 1,000 steps of warm-up that are timed, and the same
estimator judges both. jaxcc's time includes its diagnostics.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.bootstrap import ANOMALIES, FIRST_AGE, FULL_AGE, LAST_AGE, export, fitted
from jaxcc.inference.sampling.posterior import diagnose

Run = tuple[float, float, np.ndarray]  # seconds compiling, seconds sampling, and the draws


def time_jaxcc(sampler: str, draws: int, seeds: int) -> list[Run]:
    """Sample once to compile, then once for each seed."""
    model, data = fitted().model, fitted().data

    def run(seed: int) -> tuple[float, np.ndarray]:
        seconds, found = harness.timed(
            lambda: model.sample(data, seed=seed, draws=draws, sampler=sampler)
        )
        return seconds, np.stack([array[0] for array in found.draws.values()], axis=-1)

    first, runs = run(0)[0], [run(seed) for seed in range(seeds)]
    return [(first - runs[0][0], *each) for each in runs]


def time_jags(draws: int, seed: int) -> Run:
    """Sample with JAGS, from the maximum-likelihood estimate."""
    _, start, group = export(1)
    design = [FULL_AGE - FIRST_AGE, LAST_AGE - FIRST_AGE + 1, *np.subtract(ANOMALIES, FIRST_AGE)]
    tables = {
        "observed": fitted().fitted("group")["observed"],
        "start": start,
        "groups": group,
        "design": design,
    }
    with tempfile.TemporaryDirectory() as folder:
        for stem, table in tables.items():
            np.savetxt(Path(folder, f"{stem}.csv"), table, fmt="%.17g")
        printed = harness.run_r(
            "posterior.R", folder, draws, seed, needs="jags r-cran-rjags"
        ).split()
        chains = np.loadtxt(Path(folder, "draws.csv"), delimiter=",").reshape(4, draws, -1)
    return float(printed[0]), float(printed[1]), chains


def main() -> None:
    """Print the medians over seeds, and fail if the posteriors differ."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    harness.describe_machine()
    runs = {"JAGS": [time_jags(options.draws, seed) for seed in range(options.seeds)]}
    with harness.worker(1) as call:
        for sampler in ("blackjax-hmc", "blackjax", "numpyro"):
            runs[f"jaxcc, {sampler}"] = call(time_jaxcc, sampler, options.draws, options.seeds)

    rows, rates, means = [], {}, {}
    for name, found in runs.items():
        sizes = [diagnose(chains)["ess_bulk"].min() for _, _, chains in found]
        rates[name] = statistics.median(
            size / run[1] for size, run in zip(sizes, found, strict=True)
        )
        pooled = np.concatenate([chains.reshape(-1, 7) for _, _, chains in found])
        means[name] = pooled.mean(0), pooled.std(0) / sum(sizes) ** 0.5
        seconds = statistics.median(run[1] for run in found)
        rows.append([
            name, f"{seconds:.1f}", f"{statistics.median(sizes):.0f}", f"{rates[name]:.0f}",
            f"{rates[name] / rates['JAGS']:.1f}", f"{found[0][0]:.1f}", f"{means[name][0][0]:.4f}",
        ])  # fmt: skip
    harness.report(
        [
            "software",
            "seconds",
            "smallest ESS",
            "per second",
            "times JAGS",
            "compile (s)",
            "mean Z",
        ],
        rows,
    )
    for name, (mean, error) in means.items():
        if (np.abs(mean - means["JAGS"][0]) > 5 * np.hypot(error, means["JAGS"][1])).any():
            sys.exit(f"{name} and JAGS disagree.")


if __name__ == "__main__":
    main()
