import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from factors.core.units import Quantity


@pytest.mark.parametrize(
    ("given", "unit", "expected"),
    [
        ("36 km/h", "m/s", 10),
        ("5cm", "m", 0.05),
        (2, "m", 2),
        ("1e-3", "", 0.001),
        ("2 %", "", 0.02),
        ("3 deg", "rad", math.radians(3)),
        ("3°", "rad", math.radians(3)),
        ("0.6 deg/sqrt(h)", "rad/s/sqrt(Hz)", math.radians(0.01)),
        ("100 µg/√Hz", "m/s^2/sqrt(Hz)", 9.80665e-4),
        ("9.8 m/s²", "m/s^2", 9.8),
        ("0.5 gauss", "uT", 50),
        ("2 1/s", "Hz", 2),
    ],
)
def test_units_convert(given, unit, expected):
    assert Quantity(unit, "").parse(given) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "unit", "cause"),
    [
        ("3 deg", "m/s", "wrong unit"),
        ("3 Hz", "rad/s", "wrong unit"),
        ("3 furlongs", "m", "not a known unit"),
        (3, "rad", "needs its unit"),
        ("0,5 m", "m", "not a number"),
        (True, "m", "not a number"),
        (0, "m", "above zero"),
        ("1e999 m", "m", "finite"),
    ],
)
def test_bad_quantities_are_refused(given, unit, cause):
    with pytest.raises(ValueError, match=cause):
        Quantity(unit, "").parse(given)


@given(st.floats(1e-12, 1e12), st.sampled_from(["", "m", "rad", "rad/s/sqrt(Hz)", "rad*s^2/m", "uT"]))
def test_shown_values_read_back_exactly(value, unit):
    quantity = Quantity(unit, "")
    assert quantity.parse(quantity.show(value)) == value
