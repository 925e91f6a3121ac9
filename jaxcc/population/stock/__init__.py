"""A stock's data, its settings and its model file."""
