"""What a tuning found, and the files that say so."""

import json
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from scenarios.config import yaml_text
from scenarios.files.writers import write_csv
from scenarios.report import style
from scenarios.tuning.journal import Trial
from scenarios.tuning.plan import TuningPlan

FORMAT_VERSION = 1  # of the summary
BEST, TRIALS, SUMMARY, CONVERGENCE = FILES = ("best.yaml", "trials.csv", "tuning.json", "convergence.png")


@dataclass(frozen=True)
class Result:
    """The first trial is the scenario as given. `tested` holds that and the best trial, on the test input."""

    plan: TuningPlan
    trials: list[Trial]
    best: Trial
    tested: tuple[Trial, Trial] | None
    journal_warnings: list[str]

    @property
    def scores(self) -> dict[str, dict[str, float | None]]:
        pairs = {"training": (self.trials[0], self.best), **({"test": self.tested} if self.tested else {})}
        return {name: {"given": given.score, "tuned": tuned.score} for name, (given, tuned) in pairs.items()}

    @property
    def warnings(self) -> list[str]:
        found = [*self.plan.warnings, *self.journal_warnings]
        errors = [trial.error for trial in self.trials if trial.error]
        if errors:
            found.append(f"{len(errors)} of {len(self.trials)} trials failed; the first: {errors[0]}")
        if not self.best.values:
            found.append("no trial beat the scenario as given")
        if len(self.trials) < self.plan.tuning.trials:
            found.append(f"stopped after {len(self.trials)} trials, since no untried values were found")
        if self.tested is None:
            found.append("the score is that of the input it was tuned on, and flatters; add `test` for a fair one")
        return found + [f"on the test input: {trial.error}" for trial in self.tested or () if trial.error][:1]


def best_of(trials: list[Trial], sign: int) -> Trial:
    """The first of the best."""
    return max(trials, key=lambda trial: -np.inf if trial.score is None else sign * trial.score)


def comparison(result: Result) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(result.scores, orient="index", dtype=float)
    return table.reset_index(names=_label(result.plan))


def write(result: Result, stage: Path, folder: Path) -> None:
    """Each file is replaced whole."""
    plan, trials = result.plan, result.trials
    heading = f"# Tuned for {plan.tuning.goal}: {result.best.score:.5g} after {len(trials)} trials.\n"
    (stage / BEST).write_text(heading + yaml_text.dump(plan.resolved(result.best.values)), encoding="utf-8")
    rows = [
        {"trial": number, "score": trial.score, "predicted": trial.predicted}
        | {key: str(trial.values.get(key, plan.given(key))) for key in plan.tuning.parameters}
        | {"error": trial.error}
        for number, trial in enumerate(trials, 1)
    ]
    write_csv(pd.DataFrame(rows), stage / TRIALS)
    summary = {
        "format_version": FORMAT_VERSION,
        "maximize" if plan.tuning.maximize else "minimize": plan.tuning.goal,
        "seed": plan.tuning.seed,
        "trials": len(trials),
        "best": result.best.values,
        "scores": result.scores,
        "warnings": result.warnings,
    }
    (stage / SUMMARY).write_text(json.dumps(summary, indent=2), encoding="utf-8")
    with matplotlib.rc_context(style.RC):
        (stage / CONVERGENCE).write_bytes(style.png(_convergence(result))[0])
    for name in FILES:
        (stage / name).replace(folder / name)


def _label(plan: TuningPlan) -> str:
    return plan.tuning.goal + (f" ({plan.unit})" if plan.unit else "")


def _convergence(result: Result) -> Figure:
    sign, number = result.plan.tuning.sign, np.arange(1, len(result.trials) + 1)
    score, predicted = np.array([(trial.score, trial.predicted) for trial in result.trials], dtype=float).T
    figure, (axes,) = style.figure(3.8)
    axes.plot(number, score, ".", color=style.PALETTE[6], label="trial")
    axes.plot(number, predicted, "+", color=style.PALETTE[2], markersize=4, label="predicted")
    axes.step(
        number, sign * np.fmax.accumulate(sign * score), where="post", color=style.PALETTE[0], label="best so far"
    )
    if result.tested and result.tested[1].score is not None:
        axes.axhline(result.tested[1].score, color=style.PALETTE[1], linestyle="--", label="best, on the test input")
    axes.set(xlabel="trial", ylabel=style.literal(_label(result.plan)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=4)
    return figure
