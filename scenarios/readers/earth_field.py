"""The Earth's magnetic field at a site: stated, or from the World Magnetic Model."""

import datetime
from typing import Annotated

import numpy as np
from pydantic import Field, model_validator
from pygeomag import GeoMag, decimal_year_from_date

from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity

_FORMS = "give intensity, inclination and declination; or lat, lon and date"
_WEAKEST = 1000.0  # nT


class EarthField(Settings):
    """The Earth's field: its intensity and angles, or a place and a date."""

    intensity: Annotated[float, Quantity("nT", "The field's magnitude.")] | None = None
    inclination: float | None = Field(default=None, ge=-90, le=90)
    """Degrees below the horizontal."""
    declination: float | None = Field(default=None, ge=-360, le=360)
    """Degrees east of north."""
    lat: float | None = Field(default=None, ge=-90, le=90)
    """Degrees north."""
    lon: float | None = Field(default=None, ge=-180, le=360)
    """Degrees east."""
    date: datetime.date | None = None
    """The day of the recording, such as 2025-06-30."""

    @model_validator(mode="after")
    def _one_form(self) -> "EarthField":
        given = {name for name, value in self if value is not None}
        if given not in ({"intensity", "inclination", "declination"}, {"lat", "lon", "date"}):
            raise ValueError(_FORMS)
        if self.intensity is not None and self.intensity < _WEAKEST:
            raise ValueError(f"an intensity of {self.intensity:g} nT is not the Earth's; give nT, or a unit: '50 uT'")
        self.vector()
        return self

    def vector(self) -> Array:
        """East, north and up, in nT."""
        if self.date is not None:
            try:
                found = GeoMag(base_year=self.date.year).calculate(
                    self.lat, self.lon, 0, decimal_year_from_date(self.date)
                )
            except ValueError:
                remedy = "give intensity, inclination and declination instead"
                raise ValueError(f"the World Magnetic Model does not cover {self.date}; {remedy}") from None
            return np.array([found.y, found.x, -found.z])
        down, east = np.radians(np.array([self.inclination, self.declination], dtype=float))
        return np.array([np.cos(down) * np.sin(east), np.cos(down) * np.cos(east), -np.sin(down)]) * self.intensity
