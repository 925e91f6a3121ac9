"""What every `jaxcc study` subcommand shares: the runner's options, and the report."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import options as shared
from jaxcc.cli.groups import with_groups
from jaxcc.cli.options import Text, option
from jaxcc.cli.report import deliver, format_table, running, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.studies.result import StudyResult
    from jaxcc.studies.study import Study


def _run(
    build: Callable[[], "Study"],
    inputs: list[Path],
    draw: Callable[["StudyResult"], "Figure"] | None,
    brief: Callable[["StudyResult"], str] | None,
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
    chunk_size: Annotated[
        int | None, option("Replicates computed and saved at a time.", "N")
    ] = None,
    *,
    report: shared.Report,
    machine: shared.Machine,
) -> None:
    output, plot = report["output"], report["plot"]
    if out is not None:
        inputs = [*inputs, out / "study.json"]
        if any(path is not None and path.parent == out for path in (output, plot)):
            with contextlib.suppress(OSError):  # the run itself explains a folder it cannot use
                out.mkdir(parents=True, exist_ok=True)
    with running(inputs, output, plot, **machine):
        study = build()
        result = study.run(
            replicates,
            seed=seed,
            out=out,
            keep=bool(plot and draw),
            chunk_size=chunk_size,
            client=scheduler,
        )
        say(
            f"{study.name}: {result.replicates:,} replicates of each of {len(study.scenarios)} "
            f"scenarios, seed {result.seed}."
        )
        if result.reused:
            say(f"{result.reused:,} replicates were already in {out}.")
        deliver(
            result.summary(), lambda: brief(result) if brief else format_table(result.brief()),
            (lambda: draw(result)) if draw else result.plot, **report
        )  # fmt: skip


def study_command(
    draw: Callable[["StudyResult"], "Figure"] | None = None,
    brief: Callable[["StudyResult"], str] | None = None,
) -> Callable[[Callable[..., "Study"]], Callable[..., None]]:
    """Turn a function of a study's own options, which returns the study, into a subcommand.

    `draw` replaces the usual plot of the summary, and may use the replicates. `brief` replaces
    the printed table.
    """

    def decorate(build: Callable[..., "Study"]) -> Callable[..., None]:
        own = inspect.signature(build).parameters
        common = list(inspect.signature(_run).parameters.values())[4:]

        def command(**given: Any) -> None:
            mine = {name: given.pop(name) for name in own}
            inputs = [value for value in mine.values() if isinstance(value, Path)]
            _run(lambda: build(**mine), inputs, draw, brief, **given)

        every = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own.values(), *common)]
        command.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        command.__name__, command.__doc__ = build.__name__, build.__doc__
        return with_groups(command)

    return decorate
