"""What `jaxcc lengths` and `jaxcc key` share: their options, tests and tables."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli.groups import Group
from jaxcc.cli.messages import aside, note, say
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.record import keep_fact, keep_readings
from jaxcc.errors import DataError, unknown, warn
from jaxcc.io.contents import Blocks, Titled

if TYPE_CHECKING:
    import pandas as pd

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="A table with a row for each fish, or each count.")
]
Unit = Annotated[
    Text, option("The columns that tell hauls apart, or none. Default: detected.", "A,B")
]
Width = Annotated[float | None, option("Round lengths down to classes of this width.", "W")]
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
LengthColumn = Annotated[Text, option("The column of lengths. Default: detected.", "COLUMN")]
CountColumn = Annotated[Text, option("The column of counts. Default: detected.", "COLUMN")]
MaxIterations = Annotated[int, option("The most Newton steps.", "N")]

TABLES = ("proportions", "raw", "conditional", "anova", "tests", "coefficients", "summary")
_TITLES = {
    "raw": "Raw proportions",
    "conditional": "The probability of each class, given that class or a later one",
    "anova": "Analysis of deviance",
    "tests": "Tests of nested models",
    "coefficients": "Coefficients",
    "summary": "Summary of the fit",
}
_DOUBTS = re.compile("Hauls differ|improbable counts|A dispersion below 1")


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
    tell(fit.notes)
    if not fit.ok:
        warn("The fit did not converge, so its proportions have no intervals.")
    groups = [*getattr(fit, "by", ()), "age"] if fit.kind == "age" else []
    columns = ["test", *groups, "df", "deviance", "F", "p_value"]
    tests = [test.reindex(columns=columns) for test in tests if len(test)]
    return fit, pd.concat(tests, ignore_index=True) if tests else pd.DataFrame(columns=columns)


def tell(notes: Sequence[str]) -> None:
    """Print a fit's notes, as warnings if they cast doubt on its standard errors."""
    for text in notes:
        (warn if _DOUBTS.search(text) else note)(text)


def bootstrapped(fit: Any, replicates: int, seed: int | None, overdispersion: bool) -> Any:
    """Run a fit's bootstrap, and say what became of it."""
    result = fit.bootstrap(replicates, seed=seed, overdispersion=overdispersion)
    keep_fact("Seed", result.seed)
    say(f"Bootstrap: {repr(result).splitlines()[-1]}")
    return result


def other_table(
    fit: Any, table: str, tests: "pd.DataFrame", variance: str, level: float
) -> "pd.DataFrame":
    """Return any of `TABLES` but the proportions."""
    if table == "tests" and not len(tests):
        say("There are no tests to show: --pool, --compare and --eliminate make them.")
    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "raw": lambda: fit.raw(level),
        "conditional": lambda: fit.conditional(variance, level),
        "tests": lambda: tests,
        "coefficients": lambda: fit.coefficients("sandwich" if variance == "sandwich" else "delta"),
    }
    return makers[table]() if table in makers else getattr(fit, table)()


def titled(table: str, frame: "pd.DataFrame", announced: bool = False) -> Titled:
    """Give any of `TABLES` but the proportions its title, with deviances to three places."""
    return Titled(_TITLES[table], frame, ("deviance",), announced)


def overview(fit: Any, tests: "pd.DataFrame", body: Titled) -> Blocks:
    """Put the fit's figures, analysis of deviance and tests above its proportions."""
    parts: Blocks = [titled("summary", fit.summary().drop(columns=["separated", "message"])), ""]
    if fit.ok:
        parts += [titled("anova", fit.anova(), True), ""]
    if len(tests):
        parts += [titled("tests", tests, True), ""]
    return [*parts, body]


def mention(tests: "pd.DataFrame", printed: bool) -> None:
    """Show the tests on stderr, unless they were printed with the rest."""
    if len(tests) and not printed:
        aside(titled("tests", tests))
