"""A factor family is one function; its signature is its whole declaration.

Arguments annotated as variables receive their current values, one row per factor. Arguments annotated as data receive
the measurements, likewise. All others are parameters, which a scenario may set.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, get_type_hints

import numpy as np
from numpy.typing import ArrayLike
from pydantic import create_model, field_validator

from factors.core.geometry import Array
from factors.core.losses import LEAST_SQUARES, Loss
from factors.core.manifolds import IMU_BIAS, POSE, POSE2, ROTATION, ROTATION2, SCALAR, VECTOR2, VECTOR3, Manifold
from factors.core.settings import Settings
from factors.core.units import Quantity

Linearized = tuple[Array, Sequence[Array]]
"""Whitened residuals (factors x rows), and per variable a Jacobian (factors x rows x dimension) or one for all."""

_STEP = 1e-6
_RESERVED = frozenset({"weight", "loss", "times", "data", "function", "attach"})


class FamilyError(ValueError):
    """A family's declaration, its result or its place on a graph is wrong, perhaps at a line of a file."""

    def __init__(self, message: str, file: str | None = None, line: int | None = None) -> None:
        super().__init__(message)
        self.file, self.line = file, line


@dataclass(frozen=True)
class Unknown:
    """Marks a vector that a user's family brings along: one for the whole run, starting at zero, with this prior."""

    dimension: int
    sigma: float


class Data:
    """Marks a measurement of the given shape per factor.

    `example(rng, count)` makes valid values for the Jacobian test, where any numbers near one will not do.
    """

    def __init__(self, *shape: int, example: Callable[[np.random.Generator, int], ArrayLike] | None = None) -> None:
        self.shape = shape
        self.example = example or (lambda rng, count: rng.uniform(0.5, 1.5, (count, *shape)))


class Discrete:
    """Marks a discrete variable. A family on these returns costs: minus the log of each factor."""


def _rotations(rng: np.random.Generator, count: int) -> Array:
    return ROTATION.retract(ROTATION.origin(count), rng.normal(0, 0.4, (count, 3)))


Pose = Annotated[Array, POSE]
Rotation = Annotated[Array, ROTATION]
Pose2 = Annotated[Array, POSE2]
Rotation2 = Annotated[Array, ROTATION2]
Vector2 = Annotated[Array, VECTOR2]
Vector3 = Annotated[Array, VECTOR3]
Scalar = Annotated[Array, SCALAR]
ImuBias = Annotated[Array, IMU_BIAS]
Choice = Annotated[Array, Discrete()]
Column = Annotated[Array, Data()]
Columns3 = Annotated[Array, Data(3)]
Matrices3 = Annotated[Array, Data(3, 3)]
MeasuredRotation = Annotated[Array, Data(3, 3, example=_rotations)]


def vector(size: int) -> Manifold:
    """Marks a vector variable of any length: `Annotated[Array, vector(4)]`."""
    return Manifold(size)


class FactorSettings(Settings):
    """What a scenario may set on any family, beside its own parameters."""

    weight: Annotated[float, Quantity("", "Multiplies the family's information; 4 halves its sigmas.")] = 1.0
    loss: Loss = LEAST_SQUARES
    """The robust loss."""


class _DiscreteSettings(FactorSettings):
    @field_validator("loss")
    @classmethod
    def _no_loss(cls, loss: Loss) -> Loss:
        if loss.kind != "none":
            raise ValueError("a factor on discrete choices has no residual for a loss to act on; use `weight`")
        return loss


