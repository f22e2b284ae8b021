"""The units of a table's columns: those of the scenarios, of pressure and of loads, each with any sign and factor."""

import math
import re
from collections.abc import Iterable

from factors.core import units
from factors.core.geometry import STANDARD_GRAVITY

_HECTOPASCALS = {"hPa": 1.0, "mbar": 1.0, "Pa": 0.01, "kPa": 10.0, "bar": 1000.0, "atm": 1013.25}
PRESSURE_UNITS = _HECTOPASCALS | {"inHg": 33.86389, "mmHg": 1.333224, "psi": 68.94757}  # in hPa

_NEWTONS = {"n": 1.0, "dan": 10.0, "kn": 1e3, "lbf": 4.4482216152605}  # weighing stations give loads as forces too

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SCALED = re.compile(
    rf"\s*(?P<sign>[-+−]?)\s*(?:(?P<times>{_NUMBER})(?:\s*/\s*(?P<over>{_NUMBER}))?(?![\d./])\s*[*×]?\s*)?"
    rf"(?P<unit>.*?)(?:\s*/\s*(?P<after>{_NUMBER}))?\s*"
)


def conversion(source: str, target: str) -> float:
    """The number that turns values in `source` into values in `target`."""
    if target == "kg" and (newtons := _NEWTONS.get(source.casefold())):
        return newtons / STANDARD_GRAVITY
    if target == "kg" and source.casefold() in ("kips", "lbs", "tonnes"):
        source = source[:-1].casefold()
    if target not in PRESSURE_UNITS:
        return units.conversion(source, target)
    if source not in PRESSURE_UNITS:
        raise ValueError(f"'{source}' is no unit of pressure; use one of {', '.join(PRESSURE_UNITS)}")
    return PRESSURE_UNITS[source] / PRESSURE_UNITS[target]


def factor_and_unit(statements: Iterable[str | None]) -> tuple[float, str | None]:
    """What one count is, from statements such as `-g`, `0.01 deg/s`, `1/16384 g` or `-1`.

    The most specific comes first. One that names no unit multiplies the next.
    """
    factor = 1.0
    for statement in filter(None, statements):
        parts = _SCALED.fullmatch(statement)
        if parts is None or not (parts["times"] or parts["unit"]):
            raise ValueError(f"'{statement}' is no unit; write it like 'g', '-g', '0.01 deg/s' or '-1'")
        divisor = float(parts["over"] or 1) * float(parts["after"] or 1)
        factor *= (1 if parts["sign"] in "+" else -1) * float(parts["times"] or 1) / (divisor or math.nan)
        if not 0 < abs(factor) < math.inf:
            raise ValueError(f"the factor in '{statement}' must be finite and not zero")
        if parts["unit"]:
            return factor, parts["unit"]
    return factor, None


def stated_scale(statements: Iterable[str | None], target: str) -> float:
    """The number that turns counts into `target`, which is their unit too if no statement names one."""
    factor, unit = factor_and_unit(statements)
    return factor * conversion(unit or target, target)
