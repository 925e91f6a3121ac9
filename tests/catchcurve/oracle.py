"""Schnute and Haigh's model in plain NumPy and SciPy. It shares no code with jaxcc."""

import numpy as np
from scipy import optimize
from scipy.special import gammaln, xlogy

BOUNDS = {
    "Z": (0, 5), "beta_k": (0, 1), "alpha": (2, 25), "rho": (0, 20), "tau": (1e-3, 5),
    "n": (10, 1000), "sigma": (1e-3, 3),
}  # fmt: skip


def proportions(p, first, plus, full=None, anomalies=(), last=200):
    """Table 2, age by age up to the last. Parameters may be columns, for several curves at once."""
    age = np.arange(first, last + 1.0)
    weight = np.exp(-p["Z"] * (age - first))
    if "beta_k" in p:
        gap = np.maximum(full - age, 0) / (full - first)
        weight = weight * (1 - (1 - p["beta_k"]) * gap ** p["alpha"])
    recruits = 1
    for h, centre in enumerate(anomalies, 1):
        tau = np.maximum(p.get(f"tau{h}", p.get("tau")), 1e-3)
        distance = (age - p.get(f"anomaly_age{h}", centre)) / tau
        recruits = recruits + p[f"rho{h}"] * np.exp(-0.5 * np.minimum(distance**2, 1000))
    weight = weight * recruits
    return np.add.reduceat(weight, np.arange(plus - first + 1), -1) / weight.sum(-1, keepdims=True)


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
        counts = np.round(y * size)
        return gammaln(size + 1) - gammaln(counts + 1).sum() + xlogy(counts, expected).sum(-1)
    if likelihood == "dirichlet":
        shape = p["n"] * expected
        return gammaln(shape.sum(-1)) - gammaln(shape).sum(-1) + (shape - 1) @ np.log(y)
    g, residual, sigma = len(y), np.log(y / expected), np.squeeze(p["sigma"])
    normal = (g - 1) * np.log(np.sqrt(2 * np.pi) * sigma) + 0.5 * np.log(g)
    return -normal - np.log(y).sum() - g * residual.var(-1) / (2 * sigma**2)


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
        expected = np.add.reduceat(at_age, np.unique(self.index, return_index=True)[1], -1)
        with np.errstate(all="ignore"):
            value = -log_density(self.y, expected, p, m.likelihood, self.size)
        return np.where(np.isfinite(value), value, 1e10)[()]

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
        nudges = 1e-7 * np.eye(len(names) + 1, len(names), -1)

        def with_gradient(x):
            columns = ((x + nudges) * scale).T[..., None]
            values = self.nll({**dict(zip(names, columns, strict=True)), **(held or {})})
            return values[0], (values[1:] - values[0]) / 1e-7

        return optimize.minimize(
            with_gradient,
            [start[name] for name in names] / scale,
            jac=True,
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
