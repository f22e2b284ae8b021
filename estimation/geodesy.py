"""The world frame of a run with geodetic fixes: east, north and up on the tangent plane at its origin.

Away from the origin, a place's own east, north and up are turned against those axes, by about a degree in 100 km.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymap3d

from factors.core.geometry import Array

_EARTH_RATE = 7.292115e-5  # rad/s
_ECCENTRICITY_SQUARED, _EQUATORIAL_RADIUS = 6.69438e-3, 6378137.0


@dataclass(frozen=True)
class Origin:
    """Degrees, degrees and metres on WGS 84."""

    lat: float
    lon: float
    alt: float

    @classmethod
    def amid(cls, geodetic: Array) -> "Origin":
        """The first of these places that is not a wild outlier."""
        centred = np.column_stack(pymap3d.geodetic2ecef(*geodetic.T))
        distance = np.linalg.norm(centred - np.median(centred, axis=0), axis=1)
        return cls(*geodetic[np.argmax(distance <= 4 * np.median(distance))].tolist())

    def to_world(self, geodetic: Array) -> Array:
        return np.column_stack(pymap3d.geodetic2enu(*geodetic.T, self.lat, self.lon, self.alt))

    def to_geodetic(self, world: Array) -> Array:
        return np.column_stack(pymap3d.enu2geodetic(*world.T, self.lat, self.lon, self.alt))

    def up(self, world: Array) -> Array:
        """The ellipsoid's normal at each position, in world axes."""
        normal = world @ self._curvature + [0, 0, 1]
        return normal / np.linalg.norm(normal, axis=-1, keepdims=True)

    def local_axes(self, world: Array) -> Array:
        """`world_from_local` at each position: its columns are east, north and up there."""
        up = self.up(world)
        east = np.cross(self._polar_axis, up)
        east /= np.linalg.norm(east, axis=-1, keepdims=True)
        return np.stack([east, np.cross(up, east), up], axis=-1)

    @property
    def earth_rate(self) -> Array:
        """The Earth's angular velocity in world axes."""
        return _EARTH_RATE * self._polar_axis

    @cached_property
    def _polar_axis(self) -> Array:
        return np.array([0, np.cos(np.radians(self.lat)), np.sin(np.radians(self.lat))])

    @cached_property
    def _curvature(self) -> Array:
        """The ellipsoid is a quadric, so its unnormalised normal is linear in the position, with this matrix."""
        axis, flattening = self._polar_axis, _ECCENTRICITY_SQUARED / (1 - _ECCENTRICITY_SQUARED)
        radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * axis[2] ** 2) + self.alt
        return (np.eye(3) + flattening * np.outer(axis, axis)) / radius

    @property
    def gravity(self) -> float:
        """Normal gravity here: Somigliana's formula, with the free-air correction."""
        sine2 = np.sin(np.radians(self.lat)) ** 2
        return float(
            9.7803253359 * (1 + 1.931852652e-3 * sine2) / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine2)
            - 3.086e-6 * self.alt
        )
