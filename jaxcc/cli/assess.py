"""`jaxcc assess`: a state-space stock assessment."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.options import Text, numbers, option
from jaxcc.cli.report import deliver, format_table, note, running, say
from jaxcc.errors import DataError, confidence_level

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.population.fit import PopulationFit

File = Path | None


def assess(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A folder of Lowestoft files, or a TOML model.")
    ],
    fbar: Annotated[Text, option("The ages in mean F. Default: most of the yield.", "2-4")] = None,
    missing_codes: shared.MissingCodes = None,
    write_model: Annotated[
        File, option("Write the model as TOML to edit, and do not run it.", "FILE")
    ] = None,
    save: Annotated[File, option("Save the posterior as netCDF (.nc).", "FILE")] = None,
    load: Annotated[File, option("Use a saved posterior of this model.", "FILE")] = None,
    project: Annotated[Text, option("Add a year at each of these mean Fs.", "0.3,0.3")] = None,
    check: Annotated[bool, option("Report a posterior predictive check.", None, "--check")] = False,
    chains: shared.Chains = 4,
    draws: shared.Draws = 1500,
    warmup: shared.Warmup = 300,
    target_accept: shared.TargetAccept = 0.8,
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    json: shared.Json = False,
    output: shared.Output = None,
    plot: shared.Plot = None,
    device: shared.Device = "auto",
    cores: shared.Cores = None,
    cache: shared.Cache = True,
    verbose: shared.Verbose = False,
) -> None:
    """Estimate a stock's spawning biomass, fishing mortality and recruitment by year.

    For example: jaxcc assess cod --fbar 2-4 --save cod.nc --plot cod.png
    """
    inputs = [source] if load is None else [source, load]
    with running(inputs, output, plot, cache=cache, device=device, cores=cores, verbose=verbose):
        import pandas as pd

        from jaxcc.io.write import check_destination
        from jaxcc.population.assessment import Assessment
        from jaxcc.population.fit import PopulationFit
        from jaxcc.population.projection import planned
        from jaxcc.population.sampling import sample_posterior

        confidence_level(level)
        future = None if project is None else planned(numbers(project, "--project"), None)
        assessment = Assessment.read(source, _ages(fbar), missing_codes=missing_codes)
        model, inputs = assessment.model, [*inputs, *assessment.stock.paths.values()]
        if write_model is not None:
            if any((save, load, project, check, json, output, plot)):
                raise DataError("--write-model runs nothing: ask for results in a second command.")
            if write_model.exists():
                raise DataError(f"{write_model} exists, and may hold edits: choose another name.")
            assessment.write(write_model)
            say(f"Saved the model to {write_model}")
            return
        if save is not None:
            check_destination(save, (".nc",), inputs)

        if load is not None:
            fit = PopulationFit.load(load, model)
        else:
            fit = sample_posterior(
                model, model.data, seed=seed, chains=chains, draws=draws, warmup=warmup,
                target_accept=target_accept,
            )  # fmt: skip
        if fit.message:
            say(f"Warning: {fit.message}")
        seed = fit.seed if seed is None else seed
        frame, draw = fit.to_frame(level), fit.plot
        try:
            if save is not None:
                fit.save(save)
                say(f"Saved the posterior to {save}")
            _report(fit, check, level, seed)
            if future is not None:
                projection = fit.project(future.tolist(), seed=seed)
                parts = [
                    frame.assign(projected=False),
                    projection.to_frame(level).assign(projected=True),
                ]
                frame, draw = pd.concat(parts, ignore_index=True), projection.plot  # type: ignore[assignment]
        finally:
            deliver(
                frame, lambda: _readable(frame, level), lambda: draw(level),
                json=json, output=output, plot=plot,
            )  # fmt: skip


def _ages(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"\s*(\d{1,3})\s*(?:-\s*(\d{1,3})\s*)?", text)):
        raise DataError(f"--fbar takes a range of ages, as in 2-4, not {text!r}.")
    return int(found[1]), int(found[2] or found[1])


def _report(fit: "PopulationFit", check: bool, level: float, seed: int) -> None:
    worst = fit.diagnostics().iloc[0]
    say(
        f"Seed {fit.seed}: R-hat at most {worst['r_hat']:.3f}, effective sample size at least "
        f"{min(worst['ess_bulk'], worst['ess_tail']):.0f}, {worst['divergences']} divergences.",
    )
    note(*fit.notes)
    if "form_probability" in fit.posterior.draws:
        forms = ", ".join(f"{row.form} {row.probability:.2f}" for row in fit.forms().itertuples())
        say(f"Probabilities of the stock-recruitment forms: {forms}.")
    if check:
        table = format_table(fit.check(seed=seed).summary(level), ("inside", "p_value"))
        say("Posterior predictive check (a p_value near 0 is a misfit):", *table.splitlines())


def _readable(frame: "pd.DataFrame", level: float) -> str:
    names = ("ssb", "fbar", "recruits", "catch")[: 3 + ("projected" in frame)]
    columns = [f"{name}{end}" for name in names for end in ("", "_lower", "_upper")]
    table = frame[["year", *columns, *(["projected"] if "projected" in frame else [])]]
    large = [name for name in columns if table[name].min() >= 100]
    table = table.assign(**{name: table[name].round().astype("int64") for name in large})
    lines = [
        frame["message"].iloc[0],
        f"Posterior medians and {level * 100:g}% intervals, in the units of the files",
        format_table(table, columns[3:6]),
    ]
    return "\n".join(filter(None, lines))
