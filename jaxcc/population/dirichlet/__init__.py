"""The general population model of Mäntyniemi et al. (2015)."""
