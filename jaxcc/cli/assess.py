"""`jaxcc assess`: a state-space stock assessment, and the options of each table that it shows."""

import inspect
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcc.cli import options as shared
from jaxcc.cli.console import aside, keep_fact, keep_file, keep_model, note, say, warn_now
from jaxcc.cli.options import Group, Text, Texts, assignments, numbers, option
from jaxcc.cli.running import check_output, deliver, running, separately
from jaxcc.errors import DataError, confidence_level, listing, unknown, warn, whole_number
from jaxcc.io.contents import Plot, View
from jaxcc.messages import spelled
from jaxcc.population.registry import DEFAULT_MODEL, MODELS

if TYPE_CHECKING:
    from jaxcc.population.fit.base import StockFit
    from jaxcc.population.fit.model import FittableModel

Whole = int | None
_FUTURE = ("blim", "average", "recruitment", "recruit_years", "replicates")
# Each table's own options.
TABLES: dict[str, tuple[str, ...]] = {
    "years": (),
    "parameters": (),
    "ages": (),
    "selectivity": (),
    "fitted": ("fleet",),
    "residuals": (),
    "process-residuals": (),
    "mohn": ("retro", "replicates"),
    "peels": ("retro", "replicates"),
    "leave-out": (),
    "jitter": ("replicates",),
    "self-test": ("replicates", "states"),
    "cross-test": ("replicates", "states", "against"),
    "reference-points": ("spr", *_FUTURE),
    "options": ("target", "interim", "interim_year", *_FUTURE),
}
_OF_THE_FIT = ("years", "parameters", "ages", "selectivity", "fitted")
_FROM_DRAWS = (*_OF_THE_FIT, "reference-points", "options")
File = Path | None
_MODELS = listing(f"{name} ({entry.summary})" for name, entry in MODELS.items())


class Asked(Group):
    """What the tables beyond the yearly one take."""

    retro: Annotated[Whole, option("The peels for --show mohn or peels. Default: 5.", "N")] = None
    replicates: Annotated[
        Whole, option("How many simulations, random starts or forecast draws.", "N")
    ] = None
    fleet: Annotated[Text, option("Show the fit to this fleet alone.", "NAME")] = None
    states: Annotated[
        Text, option("A self-test's true history: drawn (the default), fitted or new.", "NAME")
    ] = None
    against: Annotated[
        Path | None, option("The TOML model that a cross-test fits. Default: the other.", "FILE")
    ] = None
    target: Annotated[
        Texts, option("Catch options by F, multiple, catch, ssb or ssb_now. Repeatable.", "F=0,0.3")
    ] = None
    interim: Annotated[
        Text, option("The interim year's F, multiple or catch. Default: multiple=1.", "catch=900")
    ] = None
    interim_year: Annotated[
        Whole,
        option("The model's last year, or the next. Default: the first with no catch.", "YEAR"),
    ] = None
    blim: Annotated[
        float | None, option("Give the risk of a spawning biomass below this.", "SSB")
    ] = None
    spr: Annotated[
        Text, option("Shares of spawning biomass per recruit to give F for.", "0.3,0.4")
    ] = None
    average: Annotated[
        Whole, option("The last years that give future biology and selectivity.", "N")
    ] = None
    recruitment: Annotated[
        Text, option("Future recruits: model, recent, hockey-stick, beverton-holt, ricker.", "NAME")
    ] = None
    recruit_years: Annotated[
        Text, option("The years of the recruits that those resample or fit.", "2005-2024")
    ] = None


def pair(text: str | None, flag: str, example: str) -> tuple[int, int] | None:
    """Read a range of whole numbers, or a single one."""
    if text is None:
        return None
    if not (found := re.fullmatch(r"\s*(\d{1,4})\s*(?:-\s*(\d{1,4})\s*)?", text)):
        raise DataError(f"{flag} takes a range of {example}, not {text!r}.")
    return int(found[1]), int(found[2] or found[1])


def _targets(items: list[str], flag: str) -> dict[str, list[float]]:
    for item in items:
        if re.search(r"=[1-9]\d{0,2}(,\d{3})+$", item):
            raise DataError(
                f"{flag} {item}: a comma separates values, so write thousands without one. "
                "If these are several values, give each its own option."
            )
    found = assignments(items, flag, "F=0.3 or catch=40000")
    return {kind: list(numbers(",".join(texts), flag)) for kind, texts in found.items()}


