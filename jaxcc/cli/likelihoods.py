"""`jaxcc likelihoods`: composition likelihoods, data weighting and residuals."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.report import deliver, explain, format_table, printable, running, say
from jaxcc.errors import DataError, confidence_level, listing, unknown

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.data.sets import CompositionSets

TABLES = ("fits", "sample-sizes", "residuals", "correlations", "pairs", "sensitivity")
_MOST_MESSAGES = 40

File = Annotated[
    Path | None,
    typer.Argument(
        metavar="FILE",
        help="A table of year, age or length, observed, expected and n; or a CompReport.sso.",
    ),
]
ZerosMethod = Annotated[
    str,
    option(
        "A way to pool (tails-by-year, tails, amalgamate), a way to fill (constant, aitchison, "
        "shift), one of each, or none.",
        "METHOD",
    ),
]
Constant = Annotated[
    float | None, option("The constant for zeros. Default: half the smallest proportion.", "P")
]
RemoveAdded = Annotated[
    bool, option("Take out the constant that Stock Synthesis added.", None, "--remove-added")
]
Sexes = Annotated[
    str, option("Two sexes: independent, bin-order, lag-plus-one, separable or split.", "NAME")
]


def likelihoods(
    file: File = None,
    likelihood: Annotated[
        Texts,
        option(
            "Default: dirichlet, LN1, LN2, LN3 and LN3m. Also multinomial, DM-linear, "
            "DM-saturating, LN-multinomial, robust-normal, lognormal or all. Repeat for more.",
            "NAME",
        ),
    ] = None,
    zeros: ZerosMethod = "tails-by-year,constant",
    constant: Constant = None,
    remove_added: RemoveAdded = False,
    sexes: Sexes = "independent",
    weight_years: Annotated[bool, option("Weight each year by its sample size.")] = True,
    sigma_by_bin: Annotated[
        bool, option("Make sigma linear in the bin.", None, "--sigma-by-bin")
    ] = False,
    process_error: Annotated[
        bool, option("Add variance that ignores the sample size.", None, "--process-error")
    ] = False,
    covariance: Annotated[
        Path | None, option("Add LN-user, with this matrix: numbers only, a row a bin.", "FILE")
    ] = None,
    show: Annotated[
        str, option(f"The rows to print and save: {', '.join(TABLES)}.", "NAME")
    ] = "fits",
    diagnose: Annotated[
        Text,
        option("The likelihood for residuals, correlations and plots. Default: the best.", "NAME"),
    ] = None,
    constants: Annotated[
        Text, option("The constants of the sensitivity table.", "1e-6,1e-4")
    ] = None,
    example: Annotated[
        bool, option("Print a simulated table as CSV, and stop.", None, "--example")
    ] = False,
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    starts: Annotated[
        int | None, option("How many starts to search from. Default: by likelihood.", "N")
    ] = None,
    max_iterations: Annotated[int, option("The most steps from each start.", "N")] = 200,
    dataset: Annotated[Texts, option("Use only this data set. Repeat for more.", "NAME")] = None,
    sample: Annotated[Texts, option("Use only this year. Repeat for more.", "LABEL")] = None,
    where: shared.Where = None,
    bin_column: shared.BinColumn = None,
    sample_size: shared.SampleSize = None,
    *,
    file_format: shared.FileFormat,
    report: shared.Report,
    machine: shared.Machine,
) -> None:
    """Rank likelihoods for an assessment's compositions, with weights and residuals.

    For example: jaxcc likelihoods CompReport.sso --where kind=age --plot residuals.png
    """
    inputs = [path for path in (file, covariance) if path is not None]
    with running(inputs, report["output"], report["plot"], **machine):
        from jaxcc.data.zeros import Zeros
        from jaxcc.runtime.keys import resolve_seed
        from jaxcc.weighting.example import example_table
        from jaxcc.weighting.inputs import read_composition_sets
        from jaxcc.weighting.model import CONSTANTS, Weighting

        if example == (file is not None):
            raise DataError("Give either a FILE, or --example for a simulated table to try.")
        if file is None:
            say("Simulated data, not a real stock.")
            print(example_table().to_csv(index=False, lineterminator="\n"), end="")
            return
        if show not in TABLES:
            raise unknown("table", show, TABLES)
        if constants is not None and show != "sensitivity":
            raise DataError("--constants belongs with --show sensitivity. For one, use --constant.")
        seed, level = resolve_seed(seed), confidence_level(level)
        model = Weighting(
            likelihood, zeros=Zeros(zeros, constant, remove_added), sexes=sexes,
            weight_years=weight_years, sigma_by_bin=sigma_by_bin, process_error=process_error,
            covariance=None if covariance is None else _matrix(covariance),
        )  # fmt: skip
        if diagnose is not None and diagnose.lower() not in map(str.lower, model.likelihoods):
            raise unknown("fitted likelihood", diagnose, model.likelihoods)
        data = read_composition_sets(
            file, where=assignments(where, "--where", "fleet=1"), bin_column=bin_column,
            sample_size=sample_size, **file_format,
        )  # fmt: skip
        data = _years(data.select(*dataset) if dataset else data, sample)
        fit = model.fit(data, starts=starts, max_iterations=max_iterations)
        fits = fit.to_frame()
        if (fits["status"] == "invalid_data").all():
            raise DataError(
                f"No data set can be fitted. {fits['dataset'][0]}: {fits['message'][0]}"
            )
        _say_some(list(fit.notes), "notes are in the fit's notes in Python")
        tables: dict[str, Any] = {
            "fits": lambda: fits,
            "sample-sizes": lambda: fit.sample_sizes(seed=seed, level=level),
            "residuals": lambda: fit.residuals(diagnose, seed=seed),
            "correlations": lambda: fit.correlations(diagnose, seed=seed, level=level),
            "pairs": lambda: fit.correlations(diagnose, seed=seed, by="pair"),
            "sensitivity": lambda: model.sensitivity(
                data, numbers(constants, "--constants") or CONSTANTS
            ),
        }
        frame, sizes = (
            tables[show](),
            None if report["json"] or show != "fits" else tables["sample-sizes"](),
        )
        deliver(
            frame, lambda: _readable(show, frame, sizes), lambda: fit.plot(diagnose, seed=seed),
            **report,
        )  # fmt: skip
        for rows in (frame if "message" in frame else fits, sizes):
            _explain(rows)
        if report["plot"] is not None or sizes is not None or "seed" in frame:
            say(f"Simulations and resampling used the seed {seed}.")


def _matrix(path: Path) -> list[list[float]]:
    from jaxcc.io.tables import read_bytes
    from jaxcc.io.text import decode

    lines = decode(read_bytes(path), str(path)).replace(",", " ").splitlines()
    try:
        return [[float(cell) for cell in line.split()] for line in lines if line.strip()]
    except ValueError:
        raise DataError(
            f"{path} must hold only numbers, a row a line: remove any headers."
        ) from None


def _years(data: "CompositionSets", wanted: Texts) -> "CompositionSets":
    """Keep the years asked for, and the sets that have any of them."""
    import numpy as np

    if not wanted:
        return data
    known = dict.fromkeys(year for item in data for year in item.years)
    for year in wanted:
        if year not in known:
            raise unknown("year", year, known)
    chosen = [item.keeping(rows) for item in data if (rows := np.isin(item.years, wanted)).any()]
    return type(data)(chosen, data.notes)


def _readable(table: str, frame: "pd.DataFrame", sizes: "pd.DataFrame | None") -> str:
    decimals = ("nll", "aic", "delta_aic", "weight")
    if table == "sample-sizes":
        names = {
            "francis_multiplier": "TA1.8",
            "pennington_lower": "lower",
            "pennington_upper": "upper",
        }
        shown = [
            "dataset",
            "years",
            "mean_n",
            "francis_multiplier",
            "pennington_n",
            "pennington_lower",
            "pennington_upper",
            "mcallister_ianelli_n",
            "ratio",
        ]
        title = f"Effective sample sizes, with {frame['level'][0]:.0%} intervals"
        return f"{title}\n{format_table(frame[shown].rename(columns=names))}"
    if table == "sensitivity":
        shown = ["dataset", "constant", "likelihood", "aic", "delta_aic", "rank", "status"]
        changed = listing(frame["dataset"][frame["reverses"]].unique()) or "no data set"
        verdict = f"The constant changes the best likelihood for {printable(changed)}."
        return f"{format_table(frame[shown], decimals)}\n{verdict}"
    if sizes is None:
        return format_table(frame.drop(columns=["seed", "note"], errors="ignore"))
    names_and_errors = [column for column in frame if f"{column}_se" in frame]
    estimates = [
        " ".join(f"{name}={value:.4g}" for name, value in row.items() if value == value)
        for row in frame[names_and_errors].to_dict("index").values()
    ]
    shown = ["likelihood", *decimals, "status", "estimates"]
    if frame["ranked_with"][frame["ranked_with"] != ""].nunique() > 1:
        shown.insert(1, "ranked_with")
    parts = []
    for name, rows in frame.assign(estimates=estimates).groupby("dataset", sort=False):
        title = f"{name}: {rows['years'].max()} years, up to {rows['bins'].max()} bins, best first"
        ordered = rows.sort_values(["ranked_with", "rank"], ascending=[False, True])
        parts.append(f"{printable(title)}\n{format_table(ordered[shown], decimals)}")
    return "\n\n".join([*parts, _readable("sample-sizes", sizes, None)])


def _say_some(messages: list[str], rest: str) -> None:
    say(*messages[:_MOST_MESSAGES])
    if len(messages) > _MOST_MESSAGES:
        say(f"{len(messages) - _MOST_MESSAGES:,} more {rest}.")


def _explain(frame: "pd.DataFrame | None") -> None:
    """Print each distinct message once, with the rows that it concerns."""
    if frame is None:
        return
    names = frame["dataset"] + (" " + frame["likelihood"] if "likelihood" in frame else "")
    explain(names, frame["message"])
