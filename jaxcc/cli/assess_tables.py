"""The tables that `jaxcc assess --show` makes from a fit, and the options that each takes."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxcc.cli.groups import Group
from jaxcc.cli.messages import say, with_flags
from jaxcc.cli.options import Text, Texts, assignments, numbers, option
from jaxcc.cli.record import keep_fact
from jaxcc.errors import DataError, listing, unknown, warn, whole_number
from jaxcc.io.contents import Blocks, Plot, Titled

if TYPE_CHECKING:
    import pandas as pd

Whole = int | None
Shown = tuple["pd.DataFrame", Callable[[], Blocks], list[Plot]]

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
# The tables that are read straight from a fit.
_PLAIN = {
    "parameters": "Parameters",
    "ages": "Numbers and fishing mortality at age",
    "selectivity": "Selectivity",
    "fitted": "Observed and fitted values",
}
_FROM_DRAWS = (
    "years",
    "parameters",
    "ages",
    "selectivity",
    "fitted",
    "reference-points",
    "options",
)
_THREE_PLACES = re.compile(
    r"(F|fbar|selectivity|chance|last|worst)(_\w+)?|\w+_change|p_\w+|rho|spr|risk\w*|nll|bias|coverage"
    r"|mean|sd"
)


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
            raise DataError(f"--{name.replace('_', '-')} is only for --show {users}.")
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

    def check(self, model: Any) -> None:
        """Refuse a wrong name or target now, and not after minutes of sampling."""
        from jaxcc.population.advice.options import TARGETS, checked_targets
        from jaxcc.population.outlook import KINDS

        for name, choices in (("recruitment", model._recruitments), ("fleet", model.data)):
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

    def make(self, fit: Any, other: Any, level: float, seed: int, *, quiet: bool) -> Shown:
        """Return the rows, their layout and plots. If `quiet`, the remarks go to stderr."""
        if self.table in _PLAIN:
            frame = self._plain(fit, level)
            plots = fit._plots(level, **{self.table: frame})
            own = plots.pop(self.table if self.table in plots else "years")
            title = _PLAIN[self.table] + f", with {level * 100:g}% limits" * (
                self.table != "fitted"
            )
            shown = frame.drop(columns=["status", "message"], errors="ignore")
            return frame, lambda: [_titled(title, shown, False)], [own, *plots.values()]
        result = self._analyse(fit, other, level, seed)
        frame, brief, title = result.to_frame(), result.brief(), result.title
        if self.table == "peels":
            frame, title = result.peels, "Each peel's last year, and its relative change"
            brief = frame.groupby("peel").tail(1)
        if quiet:
            say(*result.remarks())
        keep_fact("Seed", result.seed)
        lines = [fit.message, _titled(title, brief, True), *map(with_flags, result.remarks())]
        drawn = [Plot.of(result.plot), *fit._plots(level).values()]
        return frame, lambda: list(filter(None, lines)), drawn

    def _plain(self, fit: Any, level: float) -> Any:
        if self.table == "fitted":
            return fit.fitted(**self.options)
        return getattr(fit, "at_age" if self.table == "ages" else self.table)(level)

    def _analyse(self, fit: Any, other: Any, level: float, seed: int) -> Any:
        options = self.options | {"seed": seed}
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
        methods = {"options": fit.catch_options, "reference-points": fit.reference_points}
        return methods.get(self.table, fit.retrospective)(level=level, **options)


def _titled(title: str, frame: "pd.DataFrame", announced: bool) -> Titled:
    if "N" in frame:
        frame = frame.filter(regex="^(?!selectivity_)")
    exact = [] if "parameter" in frame else [x for x in frame if _THREE_PLACES.fullmatch(str(x))]
    return Titled(title, frame, exact, announced)  # type: ignore[arg-type]
