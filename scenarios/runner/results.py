"""What a run returns."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gtsam
import pandas as pd

from estimation.method import Recipe
from factors.core.geometry import Array
from factors.core.settings import JsonValue
from scenarios.tasks.base import Output, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class MethodResult:
    """One method's `metrics` (its entry in `metrics.json`), `tables`, and GTSAM `graph` and `values`."""

    metrics: dict[str, JsonValue]
    _output: Output = field(repr=False)
    _estimate: object = field(repr=False)
    _recipe: Recipe[Any] = field(repr=False)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return dict(self._output.tables)

    @property
    def graph(self) -> gtsam.NonlinearFactorGraph | gtsam.DiscreteFactorGraph | None:
        """The GTSAM graph that was solved: the continuous one, or else the discrete one. None if there is none."""
        return self._output.solution.graph if self._output.solution else self.discrete_graph

    @cached_property
    def discrete_graph(self) -> gtsam.DiscreteFactorGraph | None:
        """The `gtsam.DiscreteFactorGraph` of matches or sensor sites; None in other tasks."""
        return self._output.discrete_graph() if self._output.discrete_graph else None

    @property
    def values(self) -> gtsam.Values | None:
        """The solution as `gtsam.Values`; None without continuous variables."""
        return self._output.solution.values if self._output.solution else None

    def keys(self, variable: str) -> list[int]:
        """The GTSAM keys of a block of variables, such as `"pose"`."""
        if self._output.solution is None:
            raise KeyError(variable)
        return self._output.solution.keys(variable)

    def covariance(self, variable: str) -> Array:
        """Each marginal covariance of a block of variables, in world axes. A spatial pose's is turn, then position."""
        if self._output.solution is None:
            raise KeyError(variable)
        return self._output.solution.covariance(variable)

    def _repr_html_(self) -> str:
        from scenarios.runner.notebook import method_html

        return method_html(self)


@dataclass(frozen=True, repr=False)
class Run:
    """`methods` by name, `metrics` as in `metrics.json`, and the `folder` written, if any."""

    methods: dict[str, MethodResult]
    metrics: dict[str, JsonValue]
    folder: Path | None
    _task: Task = field(repr=False)
    _data: object = field(default=None, repr=False)
    _reference: object = field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        """Whether every method gave a result and every `expect` holds."""
        return not self.metrics["failed"] and all(verdict["holds"] for verdict in self.metrics["expect"])

    @property
    def warnings(self) -> list[str]:
        """Those of the inputs, then those of the methods, each once."""
        raised: dict[str, list[str]] = {}
        for name, result in self.methods.items():
            for text in result.metrics["warnings"]:
                raised.setdefault(text, []).append(name)
        return [*self.metrics["warnings"], *(f"{', '.join(names)}: {text}" for text, names in raised.items())]

    def table(self) -> pd.DataFrame:
        """The declared metrics, one row per method."""
        frame = pd.DataFrame([result.metrics for result in self.methods.values()], index=list(self.methods))
        return frame[[name for name in self._task.all_metrics if name in frame]].rename_axis("method")

    def _headline(self) -> pd.DataFrame:
        """The main metrics under short labels with units, with the method as the first column."""
        table, declared = self.table(), self._task.all_metrics
        labels = {
            name: f"{metric.label} ({metric.unit})" if metric.unit else metric.label
            for name, metric in declared.items()
            if metric.label and name in table
        }
        return table[list(labels)].rename(columns=labels).reset_index()

    def figures(self) -> dict[str, "Figure"]:
        """The report's pictures by name, as Matplotlib figures that a notebook shows."""
        from scenarios.runner.notebook import figures_of  # Matplotlib is slow to import

        return figures_of(self)

    def __repr__(self) -> str:
        return "\n".join([self._headline().to_string(index=False), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        from scenarios.runner.notebook import run_html

        return run_html(self)
