"""The many ways in which weigh-in-motion files name their axles' weights and spacings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from scenarios.errors import InputError
from scenarios.readers.headers import name_and_unit
from scenarios.readers.table import Table

_AXLE = r"(?:axles?|axl|ax|a)"
_WORDS = {
    "weight": r"(?:weight|wght|wgt|wt|w|load|mass)",
    "spacing": r"(?:spacing|space|spac|spc|sp|s|distance|dist)",
}
_PLACE = r"(?P<place>\d{1,4}(?:_(?:to_)?\d{1,2})?|(?<![a-z])[a-n](?:_?[b-o])?(?![a-z]))"
_UNITS = {"kg": "kg", "lb": "lb", "lbs": "lb", "kip": "kip", "kips": "kip", "kn": "kN", "t": "t"}
_UNITS |= {unit: unit for unit in ("m", "cm", "mm", "ft", "in")}
_UNIT = rf"(?:_(?P<unit>{'|'.join(_UNITS)}))?"
_PATTERNS = {
    quantity: [
        re.compile("_?".join(parts) + _UNIT)
        for parts in (
            (f"{_AXLE}?", word, f"(?:(?:of_)?{_AXLE})?", _PLACE),  # AXW1, AxleSpacing1, weight_axle_1, S1-2
            (_AXLE, _PLACE, word),  # axle_1_weight
            (_PLACE, _AXLE, word),  # A-B axle spacing
        )
    ]
    for quantity, word in _WORDS.items()
}
_GROSS = re.compile(rf"(?:gvw|gvm|gross|(?:gross|total)(?:_?(?:veh|vehicle))?_?(?:weight|wgt|wt|mass)|weight){_UNIT}")
_MAX_AXLES = 30


@dataclass(frozen=True)
class AxleColumn:
    """A column's place in the file, from one, and the unit that its name ends in, if any."""

    place: int
    unit: str | None


def axle_columns(raw: Table, stated: Sequence[str]) -> dict[str, AxleColumn]:
    """The file's columns for gross_weight, weight_1.. and spacing_1.., unless it or `columns` has these very names."""
    names = [name_and_unit(header)[0].replace(".", "_") for header in raw.frame.columns]
    found: dict[str, AxleColumn] = {}
    for quantity, patterns in _PATTERNS.items():
        if any(re.fullmatch(rf"{quantity}_\d+", name) for name in stated):
            continue
        matches = {
            place: match for place, name in enumerate(names) for one in patterns if (match := one.fullmatch(name))
        }
        plain = {place: match for place, match in matches.items() if re.fullmatch(rf"{quantity}_\d+", match[0])}
        if quantity == "spacing" and not any(name.startswith("weight") for name in (*found, *names, *stated)):
            # Without weights beside them, s1, s2 and so on are as likely to be a signature's samples.
            matches = {place: match for place, match in matches.items() if not re.fullmatch(r"s_?\d+", match[0])}
        if 0 < len(matches) <= _MAX_AXLES and not plain:
            found |= _number_axles(raw, quantity, matches)
    gross = [(place, match) for place, name in enumerate(names) if (match := _GROSS.fullmatch(name))]
    if gross and "gross_weight" not in stated:
        place, match = min(gross, key=lambda one: one[1][0] == "weight")
        found["gross_weight"] = AxleColumn(place + 1, _UNITS.get(match["unit"]))
    return found


def _number_axles(raw: Table, quantity: str, matches: dict[int, re.Match[str]]) -> dict[str, AxleColumn]:
    labels = [match["place"] for match in matches.values()]
    pairs = {f"{axle}{axle + 1}": axle for axle in range(1, _MAX_AXLES)}
    if quantity == "spacing" and "1" not in labels and all(label in pairs for label in labels):
        numbers = [pairs[label] for label in labels]  # S12, S23
    else:
        numbers = [ord(label[0]) - ord("a") + 1 if label[0].isalpha() else int(label.split("_")[0]) for label in labels]
    # Some count from zero, and some name a spacing after the axle behind it.
    first = min(numbers) if min(numbers) == 0 or (quantity, min(numbers)) == ("spacing", 2) else 1
    found: dict[str, AxleColumn] = {}
    for (place, match), number in zip(matches.items(), numbers, strict=True):
        if (name := f"{quantity}_{number - first + 1}") in found:
            both = " and ".join(f"'{raw.frame.columns[one]}'" for one in (found[name].place - 1, place))
            remedy = f"name each axle's, as in `columns: {{{quantity}_1: ...}}`"
            raise InputError(f"{both} could each be {name}; {remedy}", raw.path)
        found[name] = AxleColumn(place + 1, _UNITS.get(match["unit"]))
    return found
