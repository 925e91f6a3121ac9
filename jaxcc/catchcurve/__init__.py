"""Compositional catch curves (Schnute and Haigh 2007)."""
