"""The methods of the task `graph`, and the families that a g2o or TORO file's edges fall into."""

from typing import Annotated, Literal

from pydantic import Field

from estimation.general.online import replay
from estimation.general.options import SOLVER, GeneralOptions
from estimation.general.pipeline import estimate
from estimation.graph import Term
from estimation.method import Method
from estimation.user_graph.template import Mixture
from factors.core.declaration import Family
from factors.core.losses import LEAST_SQUARES

_PARAMETERS = {
    "sigma": (Annotated[Literal["auto"] | None, Field(description="`auto` rescales the file's own sigmas.")], None),
    "mixture": (Mixture, None),
}


def _edges(name: str, doc: str) -> Term:
    def edges() -> None:
        """Its factors are made when the file is read."""

    edges.__doc__ = doc
    return Term.of(Family(name, edges, {}, (), {}, {}, _PARAMETERS, LEAST_SQUARES, native=False))


FILE_TERMS = (
    _edges("odometry", "A file's edges between poses with consecutive ids."),
    _edges("loops", "A file's other edges between poses."),
    _edges("landmarks", "A file's edges from a pose to a landmark."),
    _edges("priors", "A file's edges on a single vertex."),
)
METHODS = (
    Method(
        "graph",
        "The stated variables and factors, started and solved as one graph.",
        estimate,
        FILE_TERMS,
        GeneralOptions(),
        solves_graph=True,
        solver=SOLVER,
        online=replay,
    ),
)
