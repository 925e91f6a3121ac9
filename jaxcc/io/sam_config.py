"""Reading SAM's model.cfg: its options, the ones that jaxcc lacks, and its fit to a stock."""

import dataclasses
import difflib
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.errors import DataError, listing
from jaxcc.io.lowestoft import Stock, span
from jaxcc.io.lowestoft_file import Survey
from jaxcc.io.text import decode

Numbers = Float[np.ndarray, " values"]
_MAX_BYTES = 1_000_000
_WORDS = {"NA": np.nan, "TRUE": 1.0, "FALSE": 0.0}

# The options that are turned into settings.
_READ = (
    "minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyLogFpar", "keyVarF",
    "keyVarLogN", "keyVarObs", "obsCorStruct", "keyCorObs", "stockRecruitmentModelCode",
    "fbarRange", "keyBiomassTreat", "obsLikelihoodFlag",
)  # fmt: skip
# These act only through an option that must itself be off, or have a code that is refused.
_DEPENDENT = (
    "keyScaledYears", "keyParScaledYA", "keyStockWeightMean", "keyStockWeightObsVar",
    "keyCatchWeightMean", "keyCatchWeightObsVar", "keyMatureMean", "keyMortalityMean",
    "keyMortalityObsVar", "hockeyStickCurve", "seasonFirstYear",
)  # fmt: skip


def _zero(x: Numbers) -> bool:
    return bool((np.isnan(x) | (x == 0)).all())


def _no_key(x: Numbers) -> bool:
    return not (x >= 0).any()


def _empty(x: Numbers) -> bool:
    return bool(np.isnan(x).all())


# What each option that jaxcc lacks would do, and how to tell that it is off.
_LACKING: dict[str, tuple[str, Callable[[Numbers], bool]]] = {
    "keyQpow": ("catchability that depends on abundance", _no_key),
    "noScaledYears": ("scaled catches", _zero),
    "fixVarToWeight": ("variances fixed by weights", _zero),
    "fracMixF": ("heavy-tailed steps in F", _zero),
    "fracMixN": ("heavy-tailed survival", _zero),
    "fracMixObs": ("heavy-tailed observations", _zero),
    "constRecBreaks": ("breaks in recruitment", _empty),
    "predVarObsLink": ("variances that follow the predictions", _no_key),
    "stockWeightModel": ("a model of stock weights", _zero),
    "catchWeightModel": ("a model of catch weights", _zero),
    "matureModel": ("a model of maturity", _zero),
    "mortalityModel": ("a model of natural mortality", _zero),
    "keyXtraSd": ("extra variance for chosen observations", _empty),
    "logNMeanAssumption": ("a process for the mean or mode of N", _zero),
    "initState": ("parameters for the first year's states", _zero),
    "recruitmentAutocorrelation": ("autocorrelated recruitment", _zero),
    "keyLogFmu": ("a mean that F returns to", _no_key),
    "keyLogFrho": ("F that returns to a mean", _no_key),
    "keyVarLogP": ("indices of a stock's components", _no_key),
    "keyLogFseason": ("seasonal F", _no_key),
    "seasonTimes": ("seasons", lambda x: set(x) <= {0, 1}),
    "isFishingSeason": ("closed seasons", lambda x: set(x) <= {1}),
    "seasonFixedEffect": ("seasonal effects", _zero),
}
FORMS = {0: "random-walk", 1: "ricker", 2: "beverton-holt"}
CORRELATIONS = {0: "none", 1: "equal", 2: "ar1"}
BIOMASS_KINDS = {0: "spawning", 1: "catch", 2: "fishable", 5: "total"}


