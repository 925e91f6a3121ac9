"""Bounded, batched maximum likelihood: the optimiser, its statuses, intervals and criteria."""
