"""`jaxcc assess`: a state-space stock assessment."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.assess_tables import TABLES, Asked, Request, pair
from jaxcc.cli.messages import aside, note, say, warn_now
from jaxcc.cli.options import Text, numbers, option
from jaxcc.cli.record import keep_fact, keep_file, keep_model
from jaxcc.cli.running import check_output, deliver, running, separately
from jaxcc.cli.text_tables import rounded
from jaxcc.errors import DataError, confidence_level, listing, unknown
from jaxcc.io.contents import Blocks, Plot, Titled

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
        Text, option("ml, or mcmc, the default for the dirichlet model without refits.", "NAME")
    ] = None,
    show: Annotated[Text, option(f"The table: {listing(TABLES, 20)}.", "TABLE")] = None,
    fbar: Annotated[Text, option("The ages in mean F. Default: most of the yield.", "2-4")] = None,
    missing_codes: shared.MissingCodes = None,
    write_model: Annotated[
        File, option("Write the model as TOML to edit, and do not run it.", "FILE")
    ] = None,
    save: Annotated[File, option("Save the fit as netCDF (.nc).", "FILE")] = None,
    log_likelihood: Annotated[
        bool, option("With --save and mcmc, add what ArviZ's loo needs.", None, "--log-likelihood")
    ] = False,
    load: Annotated[File, option("Use a saved fit of this model.", "FILE")] = None,
    project: Annotated[Text, option("Add a year at each of these mean Fs.", "0.3,0.3")] = None,
    check: Annotated[bool, option("Report a predictive check.", None, "--check")] = False,
    asked: Asked = None,  # type: ignore[assignment]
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
    report: shared.ReportFile = None,
    device: shared.Device = "auto",
    cores: shared.Cores = None,
    cache: shared.Cache = True,
    verbose: shared.Verbose = False,
) -> None:
    """Estimate a stock's spawning biomass, fishing mortality and recruitment by year.

    For example: jaxcc assess cod --model lognormal --fbar 2-4 --plot cod.png

    For advice: jaxcc assess cod --model lognormal --show options --target F=0,0.3
    """
    inputs = [path for path in (source, load, sam_config, asked["against"]) if path is not None]
    with running(
        inputs, output, plot, report, title=f"Stock assessment: {source.absolute().name}",
        json=json, cache=cache, device=device, cores=cores, verbose=verbose,
    ):  # fmt: skip
        from jaxcc.io.lowestoft_folder import ROLES
        from jaxcc.population.assessment import Assessment
        from jaxcc.population.settings import to_toml
        from jaxcc.runtime.keys import resolve_seed

        confidence_level(level)
        if method not in (None, "ml", "mcmc"):
            raise unknown("method", method, ("ml", "mcmc"))
        request = Request(show, asked)
        if load is not None and method is not None:
            raise DataError("--load uses a saved fit as it is: leave out --method.")
        if project is not None and request.table != "years":
            raise DataError("--project adds to the table of years: leave out --show.")
        if request.refits and method == "mcmc":
            raise DataError(f"--show {request.table} needs --method ml: leave out --method.")
        if log_likelihood and save is None:
            raise DataError("--log-likelihood adds to the file of --save: name that too.")
        future = None
        if project is not None:
            from jaxcc.population.projection import planned

            future = planned(numbers(project, "--project"), None).tolist()
        assessment = Assessment.read(
            source,
            pair(fbar, "--fbar", "ages, as in 2-4"),
            missing_codes=missing_codes,
            model=model,
            sam_config=sam_config,
        )
        inputs = [*inputs, *assessment.stock.paths.values()]
        for role, path in assessment.stock.paths.items():
            keep_file(path, ROLES[role.split()[0]].meaning)
        if write_model is not None:
            results = (save, load, project, check, json, output, plot, report)
            if any(results) or request.table != "years":
                raise DataError("--write-model runs nothing: ask for results in a second command.")
            if write_model.exists():
                raise DataError(f"{write_model} exists, and may hold edits: choose another name.")
            assessment.write(write_model)
            say(f"Saved the model to {write_model}")
            return
        if save is not None:
            check_output(save, (".nc",), inputs)

        request.check(assessment.model)
        other = request.other_model(assessment)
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
            method = "mcmc" if _is_sampled(fit) else "ml"
        elif method is None:
            method = (
                "ml" if request.refits or assessment.settings["model"] == "lognormal" else "mcmc"
            )
        if log_likelihood and method == "ml":
            raise DataError("--log-likelihood needs a posterior: fit with --method mcmc.")
        if load is None:
            fit = _fit(assessment, method, search, sampler, seed)
        name = f"the {assessment.settings['model']} model" + " and MCMC" * _is_sampled(fit)
        where = {"folder": assessment.stock.folder.as_posix()}
        keep_model(name, lambda: to_toml(assessment.settings | where))
        if fit.message:
            warn_now(fit.message)
        seed = resolve_seed(getattr(fit, "seed", None) if seed is None else seed)
        keep_fact("Seed of the fit" if load else "Seed", getattr(fit, "seed", None))
        if check or future is not None:
            keep_fact("Seed", seed)
        frame, plots = fit.to_frame(level), fit._plots(level)
        checks: list[Plot] = []
        try:
            if save is not None:
                with separately():
                    fit.save(save, **{"log_likelihood": True} if log_likelihood else {})
                    say(f"Saved the {'posterior' if _is_sampled(fit) else 'fit'} to {save}")
            _describe(fit, seed, random=check or future is not None)
            checks += [_check(fit, level, seed)] if check else []
            if future is not None:
                projection = fit.project(future, seed=seed)
                frame = _joined(frame, projection.to_frame(level))
                caption = f"The stock's history and projection, with {level * 100:g}% limits."
                plots["years"] = Plot(caption, lambda: projection.plot(level))
        finally:
            if request.table == "years":
                deliver(frame, lambda: _readable(frame, fit, level), *plots.values(), *checks)
        if request.table != "years":
            rows, readable, drawn = request.make(fit, other, level, seed, quiet=json)
            deliver(rows, readable, *drawn, *checks)


def _refuse(options: dict[str, Any], reason: str) -> None:
    """Refuse any of some options that was changed from its default."""
    for name, value in options.items():
        if value != inspect.signature(assess).parameters[name].default:
            raise DataError(f"--{name.replace('_', '-')} {reason}")


def _fit(
    assessment: Any,
    method: str,
    search: dict[str, Any],
    sampler: dict[str, Any],
    seed: int | None,
) -> Any:
    """Fit without warning, since the command says first what is wrong."""
    model, lognormal = assessment.model, assessment.settings["model"] == "lognormal"
    if method == "ml":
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


def _describe(fit: Any, seed: int, *, random: bool) -> None:
    note(*fit.notes)
    if _is_sampled(fit):
        worst, several = fit.diagnostics().iloc[0], "form_probability" in fit.posterior.draws
        run = "{chains} chains of {draws} draws, after {warmup} warm-up steps"
        keep_fact("Sampling", run.format(**fit.options))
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


def _check(fit: Any, level: float, seed: int) -> Plot:
    """Print a predictive check, and return its plot."""
    check = fit.check(seed=seed)
    found = check.summary(level)
    name = "Posterior predictive check" if _is_sampled(fit) else "Predictive check"
    title = f"{name} (a p_value near 0 is a misfit):"
    aside(Titled(title, found.drop(columns="message"), found.columns[2:].tolist()))
    say(*filter(None, found["message"]))
    return Plot(f"{name}: the data over new data from the fit.", lambda: check.plot(level))


def _readable(frame: "pd.DataFrame", fit: "StockFit", level: float) -> Blocks:
    names = ("ssb", "fbar", "recruits", "catch")[: 3 + ("projected" in frame)]
    columns = [f"{name}{end}" for name in names for end in ("", "_lower", "_upper")]
    table = frame[["year", *columns, *(["projected"] if "projected" in frame else [])]]
    large = [name for name in columns if table[name].min() >= 100]
    table = table.assign(**{name: rounded(table[name]) for name in large})
    labels = fit._labels
    units = f"{labels.biomass} and {labels.numbers}" if labels.biomass else "the files' units"
    title = (
        f"{'Posterior medians' if _is_sampled(fit) else 'Estimates'} and {level * 100:g}% "
        f"intervals, in {units}\n{labels.title('fbar')}. {labels.title('recruits')}."
    )
    return list(filter(None, [frame["message"].iloc[0], Titled(title, table, columns[3:6])]))
