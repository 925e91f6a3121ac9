"""What a column's header says that it holds: the one vocabulary of every command."""

import functools
import re
import unicodedata
from collections.abc import Iterable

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
LABELS = (*KEYS, "unit", "cruise", "dataset", "kind", "label")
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
