"""A study's folder: its settings in study.json, and a Parquet file for each chunk."""

import contextlib
import functools
import hashlib
import io
import itertools
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from jaxcc._version import __version__
from jaxcc.errors import DataError, listing
from jaxcc.io.write import atomic
from jaxcc.status import Status
from jaxcc.studies.chunks import Chunk, Span
from jaxcc.studies.outputs import FIELDS

FORMAT_VERSION = 1
_CHUNK_NAME = re.compile(r"s(\d+)-r(\d+)-(\d+)-[0-9a-f]{12}\.parquet")
_LEFT_OVER = re.compile(r"\.[0-9a-f]{16}\.\w+")  # an atomic write that was cut short
_LOCK = ".lock"


def chunk_frame(chunk: Chunk, scenario: dict[str, Any]) -> pd.DataFrame:
    """Lay out a chunk with a row per estimator, parameter and replicate."""
    outputs, size = chunk.codes.shape

    def words(items: list[str], each: int) -> pd.Categorical:
        codes, names = pd.factorize(np.array(items, object))
        return pd.Categorical.from_codes(codes.repeat(each), pd.Index(names))

    return pd.DataFrame(
        {
            "scenario": chunk.span.scenario,
            **{
                k: words([v], outputs * size) if isinstance(v, str) else v
                for k, v in scenario.items()
            },
            "replicate": np.tile(np.arange(chunk.span.start, chunk.span.stop), outputs),
            "estimator": words([estimator for estimator, _ in chunk.outputs], size),
            "parameter": words([parameter for _, parameter in chunk.outputs], size),
            **dict(zip(FIELDS, chunk.values.reshape(len(FIELDS), -1), strict=True)),
            "status": pd.Categorical.from_codes(
                chunk.codes.ravel(), pd.Index([s.label for s in Status])
            ),
        }
    )


