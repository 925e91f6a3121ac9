"""Bootstrap refits of quillback 2004 (example 3, case 4, Dirichlet): jaxcc, TMB and SciPy.

All refit the same replicates from the point estimate, within the same bounds. jaxcc's time is the
whole `bootstrap` call, so it alone also pays for simulation and standard errors.
"""

import argparse
import functools
import shutil
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special

import jaxcc
from benchmarks import harness

FIRST_AGE, FULL_AGE, LAST_AGE, ANOMALIES = 5, 20, 200, (11, 19)
EXPLICIT = 50  # ages that the peers sum one by one: to 7 spreads past the last anomaly
# The peers' formulas have no value at Z = 0 or tau = 0, so those two bounds sit just above it.
LOWER, UPPER = [1e-6, 0, 2, 0, 0, 1e-3, 10], [5, 1, 25, 20, 20, 5, 1000]


@functools.cache
def fitted() -> jaxcc.CatchCurveFit:
    """Fit the example, once in each process."""
    model = jaxcc.CatchCurve(
        first_age=FIRST_AGE, plus_age=28, min_proportion=0.025,
        full_selectivity_age=FULL_AGE, anomalies=ANOMALIES,
    )  # fmt: skip
    return model.fit(jaxcc.read(harness.reference_file("data/quillback.csv")).select("2004"))


def time_jaxcc(replicates: int) -> tuple[float, np.ndarray]:
    """Time one bootstrap. The first in a process includes the fit and all compilation."""
    seconds, result = harness.timed(lambda: fitted().bootstrap(replicates, seed=1))
    return seconds, np.where(result.solution.ok, result.solution.nll, np.inf)


def export(replicates: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the replicates, the point estimate, and the group of each explicit age."""
    group = fitted().fitted()["group"].to_numpy() - 1
    return (
        fitted().simulate(replicates, seed=1).values,
        np.array(list(fitted().parameters().values())),
        np.pad(group, (0, EXPLICIT - len(group)), mode="edge"),
    )


def time_tmb(
    data: np.ndarray, start: np.ndarray, group: np.ndarray, errors: bool = False
) -> tuple[float, float, np.ndarray]:
    """Return TMB's compile time, its time for the refits, and their optima. It may add `errors`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(harness.PEERS / "catch_curve.cpp", folder)
        design = [
            FULL_AGE - FIRST_AGE,
            LAST_AGE - FIRST_AGE + 1,
            *np.subtract(ANOMALIES, FIRST_AGE),
        ]
        tables = {
            "replicates": data,
            "parameters": [start, LOWER, UPPER],
            "design": design,
            "groups": group,
        }
        for stem, table in tables.items():
            np.savetxt(folder / f"{stem}.csv", table, delimiter=",", fmt="%.17g")
        harness.run_r(
            "catch_curve.R", folder, int(errors), needs="r-base-dev r-cran-tmb r-cran-rcppeigen"
        )
        compiling, fitting, version = (folder / "timing.txt").read_text().split()
        print(f"TMB {version}\n")
        return (
            float(compiling),
            float(fitting),
            np.loadtxt(folder / "fits.csv", delimiter=",")[:, 0],
        )


def time_scipy(data: np.ndarray, start: np.ndarray, group: np.ndarray) -> tuple[float, np.ndarray]:
    """Refit with L-BFGS-B on NumPy, with a written-out gradient and scaled parameters."""
    ages = np.arange(LAST_AGE - FIRST_AGE + 1.0)
    member = np.eye(group[-1] + 1)[np.pad(group, (0, len(ages) - len(group)), mode="edge")]
    young = ages < FULL_AGE - FIRST_AGE
    log_gap = np.log(np.where(young, 1 - ages / (FULL_AGE - FIRST_AGE), 1))
    square = (ages - np.subtract(ANOMALIES, FIRST_AGE)[:, None]) ** 2

    def nll(scaled: np.ndarray, log_y: np.ndarray) -> tuple[float, np.ndarray]:
        Z, beta_k, alpha, *rho, tau, n = scaled * start
        alive, power = np.exp(-Z * ages), young * np.exp(alpha * log_gap)
        beta, bumps = 1 - (1 - beta_k) * power, np.exp(-0.5 * square / tau**2)
        recruits = 1 + rho @ bumps
        mass = (alive * beta * recruits) @ member
        p = mass / mass.sum()
        slope = special.digamma(n * p) - log_y
        pull = alive * (member @ (slope - slope @ p)) * n / mass.sum()
        gradient = [
            -pull @ (ages * beta * recruits),
            pull @ (power * recruits),
            (beta_k - 1) * pull @ (power * recruits * log_gap),
            *(bumps @ (pull * beta)),
            rho @ (bumps * square) @ (pull * beta) / tau**3,
            slope @ p - special.digamma(n),
        ]
        value = special.gammaln(n * p).sum() - (n * p - 1) @ log_y - special.gammaln(n)
        return value, np.multiply(gradient, start)

    def refit(log_y: np.ndarray) -> Any:
        bounds = optimize.Bounds(LOWER / start, UPPER / start)
        ones = np.ones(len(start))
        return optimize.minimize(nll, ones, (log_y,), "L-BFGS-B", jac=True, bounds=bounds).fun

    return harness.timed(lambda: np.array([refit(log_y) for log_y in np.log(data)]))


def main() -> None:
    """Time all three, print the table, and fail if jaxcc does not agree with TMB."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10_000)
    replicates = parser.parse_args().replicates
    harness.describe_machine()
    with harness.worker(1) as one, harness.worker(2) as two:
        first, ours = one(time_jaxcc, replicates)
        first_two, ours_two = two(time_jaxcc, replicates)
        # Blocks of calls alternate, which keeps a drift in the machine's speed out of the ratio.
        blocks = [
            [
                statistics.median(call(time_jaxcc, replicates)[0] for _ in range(7))
                for call in (one, two)
            ]
            for _ in range(9)
        ]
        inputs = one(export, replicates)
    single, double = map(statistics.median, zip(*blocks, strict=True))
    compiling, tmb_time, tmb = time_tmb(*inputs)
    scipy_time, scipy_nll = harness.on_cores(1, time_scipy, *inputs)

    def row(name: str, cores: int, seconds: float, setup: float, nll: np.ndarray) -> list[object]:
        return [
            name, cores, f"{seconds:.3f}", f"{tmb_time / seconds:.2f}", f"{setup:.1f}",
            f"{np.mean(nll <= tmb + 1e-4):.2%}", f"{np.mean(nll < tmb - 1e-4):.2%}",
        ]  # fmt: skip

    harness.report(
        [
            "software",
            "cores",
            f"seconds for {replicates:,}",
            "times TMB",
            "compile (s)",
            "reach TMB's optimum",
            "better it",
        ],
        [
            row("jaxcc", 1, single, first - single, ours),
            row("jaxcc", 2, double, first_two - double, ours_two),
            row("TMB, nlminb with Hessian", 1, tmb_time, compiling, tmb),
            row("SciPy, L-BFGS-B with gradient", 1, scipy_time, 0, scipy_nll),
        ],
    )
    gains = [a / b for a, b in blocks]
    print(
        f"Two cores give {single / double:.2f} times one ({min(gains):.2f} to {max(gains):.2f} by "
        "block)."
    )
    if np.mean(ours <= tmb + 1e-4) < 0.995 or np.median(np.abs(ours - tmb)) > 1e-6:
        sys.exit("jaxcc and TMB disagree.")


if __name__ == "__main__":
    main()
