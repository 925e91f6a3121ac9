"""The paper's equations as printed (A3, A8), with dense matrices and SciPy. No jaxcc code."""

import numpy as np
from scipy import linalg, signal, stats


def correlations(bins, phi1=0.0, phi2=0.0, psi=0.0):
    """Correlations of an ARMA process, from a long stretch of its impulse response."""
    response = signal.lfilter([1, psi], [1, -phi1, -phi2], np.eye(1, 20_000)[0])
    lagged = np.array([response[k:] @ response[: len(response) - k] for k in range(bins)])
    return linalg.toeplitz(lagged / lagged[0])


def log_density(observed, expected, covariance):
    k = np.c_[np.eye(len(observed) - 1), -np.ones(len(observed) - 1)]
    w = k @ np.log(observed / expected)
    return stats.multivariate_normal(cov=k @ covariance @ k.T).logpdf(w) - np.log(observed).sum()


def draw(rng, expected, covariance, weights):
    errors = rng.standard_normal(expected.shape) @ np.linalg.cholesky(covariance).T
    values = expected * np.exp(errors * np.asarray(weights)[:, None])
    return values / values.sum(-1, keepdims=True)
