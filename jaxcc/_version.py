"""The version of jaxcc, and a stamp of the code that is running."""

import contextlib
import hashlib
import os

__version__ = "0.3.0"


def _source_files() -> list[tuple[str, int, int, int]]:
    """List the package's modules, with the marks that any rewriting of one would change."""
    found = []
    for folder, _, names in os.walk(os.path.dirname(__file__)):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):
                facts = os.stat(path)
                found.append((path, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns))
    return sorted(found)


_AT_IMPORT = _source_files()


def source_stamp() -> bytes | None:
    """Digest the running code. It is unknown, and None, once its files have changed.

    Modules load on first use, so a process that outlives an upgrade may hold some of each version.
    """
    digest = hashlib.sha256()
    try:
        for path, *_ in _AT_IMPORT:
            with open(path, "rb") as source:
                digest.update(source.read())
    except OSError:
        return None
    return digest.digest() if _AT_IMPORT and _source_files() == _AT_IMPORT else None
