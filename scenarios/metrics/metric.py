"""The declaration of a metric."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Metric:
    """A figure of merit. Those with a `label` are the columns of the printed table."""

    unit: str
    help: str
    label: str | None = None
    needs_reference: bool = True
