"""The main jobs on any device, in float64 and float32. It needs no peer and no reference data.

On a machine with a GPU: python -m benchmarks.devices --device gpu
"""

import argparse
import warnings

import numpy as np

import jaxcc
from benchmarks import harness


def main() -> None:
    """Time each job in both precisions, and compare their estimates on the same data."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--scale", type=float, default=1, help="multiply the size of each job")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxcc.JaxccWarning)  # failures are counted in the table
    model = jaxcc.CatchCurve(first_age=4, full_selectivity_age=12, anomalies=(11, 19))
    fits, refits, curves = (int(size * options.scale) for size in (1000, 10_000, 10_000))
    with jaxcc.using(device="cpu"):
        fit = model.fit(jaxcc.example_data().select(2024))
        data = fit.simulate(fits, seed=1)

    def optima(solution: "jaxcc.Minimum") -> np.ndarray:
        return np.where(solution.ok, solution.values[:, 0], np.nan)

    def table_3() -> np.ndarray:
        return (
            jaxcc.builtin_study("survival-bias")
            .run(curves, seed=1)
            .to_frame()["estimate"]
            .to_numpy()
        )

    # The flag says whether both precisions see the same data, so that estimates pair up.
    jobs = {
        f"{fits:,} case 4 fits, 96 starts each (Z)": (
            lambda: optima(model.fit(data).solution),
            True,
        ),
        f"{refits:,} bootstrap refits (Z)": (
            lambda: optima(fit.bootstrap(refits, seed=1).solution),
            False,
        ),
        f"Table 3, {9 * curves:,} curves (S)": (table_3, True),
    }
    harness.describe_machine()
    rows = []
    for name, (job, paired) in jobs.items():
        found = {}
        for precision in ("float64", "float32"):
            with jaxcc.using(device=options.device, precision=precision) as settings:
                first, _ = harness.timed(job)
                seconds, found[precision] = harness.timed(job, 3)
            x, exact = found[precision], found["float64"]
            gaps = np.nanquantile(np.abs(x - exact), [0.5, 0.99, 1])
            rows.append(
                [
                    name,
                    settings.devices[0].device_kind,
                    precision,
                    f"{seconds:.2f}",
                    f"{max(first - seconds, 0):.1f}",
                    np.isnan(x).sum(),
                    f"{np.nanmean(x):.4f}",
                    ", ".join(f"{gap:.0e}" for gap in gaps)
                    if paired and precision == "float32"
                    else "",
                ]
            )
    harness.report(
        [
            "job",
            "device",
            "precision",
            "seconds",
            "compile (s)",
            "failed",
            "mean",
            "error: median, 99%, most",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
