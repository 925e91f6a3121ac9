"""Length distributions and age-length keys by continuation-ratio logits (Rindorf and Lewy 2001)."""

PUBLIC: dict[str, tuple[str, ...]] = {
    "bootstrap": ("LogitBootstrap",),
    "composition": ("AgeComposition", "age_composition"),
    "continuation": ("conditional_binomials", "unconditional_proportions"),
    "example": ("example_hauls",),
    "glm": ("BinomialFit", "BinomialGLM"),
    "key": ("AgeLengthKey", "KeyFit"),
    "lengths": ("LengthFit", "LengthModel"),
}
