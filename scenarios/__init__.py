"""Run lodegraph from Python. `import lodegraph` has these names too, beside those of `factors`.

import scenarios

run = scenarios.run("kitti-drive")
run.methods["graph"].tables["trajectory"]
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

for _name in ("factors", "estimation"):
    _origin = (_spec := find_spec(_name)) and _spec.origin
    if _origin and Path(_origin).resolve().parents[1] != Path(__file__).resolve().parents[1]:
        _hider = Path(_origin).parent if Path(_origin).stem == "__init__" else _origin
        raise ImportError(f"{_hider} hides lodegraph's own package '{_name}'; rename it, for example to my_{_name}")

if TYPE_CHECKING:
    from estimation.errors import SolveError
    from estimation.method import Method
    from factors.core.settings import Settings
    from scenarios.api.drawing import draw
    from scenarios.api.engine import Graph, Solution, term
    from scenarios.api.starters import simulate
    from scenarios.api.trackers import live
    from scenarios.errors import InputError
    from scenarios.metrics.metric import Metric
    from scenarios.readers.map_file import MagneticMap, load_map
    from scenarios.readers.open_table import TableInput, read_table
    from scenarios.runner.execution import check, run
    from scenarios.runner.results import MethodResult, Run
    from scenarios.tasks.base import Output, Task

__all__ = [
    "Graph",
    "InputError",
    "MagneticMap",
    "Method",
    "MethodResult",
    "Metric",
    "Output",
    "Run",
    "Settings",
    "Solution",
    "SolveError",
    "TableInput",
    "Task",
    "check",
    "draw",
    "live",
    "load_map",
    "read_table",
    "run",
    "simulate",
    "term",
]

# Imported on first use, so that `lodegraph --help` does not wait for NumPy and GTSAM.
_HOMES = {
    "estimation.errors": ["SolveError"],
    "estimation.method": ["Method"],
    "factors.core.settings": ["Settings"],
    "scenarios.api.drawing": ["draw"],
    "scenarios.api.engine": ["Graph", "Solution", "term"],
    "scenarios.errors": ["InputError"],
    "scenarios.readers.map_file": ["MagneticMap", "load_map"],
    "scenarios.readers.open_table": ["TableInput", "read_table"],
    "scenarios.runner.results": ["MethodResult", "Run"],
    "scenarios.runner.execution": ["check", "run"],
    "scenarios.api.starters": ["simulate"],
    "scenarios.tasks.base": ["Output", "Task"],
    "scenarios.metrics.metric": ["Metric"],
    "scenarios.api.trackers": ["live"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'scenarios' has no attribute '{name}'")
    return getattr(import_module(next(home for home, names in _HOMES.items() if name in names)), name)
