"""`jaxcc key`: age-length keys, and the age compositions that they give."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import logit_options as both
from jaxcc.cli import options as shared
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.report import deliver, format_table, note, running, say
from jaxcc.errors import DataError, confidence_level, unknown

if TYPE_CHECKING:
    import pandas as pd

_APPLIED = ("ages", "length-at-age")
_TABLES = (*both.TABLES, *_APPLIED)


def key(
    file: both.File,
    formula: Annotated[
        str, option("The logit of an age, given that age or older.", "FORMULA")
    ] = "length",
    plus_age: Annotated[
        int | None, option("Pool this age and older. Default: the oldest.", "AGE")
    ] = None,
    unit: both.Unit = None,
    show: Annotated[
        Text,
        option(f"What to show: {', '.join(_TABLES)}. The last two need --lengths.", "NAME"),
    ] = None,
    predict: Annotated[Text, option("Give the key at these lengths.", "15,20,25")] = None,
    at: Annotated[
        Texts, option("Set a covariate of the key. Repeat for more.", "COLUMN=VALUE")
    ] = None,
    lengths: Annotated[
        Path | None, option("Apply the key to these lengths, for an age composition.", "FILE")
    ] = None,
    length_formula: Annotated[
        Text, option("Their model. Default: poly(length, 5) in each stratum.", "FORMULA")
    ] = None,
    length_where: Annotated[Texts, option("Their rows. Default: --where.", "COLUMN=VALUE")] = None,
    length_option: Annotated[
        Texts,
        option(
            "How to read their file: sheet=2 or count_column=No, say. Repeat for more.",
            "NAME=VALUE",
        ),
    ] = None,
    by: Annotated[Text, option("The columns that get an age composition each.", "A,B")] = None,
    weights: Annotated[
        str, option("Each stratum's fish: mean (per haul), total, or a file.", "CHOICE")
    ] = "mean",
    variance: both.Variance = "delta",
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
    age_column: Annotated[Text, option("The column of ages. Default: detected.", "COLUMN")] = None,
    layout: both.Layout = None,
    length_column: both.LengthColumn = None,
    count_column: both.CountColumn = None,
    missing: shared.Missing = "error",
    file_format: shared.FileFormat,
    report: shared.Report,
    machine: shared.Machine,
) -> None:
    """Fit a smooth age-length key, and optionally turn lengths into ages with it.

    For example: jaxcc key aged.csv --formula "length + area" --plus-age 8 --lengths hauls.csv
    """
    inputs = [file, Path(weights), *([lengths] if lengths else [])]
    with running(inputs, report["output"], report["plot"], **machine):
        from jaxcc.logits.key import AgeLengthKey

        confidence_level(level)
        show = show or ("ages" if lengths else "proportions")
        both.check_choices(show, _TABLES, variance, bootstrap)
        applied = (
            show in _APPLIED
            or length_formula
            or length_where
            or length_option
            or by
            or weights != "mean"
        )
        if applied and lengths is None:
            raise DataError("An age composition needs lengths to apply the key to: give --lengths.")
        if lengths and show not in _APPLIED:
            raise DataError(f"--show {show} does not use --lengths: leave one out.")
        if (predict and show != "proportions") or (at and show in both.TABLES[1:]):
            raise DataError(f"--show {show} does not use --predict or --at: leave them out.")
        options = both.model_options(**modelling)
        # The other files share the way that text is written, but not FILE's sheet or table.
        text = {name: file_format[name] for name in ("encoding", "delimiter", "decimal")}
        reading: dict[str, Any] = {"max_iterations": max_iterations, "missing": missing}
        codes = {"missing_codes": file_format["missing_codes"]}
        fit = AgeLengthKey(formula, plus_age=plus_age, **options).fit(
            file, **both.selection(unit, where, sample), **reading, age_column=age_column,
            length_column=length_column, count_column=count_column, layout=layout, **file_format,
        )  # fmt: skip
        fit, tests = both.examine(fit, **testing)
        both.mention(tests, show == "tests" or (show == "proportions" and not report["json"]))
        fixed = assignments(at, "--at", "laboratory=A")

        if lengths is not None:
            from jaxcc.logits.composition import age_composition
            from jaxcc.logits.lengths import LengthModel

            if any(len(values) > 1 for values in fixed.values()):
                raise DataError(
                    "An age composition takes one --at value for each column: drop the others."
                )
            groups = both.names(by) or ()
            needed = [name for name in dict.fromkeys([*fit.strata, *groups]) if name not in fixed]
            curves = " * ".join(
                ["poly(length, 5)", *("C(" + re.sub(r"\W", "_", name) + ")" for name in needed)]
            )
            options["strata"] = needed
            model = LengthModel(length_formula or curves, **options)
            measured = model.fit(
                lengths,
                **both.selection(unit, length_where or where, sample),
                **reading,
                **{**text, **codes, **_reading(length_option)},
            )
            note(f"The length model is {model.formula}.", *measured.notes)
            ages = age_composition(
                measured, fit, by=groups, weights=_weights(weights, text), variance=variance,
                at={name: values[-1] for name, values in fixed.items()}, bootstrap=bootstrap,
                overdispersion=overdispersion, seed=seed, level=level,
            )  # fmt: skip
            note(*ages.notes)
            if ages.seed is not None:
                say(f"The bootstrap used the seed {ages.seed}.")
            frame = _for_catch_curves(ages) if show == "ages" else ages.length_at_age()
            picture = ages.plot if show == "ages" else ages.plot_length_at_age
            deliver(frame, lambda: format_table(frame), picture, **report)
        elif show == "proportions":
            from jaxcc.logits.plots import plot_key

            wanted = numbers(predict, "--predict") or None
            if bootstrap is None:
                frame = fit.predict(wanted, fixed, variance, level)
            else:
                refits = both.bootstrapped(fit, bootstrap, seed, overdispersion)
                frame = refits.summary(level, fit._cells_at(wanted, fixed))
            frame["plus_group"] = fit.samples.plus_group & (frame["age"] == frame["age"].max())
            deliver(
                frame, lambda: both.overview(fit, tests, _wide(fit, frame)),
                lambda: plot_key(fit, frame), **report,
            )  # fmt: skip
        else:
            frame = both.other_table(fit, show, tests, variance, level)
            draw = fit.plot_conditional if show == "conditional" else fit.plot
            deliver(
                frame, lambda: both.plain_table(frame),
                lambda: draw(variance=variance, level=level), **report,
            )  # fmt: skip


def _reading(items: Texts) -> dict[str, Any]:
    """Read --length-option into keywords for the reader."""
    known = (*shared.FileFormat.__annotations__, "layout", "length_column", "count_column")
    found: dict[str, Any] = {}
    for given, values in assignments(items, "--length-option", "sheet=2").items():
        if (name := given.replace("-", "_")) not in known:
            raise unknown("--length-option", given, known)
        found[name] = (
            int(values[-1]) if name == "header_line" and values[-1].isdecimal() else values[-1]
        )
    return found


def _weights(choice: str, text: dict[str, Any]) -> Any:
    from jaxcc.logits.table import open_table

    return choice if choice in ("mean", "total") else open_table(choice, **text).frame


def _for_catch_curves(ages: Any) -> "pd.DataFrame":
    """Lay out a composition so that `jaxcc fit` reads it, with its plus group and sample size."""
    count = len(ages.bins)
    frame = ages.summary().assign(
        age=ages.bin_labels * len(ages), sample_size=ages.sample_size.repeat(count)
    )
    frame.insert(0, "sample", [name for name in ages.samples for _ in range(count)])
    return frame


def _wide(fit: Any, frame: "pd.DataFrame") -> str:
    """Lay out a key with a row for each length and a column for each age."""
    labels = fit.class_labels
    rows = frame[[*fit.strata, "length", "fish"]].iloc[:: len(labels)]
    shares = frame["proportion"].to_numpy().reshape(-1, len(labels))
    table = format_table(rows.assign(**dict(zip(labels, shares.T, strict=True))), labels)
    return f"Proportions at age (--json and --output add their limits)\n{table}"
