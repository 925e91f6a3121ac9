"""The folder that keeps compiled programs between runs.

JAX's own store never rewrites a damaged entry. Its size limit lists the folder under a lock at
every write, and fails on entries that were written without a limit. So `Store` takes its place,
with files that JAX can still read.
"""

import contextlib
import os
import re
import secrets
import struct
import sys
import threading
import zlib
from pathlib import Path
from typing import NamedTuple

import jax

from jaxcc.errors import DataError, warn, whole_number

DEFAULT_MEGABYTES = 1000
# JAX's programs, and jaxcc's traces and unfinished writes. No other file is counted or deleted.
_OURS = re.compile(r".+-[0-9a-f]{64}-cache|jaxcc-[0-9a-f]{40}(\.partial)?")
_SEAL_BYTES = 12


class Entry(NamedTuple):
    """A file of the cache. `used` is when it was last written or read."""

    used: int
    size: int
    path: str


def entries(folder: Path) -> list[Entry]:
    """List the files that JAX or jaxcc wrote in a folder, the least recently used first."""
    found = []
    with contextlib.suppress(OSError), os.scandir(folder) as files:
        for file in files:
            with contextlib.suppress(OSError):  # another process has just deleted it
                if _OURS.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                    facts = file.stat()
                    found.append(Entry(facts.st_mtime_ns, facts.st_size, file.path))
    return sorted(found)


def _seal(program: bytes) -> bytes:
    """Return a checksum, which JAX's zstd lacks, as a frame that both its compressors pass over."""
    return struct.pack("<III", 0x184D2A50, 4, zlib.crc32(program))


class Store:
    """A folder of at most `limit` bytes, which processes share without a lock.

    A file appears whole or not at all, and one that vanishes is only compiled again. A run that
    adds nothing never lists the folder.
    """

    def __init__(self, folder: Path, limit: int) -> None:
        self.folder = self._path = folder  # JAX looks for _path
        self.limit = limit
        self._room = 0  # the bytes that may be added before the folder is measured again
        self._warned = False
        self._counting = threading.Lock()

    def read(self, name: str) -> bytes | None:
        """Return a file's content, if it is there, and mark it as used."""
        try:
            content = (self.folder / name).read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(self.folder / name)
        return content

    def write(self, name: str, content: bytes) -> None:
        """Keep a file in place of any of that name, and make room for it."""
        if len(content) > self.limit:
            return
        self._make_room(len(content))
        partial = self.folder / f"jaxcc-{secrets.token_hex(20)}.partial"
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            partial.write_bytes(content)
            partial.replace(self.folder / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            # Windows will not replace a file that another process wrote first and is reading.
            if not (self._warned or os.path.isfile(self.folder / name)):
                self._warned = True
                _warn_not_kept(error)

    def _make_room(self, size: int) -> None:
        with self._counting:
            self._room -= size
            if self._room >= 0:
                return
            found = entries(self.folder)
            free = self.limit - size - sum(entry.size for entry in found)
            # Clearing a little extra spares the next writes from listing the folder.
            spare = self.limit // 20
            for entry in found if free < 0 else ():
                with contextlib.suppress(OSError):
                    Path(entry.path).unlink(missing_ok=True)
                    free += entry.size
                if free >= spare:
                    break
            self._room = min(free, spare)  # other processes may be adding too

    def get(self, key: str) -> bytes | None:
        """Give JAX a compiled program. A damaged one counts as absent, so JAX writes it again."""
        content = self.read(f"{key}-cache") or b""
        if content[-_SEAL_BYTES:] == _seal(program := content[:-_SEAL_BYTES]):
            return program
        try:
            zlib.decompress(content)  # what JAX itself wrote with zlib has zlib's checksum
        except zlib.error:
            return None
        return content

    def put(self, key: str, value: bytes) -> None:
        """Take a compiled program from JAX."""
        self.write(f"{key}-cache", value + _seal(value))


_store: Store | None = None


def active_store() -> Store | None:
    """Return the store that `enable_cache` set up, unless JAX has since been told otherwise."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return _store if _store is not None and folder == str(_store.folder) else None


def default_cache_folder() -> Path:
    """Return `JAXCC_CACHE_DIR` if it is set, and otherwise jaxcc's folder in the user's cache."""
    if chosen := os.environ.get("JAXCC_CACHE_DIR"):
        return Path(chosen).expanduser()
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home()) / "jaxcc" / "cache"
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "jaxcc"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcc"


def default_cache_megabytes() -> int:
    """Return `JAXCC_CACHE_MEGABYTES` if it is set, and otherwise the default limit."""
    text = os.environ.get("JAXCC_CACHE_MEGABYTES", "").strip() or str(DEFAULT_MEGABYTES)
    if not re.fullmatch(r"0*[1-9][0-9]{0,11}", text):
        raise DataError(
            f"The environment variable JAXCC_CACHE_MEGABYTES is {text!r}. Set it to a whole number "
            "of at least 1, such as 500, or remove it."
        )
    return int(text)


def _warn_not_kept(error: Exception) -> None:
    warn(
        f"Compiled programs will not be kept between runs ({error}). "
        "Set JAXCC_CACHE_DIR to a folder you can write to."
    )


def enable_cache(
    folder: str | os.PathLike[str] | None = None, *, megabytes: int | None = None
) -> Path | None:
    """Keep compiled programs on disk, so that later sessions need not compile them again.

    Call it once, before the first fit. The command line does so for you. It applies to all JAX
    code in the process.

    When a new program would take the folder past its limit, those that have gone longest without
    use are deleted. Other files in the folder are never counted or deleted. Each further process
    that writes at the same time can take the folder about 5% past the limit, until a later write.
    A damaged program is compiled again and replaced, and you can delete the folder at any time.

    Args:
        folder: where to keep the programs. They are machine code, so choose a folder that only you
            can write to. The default is the environment variable `JAXCC_CACHE_DIR`, or else a
            folder in your user cache, which `jaxcc info` shows.
        megabytes: the most that the programs may take up. The default is the environment variable
            `JAXCC_CACHE_MEGABYTES`, or else 1,000.

    Returns:
        The folder. If it cannot be written, a warning is given and the result is None.
    """
    global _store
    limit = (
        default_cache_megabytes() if megabytes is None else whole_number("megabytes", megabytes, 1)
    )
    try:
        path = Path(folder).expanduser() if folder is not None else default_cache_folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is read-only")
    except (OSError, RuntimeError) as error:
        _warn_not_kept(error)
        return None
    _store = Store(path.absolute(), limit * 10**6)
    jax.config.update("jax_compilation_cache_dir", str(_store.folder))
    # By default JAX keeps only the programs that took over a second to compile.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # JAX has no public way to choose a store. One that moves these names uses its own instead.
    with contextlib.suppress(ImportError):
        from jax._src import compilation_cache

        if hasattr(compilation_cache, "_cache"):
            compilation_cache._cache = _store  # type: ignore[assignment]
    return path
