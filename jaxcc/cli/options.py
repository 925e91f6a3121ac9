"""The options that commands share, and the parsing of their values."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer

from jaxcc.errors import DataError

if TYPE_CHECKING:
    from jaxcc.data.compositions import Compositions
    from jaxcc.data.table import Table

Text = str | None
Texts = list[str] | None
File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A table of fish at age, in any layout and format; - for stdin."
    ),
]


class Group(dict[str, Any]):
    """A dictionary of options. A subclass declares each as an annotated attribute."""


def with_groups(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a command whose signature spells out each `Group` parameter as its options."""
    parameters, groups = [], {}
    for parameter in inspect.signature(function).parameters.values():
        kind = parameter.annotation
        if not (isinstance(kind, type) and issubclass(kind, Group)):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        hints = get_type_hints(kind, include_extras=True)
        groups[parameter.name] = kind, hints
        parameters += [
            inspect.Parameter(
                name, parameter.KEYWORD_ONLY, default=getattr(kind, name), annotation=hint
            )
            for name, hint in hints.items()
        ]

    def command(**given: Any) -> Any:
        for name, (kind, hints) in groups.items():
            given[name] = kind({option: given.pop(option) for option in hints})
        return function(**given)

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__name__, command.__doc__ = function.__name__, function.__doc__
    return command


def option(text: str, metavar: str | None = None, *names: str, **settings: Any) -> Any:
    """Declare an option by its help text and the name of its value."""
    return typer.Option(*names, help=text, metavar=metavar, **settings)


Sample = Annotated[Texts, option("Use only this sample. Repeat for more.", "LABEL")]
Where = Annotated[Texts, option("Use only rows with this value. Repeat for more.", "COLUMN=VALUE")]
Layout = Annotated[
    Text, option("ages-in-rows, ages-in-columns, long or fish. Default: detected.", "NAME")
]
BinColumn = Annotated[Text, option("The column of ages.", "COLUMN")]
CountColumn = Annotated[Text, option("The column of counts, in the long layout.", "COLUMN")]
SampleColumns = Annotated[Text, option("The columns that tell samples apart.", "A,B")]
SizeColumn = Annotated[Text, option("The column of sample sizes.", "COLUMN")]
SampleSize = Annotated[float | None, option("The number of fish behind each sample.", "N")]
Missing = Annotated[str, option("What a blank count means: error or zero.", "CHOICE")]
Encoding = Annotated[Text, option("The file's encoding. Default: detected.", "NAME")]
Delimiter = Annotated[Text, option("The character between cells. Default: detected.", "CHARACTER")]
MissingCodes = Annotated[Text, option("What the file writes for a missing value.", "-9,99")]
Decimal = Annotated[Text, option("The decimal mark, where it is ambiguous.", "MARK")]

Verbose = Annotated[bool, option("Print the routine notes too.", None, "--verbose")]
Json = Annotated[
    bool, option("Print the rows as JSON, and nothing else on stdout.", None, "--json")
]
Output = Annotated[Path | None, option("Save every column as .csv, .tsv or .json.", "FILE")]
Plot = Annotated[Path | None, option("Save a plot as .png, .pdf or .svg.", "FILE")]
ReportFile = Annotated[
    Path | None, option("Save the tables, plots and warnings as one .html page.", "FILE")
]
Seed = Annotated[int | None, option("The random seed. Default: drawn, and reported.", "N")]
Level = Annotated[float, option("The level of intervals.", "P")]
Cores = Annotated[int | None, option("How many CPU cores to use. Default: all.", "N")]
Chains = Annotated[int, option("How many MCMC chains to run.", "N")]
Draws = Annotated[int, option("How many draws each chain keeps.", "N")]
Warmup = Annotated[int, option("How many steps each chain first spends on tuning.", "N")]
TargetAccept = Annotated[float, option("Raise this towards 1 if steps diverge.", "P")]
Device = Annotated[str, option("auto, cpu, gpu, tpu, or one such as gpu:1.", "NAME")]
Precision = Annotated[str, option("float64 or float32.", "NAME")]
Cache = Annotated[
    bool, option("Keep compiled programs between runs, in JAXCC_CACHE_DIR or the user cache.")
]


class FileFormat(Group):
    """How to find the table in a file."""

    sheet: Annotated[Text, option("A workbook's sheet, by name or number.", "NAME")] = None
    table: Annotated[
        Text, option("Which of a file's several tables, by name or number.", "NAME")
    ] = None
    header_line: Annotated[
        int | None, option("The line of the headers. Default: detected.", "N")
    ] = None
    encoding: Encoding = None
    delimiter: Delimiter = None
    decimal: Decimal = None
    missing_codes: MissingCodes = None


class AgeTableOptions(FileFormat):
    """How to read compositions from a file, and which to use."""

    sample: Sample = None
    where: Where = None
    layout: Layout = None
    bin_column: BinColumn = None
    count_column: CountColumn = None
    sample_columns: SampleColumns = None
    size_column: SizeColumn = None
    sample_size: SampleSize = None
    missing: Missing = "error"
    plus_group: Annotated[
        bool | None,
        option("Whether the table's last age holds all older fish. Default: its label."),
    ] = None


class Outputs(Group):
    """Where a command's results go."""

    json: Json = False
    output: Output = None
    plot: Plot = None
    report: ReportFile = None


class Machine(Group):
    """What a command computes on, and how much it says."""

    device: Device = "auto"
    cores: Cores = None
    precision: Precision = "float64"
    cache: Cache = True
    verbose: Verbose = False


def numbers(text: str | None, flag: str) -> tuple[float, ...]:
    """Read a list such as "11,19"."""
    try:
        return tuple(float(item) for item in text.split(",")) if text else ()
    except ValueError:
        raise DataError(f"{flag} takes numbers separated by commas, not {text!r}.") from None


def assignments(items: Sequence[str] | None, flag: str, example: str) -> dict[str, list[str]]:
    """Read repeated NAME=VALUE options into the values given for each name."""
    found: dict[str, list[str]] = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not (name.strip() and equals):
            raise DataError(f"{flag} takes a name and a value, as in {example}, not {item!r}.")
        found.setdefault(name.strip(), []).append(value.strip())
    return found


def load(file: "Path | Table", reading: AgeTableOptions) -> "Compositions":
    """Read a command's input, keep the samples asked for, and say how it was understood."""
    import warnings

    from jaxcc.cli.console import keep_readings, note
    from jaxcc.errors import JaxccWarning
    from jaxcc.io.read import read

    options = {**reading, "where": assignments(reading["where"], "--where", "sex=F")}
    sample = options.pop("sample")
    if (columns := options["sample_columns"]) is not None:
        options["sample_columns"] = [name.strip() for name in columns.split(",") if name.strip()]
    with warnings.catch_warnings():
        # A bad sample is reported later, if it is used.
        warnings.filterwarnings("ignore", r"\d+ of \d+ samples cannot", JaxccWarning)
        data = read(file, **options)
    data = data.select(*sample) if sample else data
    if isinstance(file, Path):
        keep_readings(data)
        note(*data.notes)
    return data