class Folder:
    """Reads and writes one study's folder. Every write is atomic."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.chunks = self.path / "replicates"
        self._files: dict[Span, list[Path]] = {}

    def record(self) -> dict[str, Any] | None:
        """Return what study.json holds, or None if there is none."""
        file = self.path / "study.json"
        if not file.exists():
            return None
        try:
            record = json.loads(file.read_text(encoding="utf-8-sig"))
            version = int(record["format"])
            if version <= FORMAT_VERSION:
                record["settings"]["seed"], record["settings"]["scenarios"], record["replicates"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"{file} cannot be read ({error!r}). Restore it, or use a new folder."
            ) from None
        if version > FORMAT_VERSION:
            raise DataError(f"{file} has format {version}, from a newer jaxcc: upgrade to use it.")
        return dict(record)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it. The lock ends with the process."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            others = [p for p in self.path.iterdir() if not p.name.startswith(".")]
            if others and self.record() is None:
                raise DataError(
                    f"{self.path} holds other files and no study.json: choose a new or empty "
                    "folder."
                )
            lock = (self.path / _LOCK).open("ab")
        except OSError as error:
            raise DataError(
                f"Cannot use the folder {self.path}: {error.strerror}. Choose another."
            ) from None
        with lock:
            # A FileLock would fall back on a marker file, which a killed run leaves behind.
            try:
                locked = filelock.lock_descriptor(lock.fileno(), blocking=False)
            except OSError:
                locked = None  # some network file systems have no locks
            if locked is False:
                raise DataError(f"Another run is writing to {self.path}: wait for it, or stop it.")
            try:
                yield
            finally:
                if locked:  # Windows may be slow to free the lock of a file that is only closed
                    with contextlib.suppress(OSError):
                        filelock.unlock_descriptor(lock.fileno())

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse a folder that was made with other settings."""
        record = self.record()
        stored = record["settings"] if record and self.spans() else settings
        if changed := [name for name in settings if stored.get(name) != settings[name]]:
            was, now = (json.dumps(side.get(changed[0]))[:120] for side in (stored, settings))
            raise DataError(
                f"{self.path} was made with other settings ({listing(changed)}): {changed[0]} was "
                f"{was} and is now {now}. Nothing was changed. Repeat them, or use a new folder."
            )

    def begin(self, settings: dict[str, Any], replicates: int) -> None:
        """Record the settings and the most replicates asked for, and clear half-written files."""
        old = self.record() if self.spans() else None
        if old is None or old["replicates"] < replicates:
            record = old or {
                "format": FORMAT_VERSION,
                "jaxcc": __version__,
                "settings": settings,
                "finished": 0,
            }
            self._write_record({**record, "replicates": replicates})
        try:
            self.chunks.mkdir(exist_ok=True)
            for file in (*self.path.iterdir(), *self.chunks.iterdir()):
                if _LEFT_OVER.fullmatch(file.name):
                    file.unlink()
        except OSError as error:
            raise DataError(
                f"Cannot write {self.chunks}: {error.strerror}. Free some space."
            ) from None

    def finish(self, replicates: int) -> None:
        """Record that every scenario has this many replicates, as summary.csv does."""
        self._write_record({**(self.record() or {}), "finished": replicates})

    def _write_record(self, record: dict[str, Any]) -> None:
        with atomic(self.path / "study.json") as partial:
            partial.write_text(json.dumps(record, indent=1), "utf-8")

    def spans(self) -> list[Span]:
        """List the chunks that have a file, whole or not, in order."""
        self._files = {}
        for file in self.chunks.iterdir() if self.chunks.is_dir() else ():
            if match := _CHUNK_NAME.fullmatch(file.name):
                self._files.setdefault(Span(*map(int, match.groups())), []).append(file)
        spans = sorted(self._files)
        for a, b in itertools.pairwise(spans):
            if a.scenario == b.scenario and b.start < a.stop:
                raise DataError(
                    f"{self._files[a][0]} and {self._files[b][0].name} overlap: delete one of them."
                )
        return spans

    @functools.cached_property
    def _settings(self) -> bytes:
        return json.dumps((self.record() or {})["settings"], sort_keys=True).encode()

    def _file(self, span: Span, content: bytes) -> Path:
        """Name a chunk. Its checksum ties the content to this span of this study."""
        stem = f"s{span.scenario:05d}-r{span.start:010d}-{span.stop:010d}"
        checksum = hashlib.sha256(self._settings + stem.encode() + content).hexdigest()[:12]
        return self.chunks / f"{stem}-{checksum}.parquet"

    def write(self, chunk: Chunk, scenario: dict[str, Any]) -> None:
        """Save a chunk, in place of any damaged file of its span."""
        frame = chunk_frame(chunk, scenario)
        repeated = [name for name in frame if name not in FIELDS[:4]]
        content = frame.to_parquet(index=False, use_dictionary=repeated)
        file = self._file(chunk.span, content)
        try:
            with atomic(file) as partial:
                partial.write_bytes(content)
                for damaged in self._files.get(chunk.span, ()):
                    damaged.unlink(missing_ok=True)
        except DataError as error:
            raise DataError(
                f"{error} Finished chunks are safe, and the same command resumes."
            ) from None

    def read(self, span: Span) -> Chunk | None:
        """Load one of the `spans`, or return None if its file is damaged or from elsewhere."""
        from pyarrow import parquet

        for file in self._files[span]:
            try:
                content = file.read_bytes()
            except OSError as error:
                raise DataError(
                    f"Cannot read {file}: {error.strerror}. Mend or delete it."
                ) from None
            if file == self._file(span, content):
                break
        else:
            return None
        size, names = span.stop - span.start, ["estimator", "parameter", "status", *FIELDS]
        frame = (
            parquet.ParquetFile(io.BytesIO(content))
            .read(names, use_threads=False)
            .to_pandas(use_threads=False)
        )
        values = frame[list(FIELDS)].to_numpy(float).T.reshape(len(FIELDS), -1, size)
        status = frame["status"].cat
        codes = np.array([Status[name.upper()] for name in status.categories], np.int8)[
            status.codes
        ]
        outputs = tuple(zip(frame["estimator"][::size], frame["parameter"][::size], strict=True))
        return Chunk(span, outputs, np.ascontiguousarray(values), codes.reshape(-1, size))
