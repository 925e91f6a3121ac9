"""Reading the headers of columns, the labels of bins and samples, and the numbers in cells."""

import functools
import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.errors import DataError
from jaxcc.messages import spelled

MAX_AGE = 1000
MAX_BINS = 10_000
MAX_CELLS = 200_000_000
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]\d+)?"
_BIN = re.compile(
    r"(?:[a\u00e2]ges?|edad|idade|al[dt]er|a|x|length|len|l)?"
    rf"[\s_.-]*?(?P<from>>=|\u2265)?\s*(?P<start>{_NUMBER})"
    rf"\s*(?:(?P<plus>\+|_?plus|(?:and|or|&) (?:over|older|up))|[-\u2013]\s*(?P<end>{_NUMBER}))?",
    re.IGNORECASE,
)
_MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", ".", "-"})
_UNIT = "(class|group|bin|cat|klasse?)?(cm|mm)?"
_AGE = "(fish)?ages?(yrs?|years?|y|class|group)?"
TOTAL = "(grand|sub|row|column|sous)?(totals?|totalt|totaux|sum|summa|summe|gesamt|ialt)"
# Headers without case, accents or punctuation. Where several columns could serve, the earlier
# line wins; and a sample's label joins its columns in this order.
_WORDS = (
    ("age", _AGE),
    ("age", "(final|best|consensus|otolith|scale)age|age(rings|final)"),
    ("age", "(edad|idade|alter|alder|aldur|ika)(anos|jahre|ar|s?klasse?|s?gruppe?)?|ageans"),
    ("length", f"(fork|total|standard|fish|mid)?(lengths?|len|lngt){_UNIT}|[tfs]l(cm|mm)?|l[cm]m"),
    ("length", f"(talla|longitud|taille|longueur|comprimento|lae?nge|lae?ngde?)(totale?)?{_UNIT}"),
    ("length", f"(lengde?|pituus){_UNIT}"),
    ("count", "counts?"),
    ("count", "catch|numbers?|num|freq(uency)?|(no|n|num|numbers?)at(age|len|length)|nl"),
    ("count", "(no|number)offish"),
    ("count", "numero|nombre|cantidad|frecuencia|effectifs?|frequenc(e|ia)|quantidade|capturas?"),
    ("count", "anzahl|haufigkeit|antall?|fjoldi|lukumaara|kpl"),
    ("observed", "observed"),
    ("observed", "obs"),
    ("share", "prop(ortions?)?|percent(age)?|pct|porcentaje|pourcentage|pro[csz]ent|andel"),
    ("share", "cpue"),
    *(("expected", word) for word in ("expected", "exp", "predicted", "pred", "fitted")),
    *(("size", word) for word in ("samplesize", "n", "nfish", "nsamp", "nsampadj", "ess", "neff")),
    ("sample", "sample"),
    ("species", "species|(species|spec|spp?)(code|name|id)|spp?|tax(on|a)|(common|scientific)name"),
    ("species", "especie|espece|(fisch|fiske?)?art|tegund|laji"),
    ("place", "stock"),
    *(("gear", word) for word in ("fleet", "survey", "gear(type|code)?|engin|redska[bp]|arte")),
    *(("place", word) for word in ("region", "area", "lake")),
    *(("site", word) for word in ("site", "station")),
    ("year", "year"),
    ("year", "yr|(sample|survey|catch|capture)year|ani?o|annee|jahr|a?ar|ars?tal|vuosi"),
    *(("season", word) for word in ("season", "quarter")),
    ("place", "month"),
    ("haul", "haul"),
    ("sex", "sex|gender|sex[eo]|geschlecht|kj?onn?|kyn"),
    ("site", "replicate"),
    ("season", "seas"),
    ("gear", "flt|fltsvy"),
    ("unit", "(haul|tow|trip|sample)(id|no|number)?"),
    ("dataset", "dataset"),
    ("kind", "kind|type"),
    ("bin", "bin"),
    ("cruise", "cruise|ship|vessel"),
    ("detail", "(st|station|set|site|net|cruise)(id|no|number)|country|date|day|week|time|stratum"),
    ("detail", "depthm?|lat(itude?)?|long?(itude)?|temp(erature)?|effort|n(trips|tows|hauls)"),
    ("id", "(fish|specimen|otolith|tag)?id|(fish|specimen|otolith|tag)(no|nr|num|number)|tag"),
    ("trait", "(weight|wt|mass|peso|poids|gewicht|vikt|vekt|vaegt)(k?g)?|maturity"),
    ("trait", "(mean|avg|average)(length|len|[tf]l|weight|wt)(cm|mm|k?g)?"),
    ("trait", "cohort|yearclass|(age)?reader|readability|(maturity)?stage"),
    ("remark", "(note|comment|remark)s?"),
    ("total", f"{TOTAL}|all"),
)
_PATTERNS = [(role, re.compile(words)) for role, words in _WORDS]
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ð": "d", "%": "percent"})
# These tell samples apart. The others of LABELS only say where a row belongs.
KEYS = ("sample", "species", "place", "gear", "site", "year", "season", "haul", "sex")
# What a header hints at. A hint settles no role, but backs up what the cells or its place suggest.
_HINTS = {
    "index": "^(unnamed0)?$",
    "counts": "^(counts?|catch|num(bers?)?|freq.*|obs.*|prop.*|percent|n|nfish)$",
    "counting": "^n[orb]?(of|at|fish|$)|noat|count|freq|num|catch|cpue|abund|qty|tot|rais|expan",
    "numbering": "^(n|num|number|numero)$",  # these may head a fish's own number
    "age 0": "^(yoy|youngof(the)?year|[0o]gr(oup|uppe?|p)?)$",
}
# These hints need the punctuation that folding removes.
_SIGNS = {
    "not fish": r"^(ln|log)[\W_\d]*(\d|[cnf].?\b|catch|count|cpue|num|freq)"
    r"|[\W_](kg|t|wt)\)?$|tonnes|weight|biomass",
    "plus group": r"^((\+|plus|x\.)[ _-]?(gp|grp?|group)?|older)$",
    "open bin": "[<>≤]|plus|older|over|under",
    "date": r"^(\d{4}-\d\d-\d\d.*|\d\d?[-. ]+[a-z]{3}\.?|[a-z]{3}-\d\d?)$",
}


