"""The loop of a tuning: propose a batch, evaluate it, record it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from estimation.errors import SolveError
from factors.core.geometry import Array
from factors.core.settings import YamlValue
from scenarios.config import yaml_text
from scenarios.config.document import Overrides
from scenarios.tuning import outputs, surrogate
from scenarios.tuning.jobs import Evaluate, Outcome, in_parallel
from scenarios.tuning.journal import Journal, Trial, open_journal
from scenarios.tuning.plan import TuningPlan, read_plan

Proposal = tuple[dict[str, YamlValue], float | None]  # values, and the predicted score


def tune(
    source: Path,
    folder: Path,
    overrides: Overrides = (),
    *,
    evaluate: Evaluate = in_parallel,
    show: Callable[[str], None] = lambda status: None,
) -> outputs.Result:
    """Run or resume the tuning that a file describes, and write its folder."""
    plan = read_plan(source, overrides)
    with open_journal(folder, plan.identity, outputs.FILES) as journal, TemporaryDirectory(dir=folder) as scratch:
        scenario = Path(scratch).resolve() / "trial.yaml"
        scenario.write_text(yaml_text.dump(plan.trial_scenario), encoding="utf-8")
        _search(plan, scenario, journal, evaluate, show)
        trials, tested = journal.trials, None
        if all(trial.score is None for trial in trials):
            raise SolveError(f"no trial gave a score; the first: {trials[0].error}")
        best = outputs.best_of(trials, plan.tuning.sign)
        if test := plan.tuning.test:
            show("scoring on the test input")
            given, tuned = evaluate([(scenario, test), (scenario, {**test, **best.values})])
            tested = _trial(plan, ({}, None), given), _trial(plan, (best.values, None), tuned)
        result = outputs.Result(plan, trials, best, tested, journal.warnings)
        outputs.write(result, Path(scratch), folder)
    return result


def _search(
    plan: TuningPlan, scenario: Path, journal: Journal, evaluate: Evaluate, show: Callable[[str], None]
) -> None:
    tuning, trials = plan.tuning, journal.trials
    while len(trials) < tuning.trials:
        scores = [tuning.sign * trial.score for trial in trials if trial.score is not None]
        show(
            f"trial {len(trials) + 1} of {tuning.trials}"
            + (f", best {tuning.sign * max(scores):.5g}" if scores else "")
        )
        with threadpool_limits(1):  # so that the trials do not depend on the number of cores
            batch = _next_batch(plan, trials)[: tuning.trials - len(trials)]
        if not batch:
            return
        for proposal, outcome in zip(batch, evaluate([(scenario, values) for values, _ in batch]), strict=True):
            journal.add(_trial(plan, proposal, outcome))


def _next_batch(plan: TuningPlan, trials: list[Trial]) -> list[Proposal]:
    """What is left of the present batch. The first is the scenario as given and the opening points."""
    tuning, parameters = plan.tuning, plan.tuning.parameters

    def values_at(point: Array) -> dict[str, YamlValue]:
        return {key: parameters[key].value(place) for key, place in zip(parameters, point.tolist(), strict=True)}

    def point_of(values: Mapping[str, YamlValue]) -> Array:
        return np.array([one.place(values.get(key, plan.given(key))) for key, one in parameters.items()], dtype=float)

    opening: list[Proposal] = [({}, None)]
    for values in map(values_at, surrogate.opening(len(parameters), tuning.seed)):
        if not any(np.array_equal(point_of(values), point_of(other)) for other, _ in opening):
            opening.append((values, None))
    if len(trials) < len(opening):
        return opening[len(trials) :]
    done = (len(trials) - len(opening)) % tuning.batch
    before = trials[: len(trials) - done]
    points = np.array([point_of(trial.values) for trial in before])
    scores = tuning.sign * np.array([trial.score for trial in before], dtype=float)
    inside, rng = np.isfinite(points).all(axis=1), np.random.default_rng([tuning.seed, len(before)])
    found = surrogate.propose(points[inside], scores[inside], tuning.batch, rng, lambda x: point_of(values_at(x)))
    return [(values_at(point), tuning.sign * score) for point, score in found[done:]]


def _trial(plan: TuningPlan, proposal: Proposal, outcome: Outcome) -> Trial:
    (values, predicted), (method, _, metric) = proposal, plan.tuning.goal.partition(".")
    if isinstance(outcome, str):
        return Trial(values, None, outcome, predicted)
    score = outcome.get(method, {}).get(metric)
    return Trial(values, score, f"{plan.tuning.goal} was not measured" if score is None else None, predicted)
