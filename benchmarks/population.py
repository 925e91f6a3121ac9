"""Appendix 4 against JAGS on one core, and how a gradient's cost grows with the years."""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcc
from benchmarks import harness
from jaxcc.inference.sampling.posterior import diagnose
from jaxcc.population.analysis import map_draws
from jaxcc.population.dirichlet.density import potential_and_slope, replay, starting_point
from jaxcc.population.dirichlet.process import multiplier
from jaxcc.population.dirichlet.sampling import sample_posterior
from jaxcc.population.examples import TABLE_A1, appendix4
from jaxcc.runtime.programs import program

CHAINS = 2
# The order of theta in population.jags.
LOGGED = (
    "M", "recruitment.slope", "recruitment.capacity", "classes.growth.L_inf", "classes.growth.k",
    "first.selectivity.midpoint", "first.selectivity.slope", "first.discard.midpoint",
    "second.discard.midpoint", "process.eta", "scale",
)  # fmt: skip


def _variates(model: jaxcc.PopulationModel, _: None, data: dict, unknowns: dict) -> jax.Array:
    shapes = replay(model, data, unknowns).world.history.record[1]
    return multiplier(unknowns["survival_latents"], shapes)[:, 0]


def for_jags(fit: jaxcc.PopulationFit) -> tuple[dict, list[dict]]:
    """Return JAGS's data, and a posterior draw to start each of its chains."""
    model, draws = fit._model, fit.unknowns(CHAINS)
    first, second = model.fleets.values()
    curve, growth = model.recruitment, model.classes.growth
    priors = [
        model.M, curve.slope, curve.capacity, growth.L_inf, growth.k, first.selectivity.midpoint,
        first.selectivity.slope, first.discard.midpoint, second.discard.midpoint, model.process.eta,
        model.scale,
    ]  # fmt: skip
    counts = np.round(100 * fit.data["ages"])
    rows, ages = np.nonzero(counts)
    data = {
        "centre": [prior.loc for prior in priors], "spread": [prior.scale for prior in priors],
        "concentration": model.initial.concentration, "share": first.F, "years": len(model.years),
        "shape_floor": model.shape_floor, "catch": fit.data["catch"], "shares": fit.data["shares"],
        "count": counts[rows, ages], "row": rows + 1, "age": ages + 1, "zero": 0 * rows,
    }  # fmt: skip
    variates = map_draws(_variates, model, None, fit.data, draws)
    starts = [
        {
            "theta": np.log([draws[name][i] for name in LOGGED]),
            "log_a": draws["weight.log_a"][i], "b": draws["weight.b"][i], "ricker": i % 2,
            "first": draws["initial"][i] * 200, "effort": draws["effort"][i], "m": variates[i],
            "log_recruits": draws["log_recruits"][i, :, 0], ".RNG.seed": i + 1,
        }
        for i in range(CHAINS)
    ]  # fmt: skip
    return data, starts


def time_jaxcc(draws: int) -> tuple:
    """Fit twice, since the first run compiles. The second pays for whitening and warm-up."""
    jaxcc.enable_cache()
    model = appendix4()
    data = model.simulate(parameters=TABLE_A1, seed=1).data()
    options = {"seed": 1, "chains": CHAINS}
    sample_posterior(model, data, **options, warmup=20, draws=8)
    began = time.process_time()
    fit = sample_posterior(model, data, **options, draws=draws)
    seconds = time.process_time() - began
    names = (*LOGGED, "weight.log_a", "weight.b", "abundance")
    chains = np.concatenate([fit[name].reshape(CHAINS, draws, -1) for name in names], -1)
    return seconds, chains, np.append(fit["abundance"][0], fit["catch"][0]), *for_jags(fit)


def r_list(items: dict, extra: str = "") -> str:
    """Write arrays as an R list."""

    def array(value: object) -> str:
        x = np.asarray(value, float)
        text = f"c({', '.join(map(repr, x.ravel().tolist()))})"
        return f"matrix({text}, {len(x)}, byrow = TRUE)" if x.ndim == 2 else text

    return "list(" + ",\n".join(f"{name} = {array(x)}" for name, x in items.items()) + extra + ")"


