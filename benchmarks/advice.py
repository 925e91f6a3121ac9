"""A working group's checks of North Sea cod against the same refits in TMB, on two cores each.

Both make a cold fit with standard errors, five peels, a fit without each survey, and a self-test
whose refits have standard errors. jaxcc alone also gives residuals. Then comes the example of a
management strategy evaluation, which has no peer.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxcc
from benchmarks import assessment, harness
from examples.strategy_evaluation import YEARS, strategy_study

PEELS = 5


def checks(model: Any, replicates: int) -> tuple[dict[str, float], dict[str, Any]]:
    """Run each part, and return its seconds and its result."""
    seconds, found = {}, {}
    parts = {
        "fit": model.fit,
        "peels": lambda: found["fit"].retrospective(PEELS, replicates=0),
        "leave-out": lambda: found["fit"].leave_out(),
        "residuals": lambda: found["fit"].residuals(seed=1),
        "self-test": lambda: found["fit"].self_test(replicates, seed=1),
    }
    for name, part in parts.items():
        seconds[name], found[name] = harness.timed(part)
    return seconds, found


def simulated(fit: Any, test: Any) -> list[Any]:
    """Draw a self-test's data and true states again, by a study that only keeps them."""
    kept = []

    def keep(rows: Any, scenario: Any) -> np.ndarray:
        kept.append(rows)
        return np.zeros(len(rows["states"]))

    scenarios, count = test.study.options["scenarios"], test.study.replicates
    study = jaxcc.Study(scenarios, fit._simulator("drawn"), {"keep": jaxcc.Batched(keep)})
    with jaxcc.using(cores=1):
        study.run(count, seed=test.seed, chunk_size=count)
    return [
        ({name: x[i] for name, x in rows["data"].items()}, rows["states"][i])
        for rows in kept
        for i in range(len(rows["states"]))
    ]


def ours(replicates: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Time jaxcc. Returns its results, and the template's input."""
    model = assessment.read("cod")
    first = checks(model, 2)[0]
    seconds, found = checks(model, replicates)
    sets, states = zip(*simulated(found["fit"], found["self-test"]), strict=True)
    last = found["self-test"].study.to_frame().query(f"parameter == 'ssb[{model.years[-1]}]'")
    result = {
        "seconds": seconds,
        "compiling": sum(first.values()) - sum(seconds.values()) + seconds["self-test"],
        "rho": found["peels"]["rho"][0],
        "left_out": found["leave-out"].brief()["ssb"].to_numpy(),
        "ssb": last["estimate"].to_numpy(),
        "se": (last["se"] / last["estimate"]).to_numpy(),
        "failures": found["self-test"]["failures"].max(),
    }
    more = {"peels": PEELS, "true_states": [x.ravel().tolist() for x in states]}
    return result, assessment.export(model, list(sets)) | more


def strategy(replicates: int) -> list[object]:
    """Time the example's two scenarios."""
    with tempfile.TemporaryDirectory() as folder:
        building, study = harness.timed(lambda: strategy_study(jaxcc.example_stock(folder)))
    compiling = building + harness.timed(lambda: study.run(1, seed=1))[0]
    seconds, result = harness.timed(lambda: study.run(replicates, seed=1))
    failed = result.to_frame().query("parameter == 'failed assessments'")["estimate"]
    count = len(failed) * YEARS
    each = f"{1e3 * seconds / count:.1f}"
    return [f"{count:,}", f"{seconds:.1f}", each, f"{failed.sum():.0f}", f"{compiling:.0f}"]


def main() -> None:
    """Print the tables, and fail if the answers disagree."""
    given = assessment.arguments(__doc__)
    harness.describe_machine()
    found, inputs = harness.on_cores(2, ours, given.replicates)
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.folder or Path(scratch)
        shutil.copy(harness.PEERS / "assessment.cpp", folder)
        (folder / "advice.json").write_text(json.dumps(inputs))
        harness.run_r("advice.R", folder, needs=assessment.NEEDS, cores=2)
        tmb = json.loads((folder / "advice-result.json").read_text())

    a, b = (x["seconds"] | {"all": sum(x["seconds"].values())} for x in (found, tmb))
    harness.report(
        ["part", "jaxcc (s)", "TMB (s)", "times TMB"],
        [
            [
                name,
                f"{x:.2f}",
                *([f"{b[name]:.2f}", f"{b[name] / x:.1f}"] if name in b else ["", ""]),
            ]
            for name, x in a.items()
        ],
    )
    ssb, se = np.array(tmb["refits"], float).T
    alike = np.isclose(found["ssb"], ssb, 1e-3) & np.isclose(found["se"], se, 1e-2)
    print(
        f"jaxcc compiles for {found['compiling']:.0f} s, and has {found['failures']} failures. The "
        f"last spawning biomass and its standard error agree in {alike.mean():.1%} of replicates.\n"
    )
    same = np.allclose(found["left_out"], tmb["left_out"], 1e-3)
    if abs(found["rho"] - tmb["rho"]) > 1e-3 or not same or alike.mean() < 0.97:
        sys.exit("jaxcc and TMB disagree.")
    harness.report(
        ["assessments", "seconds", "ms each", "failed", "compile (s)"],
        [harness.on_cores(2, strategy, 100)],
    )


if __name__ == "__main__":
    main()
