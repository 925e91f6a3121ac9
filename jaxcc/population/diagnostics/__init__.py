"""Whether a fitted stock can be trusted: refits to less data, and residuals."""
