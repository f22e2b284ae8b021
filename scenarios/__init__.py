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
    from scenarios.drawing import draw
    from scenarios.engine import Graph, Solution, term
    from scenarios.errors import InputError
    from scenarios.maps import MagneticMap, load_map
    from scenarios.readers.open_table import TableInput, read_table
    from scenarios.results import MethodResult, Run
    from scenarios.runner import check, run
    from scenarios.starters import simulate
    from scenarios.tasks.base import Metric, Output, Task
    from scenarios.trackers import live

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
    "scenarios.drawing": ["draw"],
    "scenarios.engine": ["Graph", "Solution", "term"],
    "scenarios.errors": ["InputError"],
    "scenarios.maps": ["MagneticMap", "load_map"],
    "scenarios.readers.open_table": ["TableInput", "read_table"],
    "scenarios.results": ["MethodResult", "Run"],
    "scenarios.runner": ["check", "run"],
    "scenarios.starters": ["simulate"],
    "scenarios.tasks.base": ["Metric", "Output", "Task"],
    "scenarios.trackers": ["live"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'scenarios' has no attribute '{name}'")
    return getattr(import_module(next(home for home, names in _HOMES.items() if name in names)), name)
