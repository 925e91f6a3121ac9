"""Finding which file of a folder holds what: by its name, an index file, or its type code."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcc.errors import DataError, listing, unknown, warn
from jaxcc.io.lowestoft_file import Header, peek

Named = Mapping[str, str | Sequence[str]]


class Role(NamedTuple):
    """What a file may hold, its other names, its type codes, and a pattern for its title."""

    meaning: str
    names: tuple[str, ...]
    codes: tuple[int, ...] = ()
    title: str = "$^"


ROLES = {
    "cn": Role(
        "catch numbers", ("canum", "catchn", "caa"), (2, 25), r"number|canum|\bcn\b|catch\.no?\b"
    ),
    "cw": Role("catch weights", ("weca", "catchwt"), (3, 26), r"weight|weca|\bcw\b|\bwt\b"),
    "sw": Role("stock weights", ("west", "stockwt"), (4,), r"weight|\bwest\b|\bsw\b|\bwt\b"),
    "mo": Role("maturity", ("matprop", "mat", "maturity", "propmat"), (6,), r"matur|matp|\bmo\b"),
    "nm": Role("natural mortality", ("natmor", "natmort"), (5,), r"natural|natmor|\bnm\b"),
    "pf": Role("F before spawning", ("fprop", "propf"), (7,), r"\bp?f\b|fprop|fishing|harvest"),
    "pm": Role("M before spawning", ("mprop", "propm"), (8,), r"\bp?m\b|mprop|natural"),
    "dn": Role("discard numbers", ("dinum", "disnum", "discardsn"), (22,), "number"),
    "dw": Role("discard weights", ("wedi", "discardswt"), (23,), r"weight|\bwt\b"),
    "survey": Role("surveys", ("fleet", "surveys", "fleets", "tun", "tuning")),
}
# Landings stand in for the catch where there is none. The rest are known so as to be passed over.
_OTHERS = {
    "ln": Role("landed numbers", ("lanum", "landnum", "landingsn")),
    "lw": Role("landed weights", ("wela", "landingswt")),
    "unused": Role("", ("lf", "caton", "laton", "diton")),
}
_BY_NAME = {name: key for key, role in (ROLES | _OTHERS).items() for name in (key, *role.names)}
BY_CODE = {code: key for key, role in ROLES.items() for code in role.codes}
_INDEX_ORDER = ("cn", "cw", "sw", "nm", "mo", "pf", "pm")
_OPTIONAL = ("pf", "pm", "dn", "dw", "survey")
_PLAIN_SUFFIXES = (".dat", ".txt", "")
_BACKUP = re.compile(r"^[.~]|~$|\.(bak|old|orig|tmp)$", re.IGNORECASE)
# How surely a file has its role, from the surest.
_STANDARD, _WHOLE_NAME, _PART_OF_NAME, _CONTENT = range(4)


class _Candidate(NamedTuple):
    """A file and its likely role. `family` is the rest of its name, which a stock's files share."""

    path: Path
    header: Header | None
    role: str
    rank: int
    family: str


def _is_standard(path: Path, key: str) -> bool:
    """Say whether a file has the name that SAM or the VPA suite gives it, such as cn.dat."""
    names = (key, ROLES[key].names[0])
    return path.stem.lower() in names and path.suffix.lower() in _PLAIN_SUFFIXES


def setting(key: str, name: str) -> str:
    """Spell out how to name a file, for a message."""
    return f'files.{key} = "{name}" in a TOML model file'


def _by_name(path: Path, header: Header | None) -> tuple[str, int, str] | None:
    """Return the role, rank and family that a file's name suggests."""
    stem, suffix = path.stem.lower(), path.suffix.lower()
    if key := _BY_NAME.get(re.sub(r"[\W_]", "", stem)):
        return key, _STANDARD if key in ROLES and _is_standard(path, key) else _WHOLE_NAME, ""
    words = re.findall(r"[a-z]+|\d+", stem + suffix)
    # "West" may be a place, so the type code chooses among words; failing that, the last does.
    coded = BY_CODE.get(header.code) if header else None
    if named := [i for i, word in enumerate(words) if word in _BY_NAME]:
        i = max(named, key=lambda i: (_BY_NAME[words[i]] == coded, i))
        if words[i] != "west" or coded in (None, "cn", "cw", "sw"):
            return _BY_NAME[words[i]], _PART_OF_NAME, " ".join(words[:i] + words[i + 1 :])
    # Names of eight letters run together, as in CODIVCN.DAT.
    for name in sorted(_BY_NAME, key=len, reverse=True) if header else ():
        key = _BY_NAME[name]
        agrees = coded in (None, "cn", key) or (coded == "cw" and key in ("sw", "lw", "dw"))
        if stem.endswith(name) and (agrees or len(name) > 4):
            return key, _PART_OF_NAME, stem.removesuffix(name)
    return None


