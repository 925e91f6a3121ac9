"""Labelled compositions, the table layouts they come in, and grouping."""
