"""The values that a parameter may take, laid along the unit interval."""

import math
import re

from pydantic import Field, model_validator

from factors.core.settings import Settings, YamlValue
from factors.core.units import conversion

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_DIGITS = 5


def _split(given: YamlValue) -> tuple[float, str]:
    match = None if isinstance(given, bool) else _QUANTITY.fullmatch(str(given))
    if match is None or not math.isfinite(float(match[1])):
        raise ValueError(f"{given!r} is not a number; write it like 0.5 or '0.5 m/s'")
    return float(match[1]), match[2]


class TunedParameter(Settings):
    """A range, or a list of choices."""

    low: YamlValue = Field(default=None, alias="from")
    to: YamlValue = None
    log: bool = False
    integer: bool = False
    choices: list[YamlValue] | None = Field(default=None, min_length=2)

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, given: YamlValue) -> YamlValue:
        if isinstance(given, list):
            raise ValueError("a list could be a range or choices; write `{from: A, to: B}` or `{choices: [A, B]}`")
        return given

    @model_validator(mode="after")
    def _check(self) -> "TunedParameter":
        if self.choices is not None:
            if self.model_fields_set != {"choices"}:
                raise ValueError("`choices` goes alone; remove the other keys")
            return self
        if self.low is None or self.to is None:
            raise ValueError("give `from` and `to`, or `choices`")
        low, high, unit = self._bounds()
        if low >= high:
            raise ValueError("`from` must be below `to`")
        if self.log and low <= 0:
            raise ValueError("with `log`, `from` must be above zero")
        if self.integer and (unit or not (low.is_integer() and high.is_integer())):
            raise ValueError("with `integer`, `from` and `to` must be plain whole numbers")
        return self

    def value(self, place: float) -> YamlValue:
        """The value at a place from 0 to 1, as a scenario would hold it."""
        if self.choices:
            return self.choices[min(int(place * len(self.choices)), len(self.choices) - 1)]
        low, high, unit = self._bounds()
        start, end = self._axis()
        number = math.exp(start + place * (end - start)) if self.log else start + place * (end - start)
        number = min(max(round(number) if self.integer else float(f"{number:.{_DIGITS}g}"), low), high)
        return int(number) if self.integer else f"{number!r} {unit}" if unit else number

    def place(self, value: YamlValue) -> float | None:
        """The inverse of `value`; None for a value outside the range."""
        if self.choices:
            return (self.choices.index(value) + 0.5) / len(self.choices) if value in self.choices else None
        low, high, unit = self._bounds()
        try:
            number, own = _split(value)
            number *= conversion(own, unit) if own and unit else 1
        except ValueError:
            return None
        if not low <= number <= high:
            return None
        start, end = self._axis()
        return ((math.log(number) if self.log else number) - start) / (end - start)

    def _bounds(self) -> tuple[float, float, str]:
        (low, unit), (high, other) = _split(self.low), _split(self.to)
        if bool(unit) != bool(other):
            raise ValueError("give a unit with both `from` and `to`, or with neither")
        return low, high * conversion(other, unit), unit

    def _axis(self) -> tuple[float, float]:
        low, high, _ = self._bounds()
        low, high = low - 0.5 * self.integer, high + 0.5 * self.integer  # each whole number gets a full cell
        return (math.log(low), math.log(high)) if self.log else (low, high)
