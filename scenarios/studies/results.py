"""A study's runs, as one tidy table of values and one of means, intervals and paired differences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from factors.core.settings import JsonValue
from scenarios import tasks
from scenarios.errors import InputError, suggest
from scenarios.metrics.metric import Metric
from scenarios.report.parts import cell_text

CONFIDENCE = 0.95
NEES_DEGREES = 3
_UNIT, _ROW = ["log", "seed"], ["variant", "method"]


@dataclass(frozen=True)
class StudyRun:
    """One run: its `metrics.json`, or why there is none. Runs of the same log and seed are paired."""

    log: str
    seed: int | None
    variant: str
    run: str | None
    metrics: Mapping[str, JsonValue]
    fault: str | None = None


@dataclass(frozen=True)
class Study:
    title: str
    entries: Sequence[StudyRun]

    @cached_property
    def declared(self) -> dict[str, Metric]:
        names = dict.fromkeys(entry.metrics["task"] for entry in self.entries if entry.metrics)
        return {key: metric for name in names for key, metric in tasks.get(name).all_metrics.items()}

    @cached_property
    def values(self) -> pd.DataFrame:
        rows = [
            (entry.log, entry.seed, entry.variant, method, name, metric.unit, float(found[name]), entry.run)
            for entry in self.entries
            for method, found in entry.metrics.get("methods", {}).items()
            for name, metric in self.declared.items()
            if found.get(name) is not None
        ]
        frame = pd.DataFrame(rows, columns=[*_UNIT, *_ROW, "metric", "unit", "value", "run"])
        return frame.astype({"seed": "Int64", "value": float})

    @cached_property
    def failures(self) -> pd.DataFrame:
        rows = []
        for entry in self.entries:
            missed = [verdict["text"] for verdict in entry.metrics.get("expect", []) if not verdict["holds"]]
            reasons = [*filter(None, [entry.fault]), *entry.metrics.get("failed", {}).values(), *missed]
            rows += [(entry.log, entry.seed, entry.variant, reason) for reason in reasons]
        return pd.DataFrame(rows, columns=[*_UNIT, "variant", "reason"]).astype({"seed": "Int64"})

    def summary(self, metrics: Sequence[str], baseline: str | None) -> pd.DataFrame:
        """Per variant, method and metric: the mean over logs and seeds, and the mean difference from the baseline on
        the same ones, each with its Student-t interval."""
        if self.declared:  # else every run failed, and that is what to report
            require_metrics(metrics, self.declared)
        chosen = metrics or [name for name, metric in self.declared.items() if metric.label]
        values, base, rows = self.values.fillna({"seed": -1}), self.baseline(baseline), []
        for name in chosen:
            series = {
                row: part.set_index(_UNIT)["value"]
                for row, part in values[values["metric"] == name].groupby(_ROW, sort=False)
            }
            for row, own in series.items():
                paired = (own - series[base]).dropna() if base in series and row != base else own.iloc[:0]
                rows.append((*row, name, self.declared[name].unit, *_interval(own), *_interval(paired)))
        figures = ["runs", "mean", "low", "high", "pairs", "difference", "difference_low", "difference_high"]
        return pd.DataFrame(rows, columns=[*_ROW, "metric", "unit", *figures])

    def baseline(self, name: str | None) -> tuple[str, str] | None:
        """The first row, or the first whose variant, method or label is this."""
        rows = [(variant, method) for variant, method in self.values[_ROW].drop_duplicates().to_numpy()]
        named = [row for row in rows if name is None or name in (*row, label_of(*row))]
        if rows and not named:
            known = dict.fromkeys(part for row in rows for part in row if part)
            raise InputError(f"no variant or method has this name; {suggest(name, known)}", f"--baseline {name}")
        return named[0] if named else None

    def consistency(self) -> pd.DataFrame:
        """The mean NEES over the runs, with the bounds of a chi-squared test that counts each run as one draw."""
        nees = self.values[self.values["metric"] == "nees"].groupby(_ROW, sort=False)["value"]
        table = nees.agg(runs="count", nees="mean").reset_index()
        for name, share in (("low", (1 - CONFIDENCE) / 2), ("high", (1 + CONFIDENCE) / 2)):
            table[name] = stats.chi2.ppf(share, NEES_DEGREES * table["runs"]) / table["runs"]
        verdicts = [table["nees"] > table["high"], table["nees"] < table["low"]]
        return table.assign(verdict=np.select(verdicts, ["overconfident", "cautious"], "consistent"))


def require_metrics(names: Sequence[str], declared: Mapping[str, Metric]) -> None:
    for name in names:
        if name not in declared:
            raise InputError(f"there is no such metric; {suggest(name, declared)}", f"--metric {name}")


def label_of(variant: str, method: str) -> str:
    return f"{method} ({variant})" if variant else method


def _interval(values: pd.Series) -> tuple[int, float, float, float]:
    count, mean = len(values), values.mean()
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * values.std() / np.sqrt(count) if count > 1 else np.nan
    return count, mean, mean - reach, mean + reach


def readable(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary for reading, with each interval beside its figure and no empty column."""

    def figure(centre: str, high: str) -> list[str]:
        pairs = zip(summary[centre], summary[high] - summary[centre], strict=True)
        return [cell_text(value) + ("" if pd.isna(reach) else f" ± {cell_text(reach)}") for value, reach in pairs]

    table = summary[["metric", "unit", "variant", "method", "runs"]]
    table = table.assign(mean=figure("mean", "high"), difference=figure("difference", "difference_high"))
    return table[[name for name in table if not table[name].isin(["", "–"]).all()]]
