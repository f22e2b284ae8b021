"""Magnetic maps as files, and as users query them."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimation.magnetic_map.records.field_map import FieldMap
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import North, SiteMap
from estimation.magnetic_map.records.spline_grid import SplineGrid
from estimation.numerics.columns import row_keys
from factors.core.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.text import read_bytes, require_size

FORMAT_VERSION = 2
# Per array: the kind of its elements, and its shape in rows of the sequences, nodes, levels, drives and points of road.
_LAYOUT: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "drive_names": ("U", ("drives",)),
    "sequence_drive": ("i", ("rows",)),
    "sequence_t": ("f", ("rows",)),
    "sequence_position": ("f", ("rows", 3)),
    "sequence_field": ("f", ("rows", 3)),
    "sequence_pitch": ("f", ("rows",)),
    "level_heights": ("f", ("levels",)),
    "level_is_floor": ("b", ("levels",)),
    "lowest_floor": ("i", ()),
    "spacing": ("f", ()),
    "node_keys": ("i", ("nodes",)),
    "node_coefficients": ("f", ("nodes", 2)),
    "node_sigma": ("f", ("nodes", 3)),
    "node_height": ("f", ("nodes",)),
    "node_passes": ("f", ("nodes",)),
    "mean_field": ("f", (3,)),
    "misfit": ("f", ()),
    "origin": ("f", (3,)),
    "north": ("U", ()),
    "vertical_offset_known": ("b", ()),
    "sequence_sigma": ("f", ("rows", 3)),
    "level_centres": ("f", ("levels", 2)),
    "level_slopes": ("f", ("levels", 2)),
    "road_position": ("f", ("roads", 3)),
    "road_layer": ("i", ("roads",)),
    "node_centre": ("i", (2,)),
}
_MAY_BE_BLANK = ("sequence_field", "origin", "sequence_sigma")
_MAY_BE_EMPTY = ("road_position", "road_layer")
_MAX_SIGMA, _MIN_PASSES = 3.0, 0.15  # a grid point is exported if its sigma is less, in µT, or if it has more passes
_FORMAT_ERRORS = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError)


class MagneticMap:
    """A stored map. Positions are east, north and up in metres, in the map's frame; the field is in µT."""

    def __init__(self, site: SiteMap) -> None:
        self._site = site

    @property
    def floors(self) -> dict[int, float]:
        """The height at which phones ride on each floor, by its number; on one that slopes, at its middle."""
        return self._site.field.floors.by_number

    def height(self, floor: int, position: ArrayLike) -> Array:
        """The height of a floor's plane at x, y, or at rows of them."""
        floors, points = self._site.field.floors, np.asarray(position, dtype=float)
        if floor not in self.floors or points.shape[-1:] != (2,):
            raise ValueError(f"give one of the floors {list(self.floors)}, and a position as x, y")
        return floors.planes(points.reshape(-1, 2))[:, floors.level_of(floor)].reshape(points.shape[:-1])

    @property
    def north(self) -> str:
        """What the y axis is: `true` north, `magnetic` north, or that of the `user`'s known positions."""
        return self._site.north

    @property
    def vertical_offset_known(self) -> bool:
        """Whether the Earth's model settled the vertical field's mean. If not, that may be tens of µT off."""
        return self._site.vertical_known

    @property
    def drives(self) -> list[str]:
        return list(dict.fromkeys(self._site.sequences.names))

    @property
    def origin(self) -> tuple[float, float, float] | None:
        """Latitude, longitude and height of the frame's origin, if the map is tied to the globe."""
        return self._site.origin

    def field(self, position: ArrayLike) -> tuple[Array, Array]:
        """The field and its sigma at a position, or at rows of them; NaN away from the roads.

        The height only chooses the floor or the ramp: the field is the one at a phone's height there.
        """
        points = np.asarray(position, dtype=float)
        if points.shape[-1:] != (3,):
            raise ValueError(f"a position is x, y, z; got an array of shape {points.shape}")
        field, sigma = self._site.field.at(points.reshape(-1, 3))
        return field.reshape(points.shape), sigma.reshape(points.shape)

    def grid(self, spacing: float = 1.0) -> pd.DataFrame:
        """The field on a square grid over each floor, on its roads and wherever else it is known to 3 µT."""
        if not spacing >= 0.05:
            raise ValueError("the spacing must be at least 0.05 m")
        field, parts = self._site.field, []
        layers, nodes = field.grid.nodes()
        reach = np.arange(-np.ceil(field.grid.spacing / spacing / 2), np.ceil(field.grid.spacing / spacing / 2) + 1)
        around = np.stack(np.meshgrid(reach, reach), axis=-1).reshape(-1, 2)
        for number in self.floors:
            cells = np.round(nodes[layers == field.floors.level_of(number)] / spacing)
            cells = (cells[:, None] + around).reshape(-1, 2)
            points = cells[np.unique(row_keys(cells), return_index=True)[1]] * spacing
            layer = np.full(len(points), field.floors.level_of(number))
            points = np.column_stack([points, field.surface(points, layer)[0]])
            values = np.column_stack([points, *field.at(points, layer)])
            shown = values[:, 6:].max(axis=1) < _MAX_SIGMA
            if len(field.floors.roads):
                on_road = field.grid.basis(points, layer) @ field.passes > _MIN_PASSES * field.grid.spacing
                shown |= on_road & np.isfinite(values[:, 3])
                shown &= field.floors.layer(points) == layer  # where two layers meet, each reaches into the other
            part = pd.DataFrame(values, columns=["x", "y", "z", "bx", "by", "bz", "sigma_x", "sigma_y", "sigma_z"])
            part.insert(0, "floor", number)
            parts.append(part.iloc[np.flatnonzero(shown)])
        return pd.concat(parts, ignore_index=True)


