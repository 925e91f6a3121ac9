"""A simulation study, as users build and run it."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcc._version import __version__
from jaxcc.errors import DataError, listing, warn, whole_number
from jaxcc.io.write import NotSaved, WriteError, write_table
from jaxcc.runtime.keys import resolve_seed
from jaxcc.runtime.settings import current, progress_bar
from jaxcc.runtime.tiling import in_parallel
from jaxcc.studies.chunks import Chunk, Span, block_width, compute_chunks, launches
from jaxcc.studies.cluster import Cluster, connected
from jaxcc.studies.definition import StudyDefinition
from jaxcc.studies.estimators import corrected_since_release
from jaxcc.studies.folder import Folder
from jaxcc.studies.outputs import FIELDS, Batched
from jaxcc.studies.result import Gathered, StudyResult


def _settings(study: StudyDefinition, seed: int) -> dict[str, Any]:
    """Return all that is known to decide a study's results, as it will read back from JSON."""
    settings = {
        "name": study.name,
        "seed": seed,
        "precision": current().precision,
        "scenarios": [study.scenario(i) for i in range(len(study.scenarios))],
        "estimators": {
            name: "function" if callable(item) or isinstance(item, Batched) else repr(item)
            for name, item in study.estimators.items()
        },
        "order": list(study.estimators),
        "parameter": study.parameter,
        "ages": None if study.ages is None else [str(age) for age in study.ages],
        "level": study.level,
        "options": study.settings,
    }
    return dict(json.loads(json.dumps(settings)))


def _gaps(scenarios: int, replicates: int, size: int, stored: list[Span]) -> Iterator[Span]:
    """Yield the spans that no stored chunk covers."""
    taken: dict[int, list[tuple[int, int]]] = {}
    for span in stored:
        taken.setdefault(span.scenario, []).append(span[1:])
    for scenario in range(scenarios):
        reached = 0
        for start, stop in [*taken.get(scenario, []), (replicates, replicates)]:
            for first in range(reached, start, size):
                yield Span(scenario, first, min(first + size, start))
            reached = stop


def _check_repeatable(
    study: StudyDefinition, folder: Folder, seed: int, cluster: Cluster | None
) -> None:
    """Recompute a stored block of each scenario: settings cannot show a change of code."""
    probes: dict[int, Chunk] = {}
    for span in folder.spans():
        if span.scenario not in probes and (stored := folder.read(span)) is not None:
            probe = stored.first(span.start + block_width(study, span.scenario))
            probes[span.scenario] = probe._replace(
                values=probe.values.copy(), codes=probe.codes.copy()
            )
    tolerance = 1e-6 if current().precision == "float64" else 1e-2
    jobs = ([probe.span] for probe in probes.values())
    fresh = (
        cluster.compute(study, jobs, seed, True)
        if cluster
        else in_parallel(lambda spans: compute_chunks(study, spans, seed), jobs)
    )
    errors, outdated = np.isin(FIELDS, ("se", "lower", "upper")), set[str]()
    with contextlib.closing(fresh):  # type: ignore[type-var]
        for old, (new,) in zip(probes.values(), fresh, strict=True):
            same = old.outputs == new.outputs and (old.codes == new.codes).all()
            if same:
                close = np.isclose(old.values, new.values, tolerance, tolerance**2, True).all(2)
                names = np.array([name for name, _ in old.outputs])
                mended = [corrected_since_release(study.estimators.get(name)) for name in names]
                same = (close | np.outer(errors, mended)).all()
                outdated.update(names[~close.all(0)].tolist())
            if not same:
                raise DataError(
                    f"{folder.path} was made with another simulator or estimator: the first "
                    f"replicates of {study.scenario(old.span.scenario)} now come out "
                    "differently. Nothing was changed. Restore the code, or use a new folder."
                )
    if outdated:
        warn(
            f"{folder.path} was begun with earlier standard errors and limits for "
            f"{listing(sorted(outdated))}. Their estimates are the same, but their coverage and "
            "mean_se now mix old and new: use a new folder for those."
        )


