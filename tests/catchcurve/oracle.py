"""Schnute and Haigh's model in plain NumPy and SciPy. It shares no code with jaxcc."""

import numpy as np
from scipy import optimize, stats
from scipy.special import gammaln

BOUNDS = {
    "Z": (0, 5), "beta_k": (0, 1), "alpha": (2, 25), "rho": (0, 20), "tau": (1e-3, 5),
    "n": (10, 1000), "sigma": (1e-3, 3),
}  # fmt: skip


def proportions(p, first, plus, full=None, anomalies=(), last=200):
    """Table 2, age by age up to the last."""
    age = np.arange(first, last + 1.0)
    weight = np.exp(-p["Z"] * (age - first))
    if "beta_k" in p:
        gap = np.maximum(full - age, 0) / (full - first)
        weight *= 1 - (1 - p["beta_k"]) * gap ** p["alpha"]
    recruits = np.ones(len(age))
    for h, centre in enumerate(anomalies, 1):
        tau = max(p.get(f"tau{h}", p.get("tau")), 1e-3)
        distance = (age - p.get(f"anomaly_age{h}", centre)) / tau
        recruits += p[f"rho{h}"] * np.exp(-0.5 * distance**2)
    weight *= recruits
    return np.r_[weight[: plus - first], weight[plus - first :].sum()] / weight.sum()


def groups(counts, minimum):
    """The index of each age's group."""
    index, current, held = [], 0, 0
    for count in counts:
        index.append(current)
        held += count
        if held > 0 and held / sum(counts) >= minimum:
            current, held = current + 1, 0
    return np.minimum(index, current - 1)


def log_density(y, expected, p, likelihood, size=None):
    if likelihood == "multinomial":
        return stats.multinomial.logpmf(np.round(y * size), size, expected / expected.sum())
    if likelihood == "dirichlet":
        shape = p["n"] * expected
        return gammaln(p["n"]) - gammaln(shape).sum() + (shape - 1) @ np.log(y)
    g, residual = len(y), np.log(y / expected)
    normal = (g - 1) * np.log(np.sqrt(2 * np.pi) * p["sigma"]) + 0.5 * np.log(g)
    return -normal - np.log(y).sum() - g * residual.var() / (2 * p["sigma"] ** 2)


class Curve:
    """One sample under one jaxcc model's options."""

    def __init__(self, model, sample):
        self.model, values = model, sample.values[0]
        ages = np.arange(model.first_age, model.plus_age)
        counts = [values[sample.bins == age].sum() for age in ages]
        counts.append(values[sample.bins >= model.plus_age].sum())
        self.index, self.size = groups(counts, model.min_proportion), sum(counts)
        self.y = np.bincount(self.index, counts) / self.size

    def nll(self, p):
        m = self.model
        anomalies = m.anomalies if "rho1" in p else ()
        at_age = proportions(
            p, m.first_age, m.plus_age, m.full_selectivity_age, anomalies, m.last_age
        )
        with np.errstate(all="ignore"):
            value = -log_density(
                self.y, np.bincount(self.index, at_age), p, m.likelihood, self.size
            )
        return value if np.isfinite(value) else 1e10

    def bounds(self, name):
        if name.startswith("anomaly_age"):
            centre = self.model.anomalies[int(name[-1]) - 1]
            return centre - 3, centre + 3
        low, high = BOUNDS[name.rstrip("0123456789")]
        return (
            (0.1, high)
            if name.startswith("tau") and self.model.estimate_anomaly_ages
            else (low, high)
        )

    def search(self, start, held=None):
        """L-BFGS-B from one start. Returns the least nll."""
        names = [name for name in start if name not in (held or {})]
        scale = np.array([{"Z": 0.05, "n": 100, "alpha": 5}.get(name, 1.0) for name in names])
        return optimize.minimize(
            lambda x: self.nll({**dict(zip(names, x * scale, strict=True)), **(held or {})}),
            [start[name] for name in names] / scale,
            method="L-BFGS-B",
            bounds=np.array([self.bounds(name) for name in names]) / scale[:, None],
            options={"ftol": 1e-12},
        ).fun

    def multistart(self, names, starts, seed=0):
        """The best of many random starts, half of them crowded towards the lower bounds."""
        generator, best = np.random.default_rng(seed), np.inf
        for i in range(starts):
            start = {}
            for name in names:
                low, high = (0.005, 0.3) if name == "Z" else self.bounds(name)
                start[name] = low + (high - low) * generator.uniform(0.02, 1) ** (1 + i % 2)
            best = min(best, self.search(start))
        return best