@dataclass(frozen=True, eq=False)
class Family:
    """A declared family. A native one's function receives keys for its variables and returns GTSAM factors.

    A `twin` is such a function for a family that also has one in NumPy: the same factors, which GTSAM evaluates faster.
    A `linear` one is affine in at most three vectors, so the solver hands its Jacobians to GTSAM only once.
    """

    name: str
    function: Callable[..., Any]
    variables: Mapping[str, Manifold]
    choices: Sequence[str]
    unknowns: Mapping[str, Unknown]
    data: Mapping[str, Data]
    parameters: Mapping[str, tuple[Any, Any]]
    loss: Loss
    native: bool
    twin: Callable[..., Any] | None = None
    linear: bool = field(default=False, kw_only=True)

    @property
    def doc(self) -> str:
        return inspect.getdoc(self.function) or ""

    @cached_property
    def settings(self) -> type[FactorSettings]:
        """The model that validates this family's entry in a scenario."""
        fields: dict[str, Any] = {**self.parameters, "loss": (Loss, self.loss)}
        base = _DiscreteSettings if self.choices else FactorSettings
        # A class that is made here has no source, and pydantic's search of it for docstrings takes 40 ms.
        keywords, doc = {"use_attribute_docstrings": False}, self.doc.partition("\n")[0]
        return create_model(self.name, __base__=base, __doc__=doc, __cls_kwargs__=keywords, **fields)

    def __reduce__(self) -> tuple[object, ...]:
        # By name, as functions are pickled: worker processes find the family where it is declared.
        return _find, (self.function.__module__, self.function.__name__)

    def linearize(self, values: Mapping[str, Array], others: Mapping[str, object]) -> tuple[Array, list[Array]]:
        """Whitened residuals and full-sized Jacobians; by central differences if the function gives none."""
        count = len(next(iter(values.values())))
        result = self.function(**values, **others)
        if not isinstance(result, tuple):
            residual = self._rows(result, count)
            return residual, [self.differences(name, values, others) for name in self.variables]
        residual, given = self._rows(result[0], count), result[1]
        if len(given) != len(self.variables):
            wanted = ", ".join(self.variables)
            raise FamilyError(f"factor '{self.name}' returned {len(given)} Jacobians; return one each for {wanted}")
        jacobians = []
        for (name, manifold), jacobian in zip(self.variables.items(), given, strict=True):
            shape = (*residual.shape, manifold.dimension)
            if np.shape(jacobian) not in (shape, shape[1:]):
                cause = f"factor '{self.name}' returned a Jacobian of shape {np.shape(jacobian)} for '{name}'"
                raise FamilyError(f"{cause}; it must be {shape}: factors, residual rows, dimension")
            jacobians.append(np.broadcast_to(jacobian, shape))
        return residual, jacobians

    def _rows(self, result: ArrayLike, count: int) -> Array:
        residual = np.asarray(result, dtype=float)
        if residual.ndim not in (1, 2) or len(residual) != count:
            cause = f"factor '{self.name}' returned residuals of shape {residual.shape}"
            raise FamilyError(f"{cause}; return one row for each of its {count} factors")
        return residual.reshape(count, -1)

    def residuals(self, values: Mapping[str, Array], others: Mapping[str, object]) -> Array:
        result = self.function(**values, **others)
        return self._rows(result[0] if isinstance(result, tuple) else result, len(next(iter(values.values()))))

    def differences(self, name: str, values: Mapping[str, Array], others: Mapping[str, object]) -> Array:
        """One variable's Jacobian by central differences."""
        manifold, count = self.variables[name], len(values[name])

        def at(delta: Array) -> Array:
            return self.residuals({**values, name: manifold.retract(values[name], np.tile(delta, (count, 1)))}, others)

        return np.stack([(at(step) - at(-step)) / (2 * _STEP) for step in _STEP * np.eye(manifold.dimension)], axis=2)


def _find(module: str, name: str) -> Family:
    return getattr(__import__(module, fromlist=[name]), name)


def linear(family: Family) -> Family:
    """Marks a family as `linear`."""
    return replace(family, linear=True)


def factor(function: Callable[..., Any] | None = None, *, loss: Loss | str = "none", native: bool = False) -> Any:
    """Declare a factor family, named after the function. Use as `@factor` or `@factor(loss="cauchy")`.

    The function returns residuals divided by their sigmas, one row per factor, or those and a list of Jacobians.
    """
    if function is None:
        return lambda decorated: factor(decorated, loss=loss, native=native)
    name, hints = function.__name__, get_type_hints(function, include_extras=True)
    variables, unknowns, data, parameters = {}, {}, {}, {}
    choices = []
    for argument in inspect.signature(function).parameters.values():
        if argument.name in _RESERVED:
            raise FamilyError(f"factor '{name}': the name '{argument.name}' is reserved; rename the argument")
        if argument.name not in hints:
            raise FamilyError(f"factor '{name}': annotate '{argument.name}' as a variable, a column or a parameter")
        match getattr(hints[argument.name], "__metadata__", [None])[0]:
            case Manifold() as manifold:
                variables[argument.name] = manifold
            case Unknown() as unknown:
                variables[argument.name], unknowns[argument.name] = Manifold(unknown.dimension), unknown
            case Discrete():
                choices.append(argument.name)
            case Data() as column:
                data[argument.name] = column
            case _:
                default = ... if argument.default is argument.empty else argument.default
                parameters[argument.name] = (hints[argument.name], default)
    if bool(variables) == bool(choices):
        raise FamilyError(f"factor '{name}' needs variables, such as `pose: Pose`, or else choices; not both")
    return Family(name, function, variables, choices, unknowns, data, parameters, Loss.model_validate(loss), native)