class Bin(NamedTuple):
    """A bin's first and last value, which differ for a group such as "5-7"."""

    start: float
    end: float
    plus: bool = False


def label(value: Any) -> str:
    """Write a sample's label or a bin's value, so that 2004 and 2004.0 are both "2004"."""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if float(value).is_integer() else f"{value:.12g}"
    text = unicodedata.normalize("NFC", str(value).strip())
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def is_missing(value: Any) -> bool:
    """Tell whether a cell is blank or says NA."""
    if isinstance(value, str):
        return value.strip().lower() in _MISSING
    return value is None or pd.isna(value) is True


MissingCodes = str | float | Sequence[str | float] | None


def as_codes(codes: MissingCodes) -> list[str]:
    """Return the codes for a missing value, given as "-9,99", as a list or alone, as labels."""
    given = codes.split(",") if isinstance(codes, str) else np.ravel(np.array(codes, object))
    return [] if codes is None else [label(code) for code in given]


def is_year(value: Any) -> bool:
    """Tell whether a label is a calendar year, with or without the X that R puts before it."""
    return re.fullmatch(r"[xX]?(18|19|20|21)\d\d", label(value)) is not None


def parse_bin(value: Any) -> Bin | None:
    """Read 7, "a7", "Age 7", "10+" or "5-7" as a bin. Anything else, or below zero, gives None."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Bin(float(value), float(value)) if 0 <= float(value) < math.inf else None
    text = str(value).strip()
    found = _BIN.fullmatch(re.sub(r"^([A-Za-z]+\d+)\.$", r"\1+", text))  # R turns 10+ into X10.
    if found is None or text[0] in "-._" or math.isinf(float(found["end"] or found["start"])):
        return None
    start, end = float(found["start"]), float(found["end"] or found["start"])
    return Bin(start, end, bool(found["plus"] or found["from"])) if start <= end else None


def order_bins(bins: Sequence[Bin], kind: str, place: Callable[[int], str]) -> list[int]:
    """Return the order that sorts bins, having checked that they can make up one composition."""
    if len(bins) > MAX_BINS:
        raise DataError(
            f"{place(0)}: {len(bins):,} bins exceed the limit of {MAX_BINS:,}: pool them."
        )
    order = sorted(range(len(bins)), key=lambda i: bins[i])
    if kind == "age" and bins[order[-1]].end > MAX_AGE:
        raise DataError(
            f"{place(order[-1])}: age {label(bins[order[-1]].end)} exceeds the limit of "
            f"{MAX_AGE}. Correct it, give it in {spelled('missing_codes')}, or name the column "
            "that does hold the ages."
        )
    for before, after in itertools.pairwise(order):
        first, second = bin_label(bins[before]), bin_label(bins[after])
        touching = kind == "length" and bins[before].start < bins[before].end == bins[after].start
        if bins[before].end >= bins[after].start and not touching:
            clash = f"{first} appears twice" if first == second else f"{second} overlaps {first}"
            raise DataError(f"{place(after)}: {kind} {clash}. Give each {kind} once.")
        if bins[before].plus:
            raise DataError(
                f"{place(before)}: the plus group {first} is followed by {kind} {second}. "
                "Only the last bin can be a plus group: add the older fish to it."
            )
    return order


def bin_label(item: Bin) -> str:
    """Write a bin as "7", "5-7" or "10+"."""
    if item.plus:
        return f"{label(item.start)}+"
    return label(item.start) if item.start == item.end else f"{label(item.start)}-{label(item.end)}"


def parse_numbers(
    cells: np.ndarray,
) -> tuple[Float[np.ndarray, "*shape"], Bool[np.ndarray, "*shape"]]:
    """Return cells as floats, with NaN where they hold no number, and which of them are blank."""
    if cells.dtype.kind in "fiu":
        values = cells.astype(float)
        return values, np.isnan(values)
    flat = cells.astype(object).ravel()
    values = pd.to_numeric(pd.Series(flat), errors="coerce").to_numpy(float, na_value=np.nan).copy()
    blank = np.zeros(len(flat), bool)
    for i in np.flatnonzero(np.isnan(values)):
        blank[i] = is_missing(flat[i])
    return values.reshape(cells.shape), blank.reshape(cells.shape)


def decimals(values: Float[np.ndarray, " n"]) -> int:
    """Return the number of decimals to which some values were rounded, up to 9."""
    return next((d for d in range(9) if np.allclose(values, values.round(d), 1e-12, 0)), 9)


def cell_problem(cell: Any) -> str:
    """Say what is wrong with a count that is not a finite number of at least zero."""
    if is_missing(cell):
        return (
            f"the count is missing. Fill it in, or pass {spelled('missing', 'zero')} if blanks "
            "mean no fish."
        )
    if (value := parse_numbers(np.array([cell], object))[0][0]) < 0:
        return (
            f"the count {label(value)} is negative. Correct it, or give it in "
            f"{spelled('missing_codes')} if it is a code."
        )
    return f"{label(cell)[:40]!r} is not a finite number. Correct it, or write 0 for no fish."


def read_bins(cells: Any, kind: str, place: Callable[[int], str]) -> list[Bin]:
    """Read bin labels, refusing any that is not one."""
    bins = [parse_bin(cell) for cell in cells]
    if None in bins:
        i = bins.index(None)
        raise DataError(
            f"{place(i)}: {label(list(cells)[i])[:40]!r} is not a valid {kind}. Write a number of "
            "zero or more, '10+' for a plus group or '5-7' for a range; or give it in "
            f"{spelled('missing_codes')}."
        )
    return [item for item in bins if item]


LABELS = (*KEYS, "unit", "cruise", "dataset", "kind", "label")


def simple(name: object) -> str:
    """Reduce a header to lower-case letters and digits."""
    return re.sub(r"[\W_]+", "", str(name).lower())


def folded(name: object) -> str:
    """Reduce a header as `simple` does, and take off its accents."""
    return simple(unicodedata.normalize("NFKD", str(name).lower().translate(_LETTERS)))


@functools.lru_cache(1 << 14)
def _entry(header: str) -> tuple[int, str]:
    word = "" if header.lower() == "ar" else folded(header)  # År is a year; AR may be anything
    found = ((i, role) for i, (role, words) in enumerate(_PATTERNS) if words.fullmatch(word))
    return next(found, (-1, ""))


def role_of(header: str) -> str:
    """Return the role that a header suggests, or "" if it is not known."""
    return _entry(header)[1]


def rank(header: str) -> int:
    """Return a header's place in the order of preference. Unknown ones come first."""
    return _entry(header)[0]


def hints(header: str, what: str) -> bool:
    """Tell whether a header hints at one of the things in `_HINTS` or `_SIGNS`."""
    words, text = (_HINTS, folded(header)) if what in _HINTS else (_SIGNS, header.lower())
    return re.search(words[what], text) is not None


def headed(headers: Iterable[str], *roles: str) -> list[str]:
    """Return the headers that suggest any of these roles, the most preferred first."""
    return sorted((header for header in headers if role_of(header) in roles), key=rank)
