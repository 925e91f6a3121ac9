"""The simulation-study runner."""
