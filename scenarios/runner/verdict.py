"""The self-check's verdict on each method, as `metrics.json`, the terminal and the report give it."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict

import pandas as pd

from estimation import progress
from estimation.self_check import Check, check_residuals, describe_spans
from factors.core.settings import JsonValue
from scenarios.report.parts import Listing, Section
from scenarios.tasks.base import Output, Task

Methods = Mapping[str, Mapping[str, JsonValue]]
"""Each method's entry in `metrics.json`."""


def judge(task: Task, output: Output) -> dict[str, JsonValue]:
    """Check one method's result, warn of each check that fails, and return the entries for `metrics.json`."""
    checks: list[Check] = list(output.checks)
    if output.solution and task.tolerances:
        checks += check_residuals(output.solution, task.tolerances)
    if not checks:
        return {"verdict": "unchecked"}
    failed = [check for check in checks if not check.passed]
    for check in failed:
        progress.warn(f"the check '{check.name}' failed: {check}")
    return {
        "verdict": "failed" if failed else "passed",
        "checks_failed": len(failed),
        "checks": [asdict(check) for check in checks],
    }


def verdicts(methods: Methods) -> Iterator[tuple[bool, str]]:
    """A line for the methods that passed and one for each that failed, each with whether it is a pass."""
    if passed := [name for name, metrics in methods.items() if metrics.get("verdict") == "passed"]:
        yield True, f"self-check passed: {', '.join(passed)}"
    for name, metrics in methods.items():
        if metrics.get("verdict") == "failed":
            failed = [check["name"] for check in metrics["checks"] if not check["passed"]]
            yield False, f"self-check FAILED: {name} ({', '.join(failed)})"


def sections(methods: Methods) -> Iterator[Section]:
    """The report's table of all checks, failures first."""
    rows = [
        {
            "method": name,
            "check": check["name"],
            "verdict": "passed" if check["passed"] else "FAILED",
            "finding": check["finding"],
            "when": describe_spans(check["spans"]) if check["spans"] else "",
            "likely cause": check["cause"],
        }
        for name, metrics in methods.items()
        for check in metrics.get("checks", ())
    ]
    if rows:
        table = pd.DataFrame(rows).sort_values("verdict", kind="stable")
        caption = "What the run found when it checked itself, without any reference."
        yield Section("Checks", [Listing(table.loc[:, (table != "").any()], caption)])
