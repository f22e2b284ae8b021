"""Hashes that say whether work has been done before: of inputs, and of the code that did it."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

_LIBRARIES = ("lodegraph", "gtsam", "numpy", "scipy", "pandas")
_PACKAGES = ("factors", "estimation", "scenarios")


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: _version(name) for name in _LIBRARIES}


@cache
def code_hash() -> str:
    """Changes with the libraries' versions, and with any edit to lodegraph's own source."""
    digest, top = hashlib.sha256(repr([_version(name) for name in _LIBRARIES[1:]]).encode()), Path(__file__).parents[2]
    for file in sorted(file for package in _PACKAGES for file in (top / package).rglob("*.py")):
        if "_configs" not in file.relative_to(top).parts:
            digest.update(file.read_bytes())
    return digest.hexdigest()


def file_hash(path: Path) -> str | None:
    """A file's SHA-256; for a folder, that of its files' names and hashes. None if it cannot be read."""
    if path.is_dir():
        listing = [f"{file.relative_to(path)} {file_hash(file)}" for file in sorted(path.rglob("*")) if file.is_file()]
        return hashlib.sha256("\n".join(listing).encode(errors="surrogateescape")).hexdigest()
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "not installed"
