"""The `expect` section: thresholds on metrics, which fail the run."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from factors.core.settings import Settings, YamlValue
from factors.core.units import Quantity
from scenarios.config.document import Document
from scenarios.errors import suggest
from scenarios.metrics.metric import Metric


class Bounds(Settings):
    """Limits on `method.metric`, in the metric's kind of unit."""

    below: YamlValue = None
    """The metric must be at most this."""
    above: YamlValue = None
    """The metric must be at least this."""


@dataclass(frozen=True)
class Expectation:
    method: str
    metric: str
    unit: str
    side: str
    limit: float

    def judge(self, value: float | None) -> dict[str, YamlValue]:
        """The verdict as `metrics.json` holds it. A metric that is missing or not a number fails."""
        holds = value is not None and (value <= self.limit if self.side == "below" else value >= self.limit)
        found = "was not measured" if value is None else f"is {value:.4g} {self.unit}".rstrip()
        text = f"{self.method}.{self.metric} {found}; expected {self.side} {self.limit:g} {self.unit}".rstrip()
        return {"method": self.method, "metric": self.metric, self.side: self.limit, "holds": bool(holds), "text": text}


def read_expectations(
    given: Mapping[str, Bounds], methods: Collection[str], metrics: Mapping[str, Metric], document: Document
) -> list[Expectation]:
    expectations = []
    for key, bounds in given.items():
        method, _, metric = key.partition(".")
        if method not in methods:
            raise document.error(("expect", key), f"no method '{method}' is run; {suggest(method, methods)}")
        if metric not in metrics:
            raise document.error(("expect", key), f"there is no metric '{metric}'; {suggest(metric, metrics)}")
        limits = bounds.model_dump(exclude_none=True)
        if not limits:
            raise document.error(("expect", key), "give a limit, such as `{below: 2 m}`")
        for side, limit in limits.items():
            unit = metrics[metric].unit
            try:
                expectations.append(Expectation(method, metric, unit, side, Quantity(unit, "", -math.inf).parse(limit)))
            except ValueError as error:
                raise document.error(("expect", key, side), str(error)) from None
    return expectations
