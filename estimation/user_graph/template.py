"""A built-in family that suits any kind of variable: a function that builds the right factors once it knows them."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, get_type_hints

from pydantic import Field

from estimation.graph.expressions import Expression
from estimation.graph.stated import Geometry
from estimation.user_graph.binding import Binder
from estimation.user_graph.sizes import Size
from factors.core.declaration import Data, Family
from factors.core.geometry import Array
from factors.core.kinds import Axis
from factors.core.losses import LEAST_SQUARES
from factors.core.manifolds import POSE
from factors.general.measurement import diagonal_root

Sigma = Annotated[
    Size | None,
    Field(description="One per axis, one per kind of unit, or `auto`. By default, from the table's sigma columns."),
]
Mixture = Annotated[
    int | None, Field(ge=2, le=8, description="Learn the noise as a Gaussian mixture of so many components.")
]


@dataclass(frozen=True, eq=False)
class Template(Family):
    """`function` takes a `Binder` and the parameters. `arguments` says what each of the variables may be."""

    arguments: Mapping[str, str] = field(default_factory=dict)


def template(
    arguments: Mapping[str, str], columns: Iterable[str] = (), name: str | None = None
) -> Callable[[Callable[..., None]], Template]:
    """Declare one. `columns` are all that it may read."""

    def declared(function: Callable[..., None]) -> Template:
        hints = get_type_hints(function, include_extras=True)
        _, *settings = inspect.signature(function).parameters.values()
        parameters = {one.name: (hints[one.name], ... if one.default is one.empty else one.default) for one in settings}
        variables, data = dict.fromkeys(arguments, POSE), dict.fromkeys(columns, Data())
        title = name or function.__name__
        return Template(title, function, variables, (), {}, data, parameters, LEAST_SQUARES, False, None, arguments)

    return declared


def add_measurement(
    binder: Binder,
    predicted: Expression,
    axes: list[Axis],
    measured: Array,
    sigma: Sigma,
    geometry: Geometry | None = None,
    *,
    relative: bool = False,
) -> None:
    """Factors that compare a vector with its measurement."""
    root = diagonal_root(binder.sigmas(sigma, axes))
    binder.add_measured(predicted, measured, root, geometry, relative=relative)
