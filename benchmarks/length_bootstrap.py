"""The bootstrap of haddock length distributions (36 parameters): jaxcc and R's glm.fit.

R is given a prebuilt matrix, ready-made replicates and the estimate to start from. jaxcc's time is
the whole `bootstrap` call with its `summary`, so it alone pays for simulation and intervals.
"""

import argparse
import functools
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcc
from benchmarks import harness
from jaxcc.logits.continuation import conditional_binomials

MODEL = jaxcc.LengthModel("poly(length, 5) * quarter * area")


@functools.cache
def hauls(copies: int) -> pd.DataFrame:
    """Return the haddock hauls, each repeated under new names."""
    table = pd.read_csv(harness.reference_file("data/haddock_lengths.csv"))
    renamed = [table.assign(haul=table["haul"] + f"#{i}") for i in range(copies)]
    return pd.concat(renamed, ignore_index=True)


def time_jaxcc(replicates: int, overdispersion: bool) -> float:
    """Time a bootstrap, once the fit has compiled its program."""
    fit = MODEL.fit(hauls(1), unit="haul")
    return harness.timed(
        lambda: fit.bootstrap(replicates, seed=1, overdispersion=overdispersion).summary(), 7
    )[0]


def export(folder: Path, replicates: int, by_haul: int) -> np.ndarray:
    """Write replicates by haul and summed for R, and return jaxcc's own refits of them."""
    fit = MODEL.fit(hauls(1), unit="haul")
    samples, model = fit.samples, fit.regression
    p = fit.to_frame()["proportion"].to_numpy().reshape(len(samples.cells), -1)
    fish = samples.counts.sum(1).astype(int)
    counts = np.random.default_rng(1).multinomial(fish, p[samples.cell], (replicates, len(fish)))
    summed = np.einsum("rhk,hs->rsk", counts, np.eye(len(p))[samples.cell])
    design = model.design.matrix.reshape(len(p), -1, model.parameters)
    for name, rows, values in (
        ("hauls", design[samples.cell], counts[:by_haul]),
        ("summed", design, summed),
    ):
        y, n = (part.reshape(len(values), -1) for part in conditional_binomials(values))
        start = fit.coefficients()["estimate"]
        tables = {"design": np.concatenate(rows), "start": start, "successes": y, "trials": n}
        for part, table in tables.items():
            np.savetxt(folder / f"{name}_{part}.csv", table, delimiter=",", fmt="%.17g")
    return model.refit(y, n, start=model.estimate).coefficients @ model.basis.to_columns.T


def time_r(folder: Path, name: str, ours: np.ndarray) -> tuple[float, str]:
    """Return R's seconds for a replicate and its version, having checked that its refits agree."""
    seconds, version = harness.run_r("length_bootstrap.R", folder, name, needs="r-base").split()
    theirs = np.loadtxt(folder / f"{name}_fits.csv", delimiter=",")
    if not (np.abs(theirs - ours[: len(theirs)]) < 1e-2 * ours.std(0)).all():
        sys.exit("jaxcc and R disagree.")
    return float(seconds) / len(theirs), version


def scaling(copies: int, replicates: int) -> tuple[float, float, float]:
    """Return the seconds for a fit and for a whole analysis, and the latter's peak megabytes."""

    def analyse() -> None:
        fit = MODEL.fit(hauls(copies), unit="haul")
        fit.anova(), fit.to_frame("sandwich"), fit.bootstrap(replicates, seed=1).summary()

    analyse()
    fitting = harness.timed(lambda: MODEL.fit(hauls(copies), unit="haul"), 5)[0]
    seconds = harness.timed(analyse, 3)[0]
    tracemalloc.start()  # NumPy's arrays are traced; JAX's do not depend on the number of hauls
    analyse()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return fitting, seconds, peak


def main() -> None:
    """Print the bootstrap's rate beside R's, then its growth with the number of hauls."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    harness.describe_machine()
    with harness.worker(1) as call, tempfile.TemporaryDirectory() as name:
        plain, overdispersed = (call(time_jaxcc, replicates, kind) for kind in (False, True))
        ours = call(export, Path(name), replicates, min(replicates, 500))
        (by_haul, version), (summed, _) = (time_r(Path(name), n, ours) for n in ("hauls", "summed"))
        growth = {copies: np.array(call(scaling, copies, replicates)) for copies in (1, 10, 100)}
    rates = {
        "jaxcc": plain / replicates,
        "jaxcc, with overdispersion": overdispersed / replicates,
        f"R {version} glm.fit, by haul": by_haul,
        f"R {version} glm.fit, hauls summed": summed,
    }
    harness.report(
        ["software, one core", "ms a replicate", "times R by haul", "times R summed"],
        [
            [k, f"{v * 1e3:.3f}", f"{by_haul / v:.1f}", f"{summed / v:.2f}"]
            for k, v in rates.items()
        ],
    )
    rows = []
    for copies, figures in growth.items():
        before = growth.get(copies // 10)
        ratios = "-" if before is None else ", ".join(f"{x:.1f}" for x in figures / before)
        rows.append([hauls(copies)["haul"].nunique(), *(f"{x:.3g}" for x in figures), ratios])
    harness.report(
        ["hauls", "fit (s)", "with tests and intervals (s)", "peak (MB)", "times the row above"],
        rows,
    )


if __name__ == "__main__":
    main()
