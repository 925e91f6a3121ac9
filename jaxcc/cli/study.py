"""`jaxcc study`: the runner's options, and each built-in study's own."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import lengths as both
from jaxcc.cli import likelihoods as own
from jaxcc.cli import options as shared
from jaxcc.cli.console import keep_fact, keep_model_files, keep_notes, keep_readings, note, say
from jaxcc.cli.options import Text, Texts, assignments, option, with_groups
from jaxcc.cli.running import deliver, running
from jaxcc.errors import DataError
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


def _run(
    name: str,
    build: Callable[[], "Study"],
    inputs: list[Path],
    draw: Callable[["StudyResult"], "Figure"] | None,
    brief: Callable[["StudyResult"], Blocks] | None,
    replicates: Annotated[
        int | None, option("Replicates of each scenario. Default: the study's own.", "N")
    ] = None,
    seed: shared.Seed = None,
    out: Annotated[
        Path | None, option("Save the replicates here. Run again to resume or extend.", "DIR")
    ] = None,
    scheduler: Annotated[
        Text, option("Run on the Dask cluster with this scheduler.", "ADDRESS")
    ] = None,
    timeout: Annotated[
        float | None,
        option("Give up if no worker can work for this long. Default: wait.", "SECONDS"),
    ] = None,
    chunk_size: Annotated[
        int | None, option("Replicates computed and saved at a time.", "N")
    ] = None,
    *,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    files = [path for path in outputs.values() if isinstance(path, Path)]
    if out is not None and any(path.parent == out for path in files):
        with contextlib.suppress(OSError):  # the run itself explains a folder it cannot use
            out.mkdir(parents=True, exist_ok=True)
    spared = [] if out is None else [out / "study.json"]
    with running(inputs, title=f"Simulation study: {name}", spared=spared, **outputs, **machine):
        study = build()
        result = study.run(
            replicates,
            seed=seed,
            out=out,
            keep=bool(draw and (outputs["plot"] or outputs["report"])),
            chunk_size=chunk_size,
            client=scheduler,
            timeout=timeout,
        )
        keep_fact("Seed", result.seed)
        if scheduler is not None and result.devices:
            keep_fact("Device", f"{', '.join(result.devices)}, on a Dask cluster")
        say(
            f"{study.name}: {result.replicates:,} replicates of each of {len(study.scenarios)} "
            f"scenarios, seed {result.seed}."
        )
        if result.reused:
            say(f"{result.reused:,} replicates were already in {out}.")
        view = result._view()
        if draw:
            view = view._replace(plots=[Plot.of(draw, result=result)])
        deliver(view._replace(blocks=lambda: brief(result)) if brief else view)


def study_command(
    draw: Callable[["StudyResult"], "Figure"] | None = None,
    brief: Callable[["StudyResult"], Blocks] | None = None,
) -> Callable[[Callable[..., "Study"]], Callable[..., None]]:
    """Turn a function of a study's own options, which returns the study, into a subcommand.

    `draw` replaces the usual plot of the summary, and may use the replicates. Its docstring is
    the caption. `brief` replaces the printed table.
    """

    def decorate(build: Callable[..., "Study"]) -> Callable[..., None]:
        own = inspect.signature(build).parameters
        common = list(inspect.signature(_run).parameters.values())[5:]
        name = build.__name__.replace("_", "-")

        def command(**given: Any) -> None:
            mine = {key: given.pop(key) for key in own}
            inputs = [value for value in mine.values() if isinstance(value, Path)]
            _run(name, lambda: build(**mine), inputs, draw, brief, **given)

        every = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own.values(), *common)]
        command.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        command.__name__, command.__doc__ = build.__name__, build.__doc__
        return with_groups(command)

    return decorate


def _by_estimator(result: "StudyResult") -> Blocks:
    """Sum the main design up, since it has hundreds of rows."""
    if len(result.options["scenarios"]) < 20:
        return result._view().blocks()
    table = result.summary().groupby("estimator", sort=False).agg(
        coverage=("coverage", "mean"), worst_coverage=("coverage", "min"),
        interval_score=("interval_score", "mean"), failures=("failures", "sum"),
    )  # fmt: skip
    title = "Over all scenarios; --output or --json gives each one"
    return [Titled(title, table.reset_index(), table.columns[:3].tolist())]


@study_command(brief=_by_estimator)
def mortality_coverage(
    design: Annotated[
        str, option("main, or stress for runs of year classes, ageing error and trends.", "NAME")
    ] = "main",
    methods: Annotated[Text, option("The estimators to run. Default: all.", "A,B")] = None,
) -> "Study":
    """Measure how often each estimator's limits hold Z, when recruitment varies."""
    from jaxcc.experiments.mortality_coverage import study

    return study(design, (methods and [name.strip() for name in methods.split(",")]) or None)


