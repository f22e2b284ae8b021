"""Fine matching, by normalised cross-correlation (NCC) of windows of the field over shift and scale.

A window has its mean removed, which takes out the hard iron; is turned into the axes of its chord, which takes out the
heading; and is scaled to unit norm. The NCC of two windows a and b is then Σ aᵢ · bᵢ.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from estimation import parallel
from estimation.magnetic_map.options import MatchSettings
from estimation.magnetic_map.records.sequences import STEP, Sequences
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask, about_up, wrap

KEYFRAME_STEPS = 20  # rows
_SCALES = np.exp(np.linspace(-0.2, 0.2, 5))
_SCALE_COST = 0.01  # of correlation, for an error of scale of one sigma
_FULL_SCALE = np.float32(np.iinfo(np.int16).max)  # windows take much of the memory, and are kept in fixed point
_CHUNK = 1024  # windows: so many stay in the processor's cache


@dataclass(frozen=True)
class CutWindows:
    """Windows, cut out. `field` has unit norm, and `amplitude` is the logarithm of the norm that it had."""

    field: Array
    heading: Array
    amplitude: Array


@dataclass(frozen=True)
class Matches(Columns):
    """Row `first` of the sequences looks like the fractional row `second`, driven the other way if `opposed`."""

    first: Indices
    second: Array
    opposed: Mask
    score: Array

    @classmethod
    def none(cls) -> "Matches":
        return cls(np.empty(0, np.intp), np.empty(0), np.empty(0, bool), np.empty(0))

    @property
    def other(self) -> Indices:
        return np.rint(self.second).astype(np.intp)


class FieldWindows:
    """The window around every row of the sequences that has room for one."""

    def __init__(self, sequences: Sequences, settings: MatchSettings, known: "FieldWindows | None" = None) -> None:
        """`known` has the windows of the first drives, which are then not cut again."""
        self.sequences, self.settings = sequences, settings
        self.half = round(settings.length / 2 / STEP)
        self._missing = np.concatenate([[0], np.cumsum(np.isnan(sequences.field[:, 0]))])
        self._measured = np.nan_to_num(sequences.field).astype(np.float32)
        self.whole = self.fits(np.arange(len(sequences)), self.half)
        self._fixed: Array = np.zeros((len(sequences), 2 * self.half + 1, 3), dtype=np.int16)
        self.heading: Array = np.zeros(len(sequences))
        done = len(known.sequences) if known else 0
        if known:
            self._fixed[:done], self.heading[:done] = known._fixed, known.heading

        def fill(rows: Indices) -> None:
            views = self._views(rows - self.half, rows + self.half, self._measured.take(self._rows(rows, 1), axis=0))
            self._fixed[rows], self.heading[rows] = np.rint(views.field * _FULL_SCALE), views.heading

        parallel.in_threads(fill, _chunks(done + np.flatnonzero(self.whole[done:])))

    def field(self, rows: Indices) -> Array:
        """As `cut` gives it around whole rows; zero where there is no room for a window."""
        return self._fixed.take(rows, axis=0) * (1 / _FULL_SCALE)

    def lenient(self) -> "FieldWindows":
        """The same windows under looser tests of the field, which a pass in the next lane can meet."""
        windows, settings = copy(self), self.settings
        correlation, amplitude = settings.correlation - settings.leniency, settings.amplitude + settings.leniency
        looser = {"correlation": correlation, "amplitude": amplitude}
        windows.settings = settings.model_copy(update=looser)
        return windows

    def fits(self, rows: Indices, half: int | Indices) -> Mask:
        """Whether so many steps on either side are all measured, and of the same drive."""
        sequences = self.sequences
        drive, missing = sequences.drive[rows], self._missing
        first, last = np.subtract(rows, half), np.add(rows, half)
        inside = (first >= sequences.bounds[drive]) & (last < sequences.bounds[drive + 1])
        return inside & (missing.take(first, mode="clip") == missing.take(last + 1, mode="clip"))

    def cut(self, centre: Array, scale: Array | float = 1.0) -> CutWindows:
        """Windows around fractional rows. A negative scale reads them backwards."""
        index = self._rows(centre, scale)
        return self._views(index[:, 0], index[:, -1], self.sequences.at(self._measured, index))

    def _views(self, first: Array, last: Array, field: Array) -> CutWindows:
        """Of the field between these rows."""
        ends = self.sequences.at(self.sequences.position, np.column_stack([first, last]))
        heading = np.angle((ends[:, 1, :2] - ends[:, 0, :2]) @ [1, 1j])
        field = _along_chord(field, heading)
        norm = np.sqrt(np.einsum("nki,nki->n", field, field)) + 1e-9
        return CutWindows(field / norm[:, None, None], heading, np.log(norm))

    def _rows(self, centre: Array, scale: Array | float) -> Array:
        return centre[:, None] + np.multiply.outer(scale, np.arange(-self.half, self.half + 1))

    def _paths(self, centre: Array, scale: Array | float, heading: Array) -> Array:
        path = self.sequences.at(self.sequences.position, self._rows(centre, scale))
        return _along_chord(path, heading) / np.abs(np.reshape(scale, (-1, 1, 1)))

    def keyframes(self, first_drive: int = 0) -> Indices:
        """The windows that look for partners, in the drives from this one on. They overlap by half."""
        sequences, rows = self.sequences, np.arange(len(self.sequences))
        due = (rows - sequences.bounds[sequences.drive] - self.half) % KEYFRAME_STEPS == 0
        return rows[self.whole & due & (sequences.drive >= first_drive)]

    def refine(self, first: Indices, second: Indices, opposed: Mask, reach: int) -> Matches:
        """Fine matching: shift and scale each candidate to its best correlation, then apply the gates."""

        def passing(rows: Indices) -> Matches:
            matches, scale = self.slide(first[rows], second[rows], opposed[rows], reach, self.settings.correlation)
            gates = [value < getattr(self.settings, name) for name, value in self.differences(matches, scale).items()]
            return matches[np.all(gates, axis=0)]

        return Matches.joined(parallel.in_threads(passing, _chunks(np.arange(len(first)))))

    def slide(self, first: Indices, second: Indices, opposed: Mask, reach: int, least: float) -> tuple[Matches, Array]:
        """The candidates whose correlation peaks above `least`, and the scale of the first window at that peak."""
        count, sequences = len(first), self.sequences
        signed, which = np.unique(2 * first + opposed, return_inverse=True)
        scales = np.where(signed % 2, -1, 1)[:, None] * _SCALES
        stretched = self.cut(np.repeat(signed // 2, len(_SCALES)), scales.ravel()).field
        room = self.fits(signed[:, None] // 2, np.ceil(self.half * _SCALES - 1e-9).astype(np.intp))
        around = np.clip(second[:, None] + np.arange(-reach, reach + 1), 0, len(sequences) - 1)
        stretched = stretched.reshape(*scales.shape, -1) * room[:, :, None]
        correlation = stretched[which] @ self.field(around).reshape(*around.shape, -1).mT  # (pairs, scales, shifts)

        sigma = np.clip(np.hypot(sequences.stretch[first], sequences.stretch[second]), 0.02, 0.2)
        merit = correlation - _SCALE_COST * (np.log(_SCALES) / sigma[:, None])[:, :, None] ** 2
        stretch, shift = np.divmod(merit[:, :, 1:-1].reshape(count, -1).argmax(axis=1), 2 * reach - 1)
        before, best, after = (correlation[np.arange(count), stretch, shift + side] for side in range(3))
        peaked = (best >= least) & (best >= np.maximum(before, after)) & (np.minimum(before, after) > 0)
        # The vertex of the parabola through the three correlations gives a fractional row.
        vertex = second + shift + 1 - reach + (after - before) / np.maximum(2 * (2 * best - before - after), 1e-9)
        return Matches(first, vertex, opposed, best.astype(float))[peaked], scales[which, stretch][peaked]

    def differences(self, matches: Matches, scale: Array) -> dict[str, Array]:
        """What the gates test, by the names of their settings."""
        # Many matches share their first window and its scale.
        distinct, which = np.unique(matches.first + 1j * scale, return_inverse=True)
        one, other = self.cut(distinct.real, distinct.imag), self.cut(matches.second)
        apart = self._paths(distinct.real, distinct.imag, one.heading)[which]
        apart -= self._paths(matches.second, 1.0, other.heading)
        squares = np.einsum("nki,nki->ni", apart, apart) / apart.shape[1]
        return {
            "shape": np.sqrt(squares[:, :2].sum(axis=1)),
            "height": np.sqrt(squares[:, 2]),
            "heading": np.abs(wrap(one.heading[which] - other.heading)),
            "amplitude": np.abs(one.amplitude[which] - other.amplitude),
        }


def _chunks(rows: Indices) -> list[Indices]:
    return [rows[first : first + _CHUNK] for first in range(0, len(rows), _CHUNK)]


def _along_chord(values: Array, heading: Array) -> Array:
    """Windows of vectors, less their means, in axes that are turned to each one's heading."""
    turned = (values @ about_up(heading).astype(values.dtype)).reshape(len(values), 3 * values.shape[1])
    # NumPy is slow to broadcast along an axis of three, so a product spreads the means over the steps.
    each_step = np.tile(np.eye(3, dtype=values.dtype), values.shape[1])
    return (turned - (turned @ each_step.T / values.shape[1]) @ each_step).reshape(values.shape)