def time_jags(data: dict, starts: list[dict], seconds: float) -> tuple:
    """Return JAGS's sampling time, its chains, and its population at the first start."""
    inits = ",\n".join(r_list(start, ', .RNG.name = "base::Mersenne-Twister"') for start in starts)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "inputs.R").write_text(f"data <- {r_list(data)}\ninits <- list({inits})\n")
        lines = harness.run_r(
            "population.R", folder, harness.PEERS / "population.jags", seconds,
            needs="jags r-cran-rjags",
        ).splitlines()  # fmt: skip
        chains = np.array([pd.read_csv(path) for path in sorted(Path(folder).glob("chain*.csv"))])
    return float(lines[-2]), chains, np.array(lines[-1].split(), float)


def _slope(data: Any, x: jax.Array, model: jaxcc.PopulationModel) -> jax.Array:
    return potential_and_slope(model, data, x)


def time_gradient(years: int) -> float:
    """Return the least time that a gradient took, in blocks of 200."""
    jaxcc.enable_cache()
    model = appendix4(years=years)
    with jax.enable_x64(True):
        x = program(starting_point)(model=model)
        both, data = program(_slope), jax.device_put(model.data)
        times = []
        for _ in range(6):
            began = time.process_time()
            for _ in range(200):
                np.asarray(both(data, x, model=model))
            times.append((time.process_time() - began) / 200)
    return min(times)


def time_whitening(years: int) -> float:
    """Return the least time of the two dense products that the sampler adds to each gradient."""
    with jax.enable_x64(True):
        x = program(starting_point)(model=appendix4(years=years))
        factor, both = jax.device_put(np.eye(len(x))), jax.jit(lambda a, z: (a @ z) @ a)
        return min(harness.timed(lambda: np.asarray(both(factor, x)))[0] for _ in range(20))


def main() -> None:
    """Time both, and fail if JAGS's model gives another population from the same unknowns."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="in each of two chains")
    parser.add_argument("--jags-time", type=float, default=10, help="as a multiple of jaxcc's")
    parser.add_argument("--years", type=int, nargs="*", default=[20, 80, 320])
    options = parser.parse_args()
    harness.describe_machine()
    seconds, ours, population, data, starts = harness.on_cores(1, time_jaxcc, options.draws)
    jags_seconds, theirs, same = time_jags(data, starts, options.jags_time * seconds)

    rows, rates = [], []
    for name, spent, chains in (("jaxcc", seconds, ours), ("JAGS", jags_seconds, theirs)):
        found = diagnose(chains)
        ess = found["ess_bulk"].min()
        rates.append(ess / spent)
        r_hat = found["r_hat"].max()
        rows.append(
            [
                name,
                f"{spent:.1f}",
                chains.shape[1],
                f"{r_hat:.3f}",
                f"{ess:.0f}",
                f"{rates[-1]:.3g}",
            ]
        )
    header = ["software", "CPU seconds", "draws per chain", "largest R-hat", "smallest ESS"]
    harness.report([*header, "per second"], rows)
    print(
        f"jaxcc gives {rates[0] / rates[1]:.0f} times JAGS's smallest ESS per second, over Table "
        "A1's parameters and yearly abundance. An ESS means little while R-hat is large.\n"
    )
    with harness.worker(1) as call:
        costs = [
            (years, 1e6 * call(time_gradient, years), 1e6 * call(time_whitening, years))
            for years in options.years
        ]
    harness.report(
        ["years", "microseconds per gradient", "per year", "added by the sampler's coordinates"],
        [
            [years, f"{cost:.0f}", f"{cost / years:.1f}", f"{extra:.0f}"]
            for years, cost, extra in costs
        ],
    )
    if not np.allclose(same, population, rtol=1e-5):
        sys.exit("jaxcc and JAGS disagree about the population.")


if __name__ == "__main__":
    main()
