"""Plain NumPy populations, written from the paper's equations and sharing no code with jaxcc."""

import numpy as np
from scipy import stats

CURVES = {
    "beverton-holt": lambda x, K, c: x / (1 + x / K),
    "ricker": lambda x, K, c: x * np.exp(-x / (np.e * K)),
    "hockey-stick": lambda x, K, c: np.minimum(x, K),
    "shepherd": lambda x, K, c: x / (1 + (x / K) ** c),
}


def growth_matrix(edges, L_inf, k, sd):
    rows = []
    for middle in (edges[1:] + edges[:-1]) / 2:
        mean = (L_inf - middle) * (1 - np.exp(-k)) + middle
        below = stats.norm(mean, sd * np.sqrt(1 - np.exp(-2 * k))).cdf(edges)
        rows.append(np.diff(below) / (below[-1] - below[0]))
    return np.array(rows)


def older(fish):
    result = np.zeros_like(fish)
    result[1:] = fish[:-1]
    result[-1] += fish[-1]
    return result


def write_table(path, values, years, ages, layout=1):
    rows = "\n".join(" ".join(f"{x:.8g}" for x in row) for row in np.atleast_2d(values))
    path.write_text(
        f"Simulated\n1 2\n{years[0]} {years[-1]}\n{ages[0]} {ages[-1]}\n{layout}\n{rows}\n"
    )


def write_stock(folder, years=range(2001, 2013), ages=range(4), M=0.5, seed=1):
    """Write a simulated stock unlike cod: it recruits at age 0 and spawns in the autumn.

    Returns its true spawning biomass and F at full selectivity.
    """
    rng, age = np.random.default_rng(seed), np.array(ages)
    weight, mature = 0.02 * (1 + age) ** 1.2, np.clip((age - age[0]) / 3, 0, 1)
    selectivity = 1 / (1 + np.exp(-2.0 * (age - age[0] - 1)))
    F = 0.2 * np.exp(0.7 * np.sin(np.arange(len(years)) / 4))
    fish, rows = 5e6 * np.exp(-(M + 0.15) * (age - age[0])), []
    for f in F:
        Z = M + f * selectivity
        ssb = fish * np.exp(-0.67 * Z) @ (weight * mature)
        rows.append(
            (
                fish * f * selectivity / Z * (1 - np.exp(-Z)),
                fish * np.exp(-Z / 2),
                ssb,
                fish @ (weight * mature),
            )
        )
        fish = older(fish * np.exp(-Z))
        fish[0] = 5e6 * rng.lognormal(0, 0.6)
    catch, seen, ssb, biomass = map(np.array, zip(*rows, strict=True))
    folder.mkdir(exist_ok=True)
    catch *= rng.lognormal(0, 0.15, catch.shape)
    catch[2, 0] = 0
    write_table(folder / "cn.dat", catch, years, ages)
    for name, values in (("cw", weight), ("sw", weight), ("mo", mature)):
        write_table(folder / f"{name}.dat", values, years, ages, 2)
    for name, value in (("nm", M), ("pf", 0.67), ("pm", 0.67)):
        write_table(folder / f"{name}.dat", value, years, ages, 3)
    index = 2e-3 * seen[3:, 1:] * rng.lognormal(0, 0.25, seen[3:, 1:].shape)
    index[2] = -1
    lines = ["Simulated", "102", "Acoustic survey", f"{years[3]} {years[-1]}", "1 1 0.4 0.6"]
    lines += [f"{ages[1]} {ages[-1]}", *(" ".join(map(str, [2, *row])) for row in index)]
    lines += ["Larvae", f"{years[0]} {years[-1]}", "1 1 0 0", "-1 -1"]
    lines += [f"1 {x}" for x in biomass * rng.lognormal(-8, 0.3, len(years))]
    (folder / "survey.dat").write_text("\n".join(lines))
    return ssb, F
