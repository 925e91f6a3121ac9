"""Simulators and brute-force calculations in NumPy, which share no code with jaxcc."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

AGES = np.arange(1, 25)


def selectivity(age, age50=2.5, rise=1.5):
    return special.expit(np.log(19) * (age - age50) / rise)


def draw(rng, shares, fish):
    return rng.multinomial(fish, shares / shares.sum(-1, keepdims=True))


def curves(rng, count, Z=0.35, sigma=0.5, fish=600):
    noise = sigma * rng.standard_normal((count, len(AGES)))
    return draw(rng, selectivity(AGES) * np.exp(noise - Z * AGES), fish)


def years(rng, rates, sigma=0.7, noise=0.1, fish=400):
    """Follow a stock. `rates[t]` kills fish between the samples of years t and t + 1."""
    numbers, rows = np.exp(sigma * rng.standard_normal(len(AGES)) - rates[0] * (AGES - 1)), []
    for rate in rates:
        wobble = np.exp(noise * rng.standard_normal(len(AGES)))
        rows.append(draw(rng, numbers * selectivity(AGES) * wobble, fish))
        numbers = np.r_[np.exp(sigma * rng.standard_normal()), numbers[:-1] * np.exp(-rate)]
    return np.array(rows)


def hauls(rng, count, Z=0.35, sigma=0.2, school=0.25, fish=60):
    """Give each haul a taste for young or old fish, which averages out over hauls."""
    stock = selectivity(AGES) * np.exp(sigma * rng.standard_normal(len(AGES)) - Z * AGES)
    taste = 1 + rng.choice([-1, 1], (count, 1)) * np.tanh(school * (AGES - 5.0))
    return rng.poisson(taste * stock / stock.sum() * fish * rng.gamma(4, 0.25, (count, 1)))


def haul_table(counts, year=2020):
    haul, age = np.nonzero(counts)
    return pd.DataFrame(
        {"year": year, "haul": haul + 1, "age": AGES[age], "count": counts[haul, age]}
    )


def lengths(rng, Z, K, fish, sigma=0.0, spread=0.0, Linf=50.0):
    """Count fish in classes of 2 cm. `spread` is the CV of each fish's own Linf."""
    t = np.arange(0.005, 12 / Z, 0.01)
    strength = np.exp(sigma * rng.standard_normal(int(t[-1]) + 2))[(t + rng.random()).astype(int)]
    size = -Linf * np.expm1(-K * t)
    shares = special.expit((size - 15) / 1.5) * strength * np.exp(-Z * t)
    caught = size.repeat(draw(rng, shares, fish)) * (1 + spread * rng.standard_normal(fish))
    return np.histogram(caught, np.arange(0, 65, 2))[0]


def laplace(counts, logs, sigma, rho=0.0):
    """Return the Poisson-lognormal nll by dense Laplace, less that of a perfect fit."""
    index = np.arange(len(counts))
    covariance = sigma**2 * rho ** np.abs(index[:, None] - index)
    precision = np.linalg.inv(covariance)
    u = optimize.root(
        lambda u: np.exp(logs + u) - counts + precision @ u, np.zeros(len(counts)),
        jac=lambda u: np.diag(np.exp(logs + u)) + precision, tol=1e-13,
    ).x  # fmt: skip
    fish = stats.poisson.logpmf(counts, np.exp(logs + u)) - stats.poisson.logpmf(counts, counts)
    curvature = np.linalg.slogdet((np.diag(np.exp(logs + u)) + precision) / (2 * np.pi))[1]
    return -fish.sum() - stats.multivariate_normal.logpdf(u, cov=covariance) + curvature / 2


def exact_limits(counts, Z):
    """Integrate the posterior of a curve without selectivity over a grid, with no approximation."""
    age = np.arange(len(counts)) - 2.0
    Z, sigma = Z[:, None, None], np.exp(np.linspace(-4, 1, 26))[:, None]
    level = np.log(counts[:5].mean()) + np.linspace(-2.5, 2, 91)
    eta, total = np.linspace(-8, 8, 3201), 0
    for a, y in zip(age, counts, strict=True):
        fish = stats.poisson.pmf(y, np.exp(eta))
        kernels = stats.norm.pdf(eta, 0, sigma) * (eta[1] - eta[0])
        smooth = [np.log(np.convolve(fish, kernel, "same") + 1e-300) for kernel in kernels]
        total += np.stack([np.interp(level - Z[:, 0] * a, eta, row) for row in smooth], 1)
    density = (np.exp(total - total.max()) * sigma * np.exp(-(sigma**2) / 2)).sum((1, 2))
    return np.interp([0.025, 0.975], (density.cumsum() - density / 2) / density.sum(), Z.ravel())