@study_command()
def survival_bias(
    design: Annotated[
        str, option("cohort (gives the printed table) or independent.", "NAME")
    ] = "cohort",
) -> "Study":
    """Measure the bias of survival estimates when survival varies (Griffith et al.)."""
    from jaxcc.experiments.survival_bias import study

    return study(design)


def _draw_choices(result: "StudyResult") -> "Figure":
    """Draw how often each criterion chose the pooled model."""
    from jaxcc.experiments.model_selection import plot

    return plot(result)


@study_command(_draw_choices)
def model_selection(
    effects: Annotated[
        str, option("logit (nearest to the printed table) or beta.", "NAME")
    ] = "logit",
    design: Annotated[str, option("cohort or independent.", "NAME")] = "cohort",
) -> "Study":
    """Count how often DIC chooses one survival rate for all years (Griffith et al.)."""
    from jaxcc.experiments.model_selection import study

    return study(effects, design)


@study_command()
def curve_bias(
    true_z: Annotated[float, option("The true total mortality, 0.15 to 0.5.", "Z")] = 0.25,
    fish: Annotated[int, option("The number of fish aged.", "N")] = 500,
    likelihood: Annotated[
        str, option("The likelihood of the compositional cases.", "NAME")
    ] = "dirichlet",
) -> "Study":
    """Find the bias and coverage of Z for every catch-curve estimator."""
    from jaxcc.experiments.curve_bias import DESIGN, study

    built = study(true_z, fish, likelihood)
    say(*DESIGN, f"Their likelihood is {likelihood}.")
    return built


def _draw_composition_bias(result: "StudyResult") -> "Figure":
    """Draw each likelihood's bias in the proportions, and the recovery of its parameters."""
    from jaxcc.experiments.composition_bias import plot

    return plot(result)


@study_command(_draw_composition_bias)
def composition_bias(
    file: own.File = None,
    dataset: Annotated[Text, option("The data set. Default: the first.", "NAME")] = None,
    likelihood: Annotated[
        Texts, option("dirichlet, LN1, LN2, LN3 or LN3m. Repeat for more. Default: all.", "NAME")
    ] = None,
    zeros: own.ZerosMethod = "tails-by-year,constant",
    constant: own.Constant = None,
    remove_added: own.RemoveAdded = False,
    sexes: own.Sexes = "independent",
    where: shared.Where = None,
    *,
    file_format: shared.FileFormat,
) -> "Study":
    """Show how each composition likelihood biases rare and common bins.

    It also recovers their weighting parameters. Without a FILE, the data set is simulated.
    """
    from jaxcc.data.zeros import Zeros
    from jaxcc.experiments.composition_bias import study
    from jaxcc.weighting.inputs import read_composition_sets

    rows = assignments(where, "--where", "fleet=1")
    if file is None and rows:
        raise DataError("--where selects rows of a FILE: give one.")
    data = None
    if file is not None:
        keep_model_files(file)
        keep_readings(data := read_composition_sets(file, where=rows, **file_format))
    built = study(
        data,
        dataset=dataset,
        likelihoods=likelihood,
        zeros=Zeros(zeros, constant, remove_added),
        sexes=sexes,
    )
    if data is None:
        say("Simulated data, not a real stock.")
    note(*(() if data is None else data.notes), *built.settings["notes"])
    return built


def _draw_length_bootstrap(result: "StudyResult") -> "Figure":
    """Draw the error of each method's standard errors, and the bias of the proportions."""
    from jaxcc.experiments.length_bootstrap import plot

    return plot(result)


@study_command(_draw_length_bootstrap)
def length_bootstrap(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Lengths by haul. Default: simulated hauls."),
    ] = None,
    formula: Annotated[Text, option("The length model, as in jaxcc lengths.", "FORMULA")] = None,
    unit: both.Unit = None,
    where: shared.Where = None,
    width: both.Width = None,
    penalty: both.Penalty = None,
    overdispersion: Annotated[
        bool, option("Simulate the fitted dispersion, which the paper does not.")
    ] = False,
    *,
    file_format: shared.FileFormat,
) -> "Study":
    """Check a length model's standard errors and bias by simulation."""
    from jaxcc.experiments.length_bootstrap import study, true_fit

    rows = both.selection(unit, where, None)
    reading = {"unit": rows["unit"], "where": rows["where"], **file_format}
    fit = true_fit(file, formula, width, penalty, **reading)
    if file is None:
        keep_notes("Simulated data, not a real stock.")
    else:
        keep_readings(fit)
        keep_notes(*fit.notes)
    return study(fit, overdispersion=overdispersion)


@study_command()
def population_recovery(
    method: Annotated[str, shared.option("mcmc, or the far quicker ml.", "NAME")] = "mcmc",
    chains: shared.Chains = 4,
    draws: shared.Draws = 1500,
    warmup: shared.Warmup = 300,
) -> "Study":
    """Repeat Mäntyniemi et al.'s Appendix 4: a stock fitted with and without its ages."""
    from jaxcc.experiments.population_recovery import study

    return study(chains, draws, warmup, method)
