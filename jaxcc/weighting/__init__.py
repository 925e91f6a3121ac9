"""Composition likelihoods, data weighting and residuals for stock assessments (Francis 2014)."""

PUBLIC: dict[str, tuple[str, ...]] = {
    "example": ("example_composition_sets",),
    "fit": ("WeightingFit",),
    "inputs": ("CompositionSet", "CompositionSets", "read_composition_sets"),
    "law": ("ErrorModel",),
    "model": ("Weighting", "Zeros"),
    "sample_sizes": ("effective_sample_sizes",),
}
