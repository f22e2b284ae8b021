"""Any of GTSAM's own factor classes as a family, by its name and the signature of its constructor.

A key is an argument that joins a variable. A number, a vector or a geometric value comes from columns, or from
`arguments` if it is the same for all rows. The noise model comes from `sigma`.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated

import gtsam
import numpy as np
from pydantic import Field

from estimation.graph.expressions import Expression
from estimation.user_graph.binding import Binder
from estimation.user_graph.records import missing_column, nearest_name
from estimation.user_graph.template import Sigma, Template, template
from factors.core.declaration import Data, Family, Linearized
from factors.core.geometry import Array
from factors.core.kinds import KINDS, XYZ, Axis
from factors.core.losses import LEAST_SQUARES
from factors.core.manifolds import Manifold
from factors.core.settings import YamlValue
from factors.core.units import in_unit
from factors.general.measurement import diagonal_root

PREFIX = "gtsam."

_PARAMETER = re.compile(r"(\w+): ((?:[^,\[\]]|\[(?:[^\[\]]|\[[^\]]*\])*\])+?)( = [^,]+?)?(?=, \w+:|\) ->)")
_KINDS = {"Pose2": "pose2", "Pose3": "pose3", "Rot2": "rotation2", "Rot3": "rotation3", "ConstantBias": "imu-bias"}
_MAX_RESIDUAL_SIZE = 16
_Constants = Annotated[dict[str, YamlValue] | None, Field(description="Those that are the same for all rows.")]


@dataclass(frozen=True)
class _Parameter:
    name: str
    annotation: str
    optional: bool

    @property
    def is_key(self) -> bool:
        return self.annotation == "int" or self.annotation.startswith("typing.SupportsInt")

    @property
    def is_noise(self) -> bool:
        return "noiseModel" in self.annotation

    @property
    def is_number(self) -> bool:
        return self.annotation == "float" or self.annotation.startswith("typing.SupportsFloat")

    @property
    def type_name(self) -> str:
        return self.annotation.rpartition(".")[2] if self.annotation.startswith("gtsam.") else ""


def class_names() -> list[str]:
    classes = ((name, getattr(gtsam, name)) for name in dir(gtsam))
    return [name for name, one in classes if isinstance(one, type) and issubclass(one, gtsam.NoiseModelFactor)]


def _overloads(name: str) -> list[list[_Parameter]]:
    """The constructors that take a noise model, as their docstring states them."""
    lines = [line for line in (getattr(gtsam, name).__init__.__doc__ or "").splitlines() if "__init__(self" in line]
    found = [[_Parameter(match[1], match[2], bool(match[3])) for match in _PARAMETER.finditer(line)] for line in lines]
    return [parameters[1:] for parameters in found if sum(one.is_noise for one in parameters) == 1]


@cache
def family_of(uses: str) -> Template:
    """Raises ValueError if there is no such class."""
    name = uses.removeprefix(PREFIX)
    if name not in class_names():
        raise ValueError(f"GTSAM has no factor class '{name}'; {nearest_name(name, class_names())[:200]}")
    if not (overloads := _overloads(name)):
        raise ValueError(f"'{name}' takes no noise model, so it cannot be named here; write it as a family of your own")
    parameters = [one for overload in overloads for one in overload if not one.is_noise]

    def build(binder: Binder, sigma: Sigma = None, arguments: _Constants = None) -> None:
        """One of GTSAM's own factors."""
        _add(binder, name, _choose_overload(binder, overloads, arguments or {}), sigma, arguments or {})

    keys = {one.name: "a variable" for one in parameters if one.is_key}
    return template(keys, [one.name for one in parameters if not one.is_key], uses)(build)


def _choose_overload(
    binder: Binder, overloads: list[list[_Parameter]], constants: Mapping[str, YamlValue]
) -> list[_Parameter]:
    """The shortest constructor that has all that was named, without the optional parameters that were not."""
    named = {*constants, *binder.attachment.joins, *binder.given}
    named = {name for name in named if not name.startswith(("sigma", "variance"))}
    fitting = [overload for overload in overloads if named <= {one.name for one in overload}]
    if not fitting:
        forms = "; or ".join(", ".join(one.name for one in overload) for overload in overloads[:4])
        raise binder.fault(f"no constructor takes {', '.join(sorted(named))}; they take {forms}", "arguments")
    return [one for one in min(fitting, key=len) if one.is_noise or not one.optional or one.name in named]


def _add(
    binder: Binder, name: str, parameters: list[_Parameter], sigma: Sigma, constants: Mapping[str, YamlValue]
) -> None:
    variables: dict[str, Expression] = {}
    rows = np.empty(len(binder), dtype=object)
    rows[:] = [{} for _ in rows]
    for one in parameters:
        if one.name in constants:
            values: Sequence[object] = [_constant(binder, one, constants[one.name])] * len(binder)
        elif one.is_key:
            variables[one.name] = binder.variable(one.name, like=next(reversed(variables), None))
            continue
        elif one.is_noise:
            continue
        else:
            values = _from_columns(binder, one)
        for row, value in zip(rows, values, strict=True):
            row[one.name] = value
    manifolds = {key: value.manifold for key, value in variables.items()}
    builder = _FactorBuilder(getattr(gtsam, name), manifolds, next(one.name for one in parameters if one.is_noise))
    first = {key: value.at(binder.problem.initial, slice(1)) for key, value in variables.items()}
    try:
        size = builder.residual_size(rows[0], first)
    except (RuntimeError, TypeError, ValueError) as error:
        kinds = ", ".join(f"'{key}' a {manifold}" for key, manifold in manifolds.items())
        cause = " ".join(str(error).split())[:300]
        raise binder.fault(f"GTSAM refuses it with {kinds}; check their kinds. It says: {cause}", "join") from None
    root = diagonal_root(binder.sigmas(sigma, [Axis(str(place + 1), None) for place in range(size)]))
    data = {"_row": Data(), "_root": Data(size, size)}
    family = Family(PREFIX + name, builder.linearize, manifolds, (), {}, data, {}, LEAST_SQUARES, native=False)
    binder.add(replace(family, twin=builder.factors), {**variables, "_row": rows, "_root": root})


