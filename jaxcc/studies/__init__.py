"""The simulation-study runner, and the built-in studies."""

PUBLIC: dict[str, tuple[str, ...]] = {
    "builtin": ("builtin_study",),
    "estimators": ("SurvivalEstimator",),
    "result": ("StudyResult", "load_study"),
    "study": ("Batched", "Estimate", "Study"),
}
