"""Writing invented Stock Synthesis output, and Francis's method worked from its rows."""

import numpy as np
import pandas as pd

LENGTHS = list(range(10, 70, 5))
HEADER = (
    "Yr Month Seas Subseas Time Fleet Area Repl. Sexes Kind Part Ageerr Sex Lbin_lo Lbin_hi Bin "
    "Obs Exp Pearson Nsamp_adj Nsamp_in effN Like Cum_obs Cum_exp SuprPer Used?"
)
DEFAULTS = {
    "Month": 7, "Seas": 1, "Subseas": 2, "Time": 0, "Fleet": 1, "Area": 1, "Repl.": 1, "Sexes": 0,
    "Kind": "LEN", "Part": 0, "Ageerr": 0, "Lbin_lo": 1, "Lbin_hi": 1, "effN": 1, "Like": 0,
    "Cum_obs": 0, "Cum_exp": 0, "SuprPer": "_", "Used?": "_",
}  # fmt: skip
AGES = {"Kind": "AGE", "Ageerr": 1, "Lbin_lo": 10, "Lbin_hi": 65}
REPORT = """StartTime: Mon Jan 1 00:00:00 2024
X DERIVED_QUANTITIES
DEFINITIONS
{fleets}

Fleet:  ALL 1 2
Length_lambda: _  1 0.5

Input_Variance_Adjustment
Fleet  1 2
effN_mult_Lencomp  1 0.25
effN_mult_generalized_sizecomp  1 0.125
PARAMETERS
1 {parameter} 0.1 _
DERIVED_QUANTITIES
"""
FLEET_TABLE = """Fleet partition mintailcomp addtocomp
1 0 -1 0.0001 #_ Trawl
#
Fleet fleet_type timing area catch_units catch_mult survey_units survey_error Fleet_name
1  1 -1 1 1 0 1 0 Trawl
2  3 1 1 2 0 1 0 Survey"""


def sample(rng, year, n=40.0, given=None, concentration=None, bins=range(1, 7), **columns):
    """Return one sample's rows, with the Pearson residuals of its likelihood."""
    sexes = {2: [2], 3: [1, 2]}.get(columns.get("Sexes"), [1])
    p = rng.dirichlet(np.full(len(bins) * len(sexes), 6.0))
    y = rng.dirichlet(40 * p + 0.5)
    inflation = 1 if concentration is None else (n + concentration) / (1 + concentration)
    return pd.DataFrame({
        **DEFAULTS, "Yr": year, "Sex": np.repeat(sexes, len(bins)), "Bin": [*bins] * len(sexes),
        "Obs": y, "Exp": p, "Pearson": (y - p) / np.sqrt(p * (1 - p) / n * inflation),
        "Nsamp_adj": n, "Nsamp_in": n if given is None else given, **columns,
    })  # fmt: skip


def text(samples, started="Mon Jan 1 00:00:00 2024"):
    rows = pd.concat(samples)[HEADER.split()].to_csv(sep=" ", index=False, float_format="%.6g")
    lengths = f"Length: {' '.join(map(str, LENGTHS))}\n"
    return f"StartTime: {started}\n{lengths}{lengths}Composition_Database\n{rows} End_comp_data\n"


def write(folder, samples, name="CompReport.sso"):
    (folder / name).write_text(text(samples))
    return folder / name


def _mean(rows):
    observed, expected = (np.average(rows["Bin"], weights=rows[key]) for key in ("Obs", "Exp"))
    variance = np.average((rows["Bin"] - expected) ** 2, weights=rows["Exp"])
    return pd.Series(
        {"error": observed - expected, "variance": variance, "n": rows["Nsamp_adj"].mean()}
    )


def francis(samples, keys):
    """Return the multiplier with a point for each value of `keys`, from the file's own rows."""
    points = pd.concat(samples).groupby(keys)[["Bin", "Obs", "Exp", "Nsamp_adj"]].apply(_mean)
    if "Lbin_lo" not in keys:
        return 1 / (points["error"] / np.sqrt(points["variance"] / points["n"])).var()
    # With weights n / sum(n), the sum of weight**2 variance / n is sum(n variance) / sum(n)**2.
    sums = points.mul(points["n"], axis=0).groupby(keys[:-1]).sum()
    return 1 / (sums["error"] / np.sqrt(sums["variance"])).var()
