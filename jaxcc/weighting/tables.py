"""The tables of composition likelihoods and weights, laid out for reading."""

from typing import TYPE_CHECKING

from jaxcc.errors import listing
from jaxcc.io.contents import Blocks, Titled, Verbatim, printable
from jaxcc.weighting.tuning import control_rows

if TYPE_CHECKING:
    import pandas as pd

_DECIMALS = ("nll", "aic", "delta_aic", "weight")
_TITLES = {
    "residuals": "Residuals",
    "correlations": "Correlations of the residuals, by lag",
    "pairs": "Correlations of the residuals, by pair of bins",
}


def readable(table: str, frame: "pd.DataFrame", sizes: "pd.DataFrame | None") -> Blocks:
    """Lay out one of the command's tables. The fits are followed by the sample sizes."""
    if table == "fits" and sizes is not None:
        return [*_fits(frame, sizes), *_sample_sizes(sizes)]
    layouts = {"sample-sizes": _sample_sizes, "tuning": _tuning, "sensitivity": _sensitivity}
    if table in layouts:
        return layouts[table](frame)
    shown = frame.drop(columns=["seed", "note"], errors="ignore")
    return [Titled(_TITLES[table], shown, announced=False)]


def _shown(frame: "pd.DataFrame", headers: dict[str, str]) -> "pd.DataFrame":
    return frame[[key for key in headers if key in frame]].rename(columns=headers)


def _differ(frame: "pd.DataFrame", first: str, second: str) -> bool:
    a, b = frame[first].astype(float), frame[second].astype(float)
    return bool((a.notna() & ~((a - b).abs() <= 1e-9 * a)).any())


def _sample_sizes(frame: "pd.DataFrame") -> Blocks:
    headers = {
        "dataset": "dataset", "fleet_name": "name", "years": "years", "samples": "samples",
        "mean_n": "mean_n", "francis_multiplier": "TA1.8",
        "francis_seasons_combined": "by_year", "francis_fleet": "by_fleet",
        "pennington_n": "pennington_n", "pennington_lower": "lower", "pennington_upper": "upper",
        "mcallister_ianelli_n": "mcallister_ianelli_n", "ratio": "ratio",
    }  # fmt: skip
    notes = []
    for column, plainer, note in (
        ("samples", "years", ""),
        ("francis_seasons_combined", "francis_multiplier", "by_year has one point for each year."),
        ("francis_fleet", "francis_seasons_combined", "by_fleet pools a fleet's data sets."),
    ):
        if not _differ(frame, column, plainer):
            del headers[column]
        elif note:
            notes.append(note)
    notes += ["--show tuning gives the factors that the model takes."] if notes else []
    if frame["assessment_likelihood"].astype(str).str.startswith("DM").any():
        notes.insert(0, "Under a Dirichlet-multinomial, mean_n is the model's effective n.")
    title = f"Effective sample sizes, with {frame['level'][0] * 100:g}% intervals"
    return [Titled(title, _shown(frame, headers)), *notes]


def _tuning(frame: "pd.DataFrame") -> Blocks:
    headers = {
        "fleet": "fleet", "fleet_name": "name", "kind": "kind", "points": "points",
        "present_adjustment": "present", "francis_multiplier": "Francis", "francis_lower": "lower",
        "francis_upper": "upper", "mcallister_ianelli_multiplier": "MI", "new_adjustment": "new",
    }  # fmt: skip
    modelled = frame["factor"].notna().all()
    unused = [] if modelled else ["present_adjustment", "new_adjustment"]
    unused += [] if (frame["fleet_name"] != "").any() else ["fleet_name"]
    title = (
        f"Variance adjustments and their multipliers, with seasons {frame['seasons'][0]}\n"
        f"Francis's has a {frame['level'][0] * 100:g}% interval; MI is McAllister and Ianelli's"
    )
    parts: Blocks = [Titled(title, _shown(frame.drop(columns=unused), headers))]
    if modelled:
        parts += ["", Verbatim("\n".join(map(printable, control_rows(frame).splitlines())))]
    return parts


def _sensitivity(frame: "pd.DataFrame") -> Blocks:
    shown = ["dataset", "constant", "likelihood", "aic", "delta_aic", "rank", "status"]
    changed = listing(frame["dataset"][frame["reverses"]].unique()) or "no data set"
    verdict = f"The constant changes the best likelihood for {printable(changed)}."
    title = "The ranking under each constant for zeros"
    return [Titled(title, frame[shown], _DECIMALS, announced=False), verdict]


def _fits(frame: "pd.DataFrame", sizes: "pd.DataFrame") -> Blocks:
    parameters = [column for column in frame if f"{column}_se" in frame]
    estimates = [
        " ".join(f"{name}={value:.4g}" for name, value in row.items() if value == value)
        for row in frame[parameters].to_dict("index").values()
    ]
    shown = ["likelihood", *_DECIMALS, "status", "estimates"]
    if frame["ranked_with"][frame["ranked_with"] != ""].nunique() > 1:
        shown.insert(1, "ranked_with")
    several = set(sizes["dataset"][(sizes["samples"] > sizes["years"]).fillna(False)])
    parts: Blocks = []
    for name, rows in frame.assign(estimates=estimates).groupby("dataset", sort=False):
        fleet = rows["fleet_name"].iloc[0] if "fleet_name" in rows else ""
        count = f"{rows['years'].max()} {'samples' if name in several else 'years'}"
        title = f"{name} ({fleet})" if fleet else str(name)
        title += f": {count}, up to {rows['bins'].max()} bins, best first"
        ordered = rows.sort_values(["ranked_with", "rank"], ascending=[False, True])
        parts += [Titled(printable(title), ordered[shown], _DECIMALS), ""]
    return parts
