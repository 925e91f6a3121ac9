"""The simulation-study runner, and the built-in studies."""
