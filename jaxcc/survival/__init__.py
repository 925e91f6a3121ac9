"""Survival estimators and Bayesian catch curves (Griffith et al.)."""

PUBLIC: dict[str, tuple[str, ...]] = {
    "estimates": ("SurvivalEstimates", "estimate_survival"),
    "years": ("MultiyearFit", "multiyear"),
    "years_batch": ("multiyear_batch",),
}
