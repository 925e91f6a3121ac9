"""Posterior sampling for any NumPyro model, with its diagnostics and results."""
