"""Values and sigmas as users write them: one per axis, one per kind of unit, or one for all."""

from collections.abc import Sequence

import numpy as np

from factors.core.geometry import Array
from factors.core.kinds import Axis
from factors.core.units import in_unit

Size = float | str | list[float | str]


def per_axis(given: Size, axes: Sequence[Axis], per: str = "") -> Array:
    """A number in SI units for each axis. `per` follows each unit, as in `/sqrt(s)`. Raises ValueError."""
    values = list(given) if isinstance(given, list | tuple) else [given]
    units = list(dict.fromkeys(axis.unit for axis in axes))
    if len(values) == len(units):
        values = [values[units.index(axis.unit)] for axis in axes]
    if len(values) != len(axes):
        forms = [", ".join(_named(axis, per) for axis in axes)]
        forms += ["one for all" if len(units) == 1 else f"one in {' and one in '.join(map(str, units))}"]
        raise ValueError(f"{len(values)} values do not fit; give {', or '.join(forms[: len(axes)])}")
    numbers = []
    for value, axis in zip(values, axes, strict=True):
        try:
            numbers.append(in_unit(value, None if axis.unit is None else (axis.unit or "1") + per))
        except ValueError as error:
            raise ValueError(f"for {axis.name}, {error}") from None
    return np.array(numbers)


def sigmas_of(given: Size, axes: Sequence[Axis], per: str = "") -> Array:
    sigmas = per_axis(given, axes, per)
    if (sigmas <= 0).any():
        raise ValueError(f"for {axes[int(sigmas.argmin())].name}, it must be above zero")
    return sigmas


def _named(axis: Axis, per: str) -> str:
    return f"{axis.name} ({axis.unit}{per})" if axis.unit else axis.name
