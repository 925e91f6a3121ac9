"""Write CompReport.sso, the simulated input of the tutorial on weighting.

It lays out `jaxcc.example_composition_sets()` in the columns of Stock Synthesis 3.30 that jaxcc
reads. Stock Synthesis itself was not run.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcc.weighting.inputs import example_table


def comp_report() -> str:
    """Return the file's text. Fleet 1 is the trawl fishery, and fleet 2 is the survey."""
    table = example_table()
    observed, expected, n = table["observed"], table["expected"], table["n"]
    rows = pd.DataFrame({
        "Yr": table["year"], "Seas": 1, "Fleet": table["fleet"].map({"trawl": 1, "survey": 2}),
        "Repl.": 1, "Sexes": 0, "Kind": "AGE", "Part": 0, "Ageerr": 1, "Sex": 1,
        "Lbin_lo": 10, "Lbin_hi": 90, "Bin": table["age"], "Obs": observed, "Exp": expected,
        "Pearson": (observed - expected) / np.sqrt(expected * (1 - expected) / n),
        "Nsamp_adj": n, "Nsamp_in": n,
    })  # fmt: skip
    body = rows.to_csv(sep=" ", index=False, float_format="%.6g", lineterminator="\n")
    return f"#V3.30 layout, simulated by jaxcc\n\nComposition_Database\n{body}End_comp_data\n"


if __name__ == "__main__":
    Path(__file__).with_name("CompReport.sso").write_text(comp_report(), newline="\n")
