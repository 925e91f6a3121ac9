"""`jaxcc key`: age-length keys, and the age compositions that they give."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli import lengths as both
from jaxcc.cli import options as shared
from jaxcc.cli.console import keep_fact, keep_readings, note, say
from jaxcc.cli.lengths import (
    Bootstrap,
    CountColumn,
    File,
    Layout,
    LengthColumn,
    MaxIterations,
    Modelling,
    Overdispersion,
    Testing,
    Unit,
    Variance,
    bootstrapped,
    check_choices,
    model_options,
    selection,
)
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.running import deliver, running
from jaxcc.errors import DataError, confidence_level, unknown, warn
from jaxcc.io.contents import Titled, View
from jaxcc.messages import Message, spelled

if TYPE_CHECKING:
    import pandas as pd

_APPLIED = ("ages", "length-at-age")
_TABLES = (*both.TABLES, *_APPLIED)
_CLASSIC = ("proportions", "raw", "summary", *_APPLIED)


_NO_LENGTHS = "An age composition needs lengths to apply the key to: give --lengths."


def key(
    file: File,
    formula: Annotated[
        str, option("The logit of an age, given that age or older.", "FORMULA")
    ] = "length",
    classic: Annotated[
        bool, option("Use the unsmoothed key: each class's own proportions.", None, "--classic")
    ] = False,
    plus_age: Annotated[
        int | None, option("Pool this age and older. Default: the oldest.", "AGE")
    ] = None,
    unit: Unit = None,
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
        Text,
        option(
            "Their model, or none. Default: poly(length, 5) in each stratum; none with --classic.",
            "FORMULA",
        ),
    ] = None,
    assign: Annotated[
        Path | None, option("Give an age to each of these fish that has none.", "FILE")
    ] = None,
    assignment: Annotated[str, option("How: semi-random or random.", "NAME")] = "semi-random",
    length_where: Annotated[
        Texts, option("The rows of --lengths or --assign. Default: --where.", "COLUMN=VALUE")
    ] = None,
    length_option: Annotated[
        Texts,
        option(
            "How to read that file: sheet=2 or count_column=No, say. Repeat for more.",
            "NAME=VALUE",
        ),
    ] = None,
    by: Annotated[
        Text, option("The columns that get a key and an age composition each.", "A,B")
    ] = None,
    weights: Annotated[
        str, option("Each stratum's fish: mean (per haul), total, or a file.", "CHOICE")
    ] = "mean",
    variance: Variance = "auto",
    bootstrap: Bootstrap = None,
    overdispersion: Overdispersion = True,
    *,
    testing: Testing,
    modelling: Modelling,
    level: shared.Level = 0.95,
    seed: shared.Seed = None,
    max_iterations: MaxIterations = 200,
    sample: shared.Sample = None,
    where: shared.Where = None,
    age_column: Annotated[Text, option("The column of ages. Default: detected.", "COLUMN")] = None,
    layout: Layout = None,
    length_column: LengthColumn = None,
    count_column: CountColumn = None,
    missing: shared.Missing = "error",
    file_format: shared.FileFormat,
    outputs: shared.Outputs,
    machine: shared.Machine,
) -> None:
    """Fit an age-length key, and optionally turn lengths into ages with it.

    For example: jaxcc key aged.csv --formula "length + area" --plus-age 8 --lengths hauls.csv
    """
    inputs = [file, *filter(None, (lengths, assign))]
    inputs += [] if weights in ("mean", "total") else [Path(weights)]
    with running(inputs, title="Age-length key", **outputs, **machine):
        from jaxcc.logits.classic import ClassicKey
        from jaxcc.logits.key import AgeLengthKey
        from jaxcc.logits.table import open_table

        confidence_level(level)
        if assign:
            _refuse(
                "--assign", lengths=lengths, show=show, predict=predict, bootstrap=bootstrap,
                length_formula=length_formula, weights=weights != "mean",
                variance=variance != "auto",
            )  # fmt: skip
        elif assignment != "semi-random":
            raise DataError("--assignment needs fish to give ages to: give --assign.")
        show = show or ("ages" if lengths else "proportions")
        check_choices(show, _TABLES, variance, bootstrap)
        applied = show in _APPLIED or length_formula or weights != "mean"
        if lengths is None and (applied or ((length_where or length_option) and not assign)):
            raise DataError(_NO_LENGTHS)
        if lengths and show not in _APPLIED:
            raise DataError(f"--show {show} does not use --lengths: leave one out.")
        if (predict and show != "proportions") or (at and show in both.TABLES[1:]):
            raise DataError(f"--show {show} does not use --predict or --at: leave them out.")
        options, groups = model_options(**modelling), both.names(by) or ()
        if classic:
            _refuse(
                "--classic", formula=formula != "length", penalty=options["penalty"],
                dispersion=options["dispersion"] != "auto", bootstrap=bootstrap,
                pool=testing["pool"], compare=testing["compare"], eliminate=testing["eliminate"],
                **{f"show {show}": show not in _CLASSIC},
            )  # fmt: skip
            if options["strata"] and not lengths:
                raise DataError(
                    "For a classic key in each stratum, give --by in place of --strata."
                )
        # The other files share the way that text is written, but not FILE's sheet or table.
        written: dict[str, Any] = dict(file_format)
        text = {name: written[name] for name in ("encoding", "delimiter", "decimal")}
        reading = {"missing": missing, "missing_codes": written.pop("missing_codes")}
        table = open_table(file, "age", **written)
        own = _own_keys(table, groups, formula, options["strata"] or (), classic, bool(lengths))
        if groups and not own and not lengths:
            raise DataError(_NO_LENGTHS)
        columns = {
            **selection(unit, where, sample), **reading, "age_column": age_column,
            "length_column": length_column, "count_column": count_column, "layout": layout,
        }  # fmt: skip
        if classic:
            classes = {name: options[name] for name in ("width", "classes")}
            fit = ClassicKey(plus_age=plus_age, by=own, **classes).fit(table, **columns)
        else:
            model = AgeLengthKey(formula, plus_age=plus_age, by=own, **options)
            fit = model.fit(table, max_iterations=max_iterations, **columns)
        fit, tests = both.examine(fit, **testing)
        printed = show == "proportions" and not (outputs["json"] or assign)
        both.mention(tests, show, printed)
        fixed = assignments(at, "--at", "laboratory=A")
        if (lengths or assign) and any(len(values) > 1 for values in fixed.values()):
            raise DataError("Applying a key takes one --at value for each column: drop the others.")
        chosen = {name: values[-1] for name, values in fixed.items()}
        reading |= selection(unit, length_where or where, sample) | text
        reading |= _reading(length_option, bool(assign))

        if assign is not None:
            from jaxcc.logits.assignment import assign_ages

            if reading.pop("sample"):
                raise DataError("--assign does not use --sample: choose hauls with --where.")
            del reading["unit"]
            fish = assign_ages(assign, fit, assignment, seed=seed, at=chosen, **reading)
            note(*fish.attrs["notes"])
            say(f"{fish['age_assigned'].sum():,} ages were assigned, seed {fish.attrs['seed']}.")
            keep_fact("Seed", fish.attrs["seed"])
            saved = outputs["output"] is not None
            deliver(View(fish, lambda: [_assigned(fish, fit, saved)]), fit._key_plot())
        elif lengths is not None:
            from jaxcc.logits.composition import age_composition
            from jaxcc.logits.matching import PER_HAUL

            strata = dict.fromkeys([*fit.strata, *(options["strata"] or ()), *groups])
            options["strata"] = [name for name in strata if name not in fixed]
            measured: Any = lengths
            if (length_formula or ("none" if classic else "")) == "none":
                reading["strata"] = options["strata"]
            else:
                reading["max_iterations"] = max_iterations
                measured, reading = _fit_lengths(lengths, length_formula, options, reading), {}
            ages = age_composition(
                measured, fit, by=groups, weights=_weights(weights, text), variance=variance,
                at=chosen, bootstrap=bootstrap, overdispersion=overdispersion, seed=seed,
                level=level, **reading,
            )  # fmt: skip
            keep_readings(ages)
            keep_fact("Seed", ages.seed)
            for remark in ages.notes:
                (say if remark == PER_HAUL and show == "ages" else note)(remark)
            if ages.seed is not None:
                say(f"The bootstrap used the seed {ages.seed}.")
            deliver(ages._view(show), fit._key_plot())
        elif show == "proportions":
            wanted = numbers(predict, "--predict") or None
            if bootstrap is None:
                frame = fit.predict(wanted, fixed, variance, level)
            else:
                frame = _refitted(fit, wanted, fixed, level, bootstrap, seed, overdispersion)
            frame["plus_group"] = fit.samples.plus_group & (frame["age"] == frame["age"].max())
            deliver(fit._view(tests=tests, rows=frame))
        else:
            if show == "conditional" and own and outputs["plot"]:
                raise DataError("That plot shows one key: choose it with --where in place of --by.")
            deliver(fit._view(show, variance, level, tests=tests))


def _refuse(option: str, **others: Any) -> None:
    """Refuse the options that another would ignore."""
    for name, given in others.items():
        if given is not None and given is not False:
            raise DataError(f"{option} does not use {spelled(name)}: leave one out.")


def _own_keys(
    table: Any,
    groups: Sequence[str],
    formula: str,
    strata: Sequence[str],
    classic: bool,
    applied: bool,
) -> tuple[str, ...] | None:
    """Return the columns of --by that get their own keys: those that nothing else accounts for."""
    from jaxcc.data.labels import headed
    from jaxcc.logits.formula import parse
    from jaxcc.logits.matching import one_key_served

    modelled, shared = ({*map(table.find, names)} for names in (parse(formula).variables, strata))
    own = []
    for name in groups:
        column = table.find(name) if applied else table.column(name)
        if column is None:
            warn(one_key_served(name, f"give {table.source} a column {name!r}"))
        elif column in modelled:
            continue
        elif column in shared:
            if classic:  # a smooth key knows its strata, and warns when it is applied
                warn(one_key_served(name, "take it out of --strata"))
        elif applied and headed([column], "haul"):  # one haul has too few aged fish for a key
            warn(one_key_served(name, "add it to the formula"))
        else:
            own.append(name)
    return tuple(own) or None


def _fit_lengths(
    file: Path, formula: Text, options: dict[str, Any], reading: dict[str, Any]
) -> Any:
    from jaxcc.logits.lengths import SCHOOLED, LengthModel

    factors = ("C(" + re.sub(r"\W", "_", name) + ")" for name in options["strata"])
    model = LengthModel(formula or " * ".join(["poly(length, 5)", *factors]), **options)
    fit = model.fit(file, **reading)
    # Schooling is for the composition to warn of, since its default limits allow for it.
    notes = [text for text in fit.notes if Message.of(text).kind != SCHOOLED]
    note(f"The length model is {model.formula}.", *notes)
    return fit


def _refitted(
    fit: Any,
    lengths: Any,
    at: dict[str, Any],
    level: float,
    replicates: int,
    seed: int | None,
    overdispersion: bool,
) -> "pd.DataFrame":
    """Return a key, or each of several, with bootstrap limits."""
    from jaxcc.runtime.keys import resolve_seed

    by, seed = getattr(fit, "by", ()), resolve_seed(seed)
    rest = {name: value for name, value in at.items() if name not in by}

    def table(one: Any) -> Any:
        refits = bootstrapped(one, replicates, seed, overdispersion)
        return refits.summary(level, one._cells_at(lengths, rest))

    frame: pd.DataFrame = fit._stack(table, at) if by else table(fit)
    return frame


def _assigned(fish: "pd.DataFrame", fit: Any, saved: bool) -> Titled:
    """Lay out the fish, or count their ages if the fish themselves went to a file."""
    from jaxcc.data.labels import label

    if not saved:
        labelled = fish.astype(object).map(label, na_action="ignore")
        return Titled("The fish and their ages", labelled, announced=False)
    ages = fish.loc[fish["age_assigned"], fish.attrs["age_column"]].astype(int)
    counts = ages.value_counts().reindex(fit.samples.classes.astype(int), fill_value=0)
    table = counts.reset_index(drop=True).to_frame("assigned")
    table = table.assign(age=fit.class_labels)[["age", "assigned"]]
    return Titled("The fish assigned to each age", table, announced=False)


def _reading(items: Texts, aged: bool) -> dict[str, Any]:
    """Read --length-option into keywords for the reader."""
    known = (*shared.FileFormat.__annotations__, "layout", "length_column", "count_column")
    known += ("age_column",) * aged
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
