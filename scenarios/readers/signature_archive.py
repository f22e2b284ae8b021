"""Raw loop signatures as the Truck Activity Monitoring System archives them: PostgreSQL's tab-separated text."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from estimation import progress
from estimation.reidentify.records import SAMPLES
from estimation.reidentify.stages.signatures import normalise
from factors.core.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.table import Table

UNUSABLE = "signatures are too short or never positive, and are not used"
_FIELDS = 16
_FIELD_INDEX = {"id": 0, "site": 1, "lane": 3, "direction": 4, "t": 7, "duration": 10}
_COUNTS, _TICKS, _NULL = 14, 15, r"\N"
_RECORD = re.compile(r"\n*(\d+\t){2}([^\t\n]*\t){12}(\{|\\N)")


def is_signature_archive(text: str) -> bool:
    return _RECORD.match(text) is not None


def read_signature_archive(text: str, path: Path) -> Table:
    """A station's columns, with each signature normalised."""
    rows, signatures = {}, []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() in ("", r"\."):
            continue
        fields = [field.strip() for field in line.rstrip().split("\t")]
        if len(fields) != _FIELDS:
            raise InputError(f"the record has {len(fields)} fields, not {_FIELDS}; correct or remove it", path, number)
        try:
            signatures.append(
                normalise(_resample_evenly(_parse_array(fields[_COUNTS]), _parse_array(fields[_TICKS]))[None])[0]
            )
        except ValueError:
            remedy = "write them as {1,2,3}, or remove the record"
            raise InputError(f"the raw signature or its times are no list of numbers; {remedy}", path, number) from None
        rows[number] = [None if fields[place] in ("", _NULL) else fields[place] for place in _FIELD_INDEX.values()]
    if unusable := [number for number, one in zip(rows, signatures, strict=True) if np.isnan(one[0])]:
        progress.warn(f"{path.name}: {len(unusable)} {UNUSABLE} (first: line {unusable[0]})")
    frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(_FIELD_INDEX), dtype="string")
    samples = pd.DataFrame(np.array(signatures), index=frame.index, columns=range(1, SAMPLES + 1))
    return Table(path, pd.concat([frame, samples.add_prefix("signature_")], axis=1))


def _parse_array(field: str) -> Array:
    if field in (_NULL, "{}"):
        return np.empty(0)
    values = np.array(field[1:-1].split(","), dtype=float)
    if field[:1] + field[-1:] != "{}" or not np.isfinite(values).all():
        raise ValueError(field)
    return values


def _resample_evenly(counts: Array, ticks: Array) -> Array:
    """Some detectors sample unevenly, and record when."""
    if len(ticks) != len(counts) or len(ticks) < 2 or (np.diff(ticks) <= 0).any():
        return counts
    return np.interp(np.linspace(ticks[0], ticks[-1], len(ticks)), ticks, counts)