def _by_content(header: Header, codes: set[int]) -> str:
    if header.kind == "surveys":
        return "survey"
    key = BY_CODE.get(header.code, "")
    if key == "cn" and header.layout != 1:
        return ""
    # Beside files of discards or of the whole catch, the first codes mean landings.
    if header.code in (2, 3) and codes & {22, 25}:
        return "ln" if header.code == 2 else "lw"
    return key


def _candidates(folder: Path) -> tuple[list[_Candidate], list[tuple[str, ...]]]:
    """Give each file of a folder its likely role, and return the lists of any index files."""
    try:
        paths = [p for p in sorted(folder.iterdir()) if p.is_file() and not _BACKUP.search(p.name)]
    except OSError as error:
        raise DataError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    headers = {path: peek(path) for path in paths}
    indexes = [h.listed for h in headers.values() if h and h.kind == "index"]
    tables = {p.name.lower(): h for p, h in headers.items() if h and h.kind == "table"}
    codes = {header.code for header in tables.values()}
    placed: dict[str, str] = {}
    for names in indexes:
        listed = [name for name in names if name in tables]
        listed = listed[1:] if listed and tables[listed[0]].layout == 5 else listed
        if len(listed) >= 5 and len({tables[name].code for name in listed}) == 1:
            placed |= dict(zip(listed, _INDEX_ORDER, strict=False))  # the codes say nothing
    found = []
    for path, header in headers.items():
        header = None if header and header.kind == "index" else header
        named = _by_name(path, header)
        if named and named[1] > _STANDARD:
            fits = header and (header.kind == "surveys") == (named[0] == "survey")
            damaged = not header and path.suffix.lower() in (".dat", ".txt", ".low")
            named = named if fits or damaged else None
        if named:
            found.append(_Candidate(path, header, *named))
        elif header:
            role = placed.get(path.name.lower()) or _by_content(header, codes)
            found.append(_Candidate(path, header, role, _CONTENT, ""))
    return found, indexes


class _Finder:
    """Chooses among a folder's candidates. The file of catches settles which stock is meant."""

    def __init__(self, folder: Path, given: Named) -> None:
        self.folder, self.given = folder, given
        self.files, self.indexes = _candidates(folder)
        self.family = ""

    def stated(self, key: str) -> list[Path]:
        value = self.given[key]
        names = [name for name in ([value] if isinstance(value, str) else value) if name]
        if (len(names) > 1 and key != "survey") or not (names or key in _OPTIONAL):
            raise DataError(f"files.{key} must name one file, of {ROLES[key].meaning}.")
        for name in names:
            if "\0" in name or not (self.folder / name).is_file():
                raise DataError(
                    f"files.{key} is {name!r}, but {self.folder} has no such file. Give its path "
                    "from that folder."
                )
        return [self.folder / name for name in names]

    def listed(self, file: _Candidate) -> bool:
        return any(file.path.name.lower() in names for names in self.indexes)

    def best(self, key: str, *roles: str) -> list[_Candidate]:
        """Return the likeliest files for a key: several if they are equally likely."""

        def order(file: _Candidate) -> tuple[bool | int, ...]:
            stranger = bool(self.family) and file.family != self.family
            return (
                file.rank > _STANDARD or stranger,
                file.header is None,
                not self.listed(file),
                roles.index(file.role),
                stranger,
                file.rank,
            )

        files = [file for file in self.files if file.role in roles]
        best = [file for file in files if order(file) == min(map(order, files))]
        if best and best[0].header is None and best[0].rank > _STANDARD and key in _OPTIONAL:
            warn(
                f"{best[0].path} is named like a file of {ROLES[key].meaning}, but has no "
                f"Lowestoft header, so it was not read. To see its fault, put "
                f"{setting(key, best[0].path.name)}."
            )
            return []
        return best

    def choose(self, key: str, *roles: str) -> list[Path]:
        if key in self.given:
            return self.stated(key)
        best, meaning = self.best(key, *roles), ROLES[key].meaning
        if not best and key not in _OPTIONAL:
            inner = self.folder / "data"
            raise DataError(
                f"{self.folder} has no {key}.dat, and nothing else that is known as a file of "
                f"{meaning}. "
                + (
                    f"If the files are in {inner}, give that folder."
                    if key == "cn" and inner.is_dir()
                    else f"Add it, or name it with {setting(key, 'NAME')}."
                )
            )
        if len(best) > 1 and not _alike([file.path for file in best]):
            raise DataError(
                f"{self.folder} has several files that may hold the {meaning}: "
                f"{listing(file.path.name for file in best)}. Choose one, as with "
                f"{setting(key, best[0].path.name)}"
                + (", or give a list of them." if key == "survey" else ".")
            )
        rivals = [f for f in self.files if best and f.role == best[0].role and self.listed(f)]
        if rivals and best[0] not in rivals and not _alike([best[0].path, rivals[0].path]):
            warn(
                f"{best[0].path} was read for the {meaning}, but an index file lists "
                f"{rivals[0].path.name}. Settle it with {setting(key, rivals[0].path.name)}."
            )
        return [file.path for file in best[:1]]

    def follow(self, catch: Path) -> bool:
        """Prefer the files that go with a file of catches, and say whether it holds landings."""
        self.indexes = [x for x in self.indexes if catch.name.lower() in x] or self.indexes
        own = [file for file in self.files if file.path == catch]
        self.family = own[0].family if own else ""
        if self.family:
            others = {f.family for f in self.files if f.role in ("cn", "ln")} - {self.family, ""}
            self.files = [file for file in self.files if file.family not in others]
        return bool(own) and own[0].role == "ln"