def _constant(binder: Binder, parameter: _Parameter, given: YamlValue) -> object:
    try:
        if isinstance(given, bool) or parameter.is_key:
            return given
        numbers = np.array([in_unit(one, None) for one in np.ravel(np.array(given, dtype=object))])
        return _converter(parameter)(numbers.reshape(np.shape(given) or 1))
    except (ValueError, TypeError, IndexError, AttributeError):
        wanted = parameter.type_name or ("number" if parameter.is_number else "list of numbers")
        raise binder.fault(f"`arguments`: {given!r} makes no {wanted}", "arguments", parameter.name) from None


def _converter(parameter: _Parameter) -> Callable[[Array], object]:
    """From a row of numbers to what the constructor takes."""
    if kind := KINDS.get(_KINDS.get(parameter.type_name, "")):
        return lambda row: kind.manifold.to_gtsam(kind.from_rows(row[None])[0])
    if parameter.type_name == "Unit3":
        return gtsam.Unit3
    if parameter.type_name:
        return lambda row: getattr(gtsam, parameter.type_name)(*row.tolist())
    return (lambda row: row.item()) if parameter.is_number else (lambda row: row)


def _from_columns(binder: Binder, parameter: _Parameter) -> list[object]:
    join, kind = binder.attachment.joins.get(parameter.name), KINDS.get(_KINDS.get(parameter.type_name, ""))
    size = re.search(r"\[(\d), 1\]", parameter.annotation)
    if join and join.columns:
        units = [axis.unit for axis in kind.axes] if kind and len(kind.axes) == len(join.columns) else []
        if absent := [column for column in join.columns if not binder.has(column)]:
            raise binder.fault(missing_column(binder.table, absent[0]), "join", parameter.name)
        rows = binder.columns([Axis(*pair) for pair in zip(join.columns, units + [None] * 99, strict=False)])
    elif parameter.is_number or binder.has(parameter.name):
        rows = binder.column(parameter.name, "rad" if parameter.type_name == "Rot2" else None)[:, None]
    elif kind:
        return [kind.manifold.to_gtsam(value) for value in binder.values(kind)]
    elif parameter.type_name == "Unit3" or (size and size[1] in "23"):
        rows = binder.columns(XYZ[: int(size[1]) if size else 3])
    else:
        remedy = f"name its columns, as in `join: {{{parameter.name}: [a, b]}}`, or give it under `arguments`"
        raise binder.fault(f"'{parameter.name}' has no value; {remedy}")
    try:
        return list(map(_converter(parameter), rows))
    except (ValueError, TypeError, IndexError, AttributeError):
        wanted = parameter.type_name or "number"
        raise binder.fault(f"`join`: {rows.shape[1]} columns make no {wanted}", "join", parameter.name) from None


@dataclass(frozen=True, eq=False)
class _FactorBuilder:
    """Makes a class's factors on the graph's own keys; or, for arguments that are expressions, on scratch ones."""

    factor_class: type
    manifolds: Mapping[str, Manifold]
    noise_name: str

    def factors(self, _row: Array, _root: Array, **keys: Sequence[int]) -> Iterator[gtsam.NoiseModelFactor]:
        for place, (row, root) in enumerate(zip(_row, _root, strict=True)):
            noise = gtsam.noiseModel.Diagonal.Sigmas(1 / root.diagonal())
            own_keys = {name: column[place] for name, column in keys.items()}
            yield self.factor_class(**row, **own_keys, **{self.noise_name: noise})

    def _scratch(self, values: Mapping[str, Array], place: int) -> gtsam.Values:
        scratch = gtsam.Values()
        for key, (name, manifold) in enumerate(self.manifolds.items()):
            scratch.insert(key, manifold.to_gtsam(values[name][place]))
        return scratch

    def _on_scratch(self, rows: Array, roots: Array) -> Iterator[gtsam.NoiseModelFactor]:
        return self.factors(rows, roots, **{name: [key] * len(rows) for key, name in enumerate(self.manifolds)})

    def residual_size(self, row: dict[str, object], values: Mapping[str, Array]) -> int:
        """Some classes refuse a noise model of the wrong size, so sizes are tried in turn."""
        for size in range(1, _MAX_RESIDUAL_SIZE + 1):
            try:
                factor = next(self._on_scratch(np.array([row]), np.eye(size)[None]))
            except (ValueError, RuntimeError):
                continue
            return len(factor.unwhitenedError(self._scratch(values, 0)))
        raise ValueError("no noise model fits")

    def linearize(self, _row: Array, _root: Array, **values: Array) -> Linearized:
        residuals, jacobians = [], []
        for place, factor in enumerate(self._on_scratch(_row, _root)):
            linear = factor.linearize(self._scratch(values, place))
            graph = gtsam.GaussianFactorGraph()
            graph.push_back(linear)
            whole = graph.augmentedJacobian()  # its columns are in the order of the keys
            residuals.append(-whole[:, -1])
            jacobians.append(whole[:, :-1])
        cuts = np.cumsum([manifold.dimension for manifold in self.manifolds.values()])[:-1]
        return np.array(residuals), np.split(np.array(jacobians), cuts, axis=2)
