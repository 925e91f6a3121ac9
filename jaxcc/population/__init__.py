"""The general state-space population model (Mäntyniemi et al. 2015)."""

PUBLIC: dict[str, tuple[str, ...]] = {
    "assessment": ("Assessment",),
    "fit": ("PopulationFit",),
    "model": ("PopulationModel",),
}
