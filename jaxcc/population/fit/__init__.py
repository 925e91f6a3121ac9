"""Fitting any stock model: its estimate, its posterior, refits and their files."""
