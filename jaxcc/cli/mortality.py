"""`jaxcc mortality`: Z from ages or lengths, with limits that allow for varying recruitment."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import options as shared
from jaxcc.cli.console import explain, keep_readings, note
from jaxcc.cli.options import Group, Text, numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.errors import DataError, unknown, warn

if TYPE_CHECKING:
    from jaxcc.data.table import Table


def _length(text: str) -> Any:
    return option(text, "LENGTH")


class ModelOptions(Group):
    """The options of `Mortality`."""

    M: Annotated[float | None, option("Natural mortality, to report F and F/Z.", "RATE", "--M")] = (
        None
    )
    first_age: Annotated[
        int | None, option("Start here, fully selected. Default: estimate selectivity.", "AGE")
    ] = None
    last_age: Annotated[int | None, option("Leave out older fish.", "AGE")] = None
    plus_age: Annotated[int | None, option("Pool this age and older.", "AGE")] = None
    autocorrelated: Annotated[
        bool | None, option("Let year classes come in runs. Default: only for lengths.")
    ] = None
    unit: Annotated[Text, option("The column of hauls, in which fish are alike.", "COLUMN")] = None
    joint: Annotated[bool, option("Fit the years together, by cohort.", None, "--joint")] = False
    periods: Annotated[
        Text, option("With --joint, the years when a new Z begins.", "2005,2012")
    ] = None
    settled: Annotated[
        bool, option("Each period's fish lived at its Z all their lives.", None, "--settled")
    ] = False
    growth: Annotated[Text, option("Von Bertalanffy growth, to fit lengths.", "LINF,K")] = None
    first_length: Annotated[float | None, _length("Start at this class, fully selected.")] = None
    last_length: Annotated[float | None, _length("End at this class. Default: 95% of Linf.")] = None
    width: Annotated[float | None, _length("Pool lengths into classes this wide.")] = None
    midpoints: Annotated[
        bool | None, option("Whether lengths are midpoints, or lower limits. Default: detected.")
    ] = None
    level: shared.Level = 0.95


def _read(file: Path, reading: shared.AgeTableOptions, unit: str | None, kind: str | None) -> Any:
    from jaxcc.io.tables import load_table
    from jaxcc.mortality.samples import read_hauls

    if unit is None:
        return shared.load(file, shared.AgeTableOptions(reading, kind=kind))
    if reading["sample_size"] is not None:
        raise DataError("--unit needs each haul's own number of fish: leave out --sample-size.")
    named = reading["sample_columns"]
    if reading["sample"] and named is None:
        raise DataError("With --unit, choose samples by --where, as in --where year=2020.")
    layout = [name for name in shared.FileFormat.__annotations__ if name != "missing_codes"]

    def read(table: "Table", columns: list[str] | None) -> Any:
        chosen = shared.AgeTableOptions(
            reading, kind=kind, sample_columns=columns and ",".join(columns)
        )
        return shared.load(table, chosen)

    samples = None if named is None else [x.strip() for x in named.split(",") if x.strip()]
    data = read_hauls(load_table(file, **{x: reading[x] for x in layout}), unit, read, samples)
    keep_readings(data)
    note(*data.notes)
    return data


def mortality(
    file: shared.File,
    *,
    model: ModelOptions,
    ratio: Annotated[Text, option("Divide one sample's Z by another's.", "A,B")] = None,
    show: Annotated[
        Text, option("The rows to give: estimates, strengths, fitted, ratio or test.", "TABLE")
    ] = None,
    reading: shared.AgeTableOptions,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Estimate total mortality Z from ages or lengths. Start here: it needs no options.

    For example: jaxcc mortality ages.csv --M 0.2 --plot curves.png
    """
    with running(file, title="Total mortality", **outputs, **machine):
        from jaxcc.mortality.fit import TABLES
        from jaxcc.mortality.model import Mortality

        show, pair = show or ("ratio" if ratio else "estimates"), (ratio or "").split(",")
        if show not in TABLES:
            raise unknown("table", show, TABLES)
        if (ratio or show == "ratio") and len(pair) != 2:
            raise DataError("Name two samples with a comma between, as in --ratio 2024,2019.")
        if show == "test" and not model["periods"]:
            raise DataError("The test is between periods: give --joint and --periods.")
        model["growth"] = numbers(model["growth"], "--growth") or None
        chosen = Mortality(**{**model, "periods": numbers(model["periods"], "--periods")})
        fit = chosen.fit(_read(file, reading, chosen.unit, chosen.growth and "length"))  # type: ignore[arg-type]
        if (rows := fit.to_frame())["status"].eq("invalid_data").all():
            raise DataError(f"No sample can be used. {rows['message'].iloc[0]}")
        view = fit._view(show, pair if ratio else ())
        note(*fit.notes)
        deliver(view)
        rows = view.rows if show == "estimates" else fit._estimates()
        names = rows["sample"] + (" " + rows["method"] if "method" in rows else "")
        explain(names, rows["message"], warn)
