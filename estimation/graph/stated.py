"""What a batch remembers of how a user stated it: where its rows were written, and what they measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from factors.core.geometry import Array, Indices
from factors.core.kinds import Axis

if TYPE_CHECKING:
    from estimation.graph.expressions import Expression

Role = Literal["link", "prior", "position", "range", "bearing", "sighting"]


@dataclass(frozen=True)
class Geometry:
    """What a family says about places, from which starting values are worked out.

    | role | `measured` is |
    |---|---|
    | link | the `target`'s pose or rotation in the axes of the `origin`'s |
    | prior | the `origin` itself |
    | position | the first coordinates of the point `origin` |
    | range | the distance between the two points |
    | bearing, sighting | the unit vector, or the whole vector, to the point `target` in the axes of the pose `origin` |
    """

    role: Role
    measured: Array
    origin: "Expression"
    target: "Expression | None" = None
    force: Array | None = None  # of an IMU's link, which gives the turn alone: the direction of the mean specific force


@dataclass(frozen=True)
class NoiseModel:
    """What is learned of a family's noise: its sigmas, or a Gaussian mixture of so many components.

    `axes` name the rows of the residual, and `sigmas` are those that it was whitened by, as far as they are known.
    """

    auto: bool = False
    mixture: int | None = None
    axes: Sequence[Axis] = ()
    sigmas: Sequence[float] = ()

    @property
    def learned(self) -> bool:
        return self.auto or self.mixture is not None


@dataclass(frozen=True)
class Stated:
    """`lines` has each factor's line in `file`, if it has a table.

    A `relative` family is the same wherever the whole graph is put. Its `calibrations` are blocks that only refine it,
    and so do not tie two parts of a graph together. One that `anneals` widens a redescending loss by itself at first.
    """

    file: str | None = None
    lines: Indices | None = None
    geometry: Geometry | None = None
    relative: bool = False
    calibrations: Sequence[str] = ()
    noise: NoiseModel = NoiseModel()
    anneals: bool = True
    spans_time: bool = False  # whether its factors join variables at different times

    def chosen(self, rows: Indices) -> "Stated":
        """Of some of the factors, once they have their start."""
        return replace(self, lines=None if self.lines is None else self.lines[rows], geometry=None)
