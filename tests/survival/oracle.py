"""Slow, plain SciPy versions of the fitted models, which share no code with jaxcc."""

import numpy as np
from scipy import optimize, special, stats


class BruteForce:
    """The random-effects posterior on a dense grid that does not adapt to it."""

    def __init__(self, N, T, mean=(0.5, 0.5), tau=(0.001, 0.001), rows=260, top=12.5):
        self.N, self.T = N, T = np.array(N, float)[:, None], np.array(T, float)[:, None]
        x, t = np.meshgrid(np.linspace(-8.2, 8.2, 520), np.linspace(-18, top, rows))
        centre = np.log((T.sum() + 0.5) / N.sum())
        u, precision = (centre + 0.02 * np.sinh(x)).ravel(), np.exp(t).ravel()
        S, dead = special.expit(u), special.expit(-u)
        marginal = self.log_marginal(precision * S, precision * dead)
        prior = mean[0] * np.log(S) + mean[1] * np.log(dead) + tau[0] * t.ravel()
        weight = special.softmax(marginal + prior - tau[1] * precision + np.log(np.cosh(x)).ravel())
        held = weight > 1e-15
        self.weight, self.S, self.tau, self.marginal = (
            values[held] for values in (weight, S, precision, marginal)
        )
        self.a, self.b = T + self.tau * self.S, N + self.tau * dead[held]
        self.process_sd = np.sqrt(self.S * dead[held] / (self.tau + 1))

    def log_marginal(self, a, b):
        N, T, lg = self.N, self.T, special.gammaln
        ratio = lg(T + a) - lg(a) + lg(N + b) - lg(b) - lg(N + T + a + b) + lg(a + b)
        return (lg(N + T) - lg(N) - lg(T + 1) + ratio).sum(0)

    def summary(self):
        N, T, a, b, w = self.N[:, 0], self.T[:, 0], self.a, self.b, self.weight
        yearly = a / (a + b) @ w
        spread = (a / (a + b) - yearly[:, None]) ** 2 + a * b / (a + b) ** 2 / (a + b + 1)
        log_S, log_dead = ((special.digamma(x) - special.digamma(a + b)) @ w for x in (a, b))
        pD = 2 * (T * (np.log(yearly) - log_S) + N * (np.log1p(-yearly) - log_dead)).sum()
        S, tau = self.S @ w, self.tau @ w
        focused = -2 * self.log_marginal(S * tau, (1 - S) * tau).item()
        focused_pD = -2 * self.marginal @ w - focused
        return {
            "S": S,
            "S_se": np.sqrt((self.S - S) ** 2 @ w),
            "Z": -np.log(self.S) @ w,
            "tau": tau,
            "process_sd": self.process_sd @ w,
            "dic": -2 * stats.nbinom.logpmf(T, N, 1 - yearly).sum() + 2 * pD,
            "pD": pD,
            "focused_dic": focused + 2 * focused_pD,
            "focused_pD": focused_pD,
            **{f"S{j + 1}": value for j, value in enumerate(yearly)},
            **{f"S{j + 1}_se": value for j, value in enumerate(np.sqrt(spread @ w))},
        }


def laplace_nll(y, intercept, Z, sigma):
    """The Poisson random-intercept model, with each age's mode found by bisection."""
    line = intercept - Z * np.arange(len(y))
    low, high = np.full(len(y), -40.0), np.full(len(y), 40.0)
    for _ in range(60):
        u = (low + high) / 2
        rising = sigma * (y - np.exp(line + sigma * u)) > u
        low, high = np.where(rising, u, low), np.where(rising, high, u)
    mu = np.exp(line + sigma * u)
    return -(y * (line + sigma * u) - mu - u**2 / 2 - np.log1p(sigma**2 * mu) / 2).sum()


def random_intercept(y):
    """Return Z, its standard error from a numerical Hessian, and sigma."""

    def nll(p):
        return laplace_nll(y, *p)

    start = [np.log(y[0] + 1), np.log1p(y.sum() / (y @ np.arange(len(y)))), 0.4]
    best = optimize.minimize(nll, start, method="Nelder-Mead", tol=1e-8).x
    steps = np.diag([1e-3, 1e-3 * best[1], 1e-3])
    hessian = [
        [
            (nll(best + i + j) - nll(best + i - j) - nll(best - i + j) + nll(best - i - j))
            / (4 * i.sum() * j.sum())
            for j in steps
        ]
        for i in steps
    ]
    return best[1], np.sqrt(np.linalg.inv(hessian)[1, 1]), abs(best[2])
