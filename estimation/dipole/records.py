"""What a method finds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from estimation.graph import Solution
from estimation.numerics.columns import Columns
from estimation.self_check import Check
from factors.core.geometry import Array, Indices


@dataclass(frozen=True)
class States(Columns):
    """The target at the readings' times. What a method does not estimate is NaN.

    `modes` follows `MODES`, and `strength` is the moment's magnitude, which some methods know without its direction.
    """

    t: Array
    track: Indices
    position: Array
    velocity: Array
    moment: Array
    covariance: Array
    velocity_sigma: Array
    moment_sigma: Array
    modes: Array
    strength: Array

    @classmethod
    def of(cls, t: Array, track: Indices | int = 0, **known: Array) -> "States":
        shapes = {"covariance": (3, 3), "modes": (4,), "strength": ()}
        blank = {one.name: np.full((len(t), *shapes.get(one.name, (3,))), np.nan) for one in fields(cls)[2:]}
        if "moment" in known:
            blank["strength"] = np.linalg.norm(known["moment"], axis=1)
        return cls(t, np.zeros(len(t), dtype=np.intp) + track, **(blank | known))

    @classmethod
    def none(cls) -> "States":
        return cls.of(np.empty(0))


@dataclass(frozen=True)
class DipoleEstimate:
    """`targets` has named figures per track and `health` per sensor. `measured` and `fitted` are anomalies, shaped as
    the recording's readings.
    """

    states: States
    targets: Sequence[Mapping[str, float | str]] = ()
    health: Mapping[str, Array] = field(default_factory=dict)
    measured: Array | None = None
    fitted: Array | None = None
    solution: Solution | None = None
    checks: Sequence[Check] = ()
