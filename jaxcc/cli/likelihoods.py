"""`jaxcc likelihoods`: composition likelihoods, data weighting and residuals."""

import dataclasses
import functools
import operator
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.console import (
    explain,
    keep_fact,
    keep_model_files,
    keep_notes,
    keep_readings,
    note,
    say,
    write,
)
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.running import deliver, running, separately, without_windows
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn
from jaxcc.io.contents import Plot, View
from jaxcc.messages import Message, Weight, headline

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.data.sets import CompositionSets
    from jaxcc.weighting.fit import WeightingFit

TABLES = ("fits", "tuning", "sample-sizes", "residuals", "correlations", "pairs", "sensitivity")
File = Annotated[
    Path | None,
    typer.Argument(
        metavar="FILE",
        help="A Stock Synthesis model's folder or CompReport.sso; a table of year, age or length, "
        "observed, expected and n; or, with --expected, a matrix of observed values.",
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
_MOST_NOTES = 40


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
        option(
            "The likelihood for residuals, correlations and plots: a fitted one, best or "
            "assessment. Default: the assessment's own if it is known and --likelihood is not "
            "given, or else the best.",
            "NAME",
        ),
    ] = None,
    omit_bin: Annotated[
        str,
        option(
            "The bin with no one-step residual: last, first, largest, or an age or length.", "BIN"
        ),
    ] = "last",
    plots: Annotated[
        Text,
        option(
            "What --plot and --report draw: summed, means, years, bubbles, residuals or all. "
            "Default: means for tuning; otherwise all, but only residuals in an image.",
            "A,B",
        ),
    ] = None,
    seasons: Annotated[
        str, option("In tuning and the plot of means: combined (as in r4ss) or apart.", "CHOICE")
    ] = "combined",
    tune_by: Annotated[
        str, option("What sets the new adjustment: francis or mcallister-ianelli.", "METHOD")
    ] = "francis",
    control_rows: Annotated[
        Path | None, option("With --show tuning, save the rows for the control file.", "FILE")
    ] = None,
    expected: Annotated[
        Path | None, option("A matrix of expected values, like the observed in FILE.", "FILE")
    ] = None,
    sample_sizes: Annotated[
        Text, option("The matrices' n: a file of them, or sums for the observed sums.", "FILE")
    ] = None,
    matrix_layout: Annotated[
        Text, option("For matrices with no labels: years-by-bins or bins-by-years.", "NAME")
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
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Rank likelihoods for an assessment's compositions, with weights and residuals.

    For example: jaxcc likelihoods model-folder --show tuning --plot means.pdf
    """
    sizes_file = Path(sample_sizes) if sample_sizes else None
    inputs = [path for path in (file, covariance, expected, sizes_file) if path is not None]
    with running(inputs, title="Composition likelihoods and weights", **outputs, **machine):
        from jaxcc.data.zeros import Zeros
        from jaxcc.runtime.keys import resolve_seed
        from jaxcc.weighting import pages
        from jaxcc.weighting.fit import BEST, OWN, joined, models_to_diagnose
        from jaxcc.weighting.inputs import example_table, notes_of
        from jaxcc.weighting.matrices import plain_numbers
        from jaxcc.weighting.model import CONSTANTS, Weighting
        from jaxcc.weighting.sample_sizes import check_seasons, effective_sample_sizes
        from jaxcc.weighting.tables import readable
        from jaxcc.weighting.tuning import save_control_rows, tuning

        if example == (file is not None):
            raise DataError("Give either a FILE, or --example for a simulated table to try.")
        if file is None:
            if outputs["report"] is not None:
                raise DataError("--example analyses nothing: ask for --report in a second command.")
            say("Simulated data, not a real stock.")
            write(example_table().to_csv(index=False, lineterminator="\n")[:-1], sys.stdout)
            return
        if show not in TABLES:
            raise unknown("table", show, TABLES)
        if constants is not None and show != "sensitivity":
            raise DataError("--constants belongs with --show sensitivity. For one, use --constant.")
        if (control_rows is not None or tune_by != "francis") and show != "tuning":
            raise DataError("--control-rows and --tune-by belong with --show tuning: add that.")
        saved = [path.resolve() for path in outputs.values() if isinstance(path, Path)]
        if control_rows is not None and control_rows.resolve() in saved:
            raise DataError(f"{control_rows} is named for two results: give each its own file.")
        if plots is not None and outputs["plot"] is None and outputs["report"] is None:
            raise DataError("--plots chooses what --plot FILE draws: name the file too.")
        kinds = pages.resolve_plots(_plots(plots, show, outputs["plot"]))
        reported = pages.resolve_plots(_plots(plots, show, outputs["report"]))
        if check_seasons(seasons) == "apart" and not (
            show == "tuning" or "means" in kinds + reported
        ):
            raise DataError("--seasons belongs with --show tuning or --plots means: add one.")
        tell_seed = say if seed is None else note
        seed, level = resolve_seed(seed), confidence_level(level)
        model = Weighting(
            likelihood, zeros=Zeros(zeros, constant, remove_added), sexes=sexes,
            weight_years=weight_years, sigma_by_bin=sigma_by_bin, process_error=process_error,
            covariance=None if covariance is None else plain_numbers(covariance),
        )  # fmt: skip
        choices = (*model.likelihoods, BEST, OWN)
        if diagnose is not None and diagnose.lower() not in map(str.lower, choices):
            raise unknown("fitted likelihood", diagnose, choices)
        wanted = assignments(where, "--where", "fleet=1")
        data = _load(
            file, expected, sample_sizes, matrix_layout, sample_size, bin_column=bin_column,
            where=wanted or None, **file_format,
        )  # fmt: skip
        keep_readings(data)
        note(*data.reading.notes[:1] if data.reading else data.notes)
        partial = dataset or sample or {key.lower() for key in wanted} - {"fleet"}
        if show == "tuning" and partial and data[0].origin:
            warn("These weights come from a selection, but the model applies them to whole fleets.")
        data = data.select(*dataset) if dataset else data
        data = data.in_years(*sample) if sample else data
        sets, fitted = model.data_sets(data), list["WeightingFit"]()
        if all(item.problem for item in sets):
            raise DataError(f"No data set can be fitted. {sets[0].name}: {sets[0].problem}")

        def fit() -> "WeightingFit":
            """Fit the likelihoods, once, and only if a table or a plot needs them."""
            if not fitted:
                fitted.append(model.fit(data, starts=starts, max_iterations=max_iterations))
            if ((fits := fitted[0].to_frame())["status"] == "invalid_data").all():
                first = f"{fits['dataset'][0]}: {fits['message'][0]}"
                raise DataError(f"No data set can be fitted. {first}")
            return fitted[0]

        distributions = functools.cache(
            lambda: models_to_diagnose(model, sets, diagnose, lambda *a: fit().select(*a))
        )

        def each(method: str, **options: Any) -> "pd.DataFrame":
            return joined(distributions(), operator.methodcaller(method, seed=seed, **options))

        tables: dict[str, Any] = {
            "fits": lambda: fit().to_frame(),
            "tuning": lambda: tuning(data, seasons=seasons, method=tune_by, seed=seed, level=level),
            "sample-sizes": lambda: effective_sample_sizes(sets, seed=seed, level=level),
            "residuals": lambda: each("residuals", omit_bin=omit_bin),
            "correlations": lambda: each("correlations", level=level),
            "pairs": lambda: each("correlations", by="pair"),
            "sensitivity": lambda: model.sensitivity(
                data, numbers(constants, "--constants") or CONSTANTS
            ),
        }
        frame = tables[show]()
        readers = not outputs["json"] or outputs["report"] is not None
        sizes = tables["sample-sizes"]() if readers and show == "fits" else None
        diagnosed = show in ("residuals", "correlations", "pairs") or {"bubbles", "residuals"} & {
            *kinds
        }
        seen = (
            [*sets, *(distribution.data for distribution in distributions())] if diagnosed else sets
        )
        notes = [*(fitted[0].notes if fitted else ()), *sets.notes, *notes_of(seen)]
        tell_notes(notes, data)
        figures = functools.partial(
            pages.pages,
            sets,
            distributions,
            seed=seed,
            omit_bin=omit_bin,
            seasons=seasons,
            level=level,
        )

        def drawn(kind: str) -> Any:
            if kind in ("bubbles", "residuals"):
                keep_notes(*notes_of(distribution.data for distribution in distributions()))
            return figures(kind)

        written = []
        try:
            if control_rows is not None:
                with separately():
                    save_control_rows(frame, control_rows)
                    written.append(f"Saved the rows for the control file to {control_rows}")
            if outputs["plot"] is not None:
                with separately():
                    chosen = functools.partial(figures, kinds)
                    written.append(_save_plots(chosen, outputs["plot"], inputs))
        finally:  # even an interrupted plot loses no result
            each_kind = (
                Plot(pages.PAGES[kind], functools.partial(drawn, kind)) for kind in reported
            )
            keep_fact("Seed", seed)
            deliver(View(frame, lambda: readable(show, frame, sizes)), *each_kind, paged=True)
            say(*written)
        explained = frame if "message" in frame else fitted[0].to_frame() if fitted else None
        explain_rows(explained, sizes)
        if outputs["plot"] is not None or sizes is not None or "seed" in frame:
            tell_seed(f"Simulations and resampling used the seed {seed}.")


def _plots(given: Text, show: str, path: Path | None) -> list[str]:
    """Return the kinds of plot that were asked for, or that suit the table and the file."""
    if path is None:
        return []
    image = path.suffix.lower() in (".png", ".svg")
    usual = "means" if show == "tuning" else "residuals" if image else "all"
    return [usual if given is None else given]


def _save_plots(figures: Any, path: Path, inputs: list[Path]) -> str:
    """Save the pages of --plot, and return the message that says where."""
    from jaxcc.weighting import pages

    without_windows()
    rows = pages.ROWS if path.suffix.lower() == ".pdf" else pages.TALLEST
    files = pages.save_pages(figures(rows=rows), path, inputs)
    more = f", and its other pages to {listing(files[1:], 3)}" if files[1:] else ""
    return f"Saved the plot to {path}{more}"


def _load(
    file: Path, expected: Path | None, sizes: Text, layout: Text, size: float | None, **options: Any
) -> "CompositionSets":
    """Read a file of both observed and expected values, or a matrix of each."""
    from jaxcc.data.sets import CompositionSets
    from jaxcc.weighting.inputs import read_composition_sets
    from jaxcc.weighting.matrices import read_composition_matrices

    if expected is None:
        if sizes is not None or layout is not None:
            raise DataError("--sample-sizes and --matrix-layout belong with --expected: add that.")
        keep_model_files(file)
        return read_composition_sets(file, sample_size=size, **options)
    if sizes is not None and size is not None:
        raise DataError("Give either --sample-sizes or --sample-size, not both.")
    n = size if sizes is None else sizes
    found = read_composition_matrices(
        file, expected, n, matrix_layout=layout, name=file.stem, **options
    )
    # Each labelled matrix has its own line on how it was read.
    lines = [text for text in found.notes if Message.of(text).weight is Weight.HEADLINE]
    shape = f"{len(found.years)} years by {len(found.bins)} bins"
    rest = dataclasses.replace(found, notes=tuple(x for x in found.notes if x not in lines))
    return CompositionSets([rest], lines or [headline(f"Read {file} and {expected}: {shape}.")])


def _weight(text: str) -> Weight:
    return Message.of(text).weight


def tell_notes(notes: Iterable[str], data: "CompositionSets") -> None:
    """Print the routine notes under --verbose, and make warnings of the rest."""
    # A long table's own notes are routine in every command.
    usual = () if data[0].origin else data.notes
    found = [text for text in dict.fromkeys(notes) if _weight(text) is not Weight.HEADLINE]
    keep_notes(*found)
    routine = dict.fromkeys(
        text for text in found if text in usual or _weight(text) is Weight.ROUTINE
    )
    for group, tell in (([*routine], note), ([x for x in found if x not in routine], warn)):
        for text in group[:_MOST_NOTES]:
            tell(text)
        if len(group) > _MOST_NOTES:
            tell(f"{len(group) - _MOST_NOTES:,} more notes are in the fit's notes in Python.")


def explain_rows(*frames: "pd.DataFrame | None") -> None:
    """Print each distinct message once, with the rows that it concerns."""
    from jaxcc.weighting.tuning import AVERAGED

    for frame in frames:
        if frame is None:
            continue
        if "dataset" in frame:
            names = frame["dataset"] + (" " + frame["likelihood"] if "likelihood" in frame else "")
            explain(names, frame["message"])
            continue
        # Fleets share some sentences of a message and not others.
        rows = frame.assign(message=frame["message"].str.split(r"(?<=\.) (?=[A-Z])", regex=True))
        rows = rows.explode("message", ignore_index=True)
        names = "fleet " + rows["fleet"].astype(str) + " " + rows["kind"]
        routine = rows["message"] == AVERAGED
        explain(names[routine], rows["message"][routine], note)
        explain(names[~routine], rows["message"][~routine])
