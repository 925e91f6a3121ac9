"""`jaxcc assess`: a state-space stock assessment."""

import inspect
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.options import Text, numbers, option
from jaxcc.cli.report import deliver, format_table, note, running, say
from jaxcc.errors import DataError, confidence_level, unknown

if TYPE_CHECKING:
    import pandas as pd

    from jaxcc.population.results import StockFit

File = Path | None


def assess(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A folder of Lowestoft files, or a TOML model.")
    ],
    model: Annotated[
        Text, option("dirichlet (the default; Mäntyniemi et al.) or lognormal (as in SAM).", "NAME")
    ] = None,
    sam_config: Annotated[File, option("SAM's model.cfg, for the lognormal model.", "FILE")] = None,
    method: Annotated[
        Text, option("ml or mcmc. Default: ml for the lognormal model, else mcmc.", "NAME")
    ] = None,
    show: Annotated[str, option("The table: years or parameters.", "TABLE")] = "years",
    fbar: Annotated[Text, option("The ages in mean F. Default: most of the yield.", "2-4")] = None,
    missing_codes: shared.MissingCodes = None,
    write_model: Annotated[
        File, option("Write the model as TOML to edit, and do not run it.", "FILE")
    ] = None,
    save: Annotated[File, option("Save the fit as netCDF (.nc).", "FILE")] = None,
    load: Annotated[File, option("Use a saved fit of this model.", "FILE")] = None,
    project: Annotated[Text, option("Add a year at each of these mean Fs.", "0.3,0.3")] = None,
    check: Annotated[bool, option("Report a predictive check.", None, "--check")] = False,
    starts: Annotated[int, option("With ml, how many starts to search from.", "N")] = 1,
    max_iterations: Annotated[int, option("With ml, the most steps from a start.", "N")] = 500,
    chains: shared.Chains = 4,
    draws: Annotated[
        int | None, option("Draws kept by each chain. Default: 1500, or 3000 if lognormal.", "N")
    ] = None,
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

    For example: jaxcc assess cod --model lognormal --fbar 2-4 --plot cod.png
    """
    inputs = [path for path in (source, load, sam_config) if path is not None]
    with running(inputs, output, plot, cache=cache, device=device, cores=cores, verbose=verbose):
        from jaxcc.io.write import check_destination
        from jaxcc.population.assessment import Assessment
        from jaxcc.runtime.keys import resolve_seed

        confidence_level(level)
        if method not in (None, "ml", "mcmc"):
            raise unknown("method", method, ("ml", "mcmc"))
        if show not in ("years", "parameters"):
            raise unknown("table to show", show, ("years", "parameters"))
        if load is not None and method is not None:
            raise DataError("--load uses a saved fit as it is: leave out --method.")
        if project is not None and show != "years":
            raise DataError("--project adds to the table of years: leave out --show.")
        future = None
        if project is not None:
            from jaxcc.population.projection import planned

            future = planned(numbers(project, "--project"), None).tolist()
        assessment = Assessment.read(
            source, _ages(fbar), missing_codes=missing_codes, model=model, sam_config=sam_config
        )
        inputs = [*inputs, *assessment.stock.paths.values()]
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

        search = {"starts": starts, "max_iterations": max_iterations}
        sampler = {
            "chains": chains,
            "draws": draws,
            "warmup": warmup,
            "target_accept": target_accept,
        }
        fit: Any
        if load is not None:
            _refuse(
                search | sampler, "is for a new fit, and --load uses a saved one: leave it out."
            )
            fit = assessment.load_fit(load)
        else:
            fit = _fit(assessment, method, search, sampler, seed)
        if fit.message:
            say(f"Warning: {fit.message}")
        seed = resolve_seed(getattr(fit, "seed", None) if seed is None else seed)
        frame, draw = fit.to_frame(level), fit.plot
        try:
            if save is not None:
                fit.save(save)
                say(f"Saved the {'posterior' if _is_sampled(fit) else 'fit'} to {save}")
            _report(fit, check, level, seed, random=check or future is not None)
            if future is not None:
                projection = fit.project(future, seed=seed)
                frame, draw = _joined(frame, projection.to_frame(level)), projection.plot
        finally:
            table = frame if show == "years" else fit.parameters(level)
            deliver(
                table, lambda: _readable(table, fit, level), lambda: draw(level),
                json=json, output=output, plot=plot,
            )  # fmt: skip


def _refuse(options: dict[str, Any], reason: str) -> None:
    """Refuse any of some options that was changed from its default."""
    for name, value in options.items():
        if value != inspect.signature(assess).parameters[name].default:
            raise DataError(f"--{name.replace('_', '-')} {reason}")


def _fit(
    assessment: Any,
    method: str | None,
    search: dict[str, int],
    sampler: dict[str, Any],
    seed: int | None,
) -> Any:
    """Fit without warning, since the command says first what is wrong."""
    model, lognormal = assessment.model, assessment.settings["model"] == "lognormal"
    if method == "ml" or (method is None and lognormal):
        from jaxcc.population.fitting import fit_stock

        _refuse(sampler, "is for --method mcmc: add that, or leave the option out.")
        return fit_stock(model, **search)
    _refuse(search, "is for --method ml: add that, or leave the option out.")
    sampler = {name: value for name, value in sampler.items() if value is not None} | {"seed": seed}
    if lognormal:
        from jaxcc.population.lognormal.sampling import sample_lognormal

        return sample_lognormal(model, **sampler)
    from jaxcc.population.sampling import sample_posterior

    return sample_posterior(model, model.data, **sampler)


def _is_sampled(fit: "StockFit") -> bool:
    return hasattr(fit, "posterior")


def _joined(past: "pd.DataFrame", future: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    parts = [past.assign(projected=False), future.assign(projected=True)]
    return pd.concat(parts, ignore_index=True)


def _ages(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"\s*(\d{1,3})\s*(?:-\s*(\d{1,3})\s*)?", text)):
        raise DataError(f"--fbar takes a range of ages, as in 2-4, not {text!r}.")
    return int(found[1]), int(found[2] or found[1])


def _report(fit: Any, check: bool, level: float, seed: int, *, random: bool) -> None:
    note(*fit.notes)
    if _is_sampled(fit):
        worst, several = fit.diagnostics().iloc[0], "form_probability" in fit.posterior.draws
        say(
            f"Seed {fit.seed}: R-hat at most {worst['r_hat']:.3f}, effective sample size at least "
            f"{min(worst['ess_bulk'], worst['ess_tail']):.0f}, {worst['divergences']} divergences.",
        )
    else:
        several = len(fit.form_probability) > 1
        say(
            f"Negative log-{'posterior' if fit.options['priors'] else 'likelihood'} {fit.nll:.3f} "
            f"with {len(fit.solution.names)} parameters: {fit.status}." + f" Seed {seed}." * random
        )
    if several:
        forms = ", ".join(f"{row.form} {row.probability:.2f}" for row in fit.forms().itertuples())
        say(f"Probabilities of the stock-recruitment forms: {forms}.")
    if check:
        table = format_table(fit.check(seed=seed).summary(level), ("inside", "p_value"))
        title = "Posterior predictive check" if _is_sampled(fit) else "Predictive check"
        say(f"{title} (a p_value near 0 is a misfit):", *table.splitlines())


def _readable(frame: "pd.DataFrame", fit: "StockFit", level: float) -> str:
    if "parameter" in frame:
        return format_table(frame.drop(columns=["status", "message"], errors="ignore"))
    names = ("ssb", "fbar", "recruits", "catch")[: 3 + ("projected" in frame)]
    columns = [f"{name}{end}" for name in names for end in ("", "_lower", "_upper")]
    table = frame[["year", *columns, *(["projected"] if "projected" in frame else [])]]
    large = [name for name in columns if table[name].min() >= 100]
    table = table.assign(**{name: table[name].round().astype("int64") for name in large})
    lines = [
        frame["message"].iloc[0],
        f"{'Posterior medians' if _is_sampled(fit) else 'Estimates'} and {level * 100:g}% "
        "intervals, in the units of the files",
        format_table(table, columns[3:6]),
    ]
    return "\n".join(filter(None, lines))
