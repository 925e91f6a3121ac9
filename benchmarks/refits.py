"""The pure fit of a catch curve: one refit at a time against TMB, and `vmap` against `fit`.

The model is that of benchmarks.bootstrap. Each single refit starts from the point estimate, and
gives standard errors, in jaxcc and TMB alike.
"""

import argparse
import functools
import statistics
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcc
from benchmarks import bootstrap, harness

SINGLES = 500


def one_at_a_time() -> dict[str, tuple[float, float, np.ndarray]]:
    """Return each way's seconds for one refit, its compile time, and its optima."""
    jax.config.update("jax_enable_x64", True)
    fit = bootstrap.fitted()
    start, replicates = fit.parameters(), fit.simulate(SINGLES, seed=1)
    # The replicates keep the fit's groups, as TMB's do.
    cuts = replicates.bin_ends[:-1].astype(int).tolist()
    model = jaxcc.CatchCurve(
        first_age=5, plus_age=28, full_selectivity_age=20, anomalies=(11, 19), cuts=cuts
    )
    samples = [replicates.select(i) for i in range(SINGLES)]
    at_age = np.zeros((SINGLES, 24))
    at_age[:, replicates.bins.astype(int) - 5] = replicates.values
    constants = np.log(replicates.values).sum(1)
    warm, cold = (
        jax.jit(functools.partial(model.estimate, starts=1, start=s)) for s in (start, None)
    )
    ways: dict[str, Callable[[], Any]] = {
        "`fit(start=...)`": lambda: (
            constants + [model.fit(x, start=start).solution.nll[0] for x in samples]
        ),
        "`fit(starts=1)`, a cold start": lambda: (
            constants + [model.fit(x, starts=1).solution.nll[0] for x in samples]
        ),
        "`jit(estimate)`": lambda: np.array([float(warm(x).nll) for x in at_age]),
        "`jit(estimate)`, a cold start": lambda: np.array([float(cold(x).nll) for x in at_age]),
    }
    firsts = {name: harness.timed(way) for name, way in ways.items()}
    # The ways take turns, so that a drift in the machine's speed falls on all of them.
    rounds = [[harness.timed(way)[0] for way in ways.values()] for _ in range(5)]
    return {
        name: (seconds / SINGLES, max(first - seconds, 0), nll)
        for (name, (first, nll)), seconds in zip(firsts.items(), np.median(rounds, 0), strict=True)
    }


def batch(curves: int, starts: int | None) -> list[object]:
    """Time `fit` and `jit(vmap(estimate))` in turn, and check that they agree."""
    jax.config.update("jax_enable_x64", True)
    fit = bootstrap.fitted()
    model, data = fit.model, fit.model.simulate(fit.parameters(), curves, seed=1)
    pure = jax.jit(jax.vmap(functools.partial(model.estimate, starts=starts)))
    compiling, pure = harness.timed(lambda: pure.lower(data.values).compile())
    model.fit(data.select(0, 1), starts=starts).to_frame()
    pairs = []
    while len(pairs) < 7 and sum(map(sum, pairs)) < 10:
        labelled, frame = harness.timed(lambda: model.fit(data, starts=starts))
        seconds, found = harness.timed(lambda: jax.block_until_ready(pure(data.values)))
        tabling, frame = harness.timed(frame.to_frame)
        pairs.append((labelled, seconds, labelled + tabling))
    same = (np.abs(frame["nll"] - found.nll) < 1e-6) & (np.abs(frame["Z"] - found.Z) < 1e-5)
    if same.mean() < 0.999:
        sys.exit("estimate and fit disagree.")
    labelled, seconds, tabled = map(statistics.median, zip(*pairs, strict=True))
    return [
        f"{labelled:.2f}",
        f"{seconds:.2f}",
        f"{seconds / labelled:.2f}",
        f"{seconds / tabled:.2f}",  # `fit` corrects its errors only when it is tabled
        f"{compiling:.0f}",
        f"{same.mean():.2%}",
    ]


def main() -> None:
    """Print both tables, and fail if the answers disagree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=10_000)
    curves = parser.parse_args().curves
    harness.describe_machine()
    with harness.worker(1) as call:
        ours, inputs = call(one_at_a_time), call(bootstrap.export, SINGLES)
    compiling, seconds, tmb = bootstrap.time_tmb(*inputs, errors=True)
    each = seconds / SINGLES
    harness.report(
        ["one refit, from a loop", "ms", "times TMB", "compile (s)", "reach TMB's optimum"],
        [
            *(
                [
                    name,
                    f"{1e3 * t:.2f}",
                    f"{each / t:.1f}",
                    f"{setup:.0f}",
                    f"{np.mean(nll <= tmb + 1e-4):.1%}",
                ]
                for name, (t, setup, nll) in ours.items()
            ),
            ["TMB, `nlminb` with Hessian", f"{1e3 * each:.2f}", 1, f"{compiling:.0f}", ""],
        ],
    )
    if any(np.median(np.abs(nll - tmb)) > 1e-6 for _, _, nll in ours.values()):
        sys.exit("jaxcc and TMB disagree.")
    harness.report(
        [
            "curves",
            "starts",
            "cores",
            "`fit` (s)",
            "`jit(vmap(estimate))` (s)",
            "ratio",
            "ratio, with `to_frame`",
            "compile (s)",
            "agree",
        ],
        [
            [count, starts or 96, cores, *harness.on_cores(cores, batch, count, starts)]
            for count, starts in ((curves, 1), (curves // 20, None))
            for cores in (1, 2)
        ],
    )


if __name__ == "__main__":
    main()
