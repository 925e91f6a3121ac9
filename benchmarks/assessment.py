"""The lognormal assessment against a TMB template of the same model, on one core each.

Both refit the same simulated observations of North Sea cod, from its fitted parameters, states and
Hessian. Both make cold fits with standard errors from the same starts.
"""

import argparse
import dataclasses
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcc
from benchmarks import harness
from jaxcc.population.lognormal.model import LognormalModel
from jaxcc.runtime.settings import cast, computing

NEEDS = "r-cran-tmb r-cran-jsonlite g++"


def read(stock: str) -> Any:
    """Return the model of "cod" or "arctic_cod"."""
    if stock == "cod":
        folder = harness.reference_file("data/lowestoft/nscod")
        return jaxcc.Assessment.read(folder, (2, 4), model="lognormal").model
    folder = harness.reference_file(f"data/stocks/{stock}")
    return jaxcc.Assessment.read(folder, sam_config=folder / "model.cfg").model


def export(model: Any, replicates: list[dict[str, np.ndarray]]) -> dict[str, Any]:
    """Lay out a model, its starts and some data sets for the template."""
    objective, stock = model.objective, model.stock
    layout, series = objective.structure, objective.structure.by_age
    with computing():
        start = jax.jit(lambda o, data: o.first_member(o.pack(data, 0)[0]))
        _, guess, states, curvature = jax.tree.map(
            np.asarray, start(*cast((objective, model.data)))
        )

    def logs(data: dict[str, np.ndarray]) -> np.ndarray:
        return np.log(np.stack([data[name] for name in objective.names[0]], 1))

    seen = ~np.isnan(logs(model.data))
    about = [
        [t, s, a, own.pool[-1] if a in own.pool else a, own.catchability[a], own.sd[a]]
        for t, s, a in np.argwhere(seen).tolist()
        for own in [series[s]]
    ]
    is_correlation = np.array([row.upper <= 1 for row in objective.table])
    data = {
        "log_y": logs(model.data)[seen], "about": about,
        "between": [item.correlation for item in series], "timing": [s.timing for s in series],
        "M": stock.M, "mature_weight": stock.maturity * stock.stock_weight,
        "F_before": stock.F_before_spawning, "M_before": stock.M_before_spawning,
        "group": layout.groups, "step_sd": layout.step_sd, "process_sd": layout.process_sd,
        "fbar_ages": np.array(stock.fbar) - stock.ages[0], "rho": layout.rho,
    }  # fmt: skip
    found = {
        "data": {name: np.asarray(x).tolist() for name, x in data.items()},
        "theta": np.where(is_correlation, np.arctanh(guess.clip(0, 0.99)), np.log(guess)).tolist(),
        "states": states.tolist(),
        "curvature": curvature.diagonal().tolist(),
    }
    return found | {"replicates": [logs(item)[seen].tolist() for item in replicates]}