def load_map(path: str | Path) -> MagneticMap:
    """Open a `map.npz`. Raises `InputError` if it is damaged, or from a later release."""
    return MagneticMap(read_site(Path(path)))


def write_site(site: SiteMap, path: Path) -> None:
    sequences, field = site.sequences, site.field
    sigma = np.full_like(sequences.position, np.nan) if site.position_sigma is None else site.position_sigma
    np.savez_compressed(
        path,
        format_version=FORMAT_VERSION,
        drive_names=np.array(sequences.names, dtype=str),
        sequence_drive=sequences.drive,
        sequence_t=sequences.t,
        sequence_position=sequences.position,
        sequence_field=sequences.field.astype(np.float32),
        sequence_pitch=sequences.pitch.astype(np.float32),
        level_heights=field.floors.heights,
        level_is_floor=field.floors.real,
        lowest_floor=field.floors.lowest,
        spacing=field.grid.spacing,
        node_keys=field.grid.keys,
        node_coefficients=field.coefficients,
        node_sigma=field.sigma,
        node_height=field.height,
        node_passes=field.passes,
        mean_field=field.mean,
        misfit=site.misfit,
        origin=site.origin or np.full(3, np.nan),
        north=site.north,
        vertical_offset_known=site.vertical_known,
        sequence_sigma=sigma.astype(np.float32),
        level_centres=field.floors.centre,
        level_slopes=field.floors.slope,
        road_position=field.floors.roads,
        road_layer=field.floors.road_layer,
        node_centre=field.grid.centre,
    )


