"""Survival estimators and Bayesian catch curves (Griffith et al.)."""

PUBLIC: dict[str, tuple[str, ...]] = {}