@dataclasses.dataclass(frozen=True)
class SamConfig:
    """A model.cfg: the rows of words under each `$name`, and the line that names it."""

    path: Path
    options: dict[str, list[list[str]]]
    lines: dict[str, int]

    def __contains__(self, name: str) -> bool:
        return bool(self.options.get(name))

    def fault(self, name: str, problem: str) -> DataError:
        """Build the error for one option."""
        line = f", line {self.lines[name]}" if name in self.lines else ""
        return DataError(f"{self.path}{line}: ${name} {problem}")

    def words(self, name: str) -> list[str]:
        """Return an option's values as they are written."""
        return [word for row in self.options.get(name, []) for word in row]

    def numbers(self, name: str) -> Numbers:
        """Return an option's values, with NaN for NA."""
        found = []
        for word in self.words(name):
            try:
                found.append(_WORDS[word] if word in _WORDS else float(word))
            except ValueError:
                raise self.fault(name, f"has {word!r} where a number belongs.") from None
        return np.array(found)

    def whole(self, name: str, *counts: int) -> list[int]:
        """Return one of several `counts` of whole numbers. NA and negative ones become -1."""
        values = np.nan_to_num(self.numbers(name), nan=-1)
        if name not in self:
            raise self.fault(name, "is missing or empty. Save the configuration again from SAM.")
        if len(values) not in counts or (values % 1).any() or (abs(values) > 1e9).any():
            wanted = " or ".join(map(str, sorted(set(counts))))
            raise self.fault(
                name, f"needs {wanted} whole numbers here, not {listing(self.words(name))}."
            )
        return [max(int(value), -1) for value in values]

    def keys(self, name: str, fleets: int, columns: int) -> list[list[int]]:
        """Return a matrix with a row for each fleet."""
        widths = [len(row) for row in self.options.get(name, [])]
        if widths and widths != [columns] * fleets:
            raise self.fault(
                name,
                f"needs {fleets} rows (the catch, then each survey) of {columns} values, but its "
                f"rows have {listing(widths)}. Correct it.",
            )
        return np.reshape(self.whole(name, fleets * columns), (fleets, columns)).tolist()  # type: ignore[no-any-return]

    def choice(self, name: str, code: int, choices: Mapping[int, str]) -> str:
        """Return what a code means, or refuse it."""
        if code not in choices:
            known = listing(f"{code} ({meaning})" for code, meaning in choices.items())
            raise self.fault(name, f"is {code}, which jaxcc does not support. Use {known}.")
        return choices[code]


def read_sam_config(path: str | os.PathLike[str]) -> SamConfig:
    """Split a model.cfg into its options, without judging them."""
    path = Path(path)
    try:
        with path.open("rb") as stream:
            raw = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _MAX_BYTES:
        raise DataError(f"{path} is over 1 MB, which no model.cfg is. Check the path.")
    config, rows = SamConfig(path, {}, {}), list[list[str]]()
    for number, line in enumerate(decode(raw, str(path)).splitlines(), 1):
        # SAM lists an option's choices after a bar, on the line of its comment or its name.
        words = re.split("[#|]", line)[0].replace(",", " ").replace(";", " ").split()
        words = [word.strip("\"'") for word in words]
        if words and words[0].startswith("$"):
            name = words.pop(0)[1:]
            if name in config.options:
                raise config.fault(name, f"comes again on line {number}. Remove one.")
            rows = config.options[name] = []
            config.lines[name] = number
        if words:
            rows.append(words)
    if not config.options:
        raise DataError(
            f"{path} has no lines such as $minAge, so it is not a configuration from SAM's R "
            "package. Write one with saveConf()."
        )
    return config


def _plainly_off(config: SamConfig, name: str) -> bool:
    try:
        values = config.numbers(name)
    except DataError:
        return False
    # Among keys, 0 is the first parameter.
    return _no_key(values) if name.lower().startswith("key") else _zero(values)


