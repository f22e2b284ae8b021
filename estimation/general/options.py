"""The options of the task `graph`."""

from typing import Annotated, Literal

from estimation.graph import SolverSettings
from factors.core.settings import Settings
from factors.core.units import Quantity

_Lag = Annotated[float, Quantity("s", "Online, how long a variable is still revised; by default for ever.")]
_Period = Annotated[float, Quantity("s", "Online, the time between updates; by default every keyframe.")]
Start = Literal["auto", "chordal", "chain", "given"]
SOLVER = SolverSettings(max_iterations=100, tolerance=1e-5)


class GeneralOptions(Settings):
    start: Start = "auto"
    """`chordal` or `chain` for that step alone; `given` for the file's vertices. By default, what suits."""
    sigmas: bool = True
    """Whether to compute each variable's covariance, which takes about as long as solving."""
    lag: _Lag | None = None
    period: _Period | None = None
