"""A management strategy evaluation, with the full assessment refitted in every simulated year.

Each year the spring survey is run, the stock is assessed, and a rule sets the catch from the
estimated spawning biomass. The true stock differs from the assessment model: its recruits follow a
curve, and in one scenario the surveys catch 3% more of it each year. The stock is simulated.
"""

import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc

YEARS, RATE, TRIGGER, BLIM = 20, 0.3, 50_000, 30_000


def strategy_study(folder, years=YEARS):
    """Build the study from a fit to the stock in a folder."""
    past = jaxcc.Assessment.read(folder, (3, 5), model="lognormal").model
    # The years to come are gaps in the data, so one compiled program serves every year's refit.
    model = past.extended(years - 1)
    fit, now, stock = model.fit(), len(past.years) - 1, model.stock
    ages = fit.at_age().set_index("year").loc[past.years[-1]]
    M, weight, selected = stock.M[now], stock.catch_weight[now], ages["selectivity"].to_numpy()
    spawning = stock.stock_weight[now] * stock.maturity[now]
    surveys = {
        name: np.where(survey.covered, 0.01, np.nan) for name, survey in stock.surveys.items()
    }

    def caught(N, F):
        return N * F * selected / (M + F * selected) * -jnp.expm1(-M - F * selected)

    def simulate(key, scenario):
        def one_year(state, step):
            (N, data, last, quota), (t, key) = state, step
            noise = jax.random.normal(key, (4, len(N)))
            creep = (1 + scenario["creep"]) ** (t - now)

            def observe(data, name, values, sd, luck):  # the real data stay as they are
                old = data[name][t]
                new = jnp.where(jnp.isnan(old), values * jnp.exp(sd * luck), old)
                return data | {name: data[name].at[t].set(new)}

            # The spring survey comes before the quota, so the fishing before it is at a usual rate.
            spring = creep * surveys["Spring"] * N * jnp.exp(-0.2 * (M + 0.3 * selected))
            data = observe(data, "Spring", spring, 0.25, noise[0])
            found = model.estimate(data, start=last, standard_errors=False)
            seen = found.values["ssb"][t]
            # After a failed assessment, last year's quota and estimates stand.
            quota = jnp.where(found.ok, RATE * seen * jnp.minimum(seen / TRIGGER, 1), quota)
            last = jax.tree.map(
                lambda a, b: jnp.where(found.ok, a, b), found.details["start"], last
            )

            F = jax.lax.fori_loop(
                0, 30, lambda _, F: jnp.minimum(F * quota / (caught(N, F) @ weight), 2.0), 0.3
            )
            Z, ssb = M + F * selected, N @ spawning
            data = observe(data, "catch", caught(N, F), 0.15, noise[1])
            autumn = creep * surveys["Autumn"] * N * jnp.exp(-0.8 * Z)
            data = observe(data, "Autumn", autumn, 0.3, noise[2])
            left, recruits = N * jnp.exp(-Z), 80_000 * ssb / (ssb + 20_000)
            later = jnp.concatenate([recruits[None], left[:-2], left[-2:].sum(keepdims=True)])
            later *= jnp.exp(noise[3] * np.r_[0.4, [0.12] * (len(N) - 1)])
            record = {"catch": caught(N, F) @ weight, "ssb": ssb, "seen": seen, "ok": found.ok}
            return (later, data, last, quota), record

        start = jax.tree.map(
            jnp.asarray, (ages["N"].to_numpy(), model.data, fit.start, fit["catch"][now])
        )
        return jax.lax.scan(
            one_year, start, (now + jnp.arange(years), jax.random.split(key, years))
        )[1]

    def performance(run):
        return {
            "mean catch": run["catch"].mean(),
            "last ssb": run["ssb"][-1],
            "years below Blim": (run["ssb"] < BLIM).mean(),
            "error in ssb": (run["seen"] / run["ssb"] - 1).mean(where=run["ok"]),
            "failed assessments": (~run["ok"]).sum() * 1.0,
        }

    return jaxcc.Study({"creep": [0.0, 0.03]}, simulate, {"rule": performance}, width=10)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        study = strategy_study(jaxcc.example_stock(scratch))
    result = study.run(int(sys.argv[1]) if len(sys.argv) > 1 else 100, seed=1)
    print(result.summary()[["creep", "parameter", "mean", "mean_mcse"]].to_string(index=False))