def _refuse_slips(config: SamConfig) -> None:
    """Refuse an option that is misspelt or left empty, whose default would apply in silence."""
    absent = {name.lower(): name for name in _READ if name not in config.options}
    for name in config.options:
        if name in _READ and name not in config and name not in ("keyCorObs", "keyBiomassTreat"):
            raise config.fault(name, "has no value. Give it one, or remove it for the default.")
        if name not in (*_READ, *_DEPENDENT, *_LACKING):
            for near in difflib.get_close_matches(name.lower(), absent, 1, 0.85):
                raise config.fault(name, f"is not an option. Did you mean ${absent[near]}?")
    if not set(config.numbers("maxAgePlusGroup")) <= {0, 1}:
        raise config.fault("maxAgePlusGroup", "takes 0 or 1 for each fleet. Correct it.")


def refuse_unsupported(config: SamConfig) -> None:
    """Name every option that is switched on, and that jaxcc lacks."""
    _refuse_slips(config)
    found = []
    for name in config.options:
        if name in _LACKING:
            if not _LACKING[name][1](config.numbers(name)):
                found.append(f"${name} ({_LACKING[name][0]})")
        elif name not in (*_READ, *_DEPENDENT) and not _plainly_off(config, name):
            found.append(f"${name} (an option that jaxcc does not know)")
    for name, known in (("obsCorStruct", {"ID", "AR"}), ("obsLikelihoodFlag", {"LN"})):
        found += [f"${name} {word}" for word in sorted(set(config.words(name)) - known - {"NA"})]
    later = config.options.get("keyLogFsta", [])[1:]
    if any(word.isdigit() for row in later for word in row):
        found.append("$keyLogFsta below its first row (several catch fleets)")
    if found:
        raise DataError(
            f"{config.path} switches on what jaxcc does not support: {'; '.join(found)}. Switch "
            "that off in a copy of the file; the fit will then differ from SAM's."
        )


def columns_of(survey: Survey, stock: Stock) -> Bool[np.ndarray, " ages"]:
    """Mark a survey's columns in a matrix of keys. An index of biomass has the first."""
    ages = stock.tables["cn"].columns
    return np.asarray(ages.isin(survey.index.columns if survey.by_age else ages[:1]))


def match_surveys(config: SamConfig, stock: Stock, used: list[str]) -> list[str]:
    """Return the surveys that the rows after the first belong to: all, or else those in use."""
    ages: pd.Index = stock.tables["cn"].columns
    (first,), (last,) = config.whole("minAge", 1), config.whole("maxAge", 1)
    if (first, last) != (ages[0], ages[-1]):
        pool = f", or put plus_age = {last} in a TOML model file" if first == ages[0] else ""
        raise DataError(
            f"{config.path} is for ages {first}-{last}, but the stock has {span(ages)}. Give the "
            f"configuration of these data{pool if last < ages[-1] else ''}."
        )
    count = len(config.options.get("keyLogFpar", [])) - 1
    names = used if count == len(used) else list(stock.surveys)
    if count >= 0 and count != len(names):
        raise config.fault(
            "keyLogFpar",
            f"has rows for the catch and {count} surveys, but the data have {len(names)} "
            f"({listing(names) or 'none'}). Give the configuration of these data"
            + (", or leave surveys out with use = false." if count < len(names) else "."),
        )
    rows = np.array(config.keys("keyLogFpar", len(names) + 1, len(ages)))[1:]
    columns = [columns_of(stock.surveys[name], stock) for name in names]
    in_use = {key for row, own in zip(rows, columns, strict=True) for key in row[own]}
    for name, row, own in zip(names, rows, columns, strict=True):
        survey = stock.surveys[name]
        seen = (survey.index > 0).any().to_numpy()
        if (row[own][seen] < 0).any() or not set(row[~own]) <= in_use | {-1}:
            has = f"has ages {span(survey.index.columns)}" if survey.by_age else "is of biomass"
            raise config.fault(
                "keyLogFpar",
                f"gives {name} keys at ages {listing(ages[row >= 0]) or 'none'}, but it {has}. "
                "Check that the surveys are in the order of the rows.",
            )
    return names
