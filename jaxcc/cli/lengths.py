"""`jaxcc lengths`: smooth length distributions, and the options that `jaxcc key` shares."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.console import aside, keep_fact, keep_readings, note, say
from jaxcc.cli.options import Group, Text, Texts, assignments, numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.errors import DataError, confidence_level, unknown, warn

if TYPE_CHECKING:
    import pandas as pd

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="A table with a row for each fish, or each count.")
]
Classes = Annotated[Text, option("The lower bound of every length class.", "10,12,15")]
Strata = Annotated[Text, option("Further columns to give results by.", "A,B")]
Penalty = Annotated[Text, option("firth keeps estimates finite under separation.", "NAME")]
Dispersion = Annotated[str, option("auto, pearson, fletcher or a number.", "CHOICE")]
Variance = Annotated[
    str,
    option(
        "sandwich (between hauls), delta, or independent (equation 1). auto is the sandwich where "
        "hauls are named, and otherwise delta.",
        "NAME",
    ),
]
Bootstrap = Annotated[int | None, option("Take percentile intervals from N refits.", "N")]
Overdispersion = Annotated[bool, option("Whether the bootstrap simulates the fitted dispersion.")]
Pool = Annotated[Texts, option("Test pooling over these columns. Repeat for more.", "A,B")]
Compare = Annotated[Texts, option("Test against a nested model. Repeat for more.", "FORMULA")]
Eliminate = Annotated[bool, option("Drop insignificant terms, highest first.", None, "--eliminate")]
Significance = Annotated[float, option("The level of --eliminate's tests.", "P")]
Layout = Annotated[Text, option("The table's layout, as in jaxcc fit. Default: detected.", "NAME")]
CountColumn = Annotated[Text, option("The column of counts. Default: detected.", "COLUMN")]
MaxIterations = Annotated[int, option("The most Newton steps.", "N")]
Unit = Annotated[
    Text, option("The columns that tell hauls apart, or none. Default: detected.", "A,B")
]


Width = Annotated[float | None, option("Round lengths down to classes of this width.", "W")]
LengthColumn = Annotated[Text, option("The column of lengths. Default: detected.", "COLUMN")]

TABLES = ("proportions", "raw", "conditional", "anova", "tests", "coefficients", "summary")


class Testing(Group):
    """Which nested models to test."""

    pool: Pool = None
    compare: Compare = None
    eliminate: Eliminate = False
    significance: Significance = 0.05


class Modelling(Group):
    """How to class the fish and fit the logits."""

    width: Width = None
    classes: Classes = None
    strata: Strata = None
    penalty: Penalty = None
    dispersion: Dispersion = "auto"


def names(text: Text) -> tuple[str, ...] | None:
    """Read a list of columns such as "year,area"."""
    return None if text is None else tuple(filter(None, map(str.strip, text.split(","))))


def model_options(
    width: float | None, classes: Text, strata: Text, penalty: Text, dispersion: str
) -> dict[str, Any]:
    """Return the keywords that both models take."""
    known = re.fullmatch(r"\d*\.?\d+([eE][-+]?\d+)?", dispersion)
    return {
        "width": width,
        "classes": numbers(classes, "--classes") or None,
        "strata": names(strata),
        "penalty": penalty,
        "dispersion": float(dispersion) if known else dispersion,
    }


def selection(unit: Text, where: Texts, sample: Texts) -> dict[str, Any]:
    """Return the keywords that choose a table's rows and hauls."""
    return {
        "unit": () if unit == "none" else names(unit),
        "where": assignments(where, "--where", "quarter=Q1"),
        "sample": sample or None,
    }


def check_choices(table: str, tables: Sequence[str], variance: str, bootstrap: int | None) -> None:
    """Refuse, before any work, options that are unknown or that would be ignored."""
    from jaxcc.logits.variance import VARIANCES

    if table not in tables:
        raise unknown("table", table, tables)
    if variance not in VARIANCES:
        raise unknown("variance", variance, VARIANCES)
    if bootstrap is not None and variance not in ("auto", "delta"):
        raise DataError("Choose either --bootstrap or --variance.")
    if bootstrap is not None and table in TABLES[1:]:
        raise DataError(f"--bootstrap does not apply to --show {table}: leave one out.")


