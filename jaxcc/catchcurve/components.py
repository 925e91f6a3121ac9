"""A catch curve's parts at given parameter values, as a table."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcc.catchcurve.objective import CurveObjective, Sample
from jaxcc.runtime.tiling import map_rows


def _parts(objective: CurveObjective, row: tuple[Array, Sample]) -> Float[Array, "4 slots"]:
    factors = [factor[: objective.layout.slots] for factor in objective.factors(*row)]
    return jnp.stack([*factors, objective.slot_proportions(*row)])


def component_table(
    objective: CurveObjective,
    values: Float[np.ndarray, " p"],
    anomaly_ages: Float[np.ndarray, " anomalies"],
    plus_age: int,
) -> pd.DataFrame:
    """Tabulate T2.1 to T2.5 from the first age to the plus age, and case 1 at the same Z."""
    rows = (values[None], Sample(None, None, anomaly_ages[None]))
    *factors, slots = map_rows(_parts, objective, rows, width=1, tiles=1)[0]
    ages = np.arange(int(objective.first_age), plus_age + 1)
    table = pd.DataFrame({"age": ages})
    for name, factor in zip(("survival", "selectivity", "recruitment"), factors, strict=True):
        table[name] = factor[: len(ages)]
    table["proportion"] = np.add.reduceat(slots, np.arange(len(ages)))
    alive = np.exp(-values[0] * np.arange(int(objective.span)))
    table["survival_only"] = np.add.reduceat(alive / alive.sum(), np.arange(len(ages)))
    return table
