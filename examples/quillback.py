"""Repeat Schnute and Haigh's analysis of quillback rockfish: has Z changed from 1986 to 2004?

The data belong to Fisheries and Oceans Canada, and come with the R package PBSmodelling (CCA.qbr).
Give the path of a table of their counts at age, with the years 1986 and 2004.
"""

import argparse

import numpy as np

import jaxcc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--cases", type=int, nargs="+", default=[1, 2, 3, 4])
parser.add_argument("--likelihoods", nargs="+", default=["dirichlet", "logistic-normal"])
parser.add_argument("--plot", default="quillback.png", help="where to save the box plots")
options = parser.parse_args()

DESIGNS = {  # the paper's examples 2 and 3
    "1986": {"plus_age": 60, "min_proportion": 0.01, "anomalies": (10, 19, 26, 40)},
    "2004": {"plus_age": 28, "min_proportion": 0.025, "anomalies": (11, 19)},
}
jaxcc.enable_cache()
ages, ratios = jaxcc.read(options.file), {}
for case in options.cases:
    for likelihood in options.likelihoods:
        early, late = (
            jaxcc.CatchCurve(
                first_age=5, full_selectivity_age=20, case=case, likelihood=likelihood, **design
            ).sample(ages.select(year), seed=1)
            for year, design in DESIGNS.items()
        )
        ratio = ratios[f"{likelihood[0].upper()}{case}"] = jaxcc.mortality_ratio(late, early)
        row = ratio.to_frame("ratio").iloc[0]
        print(
            f"case {case}, {likelihood}: Z {early['Z'].mean():.3f} to {late['Z'].mean():.3f}, "
            f"ratio {row['median']:.2f} ({row['lower']:.2f} to {row['upper']:.2f})"
        )
overall = np.median([ratio["ratio"] for ratio in ratios.values()])
print(f"Over these models, Z in 2004 is {overall:.1f} times Z in 1986.")
jaxcc.plot_posteriors(ratios, "ratio").savefig(options.plot)
