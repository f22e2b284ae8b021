"""Quantities with units, such as `0.05 m/s` or `0.2 deg/sqrt(h)`, and the parameters that take them."""

import math
import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import core_schema

from factors.core.geometry import STANDARD_GRAVITY, Array
from factors.core.settings import JsonValue, YamlValue

# Angle counts as a dimension, so that deg/s is never taken for Hz.
_BASES = ("m", "s", "rad", "T", "kg", "A")
_DERIVED = {
    "mm": (1e-3, "m"),
    "cm": (1e-2, "m"),
    "km": (1e3, "m"),
    "in": (0.0254, "m"),
    "ft": (0.3048, "m"),
    "mi": (1609.344, "m"),
    "ns": (1e-9, "s"),
    "us": (1e-6, "s"),
    "ms": (1e-3, "s"),
    "min": (60.0, "s"),
    "h": (3600.0, "s"),
    "day": (86400.0, "s"),
    "Hz": (1.0, "1/s"),
    "mrad": (1e-3, "rad"),
    "deg": (math.pi / 180, "rad"),
    "mph": (1.0, "mi/h"),
    "kn": (1852.0, "m/h"),
    "g": (STANDARD_GRAVITY, "m/s^2"),
    "mg": (1e-3, "g"),
    "ug": (1e-6, "g"),
    "mT": (1e-3, "T"),
    "uT": (1e-6, "T"),
    "nT": (1e-9, "T"),
    "gauss": (1e-4, "T"),
    "mgauss": (1e-7, "T"),
    "t": (1e3, "kg"),
    "tonne": (1e3, "kg"),
    "lb": (0.45359237, "kg"),
    "kip": (1e3, "lb"),
    "N": (1.0, "kg*m/s^2"),
    "kN": (1e3, "N"),
    "%": (1e-2, "1"),
    "ppm": (1e-6, "1"),
}
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "²": "^2", "³": "^3", "·": "*", " ": ""})
_TERM = re.compile(
    r"(?:sqrt\((?P<root>\w+)\)|√(?P<radical>\w+)|(?P<name>[A-Za-z%]+|1))(?:\^?(?P<power>-?\d+(?:\.\d+)?))?"
)
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d.,\s].*?|1/.*?)?\s*")


@cache
def _parse(unit: str) -> tuple[float, Array]:
    """A unit's size in SI, and its exponent of each base."""
    size, exponents = 1.0, np.zeros(len(_BASES))
    pieces = re.split(r"([*/])", "*" + (unit.translate(_SPELLINGS) or "1"))[1:]
    for operator, piece in zip(pieces[::2], pieces[1::2], strict=True):
        term = _TERM.fullmatch(piece)
        name = term and (term["name"] or term["root"] or term["radical"])
        if term is None or name not in ("1", *_BASES, *_DERIVED):
            raise ValueError(f"'{unit}' is not a known unit; combine {', '.join([*_BASES, *_DERIVED])}")
        power = float(term["power"] or 1) * (1 if term["name"] else 0.5) * (1 if operator == "*" else -1)
        if name in _BASES:
            exponents[_BASES.index(name)] += power
        elif name in _DERIVED:
            multiple, definition = _DERIVED[name]
            inner_size, inner_exponents = _parse(definition)
            size *= (multiple * inner_size) ** power
            exponents += power * inner_exponents
    return size, exponents


def conversion(source: str, target: str) -> float:
    """The number that turns values in `source` into values in `target`."""
    (source_size, source_exponents), (target_size, target_exponents) = _parse(source), _parse(target)
    if not np.array_equal(source_exponents, target_exponents):
        wanted = f"use {target} or a unit of the same kind" if target else "give a plain number"
        raise ValueError(f"'{source}' is the wrong unit here; {wanted}")
    return source_size / target_size


def size_in_si(unit: str) -> float:
    """The number that turns values in this unit into metres, seconds, radians, teslas, kilograms and amperes."""
    return _parse(unit)[0]


def in_unit(given: YamlValue, unit: str | None) -> float:
    """Any finite number, plain or with a unit, in `unit`; or, if that is None, in whichever SI unit suits it."""
    if unit is None:
        match = _QUANTITY.fullmatch(given) if isinstance(given, str) else None
        own = (match and match[2]) or ""
        return Quantity(own, "", -math.inf).parse(given) * size_in_si(own)
    return Quantity(unit, "", -math.inf).parse(given)


@dataclass(frozen=True)
class Quantity:
    """Marks a float parameter: `Annotated[float, Quantity("m/s", "Noise of the speed.")]`.

    The value reaches the code in `unit`. It must be above zero, unless `minimum` gives another, inclusive, bound.
    """

    unit: str
    help: str
    minimum: float | None = None
    maximum: float = math.inf

    def parse(self, given: YamlValue) -> float:
        """A number in `unit`, from a plain number or from text with any unit of the same kind."""
        if isinstance(given, str) and (match := _QUANTITY.fullmatch(given)):
            value, unit = float(match[1]), match[2]
        elif isinstance(given, int | float) and not isinstance(given, bool):
            value, unit = float(given), None
        else:
            raise ValueError(f"{given!r} is not a number; write it like '{self.show(1.5)}'")
        if unit:
            value *= conversion(unit, self.unit)
        elif "rad" in self.unit and value != 0:
            degrees = self.unit.replace("rad", "deg")
            raise ValueError(f"an angle needs its unit; write '{given} {degrees}' or '{given} {self.unit}'")
        if not math.isfinite(value):
            raise ValueError("must be finite")
        if self.minimum is None and value <= 0:
            raise ValueError(f"must be above zero, not {given}")
        if self.minimum is not None and value < self.minimum:
            raise ValueError(f"must be at least {self.show(self.minimum)}, not {given}")
        if value > self.maximum:
            raise ValueError(f"must be at most {self.show(self.maximum)}, not {given}")
        return value

    def show(self, value: float) -> str | float:
        """The value as a scenario holds it. `parse` gives back the very same float."""
        if not self.unit:
            return value
        if "rad" in self.unit:
            degrees = f"{math.degrees(value):.6g} {self.unit.replace('rad', 'deg')}"
            if float(degrees.split()[0]) * conversion(degrees.split()[1], self.unit) == value:
                return degrees
        return f"{float(value)!r}".removesuffix(".0") + f" {self.unit}"

    def __get_pydantic_core_schema__(self, source: type, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        shown = core_schema.plain_serializer_function_ser_schema(self.show, when_used="json")
        return core_schema.no_info_plain_validator_function(self.parse, serialization=shown)

    def __get_pydantic_json_schema__(
        self, schema: core_schema.CoreSchema, handler: GetJsonSchemaHandler
    ) -> dict[str, JsonValue]:
        return {"type": ["number", "string"], "description": self.help, "unit": self.unit}
