"""The built-in simulation studies."""