def ours(stock: str, replicates: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Time a cold fit and some refits. Returns the results, and the template's input."""
    model = read(stock)
    first, fit = harness.timed(model.fit)
    seconds = harness.timed(model.fit, 3)[0]
    found = {"fitting": seconds, "compiling": first - seconds, "nll": fit.nll}
    found["log_ssb_se"] = fit.se["ssb"] / fit["ssb"]
    sets = fit.simulate(replicates, seed=1) if replicates else []
    if sets:
        found["compiling refits"] = harness.timed(lambda: fit.refit(sets[:1]))[0]
        found["refitting"], refits = harness.timed(lambda: fit.refit(sets))
        found["refits"], found["steps"] = refits.nll, refits.details["iterations"].mean()
    return found, export(model, sets)


def theirs(folder: Path, stock: str, given: dict[str, Any]) -> dict[str, Any]:
    """Run the template."""
    (folder / f"{stock}.json").write_text(json.dumps(given))
    harness.run_r("assessment.R", folder, stock, needs=NEEDS)
    return json.loads((folder / f"{stock}-result.json").read_text())


def with_years(years: int) -> list[object]:
    """Fit cod's own history, repeated back and forth to some length and observed anew."""
    model = read("cod")
    stock = model.stock
    rows = 51 - np.abs(np.arange(years) % 102 - 51)
    by_year = {
        field.name: value[rows]
        for field in dataclasses.fields(stock)
        if np.shape(value := getattr(stock, field.name))[:1] == stock.years.shape
    }
    surveys = {
        name: item._replace(values=np.tile(np.where(item.covered, 1.0, np.nan), (years, 1)))
        for name, item in stock.surveys.items()
    }
    long = dataclasses.replace(stock, **by_year | {"years": np.arange(years), "surveys": surveys})
    long_model = LognormalModel(long, model.settings)
    # Small steps keep 500 years of random walks near where they began.
    values = [0.02 if "step_sd" in row.name else 0.1 for row in long_model.objective.table]
    states = np.tile(np.log([4e5, 2e5, 5e4, 2e4, 1e4, 1e4, *[0.4] * 5]), (years, 1))
    with computing():
        draw = jax.jit(lambda o, *inputs: o.redraw(*inputs, 0, True)[0])
        data = draw(
            long_model.objective, jax.random.key(1), np.array(values), states, long_model.data
        )
    fitter = long_model.with_data(jax.tree.map(np.asarray, data)).fit
    fitter()
    seconds, fit = harness.timed(fitter, 3)
    steps = int(fit.solution.iterations[0])
    return [years, f"{seconds:.2f}", steps, f"{1e3 * seconds / years:.1f}", fit.status]


def arguments(description: str) -> argparse.Namespace:
    """Read the options of a benchmark that uses the template."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--folder", type=Path, help="keep the compiled template here")
    return parser.parse_args()


def main() -> None:
    """Print the tables, and fail if the answers disagree."""
    given = arguments(__doc__)
    harness.describe_machine()
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.folder or Path(scratch)
        shutil.copy(harness.PEERS / "assessment.cpp", folder)
        for stock, count in (("cod", given.replicates), ("arctic_cod", 0)):
            found, inputs = harness.on_cores(1, ours, stock, count)
            results[stock] = found, theirs(folder, stock, inputs)

    found, tmb = results["cod"]
    reached = found["refits"] <= np.array(tmb["refits"], float) + 1e-4
    each = [1e3 * item["refitting"] / given.replicates for item in (found, tmb)]
    harness.report(
        [
            f"{given.replicates:,} cod refits",
            "ms each",
            "times TMB",
            "compile (s)",
            "reach TMB's optimum",
        ],
        [
            [
                "jaxcc",
                f"{each[0]:.1f}",
                f"{each[1] / each[0]:.1f}",
                f"{found['compiling refits']:.0f}",
                f"{reached.mean():.1%}",
            ],
            ["TMB", f"{each[1]:.1f}", 1, f"{tmb['compiling']:.0f}", ""],
        ],
    )
    harness.report(
        [
            "a cold fit with standard errors",
            "jaxcc (s)",
            "TMB (s)",
            "times TMB",
            "jaxcc's compile (s)",
            "TMB's taping (s)",
        ],
        [
            [
                stock,
                f"{a['fitting']:.2f}",
                f"{b['fitting']:.2f}",
                f"{b['fitting'] / a['fitting']:.1f}",
                f"{a['compiling']:.0f}",
                f"{b['taping']:.1f}",
            ]
            for stock, (a, b) in results.items()
        ],
    )
    for a, b in results.values():
        if abs(a["nll"] - b["nll"]) > 1e-3 or not np.allclose(
            a["log_ssb_se"], b["log_ssb_se"], 0.01
        ):
            sys.exit("jaxcc and TMB disagree.")
    if np.median(np.abs(found["refits"] - tmb["refits"])) > 1e-5:
        sys.exit("The refits disagree.")
    harness.report(
        ["years", "cold fit (s)", "steps", "ms a year", "status"],
        [harness.on_cores(1, with_years, years) for years in (50, 500)],
    )


if __name__ == "__main__":
    main()
