"""What the runner needs to know of a task. It never knows more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gtsam
import pandas as pd

from estimation.geodesy import Origin
from estimation.graph import Problem, Solution
from estimation.method import Method, Recipe
from estimation.self_check import Check, Tolerances
from factors.core.settings import JsonValue, Settings, YamlValue
from scenarios.metrics.metric import Metric
from scenarios.readers.open_table import OpenTable
from scenarios.report.parts import Section


@dataclass(frozen=True)
class Output:
    """What one method's estimate gives the user.

    `tables` are written as `<name>.csv`; `files` are functions that write the file of that name. `metrics` holds the
    declared metrics that need no reference, and `details` anything else for `metrics.json`. `solution` is the last
    graph solved, and `discrete_graph` builds the graph of the task's choices if it is asked for. `checks` are the
    task's own checks of the estimate; the runner adds those of the solution's residuals.
    """

    tables: Mapping[str, pd.DataFrame]
    files: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)
    metrics: Mapping[str, float] = field(default_factory=dict)
    details: Mapping[str, JsonValue] = field(default_factory=dict)
    solution: Solution | None = None
    discrete_graph: Callable[[], gtsam.DiscreteFactorGraph] | None = None
    checks: Sequence[Check] = ()
    writes_own: bool = False  # whether `tables` has the user's own variables; otherwise the runner adds them


class LiveTracker(ABC):
    """Takes data as it arrives, by calls whose names start with `add`. One that is refused changes nothing."""

    @abstractmethod
    def vehicles(self) -> pd.DataFrame:
        """The latest row of each vehicle that is being tracked, with the columns of the task's table of paths."""


class Task(ABC):
    """`data`, `reference` and `estimate` are the task's own records; the runner only passes them on.

    A task needs its `name`, `summary`, `inputs` and `methods`, and `read` and `output`. One with a `reference` also has
    `read_reference` and `score`, and one with a `simulation` has `simulate`.
    """

    name: str
    summary: str
    inputs: type[Settings]
    methods: Sequence[Method]
    reference: type[Settings] | None = None
    simulation: type[Settings] | None = None  # has a `seed`
    metrics: Mapping[str, Metric] = {}
    default_methods: Sequence[str] = ("graph",)
    rows_are_factors: bool = False  # whether `attach: exact` is the default of every user's family
    live_setup: type[Settings] | None = None  # what `live` must know before the data arrives
    always_compared: Sequence[str] = ()  # added to the scenario's methods whenever it has a reference
    methods_side_by_side: bool = False  # whether they may run in two processes: none spreads its own work
    tolerances: Tolerances | None = None  # of the families' residuals; None in a task that does not check itself

    @property
    def all_metrics(self) -> dict[str, Metric]:
        failed = Metric("", "The run's checks of itself that failed; `checks` has their findings.", None, False)
        seconds = Metric("s", "Time taken by the method.", "time", needs_reference=False)
        return {**self.metrics, **({} if self.tolerances is None else {"checks_failed": failed}), "seconds": seconds}

    def possible(self, methods: Sequence[str], inputs: Any) -> Sequence[str]:
        """Those of the default or always compared methods that can run on these inputs."""
        return methods

    @abstractmethod
    def read(self, inputs: Any) -> Any:
        """Read and check the inputs; the result is what every method's `estimate` receives."""

    @abstractmethod
    def output(self, data: Any, estimate: Any) -> Output:
        """Turn an estimate into tables and files."""

    def read_reference(self, reference: Any, data: Any) -> Any:
        """Read the reference and check that it can be compared. No method ever sees it."""
        raise NotImplementedError

    def score(self, data: Any, estimate: Any, reference: Any) -> Mapping[str, JsonValue]:
        """The declared metrics that need the reference."""
        raise NotImplementedError

    def sections(self, data: Any, estimates: Mapping[str, Any], reference: Any | None) -> Iterable[Section]:
        """The task's part of the report, given each method's estimate."""
        return ()

    def simulate(self, settings: Any, folder: Path, prefix: str) -> dict[str, YamlValue]:
        """Write seeded inputs and their truth. Return `inputs` and `reference`, with `prefix` before each file name."""
        raise NotImplementedError

    def methods_for(self, inputs: Any) -> Sequence[Method]:
        """The methods, with the families that these inputs can have."""
        return self.methods

    def origin(self, data: Any, tables: Sequence[OpenTable]) -> Origin | None:
        """Where on the globe the run's frame is, if anywhere. The user's tables are turned into that frame."""
        return getattr(data, "origin", None)

    def check(self, data: Any, recipe: Recipe[Any]) -> Problem | None:
        """The graph, in a task that can build it without solving. Raises whatever fault that shows."""
        return None

    def through_tables(self, estimate: Callable[[Any, Recipe[Any]], Any], data: Any, recipe: Recipe[Any]) -> Any:
        """Run a method from another package. A task may give it tables in place of `data`, and take tables back."""
        return estimate(data, recipe)

    def live(self, recipe: Recipe[Any], setup: Any) -> LiveTracker:
        """A tracker for `scenarios.live`, if the task has a `live_setup`."""
        raise NotImplementedError
