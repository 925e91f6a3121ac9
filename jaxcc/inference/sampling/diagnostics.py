"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), on the host."""

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chains draws columns"]
Columns = Float[np.ndarray, " columns"]

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005


def _split(x: Chains) -> Chains:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: Chains) -> Chains:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    flat = x.reshape(-1, x.shape[-1])
    return np.asarray(ndtri((rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4))).reshape(
        x.shape
    )


def _variances(x: Chains) -> tuple[Columns, Columns]:
    """Return the mean variance within chains, and the estimate of the whole variance."""
    draws, within = x.shape[1], x.var(1, ddof=1).mean(0)
    return within, within * (draws - 1) / draws + x.mean(1).var(0, ddof=1)


def _r_hat(x: Chains) -> Columns:
    within, whole = _variances(x)
    return np.sqrt(whole / within)


def _ess(x: Chains) -> Columns:
    """Return Geyer's estimate. NumPyro's is NaN, in some versions, if one chain never moves."""
    from scipy import fft

    draws, size = x.shape[1], x.shape[0] * x.shape[1]
    padded = fft.next_fast_len(2 * draws, real=True)
    power = np.abs(fft.rfft(x - x.mean(1, keepdims=True), padded, 1)) ** 2
    covariances = fft.irfft(power.mean(0), padded, 0)[:draws] / draws
    within, whole = _variances(x)
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1
    pairs = correlations[: draws // 2 * 2].reshape(draws // 2, 2, -1).sum(1)
    time = 2 * (pairs[0] + np.minimum.accumulate(pairs[1:].clip(0)).sum(0)) - 1
    # Antithetic chains can push the estimate past any sensible size, or below zero.
    return np.asarray(size / np.maximum(np.where(whole > 0, time, 1), 1 / np.log10(size)))


def diagnose(x: Chains) -> dict[str, Columns]:
    """Return `r_hat`, `ess_bulk` and `ess_tail`. They are NaN for a column that never varies."""
    result = {name: np.full(x.shape[-1], np.nan) for name in ("r_hat", "ess_bulk", "ess_tail")}
    finite = np.isfinite(x).all((0, 1))
    varying = np.flatnonzero(finite & (x != x[:1, :1]).any((0, 1)))
    step = max(2_000_000 // (x.shape[0] * x.shape[1]), 1)
    for columns in (varying[i : i + step] for i in range(0, len(varying), step)):
        halves = _split(x[..., columns])
        low, middle, high = np.quantile(halves, [0.05, 0.5, 0.95], axis=(0, 1))
        scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - middle))
        with np.errstate(divide="ignore", invalid="ignore"):
            result["r_hat"][columns] = np.fmax(_r_hat(scores), _r_hat(folded))
            result["ess_bulk"][columns] = _ess(scores)
            tails = (_ess((halves <= edge).astype(float)) for edge in (low, high))
            result["ess_tail"][columns] = np.minimum(*tails)
    return result


def verdict(r_hat: tuple[str, float], ess: tuple[str, float], divergent: int, draws: int) -> str:
    """Say what is wrong, given the worst R-hat and ESS with their variables, or return ""."""
    faults, remedies = [], []
    if r_hat[1] > MAX_RHAT:
        faults.append(
            f"the chains disagree about {r_hat[0]} (R-hat {r_hat[1]:.3f}, above {MAX_RHAT})"
        )
    if ess[1] < MIN_ESS:
        faults.append(f"{ess[0]} has an effective sample size of {ess[1]:.0f}, below {MIN_ESS}")
    if faults:
        remedies.append("use more warmup and draws")
    if divergent > MAX_DIVERGENT_SHARE * draws:
        faults.append(f"{divergent:,} of {draws:,} steps diverged")
        remedies.append("raise target_accept")
    if not faults:
        return ""
    return (
        f"The sampler has not converged, so do not rely on these results: {'; '.join(faults)}. "
        f"To mend it, {', '.join(remedies)}, or simplify the model or tighten its priors."
    )
