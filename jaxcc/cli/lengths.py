"""`jaxcc lengths`: smooth length distributions."""

from typing import Annotated

from jaxcc.cli import logit_options as both
from jaxcc.cli import options as shared
from jaxcc.cli.options import option
from jaxcc.cli.running import deliver, running
from jaxcc.errors import confidence_level
from jaxcc.io.contents import Blocks, Plot, Titled


def lengths(
    file: both.File,
    formula: Annotated[
        str, option("The logit of a length, given that length or longer.", "FORMULA")
    ] = "poly(length, 5)",
    unit: both.Unit = None,
    show: Annotated[
        str, option(f"What to show: {', '.join(both.TABLES)}.", "NAME")
    ] = "proportions",
    variance: both.Variance = "auto",
    bootstrap: both.Bootstrap = None,
    overdispersion: both.Overdispersion = True,
    *,
    testing: both.Testing,
    modelling: both.Modelling,
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    max_iterations: both.MaxIterations = 200,
    sample: shared.Sample = None,
    where: shared.Where = None,
    layout: both.Layout = None,
    length_column: both.LengthColumn = None,
    count_column: both.CountColumn = None,
    missing: shared.Missing = "error",
    file_format: shared.FileFormat,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Smooth length distributions by stratum, and test whether strata may be pooled.

    For example: jaxcc lengths hauls.csv --formula "poly(length, 5) * area" --unit haul --pool area
    """
    with running(file, title="Length distributions", **outputs, **machine):
        from jaxcc.logits.lengths import LengthModel

        confidence_level(level)
        both.check_choices(show, both.TABLES, variance, bootstrap)
        model = LengthModel(formula, **both.model_options(**modelling))
        fit = model.fit(
            file, **both.selection(unit, where, sample), max_iterations=max_iterations,
            length_column=length_column, count_column=count_column, missing=missing,
            layout=layout, **file_format,
        )  # fmt: skip
        fit, tests = both.examine(fit, **testing)
        refits = (
            None if bootstrap is None else both.bootstrapped(fit, bootstrap, seed, overdispersion)
        )
        if show == "proportions":
            frame = refits.summary(level) if refits else fit.to_frame(variance, level)
            frame = frame.assign(
                deviance=fit.deviance, dispersion=fit.dispersion, scale=fit.regression.scale
            )
        else:
            frame = both.other_table(fit, show, tests, variance, level)

        def readable() -> Blocks:
            if show != "proportions":
                return [both.titled(show, frame)]
            shown = [*fit.cells(), "length", "proportion", "se", "lower", "upper", "observed"]
            method = "bootstrap" if refits else fit._variance(variance)
            title = f"Proportions, {level * 100:g}% {method} limits"
            return both.overview(fit, tests, Titled(title, frame[shown]))

        limits = f"with {level * 100:g}% limits."
        plots = [
            Plot(
                f"The smooth length distributions over the observed ones, {limits}",
                lambda: refits.plot(level) if refits else fit.plot(variance, level),
            )
        ]
        if show == "raw":
            plots.insert(0, Plot(f"The raw proportions, {limits}", lambda: fit.plot_raw(level)))
        elif show == "conditional":
            caption = f"The probability of each length, given that length or longer, {limits}"
            plots.insert(0, Plot(caption, lambda: fit.plot_conditional(variance, level)))

        both.mention(tests, show == "tests" or (show == "proportions" and not outputs["json"]))
        deliver(frame, readable, *plots)
