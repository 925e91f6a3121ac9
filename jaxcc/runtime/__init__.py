"""Precision, devices, tiling, random keys, the compilation cache and progress."""