def _alike(paths: Sequence[Path]) -> bool:
    try:
        return len({path.read_bytes() for path in paths}) == 1
    except OSError:
        return False


def only_standard(folder: Path, given: Named) -> dict[str, str | Sequence[str]]:
    """Add to `given` that optional files under other than standard names are not to be read."""
    files, named = _candidates(folder)[0], dict(given)
    for key in ("pf", "pm", "survey"):
        own = [file for file in files if file.role == key and file.header]
        if key not in given and own and all(file.rank > _STANDARD for file in own):
            warn(
                f"{own[0].path} holds {ROLES[key].meaning}, but a model file of format 1 does not "
                f"look for it. To use it, put {setting(key, own[0].path.name)}."
            )
            named[key] = ""
    return named


def find_files(folder: Path, given: Named) -> tuple[dict[str, list[Path]], list[str]]:
    """Return the files for each key of `ROLES`, and notes. `given` names some, or "" for none."""
    for key in given:
        if key not in ROLES:
            raise unknown("key in [files]", key, ROLES)
    finder, notes = _Finder(folder, given), []
    whole = any(file.role == "cn" and file.header for file in finder.files)
    found = {"cn": finder.choose("cn", *(("cn",) if whole else ("cn", "ln")))}
    landings = finder.follow(catch := found["cn"][0])
    found["cw"] = finder.choose("cw", *(("lw", "cw") if landings else ("cw",)))
    for key in ("sw", "mo", "nm", "pf", "pm", "survey"):
        found[key] = finder.choose(key, key)
    roles = {file.path: file.role for file in finder.files}
    if landings or "dn" in given:
        found["dn"] = finder.choose("dn", "dn")
        # A file of catch weights may cover the discards already.
        apart = roles.get(found["cw"][0]) == "lw" or not landings or "dw" in given
        found["dw"] = finder.choose("dw", "dw") if found["dn"] and apart else []
        if landings and not found["dn"]:
            notes.append(f"The landings in {catch.name} are taken as the whole catch.")
    elif given.get("dw"):
        raise DataError("files.dw weighs discards, but none are read: name them with files.dn.")
    elif "ln" not in roles.values() and (discards := finder.best("dn", "dn")):
        warn(
            f"{catch} was taken as the whole catch, so {discards[0].path.name} was not added. If "
            f'it holds only landings, put {setting("dn", discards[0].path.name)}; if not, put "".'
        )
    guessed = {f.path for f in finder.files if f.rank == _CONTENT or f.family != finder.family}
    notes += [
        f"{paths[0].name} was taken to hold the {ROLES[key].meaning}."
        for key, paths in found.items()
        if key not in given and guessed.intersection(paths)
    ]
    used = {path for paths in found.values() for path in paths}
    if spare := [f.path.name for f in finder.files if f.header and f.path not in used]:
        notes.append(f"Not used: {listing(spare)}.")
    return found, notes