def run_study(
    study: StudyDefinition,
    replicates: int,
    seed: int | None,
    out: Any,
    keep: bool,
    size: int,
    client: Any,
    timeout: float | None,
) -> StudyResult:
    """Do the work of `Study.run`."""
    folder = None if out is None else Folder(out)
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(connected(client, timeout))
        if folder is not None:
            stack.enter_context(folder.claimed())
            if seed is None and (record := folder.record()):
                seed = record["settings"]["seed"]
        seed = resolve_seed(seed)
        settings, stored = _settings(study, seed), []
        if folder is not None:
            folder.check(settings)
            if study.repeatable:
                _check_repeatable(study, folder, seed, cluster)
            folder.begin(settings, replicates)
            if (made_by := (folder.record() or {}).get("jaxcc")) != __version__:
                warn(
                    f"{out} was begun with jaxcc {made_by}, and is being continued with "
                    f"{__version__}."
                )
            stored = [span for span in folder.spans() if span.start < replicates]

        gathered = Gathered(keep and folder is None, study.level)
        damaged = gathered.add_stored(folder, stored, replicates) if folder else []
        if damaged:
            warn(f"{len(damaged)} chunk files in {out} are damaged, and are being recomputed.")
        reused = gathered.count

        def spans() -> Iterator[Span]:
            yield from damaged
            yield from _gaps(len(study.scenarios), replicates, size, stored)

        total, fetch = replicates * len(study.scenarios) - reused, keep or folder is not None
        tick = stack.enter_context(progress_bar(study.name, total))

        def finish(chunks: list[Chunk]) -> list[Chunk]:
            """Save chunks as soon as they end, and keep only what the result needs of them."""
            kept = []
            for whole in chunks:
                chunk = whole.first(replicates)
                chunk = chunk._replace(summed=chunk.tally(study.level))
                if folder is not None:
                    folder.write(whole, study.scenario(whole.span.scenario))
                if gathered.chunks is None:
                    chunk = chunk._replace(values=np.zeros(0), codes=np.zeros(0, np.int8))
                kept.append(chunk)
                tick(chunk.span.stop - chunk.span.start)
            return kept

        jobs = launches(study, spans(), total, size)
        source: Any = (
            cluster.compute(study, jobs, seed, fetch, finish)
            if cluster
            else in_parallel(lambda spans: finish(compute_chunks(study, spans, seed, fetch)), jobs)
        )
        stack.callback(source.close)  # the workers must stop before the folder's lock is released
        for chunks in source:  # in the order of the jobs, which fixes the summary's rounding
            for chunk in chunks:
                gathered.add(chunk)

        result = gathered.result(settings, replicates, folder, study.published, reused)
        if folder is not None and replicates >= (folder.record() or {})["finished"]:
            try:
                folder.finish(replicates)
                write_table(result.summary(), folder.path / "summary.csv")
            except WriteError as error:
                safe = "The replicates are safe, and the same run then writes summary.csv."
                warn(f"{error} {safe}", NotSaved)
    if failures := int(result.summary()["failures"].sum()):
        warn(
            f"{failures:,} estimates failed. The summary counts them, and leaves them out of the "
            "rest."
        )
    return result


class Study(StudyDefinition):
    """A grid of scenarios, a simulator, and estimators that all see the same simulated data.

    Args:
        scenarios: a dictionary of values to cross, as in {"Z": [0.2, 0.5], "fish": [100, 400]}; or
            a list of dictionaries, or a DataFrame, with one scenario each.
        simulate: a pure JAX function `(key, scenario)` that returns one replicate's arrays.
        estimators: by name, each a pure JAX function `(data)` or `(data, scenario)`, a `Batched`,
            the name of a survival method, or a `Model`. A function returns a number, an
            `Estimate`, a dictionary of those by parameter, or a model's `estimate`. With a key
            `(estimator, parameter)`, one computation can report as several estimators.
        parameter: what an estimator that returns one number estimates, and what the survival
            methods, `Mortality` and catch curves report. Other models report all their parameters.
        truth: a function of the scenario that returns the true values by parameter. The default
            is the setting named `true_` and the parameter, or else named as the parameter.
        ages: the ages of the counts that `simulate` returns, as in `range(1, 21)` or
            `[1, 2, "3+"]`. jaxcc's own estimators need them.
        static: numeric settings that must be Python numbers, such as an array's length. Each value
            of these, or of a setting that is a word, compiles the functions again.
        replicates: how many replicates `run` makes by default.
        level: the level of intervals.
        width: how many replicates of a scenario are computed together. The default follows the
            memory that each needs.
        chunk_size: how many replicates `run` computes and saves at a time, by default.
        name: the study's name.
        settings: anything else that decides the results, as plain JSON values, for the record.
        published: a table of figures to set beside the summary, matched on the columns they share.
        repeatable: before a folder is resumed, recompute a few of its replicates to check that the
            code is the same. Turn it off where rounding changes a result, as it does for MCMC.

    Examples:
        >>> import jax
        >>> def simulate(key, scenario):
        ...     return jax.random.exponential(key, (50,)) / scenario["Z"]
        >>> study = jaxcc.Study({"Z": [0.2, 0.5]}, simulate, {"mine": lambda age: 1 / age.mean()})
        >>> study.run(1000, seed=1).summary()["mean"].round(1).tolist()
        [0.2, 0.5]
    """

    def run(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        out: Any = None,
        keep: bool = True,
        chunk_size: int | None = None,
        client: Any = None,
        timeout: float | None = None,
    ) -> StudyResult:
        """Run the study on every local core or device, or on a Dask cluster.

        Under `jaxcc.using(progress=True)` it shows a progress bar with the time remaining.

        Args:
            replicates: how many replicates each scenario gets. The default is the study's own.
            seed: the random seed. A replicate depends only on it, its index and its scenario's
                settings. The default is the folder's own, or else drawn at random.
            out: a folder to save the replicates in as they finish. A run that is repeated resumes,
                and one with more replicates extends it. One with other settings is refused.
            keep: without a folder, whether to hold the replicates in memory or only the summary.
            chunk_size: how many replicates are computed and saved at a time.
            client: to run on a Dask cluster, a `distributed.Client` or its scheduler's address.
                The workers need the same versions of jaxcc and JAX as this computer.
            timeout: how many seconds to wait while no worker can work, because there are none or
                all are paused for lack of memory, before stopping with an error. The default is to
                say so and wait for ever. It does not limit how long the study takes.

        Returns:
            The result. Its `summary()` gives each estimator's bias, precision and coverage, and its
            `to_frame()` gives every replicate.
        """
        return run_study(
            self._for_one_run(),
            whole_number(
                "replicates", self.replicates if replicates is None else replicates, 1, 10**9
            ),
            seed,
            out,
            keep,
            whole_number(
                "chunk_size", self.chunk_size if chunk_size is None else chunk_size, 1, 10**7
            ),
            client,
            timeout,
        )
