"""Plots of compositions, and the parts that the models' plots share."""