def examine(
    fit: Any, pool: Texts, compare: Texts, eliminate: bool, significance: float
) -> tuple[Any, "pd.DataFrame"]:
    """Run the tests that were asked for. Returns the fit to report, and a row for each test."""
    import pandas as pd

    tests = [fit.pooling(*names(item) or ()).assign(test=f"pool {item}") for item in pool or ()]
    tests += [fit.compare(item).assign(test=f"against {item}") for item in compare or ()]
    if eliminate:
        fit = fit.eliminate(significance)
        tests.append(fit.eliminated.assign(test=[f"drop {x}" for x in fit.eliminated["dropped"]]))
    keep_readings(fit)
    note(*fit.notes)
    if not fit.ok:
        warn("The fit did not converge, so its proportions have no intervals.")
    groups = [*getattr(fit, "by", ()), "age"] if fit.kind == "age" else []
    columns = ["test", *groups, "df", "deviance", "F", "p_value"]
    tests = [test.reindex(columns=columns) for test in tests if len(test)]
    return fit, pd.concat(tests, ignore_index=True) if tests else pd.DataFrame(columns=columns)


def bootstrapped(fit: Any, replicates: int, seed: int | None, overdispersion: bool) -> Any:
    """Run a fit's bootstrap, and say what became of it."""
    result = fit.bootstrap(replicates, seed=seed, overdispersion=overdispersion)
    keep_fact("Seed", result.seed)
    say(f"Bootstrap: {repr(result).splitlines()[-1]}")
    return result


def mention(tests: "pd.DataFrame", show: str, printed: bool) -> None:
    """Show the tests on stderr, unless they are printed with the rest."""
    from jaxcc.logits.tables import titled

    if show == "tests" and not len(tests):
        say("There are no tests to show: --pool, --compare and --eliminate make them.")
    if len(tests) and not (printed or show == "tests"):
        aside(titled("tests", tests))


def lengths(
    file: File,
    formula: Annotated[
        str, option("The logit of a length, given that length or longer.", "FORMULA")
    ] = "poly(length, 5)",
    unit: Unit = None,
    show: Annotated[str, option(f"What to show: {', '.join(TABLES)}.", "NAME")] = "proportions",
    variance: Variance = "auto",
    bootstrap: Bootstrap = None,
    overdispersion: Overdispersion = True,
    *,
    testing: Testing,
    modelling: Modelling,
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    max_iterations: MaxIterations = 200,
    sample: shared.Sample = None,
    where: shared.Where = None,
    layout: Layout = None,
    length_column: LengthColumn = None,
    count_column: CountColumn = None,
    missing: shared.Missing = "error",
    file_format: shared.FileFormat,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Smooth length distributions by stratum, and test whether strata may be pooled.

    For example: jaxcc lengths hauls.csv --formula "poly(length, 5) * area" --unit haul --pool area
    """
    with running(file, title="Length distributions", **outputs, **machine):
        from jaxcc.logits.lengths import LengthModel

        confidence_level(level)
        check_choices(show, TABLES, variance, bootstrap)
        model = LengthModel(formula, **model_options(**modelling))
        fit = model.fit(
            file, **selection(unit, where, sample), max_iterations=max_iterations,
            length_column=length_column, count_column=count_column, missing=missing,
            layout=layout, **file_format,
        )  # fmt: skip
        fit, tests = examine(fit, **testing)
        refits = None if bootstrap is None else bootstrapped(fit, bootstrap, seed, overdispersion)
        view = fit._view(show, variance, level, tests=tests, refits=refits)
        if show == "proportions":
            spread = {"dispersion": fit.dispersion, "scale": fit.regression.scale}
            view = view._replace(rows=view.rows.assign(deviance=fit.deviance, **spread))
        mention(tests, show, show == "proportions" and not outputs["json"])
        deliver(view)
