"""Calculations that share no code with jaxcc, and simulated surveys with a known truth."""

import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

LENGTHS = np.arange(10, 22)
AREAS = ("east", "west")


def irls(design, y, n):
    """Return the coefficients, their unscaled covariance, the deviance and Pearson's statistic."""
    beta = np.zeros(design.shape[1])
    for _ in range(40):
        p = expit(design @ beta)
        covariance = np.linalg.inv(design.T * (n * p * (1 - p)) @ design)
        beta = beta + covariance @ design.T @ (y - n * p)
    deviance = 2 * (xlogy(y, y / (n * p)) + xlogy(n - y, (n - y) / (n - n * p))).sum()
    return beta, covariance, deviance, ((y - n * p) ** 2 / (n * p * (1 - p))).sum()


def stick(conditional):
    left, shares = 1.0, []
    for pi in conditional:
        shares.append(left * pi)
        left = left * (1 - pi)
    return np.array([*shares, left])


def jacobian(function, x, step=1e-6):
    moves = np.eye(len(x)) * step
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in moves], -1)


def length_design(area, length):
    """The columns of `poly(length, 2) + area`, as plain powers."""
    x = (np.asarray(length, float) - 15) / 5
    return np.column_stack([np.ones_like(x), x, x**2, np.broadcast_to(area == "west", x.shape)])


def expand(table):
    """Return a row for each haul and length with fish at risk."""
    rows = []
    for (haul, area), fish in table.groupby(["haul", "area"]):
        counts = fish.groupby("length")["count"].sum()
        for length in LENGTHS[:-1]:
            rows.append((haul, area, length, counts.get(length, 0), counts.loc[length:].sum()))
    return pd.DataFrame(rows, columns=["haul", "area", "length", "y", "n"]).query("n > 0")


def true_lengths(area):
    return stick(expit(length_design(area, LENGTHS[:-1]) @ [-1.5, 1.3, -0.3, 0.4]))


def true_key(area):
    """Return the proportions by length and age, for ages 1 to 4."""
    middles = np.array([12.5, 15.5, 18]) + 0.5 * (area == "west")
    return stick(expit(-0.7 * (LENGTHS - middles[:, None]))).T


def draw_hauls(rng, kind="multinomial", hauls=15):
    """Draw hauls of unequal size, whose mean proportions are `true_lengths` under every kind."""
    tables = []
    for area in AREAS:
        p, sizes = true_lengths(area), np.round(30 + rng.lognormal(4.6, 0.6, hauls)).astype(int)
        if kind == "dispersed":  # four times the multinomial variance in every haul
            p = np.array([rng.dirichlet(p * (size - 4) / 3) for size in sizes])
        elif kind == "schooled":  # whole hauls run large or small, however many are measured
            tilt = LENGTHS - p @ LENGTHS
            p = p * (1 + rng.uniform(-0.9, 0.9, (hauls, 1)) * tilt / np.abs(tilt).max())
        tables.append(pd.DataFrame({
            "haul": np.repeat([f"{area}{i}" for i in range(hauls)], len(LENGTHS)), "area": area,
            "length": np.tile(LENGTHS, hauls), "count": rng.multinomial(sizes, p).ravel(),
        }))  # fmt: skip
    return pd.concat(tables, ignore_index=True)


def draw_ages(rng, dispersion=1, hauls=10, per_class=6, schooled=False):
    """Age the same number of fish of every length in each haul."""
    tables = []
    for area in AREAS:
        p = np.tile(true_key(area), (hauls, 1))
        if schooled:  # whole hauls run old or young for their length
            tilt = np.arange(4) - p @ np.arange(4.0)[:, None]
            shift = rng.uniform(-0.9, 0.9, (hauls, 1)).repeat(len(LENGTHS), 0)
            p = p * (1 + shift * tilt / np.abs(tilt).max(1, keepdims=True))
        if dispersion > 1:
            p = np.array(
                [rng.dirichlet(row * (per_class - dispersion) / (dispersion - 1)) for row in p]
            )
        haul, length, age = np.indices((hauls, len(LENGTHS), 4)).reshape(3, -1)
        tables.append(pd.DataFrame({
            "haul": [f"{area}{i}" for i in haul], "area": area, "length": LENGTHS[length],
            "age": age + 1, "count": rng.multinomial(per_class, p).ravel(),
        }))  # fmt: skip
    return pd.concat(tables, ignore_index=True).query("count > 0").reset_index(drop=True)
