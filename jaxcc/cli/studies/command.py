"""What every `jaxcc study` subcommand shares: the runner's options, and the results."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import options as shared
from jaxcc.cli.groups import with_groups
from jaxcc.cli.messages import say
from jaxcc.cli.options import Text, option
from jaxcc.cli.record import keep_fact
from jaxcc.cli.running import deliver, running
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


_CAPTION = "The summary by scenario and estimator, with 95% Monte Carlo limits."


def main_columns(result: "StudyResult") -> Blocks:
    """Lay out a study's summary, after the settings that all its scenarios share."""
    table, (first, *others) = result.brief(), result.options["scenarios"]
    same = [name for name in first if others and name in table and table[name].nunique() == 1]
    line = "Every scenario has " + ", ".join(f"{name} = {first[name]}" for name in same) + "."
    summary = Titled("Summary of the replicates", table.drop(columns=same), announced=False)
    return [line, summary] if same else [summary]


def _run(
    name: str,
    build: Callable[[], "Study"],
    inputs: list[Path],
    draw: Callable[["StudyResult"], "Figure"] | None,
    brief: Callable[["StudyResult"], Blocks],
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
        plot = Plot.of(draw, result=result) if draw else Plot(_CAPTION, result.plot)
        deliver(result.summary(), lambda: brief(result), plot)


def study_command(
    draw: Callable[["StudyResult"], "Figure"] | None = None,
    brief: Callable[["StudyResult"], Blocks] = main_columns,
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
