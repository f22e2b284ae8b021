"""The front end: from each log to a dead-reckoned track for every visit to a building, and the fate of all the rest."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from estimation import parallel
from estimation.magnetic_map.records.fleet import Recording, Stretch
from estimation.magnetic_map.records.track import Track
from estimation.magnetic_map.stages.front_end.preprocessing import RideOptions
from estimation.magnetic_map.stages.front_end.resegmentation import Attempt, reckon_visits
from estimation.magnetic_map.stages.front_end.segmentation import segment
from estimation.magnetic_map.stages.front_end.smoothing import Reckoned
from estimation.method import Recipe
from factors.core.declaration import Family
from factors.general import priors
from factors.magnetic_map import site
from factors.magnetic_map import street as street_factors
from factors.navigation import barometer, gnss, inertial, magnetic_heading, nhc, odometer, zupt

__all__ = ["Outcome", "Reckoned", "for_each", "reckon", "reckon_track"]

Result = TypeVar("Result")

_WORTH_SPREADING = 2500.0  # s of logs: less is reckoned sooner than workers start
_FAMILY_MODULES = (barometer, gnss, inertial, magnetic_heading, nhc, odometer, priors, zupt, street_factors)


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """One log's results, one per visit; its stretches; and if there are no results, the `reason`."""

    results: list[Result]
    stretches: list[Stretch]
    reason: str = ""


def reckon(recording: Recording, recipe: Recipe[Any]) -> Outcome[Reckoned]:
    segments = segment(recording, recipe.options.segments)
    segments, attempts = reckon_visits(segments, segments.visits(), recipe)
    stretches = [replace(stretch, fate=_fate(stretch, attempts)) for stretch in segments.stretches()]
    if results := [found for _, found in attempts if isinstance(found, Reckoned)]:
        return Outcome(results, stretches)
    if buildings := [stretch for stretch in stretches if stretch.kind == "building"]:
        return Outcome([], stretches, max(buildings, key=lambda stretch: stretch.end - stretch.start).fate)
    kinds = " and ".join(dict.fromkeys(stretch.kind for stretch in stretches))
    return Outcome([], stretches, f"it holds no drive in a car park, only {kinds or 'one instant'}")


def reckon_track(recording: Recording, recipe: Recipe[Any]) -> Outcome[Track]:
    """`reckon`, without keeping the samples."""
    found = reckon(recording, recipe)
    return Outcome([drive.track for drive in found.results], found.stretches, found.reason)


def for_each(
    work: Callable[[Recording, Recipe[Any]], Outcome[Result]], recordings: Sequence[Recording], recipe: Recipe[Any]
) -> tuple[list[Result], dict[str, str], list[Stretch]]:
    """Do per-log work in parallel. Returns a result per visit, why the other logs gave none, and all stretches."""
    names = [recording.name for recording in recordings]
    # The work sees only what dead reckoning reads, so a change to a later stage leaves its identity alone.
    terms = {name: term for name, term in recipe.terms.items() if _reckons(term.family)}
    options = RideOptions.model_construct(**{name: getattr(recipe.options, name) for name in RideOptions.model_fields})
    recipe = Recipe(terms, options, attachments=recipe.attachments)
    settings = repr([work.__name__, options, *((name, term.settings) for name, term in terms.items())])
    # A family from a user's file may have been edited, and other processes cannot import it.
    identity = None if recipe.attachments else lambda recording: (settings, recording)
    heavy = sum(np.ptp(recording.imu.t) for recording in recordings) > _WORTH_SPREADING
    with parallel.spreading(parallel.here) if recipe.attachments else nullcontext():
        outcomes = parallel.each(partial(_call, work, recipe), recordings, names, _lost, identity=identity, heavy=heavy)
    left_out = {name: found.reason for name, found in zip(names, outcomes, strict=True) if not found.results}
    results = [result for found in outcomes for result in found.results]
    return results, left_out, [stretch for found in outcomes for stretch in found.stretches]


def _reckons(family: Family) -> bool:
    return family is site.origin or family.function.__module__ in [module.__name__ for module in _FAMILY_MODULES]


def _call(work: Callable[[Recording, Recipe[Any]], Any], recipe: Recipe[Any], recording: Recording) -> Any:
    return work(recording, recipe)


def _lost(recording: Recording, reason: str) -> Outcome[Any]:
    start, end = recording.imu.t[[0, -1]].tolist()
    return Outcome([], [Stretch(recording.name, "building", start, end, reason)], reason)


def _fate(stretch: Stretch, attempts: Sequence[Attempt]) -> str:
    middle = (stretch.start + stretch.end) / 2
    around = next((found for visit, found in attempts if visit.inside[0] <= middle <= visit.inside[1]), None)
    match stretch.kind:
        case "building":
            return "" if isinstance(around, Reckoned) else around.reason if around else "too short to use"
        case "handling":
            bridged = "bridged by the IMU; the phone has a new mounting after it"
            return bridged if isinstance(around, Reckoned) else "cut off: the phone is in a hand"
        case "walking":
            return "cut off: the phone is carried on foot"
    beside = [
        (overlap, found)
        for visit, found in attempts
        if isinstance(found, Reckoned)
        and (overlap := min(visit.span[1], stretch.end) - max(visit.span[0], stretch.start)) > 0
    ]
    if not beside:
        return "not used: no usable visit to a car park adjoins it"
    tied = " and tie it to the globe" if any(found.track.georeference for _, found in beside) else ""
    return f"not mapped; the {sum(overlap for overlap, _ in beside):.0f} s next to the gate calibrate the drive{tied}"