class Request:
    """A table and its options, checked as far as they can be before anything is fitted."""

    def __init__(self, show: str | None, asked: Asked) -> None:
        given = {name: value for name, value in asked.items() if value not in (None, [])}
        implied = "mohn" if "retro" in given else "options" if "target" in given else "years"
        self.table = show or implied
        if self.table not in TABLES:
            raise unknown("table to show", show, TABLES)
        for name in given.keys() - TABLES[self.table]:
            users = listing(table for table, own in TABLES.items() if name in own)
            raise DataError(f"{spelled(name)} is only for --show {users}.")
        self.refits, self.against = self.table not in _FROM_DRAWS, given.pop("against", None)
        if "target" in given:
            given["targets"] = _targets(given.pop("target"), "--target")
        if "interim" in given:
            given["interim"] = _targets([given["interim"]], "--interim")
        if "spr" in given:
            given["spr"] = numbers(given["spr"], "--spr")
        if "recruit_years" in given:
            years = pair(given["recruit_years"], "--recruit-years", "years, as in 2005-2024")
            given["recruit_years"] = years
        if "replicates" in given and self.table not in ("mohn", "peels"):
            whole_number("--replicates", given["replicates"], 2)
        count = {"jitter": "starts", "options": "draws", "reference-points": "draws"}
        names = {"retro": "peels", "replicates": count.get(self.table, "replicates")}
        self.options = {names.get(name, name): value for name, value in given.items()}

    def check(self, model: "FittableModel") -> None:
        """Refuse a wrong name or target now, and not after minutes of sampling."""
        from jaxcc.population.advice.forecast import KINDS
        from jaxcc.population.advice.options import TARGETS, checked_targets
        from jaxcc.population.advice.recruits import RECRUITMENTS

        for name, choices in (("recruitment", RECRUITMENTS), ("fleet", model.data)):
            if name in self.options and self.options[name] not in choices:
                raise unknown(f"{name} for this model", self.options[name], choices)
        for name, word, kinds in (("targets", "target", TARGETS), ("interim", "interim", KINDS)):
            if name in self.options:
                checked_targets(self.options[name], word, kinds)

    def other_model(self, assessment: Any) -> Any:
        """Return the model that a cross-test fits, if this is one."""
        if self.table != "cross-test":
            return None
        if self.against is None:
            return assessment.other().model
        return assessment.read(self.against, tuple(assessment.settings["fbar"])).model

    def view(self, fit: "StockFit", other: Any, level: float, seed: int, *, quiet: bool) -> View:
        """Make the table. If `quiet`, an analysis's remarks go to stderr."""
        if self.table in _OF_THE_FIT:
            return fit._view(self.table, level, **self.options)
        result = self._analyse(fit, other, level, seed)
        if quiet:
            say(*result.remarks())
        keep_fact("Seed", result.seed)
        view: View = result._view("peels") if self.table == "peels" else result._view()
        return view._replace(plots=[*view.plots, *fit._plots(level).values()])

    def _analyse(self, fit: "StockFit", other: Any, level: float, seed: int) -> Any:
        options: dict[str, Any] = self.options | {"seed": seed}
        if self.table == "leave-out":
            return fit.leave_out()
        if self.table.endswith("residuals"):
            return fit.residuals(process=self.table != "residuals", seed=seed)
        if self.table == "jitter":
            return fit.jitter(**options)
        if self.table.endswith("-test"):
            if level != 0.95:
                warn(f"A {self.table} always judges 95% limits, so --level has no effect on it.")
            return (
                fit.self_test(**options)
                if other is None
                else fit.cross_test(other.fit(), **options)
            )
        methods: dict[str, Any] = {
            "options": fit.catch_options,
            "reference-points": fit.reference_points,
        }
        return methods.get(self.table, fit.retrospective)(level=level, **options)


def assess(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A folder of Lowestoft files, or a TOML model.")
    ],
    model: Annotated[Text, option(f"{_MODELS}. Default: {DEFAULT_MODEL}.", "NAME")] = None,
    sam_config: Annotated[File, option("SAM's model.cfg, which implies its model.", "FILE")] = None,
    method: Annotated[
        Text, option("ml or mcmc. Default: the model's own, or ml for a table of refits.", "NAME")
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
        int | None, option("Draws kept by each chain. Default: the model's own.", "N")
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
            from jaxcc.population.advice.forecast import planned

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
            method = "mcmc" if fit._sampled else "ml"
        elif method is None:
            method = "ml" if request.refits else assessment.model.default_method
        if log_likelihood and method == "ml":
            raise DataError("--log-likelihood needs a posterior: fit with --method mcmc.")
        if load is None:
            fit = _fit(assessment.model, method, search, sampler, seed)
        name = f"the {assessment.settings['model']} model" + " and MCMC" * fit._sampled
        keep_model(name, lambda: assessment._as_toml(assessment.stock.folder))
        if fit.message:
            warn_now(fit.message)
        seed = resolve_seed(getattr(fit, "seed", None) if seed is None else seed)
        keep_fact("Seed of the fit" if load else "Seed", getattr(fit, "seed", None))
        if check or future is not None:
            keep_fact("Seed", seed)
        years = fit._view("years", level)
        checks: list[Plot] = []
        try:
            if save is not None:
                with separately():
                    fit.save(save, **{"log_likelihood": True} if log_likelihood else {})
                    say(f"Saved the {'posterior' if fit._sampled else 'fit'} to {save}")
            weighted = {text: text for text in assessment.model.notes}  # a file keeps only words
            note(*(weighted.get(text, text) for text in fit.notes))
            for fact in fit._facts().items():
                keep_fact(*fact)
            say(*fit._remarks(seed if check or future is not None else None))
            if check:
                name = "Posterior predictive check" if fit._sampled else "Predictive check"
                checked = fit.check(seed=seed)._view(level, name)
                aside(*checked.blocks())
                checks += checked.plots
            if future is not None:
                ahead = fit.project(future, seed=seed)._view(level, history=True)
                years = ahead._replace(plots=[*ahead.plots, *years.plots[1:]])
        finally:
            if request.table == "years":
                deliver(years, *checks)
        if request.table != "years":
            deliver(request.view(fit, other, level, seed, quiet=json), *checks)


def _refuse(options: dict[str, Any], reason: str) -> None:
    """Refuse any of some options that was changed from its default."""
    for name, value in options.items():
        if value != inspect.signature(assess).parameters[name].default:
            raise DataError(f"{spelled(name)} {reason}")


def _fit(
    model: "FittableModel",
    method: str,
    search: dict[str, Any],
    sampler: dict[str, Any],
    seed: int | None,
) -> Any:
    """Fit without warning, since the command says first what is wrong."""
    if method == "ml":
        from jaxcc.population.fit.estimate import fit_stock

        _refuse(sampler, "is for --method mcmc: add that, or leave the option out.")
        return fit_stock(model, **search)
    _refuse(search, "is for --method ml: add that, or leave the option out.")
    return model._sample(seed, {name: x for name, x in sampler.items() if x is not None})
