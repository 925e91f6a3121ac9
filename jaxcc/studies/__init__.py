"""The simulation-study runner, and the built-in studies."""

PUBLIC: dict[str, tuple[str, ...]] = {}
