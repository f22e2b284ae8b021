"""The options of the locating methods."""

from typing import Annotated

from estimation.magnetic_map.options import FrontEndOptions, MatchingOptions
from factors.core.units import Quantity


class LocateOptions(MatchingOptions):
    period: Annotated[float, Quantity("s", "With `mode: online`, the time between solves.", 0.5)] = 2.0
    memory: Annotated[float, Quantity("s", "With `mode: online`, how much of the past is solved.", 20)] = 60.0


class SequenceOptions(FrontEndOptions):
    length: Annotated[float, Quantity("m", "Length of the sequence that is matched.", 5, 100)] = 25.0
    correlation: Annotated[float, Quantity("", "Least correlation of an epoch that is located.", None, 1)] = 0.9
