"""Keeps per-drive results between runs, in the user's cache folder. Anything in it may be deleted at any time."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from estimation import parallel
from scenarios.files.fingerprints import code_hash

_LARGEST = 2e9  # bytes


@dataclass(frozen=True)
class FolderCache:
    """A cache that cannot be read or written only costs time, so its faults are not errors."""

    folder: Path

    def get(self, key: str) -> Any | None:
        try:
            os.utime(self._file(key))
            return pickle.loads(self._file(key).read_bytes())
        except Exception:  # a damaged pickle can raise anything
            return None

    def put(self, key: str, value: object) -> None:
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            with NamedTemporaryFile(dir=self.folder, suffix=".pickle", delete=False) as file:
                pickle.dump(value, file)
            Path(file.name).replace(self._file(key))

    def trim(self) -> None:
        """Drop the entries that were used longest ago."""
        with suppress(OSError):
            entries, total = [(file.stat(), file) for file in self.folder.glob("*.pickle")], 0
            for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
                if (total := total + status.st_size) > _LARGEST:
                    file.unlink()

    def _file(self, key: str) -> Path:
        return self.folder / f"{code_hash()[:16]}-{key}.pickle"


@contextmanager
def caching() -> Iterator[None]:
    """Inside, per-drive work is remembered: under `LODEGRAPH_CACHE` if that is set, and nowhere if it is `off`."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "lodegraph")  # noqa: PTH111
    chosen = os.environ.get("LODEGRAPH_CACHE") or usual
    if chosen == "off":
        yield
        return
    cache = FolderCache(Path(chosen, "reckoned"))
    with parallel.remembering(cache):
        yield
    cache.trim()
