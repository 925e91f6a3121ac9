"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), on the host."""

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chains draws columns"]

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


def _ess(x: Chains) -> Float[np.ndarray, " columns"]:
    from numpyro.diagnostics import effective_sample_size

    size = x.shape[0] * x.shape[1]
    # Antithetic chains can push the estimate past any sensible size, or below zero.
    inverse = np.where(np.ptp(x, axis=(0, 1)) > 0, 1 / effective_sample_size(x), 1 / size)
    return np.asarray(1 / np.maximum(inverse, 1 / (size * np.log10(size))))


def diagnose(x: Chains) -> dict[str, Float[np.ndarray, " columns"]]:
    """Return `r_hat`, `ess_bulk` and `ess_tail`. They are NaN for a column that never varies."""
    from numpyro.diagnostics import gelman_rubin

    result = {name: np.full(x.shape[-1], np.nan) for name in ("r_hat", "ess_bulk", "ess_tail")}
    finite = np.isfinite(x).all((0, 1))
    varying = np.flatnonzero(finite & (x != x[:1, :1]).any((0, 1)))
    step = max(2_000_000 // (x.shape[0] * x.shape[1]), 1)
    for columns in (varying[i : i + step] for i in range(0, len(varying), step)):
        halves = _split(x[..., columns])
        low, middle, high = np.quantile(halves, [0.05, 0.5, 0.95], axis=(0, 1))
        scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - middle))
        with np.errstate(divide="ignore", invalid="ignore"):
            result["r_hat"][columns] = np.fmax(gelman_rubin(scores), gelman_rubin(folded))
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
