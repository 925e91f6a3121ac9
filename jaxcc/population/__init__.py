"""The general state-space population model (Mäntyniemi et al. 2015)."""
