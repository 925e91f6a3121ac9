"""Composition likelihoods, data weighting and residuals for stock assessments (Francis 2014)."""

PUBLIC: dict[str, tuple[str, ...]] = {}
