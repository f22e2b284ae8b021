"""Turns what a Python program puts in a scenario into what a file could hold.

A DataFrame is stored as Parquet, and the scenario names that file. It is then read and checked as any table is, and
the run folder keeps it.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from factors.core.settings import YamlValue
from scenarios.config.document import Document
from scenarios.config.yaml_text import KeyPath
from scenarios.files.paths import GIVEN


def with_files(document: Document, folder: Path) -> Document:
    """The document, with its DataFrames written under `folder`."""
    return Document(_plain(document.values, (), document, folder), document.places)


def _plain(value: YamlValue, path: KeyPath, document: Document, folder: Path) -> YamlValue:
    if isinstance(value, pd.DataFrame):
        return _stored(value, path, document, folder)
    if isinstance(value, Mapping):
        plain = {str(key): _plain(item, (*path, str(key)), document, folder) for key, item in value.items()}
        frames = path[-1:] == ("drives",) and all(isinstance(item, pd.DataFrame) for item in value.values())
        return list(plain.values()) if frames and plain else plain  # each drive is named by its file's stem
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item, (*path, place + 1), document, folder) for place, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _stored(frame: pd.DataFrame, path: KeyPath, document: Document, folder: Path) -> str:
    keys = [re.sub(r"[^\w -]", "_", str(key)) for key in path if key != "path"]
    name = Path(*keys).with_suffix(".parquet")
    while (folder / name).exists():  # names that differ only in what a file's name cannot hold
        name = name.with_stem(f"{name.stem}_")
    if not all(isinstance(column, str) for column in frame.columns):
        numbered = isinstance(frame.columns, pd.RangeIndex)
        frame = frame.set_axis(
            [str(place + 1 if numbered else column) for place, column in enumerate(frame.columns)], axis=1
        )
    if frame.index.name is None and isinstance(frame.index, pd.DatetimeIndex) and "t" not in frame:
        frame = frame.rename_axis("t")
    frame = frame.reset_index(drop=not any(frame.index.names) or any(name in frame for name in frame.index.names))
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        mixed = [name for name, column in frame.items() if column.dtype == object and column.map(type).nunique() > 1]
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(folder / name, index=False)
    except (pa.ArrowException, ValueError, TypeError) as error:
        remedy = "give each column its own name, and one number or text in each cell"
        raise document.error(path, f"this DataFrame cannot be read ({str(error)[:100]}); {remedy}") from None
    return GIVEN + name.as_posix()
