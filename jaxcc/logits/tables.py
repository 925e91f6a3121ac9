"""The tables and plots by which length distributions and keys are shown."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxcc.inference.results.fit import Fit
from jaxcc.io.contents import Blocks, Plot, Titled, View
from jaxcc.messages import either

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {
    "raw": "Raw proportions",
    "conditional": "The probability of each class, given that class or a later one",
    "anova": "Analysis of deviance",
    "tests": "Tests of nested models",
    "coefficients": "Coefficients",
    "summary": "Summary of the fit",
}
_KEY = "The key: the proportion of each age among fish of each length."


def titled(table: str, frame: "pd.DataFrame", announced: bool = False) -> Titled:
    """Give any table but the proportions its title, with deviances to three places."""
    return Titled(_TITLES[table], frame, ("deviance",), announced)


def overview(fit: Any, tests: "pd.DataFrame | None", body: Titled) -> Blocks:
    """Put the fit's figures, analysis of deviance and tests above its proportions."""
    parts: Blocks = [titled("summary", fit.summary().drop(columns=["separated", "message"])), ""]
    if fit.ok:
        parts += [titled("anova", fit.anova(), True), ""]
    if tests is not None and len(tests):
        parts += [titled("tests", tests, True), ""]
    return [*parts, body]


def _wide(fit: Any, frame: "pd.DataFrame") -> Titled:
    """Lay out a key with a row for each length and a column for each age."""
    labels = fit.class_labels
    rows = frame[[*fit.strata, "length", "fish"]].iloc[:: len(labels)]
    shares = frame["proportion"].to_numpy().reshape(-1, len(labels))
    table = rows.assign(**dict(zip(labels, shares.T, strict=True)))
    more = either("to_frame() adds", "--json and --output add")
    return Titled(f"Proportions at age ({more} their limits)", table, labels)


def other_view(
    fit: Any, table: str, tests: Any, variance: str, level: float, plots: list[Plot]
) -> View:
    """Return any table but the proportions."""
    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "raw": lambda: fit.raw(level),
        "conditional": lambda: fit.conditional(variance, level),
        "tests": lambda: tests,
        "coefficients": lambda: fit.coefficients("sandwich" if variance == "sandwich" else "delta"),
    }
    rows = makers[table]() if table in makers else getattr(fit, table)()
    return View(rows, lambda: [titled(table, rows)], plots, method=table)


class Key(Fit):
    """The base of every fitted key: smooth or classic, and one or several."""

    def _view(
        self: Any,
        table: str = "proportions",
        variance: str = "auto",
        level: float = 0.95,
        *,
        tests: "pd.DataFrame | None" = None,
        rows: "pd.DataFrame | None" = None,
    ) -> View:
        """`rows` are the proportions to show, if they are not those of `to_frame`."""
        from jaxcc.logits.plots import plot_key

        if table != "proportions":
            plots = [Plot(_KEY, lambda: self.plot(variance=variance, level=level))]
            if table == "conditional" and not self._several:
                draw = functools.partial(self.plot_conditional, variance=variance, level=level)
                plots.insert(0, Plot("The probability of an age, given that age or older.", draw))
            return other_view(self, table, tests, variance, level, plots)
        frame = self.to_frame(variance, level) if rows is None else rows

        def blocks() -> Blocks:
            body = _wide(self, frame)
            return overview(self, tests, body) if self.model._smooth else [body]

        return View(frame, blocks, [Plot(_KEY, lambda: plot_key(self, frame))])

    def _key_plot(self) -> Plot:
        return Plot(_KEY, self.plot)

    @property
    def _several(self) -> bool:
        return False