def read_site(path: Path) -> SiteMap:
    arrays = _arrays(path)
    drive, still = arrays["sequence_drive"], np.zeros(len(arrays["sequence_t"]))
    columns = (arrays[f"sequence_{name}"].astype(float) for name in ("t", "position", "field", "pitch"))
    t, position, measured, pitch = columns
    names = arrays["drive_names"].tolist()
    sequences = Sequences(names, drive, t, position, measured, pitch, np.zeros_like(position), still)
    floors = Floors(
        arrays["level_heights"],
        arrays["level_is_floor"],
        int(arrays["lowest_floor"]),
        *(arrays[name] for name in ("level_centres", "level_slopes", "road_position", "road_layer")),
    )
    grid = SplineGrid(float(arrays["spacing"]), arrays["node_keys"], tuple(arrays["node_centre"].tolist()))
    nodes = (arrays[f"node_{name}"] for name in ("coefficients", "sigma", "height", "passes"))
    ordered = np.all(np.diff(drive) >= 0) and np.all(np.diff(grid.keys) > 0) and np.all(floors.road_layer >= 0)
    ordered &= (north := arrays["north"].item()) in get_args(North)
    if not (ordered and 0 <= drive[0] <= drive[-1] < len(names) and floors.real.any() and grid.spacing > 0):
        raise _damaged(path, "its arrays contradict one another")
    origin = tuple(arrays["origin"].tolist()) if np.isfinite(arrays["origin"]).all() else None
    field, sigma = FieldMap(grid, floors, arrays["mean_field"], *nodes), arrays["sequence_sigma"].astype(float)
    stated, vertical_known = sigma if np.isfinite(sigma).all() else None, bool(arrays["vertical_offset_known"])
    return SiteMap(sequences, field, float(arrays["misfit"]), origin, north, vertical_known, stated)


def _lacking_in_format_1(stored: Mapping[str, Array]) -> dict[str, Array]:
    """Its floors are level, the height alone chooses a layer, and it does not state its own error."""
    flat = np.zeros((len(stored["level_heights"]), 2))
    return {
        "north": np.array("true" if np.isfinite(stored["origin"]).all() else "magnetic"),
        "vertical_offset_known": np.array(False),
        "sequence_sigma": np.full((len(stored["sequence_t"]), 3), np.nan),
        "level_centres": flat,
        "level_slopes": flat,
        "road_position": np.empty((0, 3)),
        "road_layer": np.empty(0, dtype=np.intp),
        "node_centre": np.zeros(2, dtype=np.intp),
    }


def _arrays(path: Path) -> dict[str, Array]:
    content = io.BytesIO(read_bytes(path))
    try:
        require_size(sum(member.file_size for member in zipfile.ZipFile(content).infolist()), path)
        content.seek(0)
        with np.load(content, allow_pickle=False) as stored:
            if "format_version" not in stored:
                raise InputError("this is no lodegraph map; name the map.npz of a magnetic-map run", path)
            if (version := int(stored["format_version"])) > FORMAT_VERSION:
                known = f"this release reads up to {FORMAT_VERSION}"
                raise InputError(f"the map has format version {version}, and {known}; upgrade lodegraph", path)
            lacking = _lacking_in_format_1(stored) if version == 1 else {}
            arrays = {name: lacking[name] if name in lacking else stored[name] for name in _LAYOUT}
    except (*_FORMAT_ERRORS, OSError, RuntimeError, MemoryError):
        raise _damaged(path, "it cannot be read whole") from None
    sizes: dict[str | int, int] = {}
    for name, (kind, shape) in _LAYOUT.items():
        array = arrays[name]
        axes = zip(shape, array.shape, strict=False)
        wanted = [sizes.setdefault(axis, size) if isinstance(axis, str) else axis for axis, size in axes]
        fits = array.dtype.kind == kind and array.ndim == len(shape) and list(array.shape) == wanted
        if not fits or not (array.size or name in _MAY_BE_EMPTY):
            raise _damaged(path, f"'{name}' has the wrong shape or type")
        if kind == "f" and name not in _MAY_BE_BLANK and not np.isfinite(array).all():
            raise _damaged(path, f"'{name}' is not finite")
    return arrays


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"the map is damaged: {cause}; copy it again, or build it again", path)
