"""Survival estimators and Bayesian catch curves (Griffith et al.)."""
