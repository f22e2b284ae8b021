"""The options of the default method, and the time limit that the baselines share."""

from typing import Annotated

from factors.core.settings import Settings
from factors.core.units import Quantity


class TimedOptions(Settings):
    time_limit: Annotated[
        float, Quantity("s", "Return the best answer so far after about this long, counting the making of routes.")
    ] = 60.0


class OptimiserOptions(TimedOptions):
    effort: Annotated[float, Quantity("", "Multiplies the length of the annealing.", maximum=1000)] = 1.0
    prove: bool = False
    """Spend all the time that is left on the integer programme, however large it is."""
    curves: bool = True
    """Also search other budgets and weights, briefly, for the report."""
