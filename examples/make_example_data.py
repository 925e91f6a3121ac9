"""Simulate the table that jaxcc bundles, with NumPy alone, and print it as CSV."""

import numpy as np
import pandas as pd

Z, FIRST_AGE, FULL_AGE, PLUS_AGE = 0.15, 4, 12, 35
BETA_K, ALPHA, TAU, EFFECTIVE_SIZE = 0.1, 3.0, 0.8, 400
STRONG_COHORTS = {2005: 4.0, 2013: 2.5}

generator = np.random.default_rng(2007)
ages = np.arange(FIRST_AGE, 201)
table = {}
for year in range(2019, 2025):
    selected = 1 - (1 - BETA_K) * np.clip((FULL_AGE - ages) / (FULL_AGE - FIRST_AGE), 0, 1) ** ALPHA
    recruits = 1 + sum(
        rho * np.exp(-0.5 * ((ages - (year - born)) / TAU) ** 2)
        for born, rho in STRONG_COHORTS.items()
    )
    weights = np.exp(-Z * ages) * selected * recruits
    expected = np.add.reduceat(weights / weights.sum(), np.arange(PLUS_AGE - FIRST_AGE + 1))
    fish = generator.integers(500, 900)
    table[year] = generator.multinomial(fish, generator.dirichlet(EFFECTIVE_SIZE * expected))

print(
    f"# Simulated data, not a real stock: Z = {Z}, with strong year classes born in 2005 and 2013."
)
index = pd.Index([*range(FIRST_AGE, PLUS_AGE), f"{PLUS_AGE}+"], name="age")
print(pd.DataFrame(table, index).to_csv(lineterminator="\n"), end="")
