"""`jaxcc mortality`: Z from ages or lengths, with limits that allow for varying recruitment."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import options as shared
from jaxcc.cli.groups import Group
from jaxcc.cli.messages import explain, note
from jaxcc.cli.options import Text, numbers, option
from jaxcc.cli.record import keep_readings
from jaxcc.cli.running import deliver, running
from jaxcc.cli.text_tables import rounded
from jaxcc.errors import DataError, unknown, warn
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.data.table import Table
    from jaxcc.mortality.fit import MortalityFit

_TITLES = {
    "estimates": "Total mortality",
    "strengths": "Year-class strengths, as multiples of the median",
    "fitted": "Fish caught and expected",
    "ratio": "Ratio of Z",
    "test": "Test of one Z against a Z for each period",
}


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


def _read(file: Path, reading: shared.AgeTable, unit: str | None, kind: str | None) -> Any:
    from jaxcc.io.tables import load_table
    from jaxcc.mortality.membership import read_hauls

    if unit is None:
        return shared.load(file, shared.AgeTable(reading, kind=kind))
    if reading["sample_size"] is not None:
        raise DataError("--unit needs each haul's own number of fish: leave out --sample-size.")
    named = reading["sample_columns"]
    if reading["sample"] and named is None:
        raise DataError("With --unit, choose samples by --where, as in --where year=2020.")
    layout = [name for name in shared.FileFormat.__annotations__ if name != "missing_codes"]

    def read(table: "Table", columns: list[str] | None) -> Any:
        chosen = shared.AgeTable(reading, kind=kind, sample_columns=columns and ",".join(columns))
        return shared.load(table, chosen)

    samples = None if named is None else [x.strip() for x in named.split(",") if x.strip()]
    data = read_hauls(load_table(file, **{x: reading[x] for x in layout}), unit, read, samples)
    keep_readings(data)
    note(*data.notes)
    return data


def _estimates(fit: "MortalityFit") -> tuple["pd.DataFrame", list[str]]:
    import pandas as pd

    frame = fit.to_frame()
    if (frame["status"] == "invalid_data").all():
        raise DataError(f"No sample can be used. {frame['message'].iloc[0]}")
    if fit.model.growth is not None:
        frame = pd.concat({"likelihood": frame, "regression": fit.regression()}, names=["method"])
        frame = frame.sort_index(level=1, kind="stable").reset_index(0).reset_index(drop=True)
        frame.insert(0, "sample", frame.pop("sample"))
    shown = ["sample", "method", "n", "Z", "Z_se", "Z_lower", "Z_upper", "S", "A"]
    shown += ["F", "F_lower", "F_upper", "F/Z"]
    return frame, [name for name in (*shown, "sigma", "rho", "status") if name in frame]


def _method(model: Any) -> str:
    """Say what was fitted, and what it assumes."""
    curve = "catch curve" if model.growth is None else "length-converted catch curve"
    estimated = model.first_age is None and model.first_length is None
    selectivity = "logistic selectivity" if estimated else "full selection"
    return (
        f"The method is a {'joint ' * model.joint}{curve} with {selectivity} and random year-class "
        "strengths. It assumes no trend in recruitment, and the same mortality at every age and in "
        f"every year{' of a period' * bool(model.periods)}."
    )


def mortality(
    file: shared.File,
    *,
    model: ModelOptions,
    ratio: Annotated[Text, option("Divide one sample's Z by another's.", "A,B")] = None,
    show: Annotated[
        Text, option("The rows to give: estimates, strengths, fitted, ratio or test.", "TABLE")
    ] = None,
    reading: shared.AgeTable,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Estimate total mortality Z from ages or lengths. Start here: it needs no options.

    For example: jaxcc mortality ages.csv --M 0.2 --plot curves.png
    """
    with running(file, title="Total mortality", **outputs, **machine):
        from jaxcc.mortality.model import Mortality

        show, pair = show or ("ratio" if ratio else "estimates"), (ratio or "").split(",")
        if show not in _TITLES:
            raise unknown("table", show, _TITLES)
        if (ratio or show == "ratio") and len(pair) != 2:
            raise DataError("Name two samples with a comma between, as in --ratio 2024,2019.")
        if show == "test" and not model["periods"]:
            raise DataError("The test is between periods: give --joint and --periods.")
        model["growth"] = numbers(model["growth"], "--growth") or None
        chosen = Mortality(**{**model, "periods": numbers(model["periods"], "--periods")})
        fit = chosen.fit(_read(file, reading, chosen.unit, chosen.growth and "length"))  # type: ignore[arg-type]
        frame, shown = _estimates(fit)
        note(_method(chosen), *fit.notes)
        tables = {"estimates": frame}
        if chosen.periods:
            tables["test"] = fit.test()
        if ratio:
            tables["ratio"] = fit.ratio(*pair)
        if show not in tables:
            tables[show] = getattr(fit, show)()

        def readable() -> Blocks:
            whole = frame.assign(n=rounded(frame["n"]))[shown]
            limits = f", with {chosen.level * 100:g}% limits"
            parts: Blocks = []
            for name, table in (tables | {"estimates": whole}).items():
                parts += [
                    "",
                    Titled(_TITLES[name] + limits * (name not in ("fitted", "test")), table),
                ]
            return parts[1:]

        caption = "The fish caught and the fitted curves, with the estimates of Z and their limits."
        deliver(tables[show], readable, Plot(caption, fit.plot))
        names = frame["sample"] + (" " + frame["method"] if "method" in frame else "")
        explain(names, frame["message"], warn)
