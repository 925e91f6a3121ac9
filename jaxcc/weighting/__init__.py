"""Composition likelihoods, data weighting and residuals for stock assessments (Francis 2014)."""
