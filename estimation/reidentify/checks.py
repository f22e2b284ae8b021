"""The matcher's checks of itself, link by link."""

from collections.abc import Iterator, Sequence

import numpy as np

from estimation import progress
from estimation.reidentify.records import StationBias, VehiclePairs
from estimation.reidentify.stages.link_model import LinkModel
from estimation.reidentify.stages.target_decoy import TargetDecoyTest
from estimation.self_check import OTHER_FAMILIES, Check, Tolerance, Tolerances, spans_of
from factors.core.geometry import Array
from factors.reidentify import stations

TOLERANCES: Tolerances = {
    stations.link_time.name: Tolerance("travel times that change faster than `delay_trend` allows, or a clock's jump"),
    **dict.fromkeys(one.name for one in (stations.calibration_difference, stations.delay_trend, stations.usual_delay)),
    **dict.fromkeys(one.name for one in (stations.lane_calibration, stations.station_calibration)),
    OTHER_FAMILIES: Tolerance(),
}

_MIN_MATCHES = 20  # on a link, without a warning
_MAX_CHANCE_SHARE = 0.3  # of the declared pairs
_OVERFIT_RANGE = 3.5, 8.0  # fitting to the same pairs adds as many chance matches again, within these bounds
_MAX_UNDECLARED_SHARE = 0.5  # of the common vehicles
_MIN_SPEED_RATIO, _MAX_SPEED_RATIO = 0.25, 1.3  # the median speed over the limit
_STRETCH_MATCHES, _MIN_STRETCH_SHARE = 40, 0.15  # matches that a stretch of vehicles should have; share to be found
_MAX_LOG_GAIN = {"weight": 0.3, "spacing": 0.1, "length": 0.2}
_MIN_KNOWN, _MAX_CONTRARY_SHARE = 5, 0.4  # confirmed pairs for a check, and the share that the costs may contradict


def check_link(
    model: LinkModel, matches: VehiclePairs, test: TargetDecoyTest, by_chance: float, differences: Sequence[StationBias]
) -> list[Check]:
    """`matches` are those declared, and chance would give so many of them."""
    link = model.survey.name(model.link)
    if test.is_significant and len(matches) < _MIN_MATCHES:
        progress.warn(
            f"only {len(matches)} vehicles were matched from {link}, too few to learn from, and chance "
            "likenesses may be among them; check the link's direction, distance and clocks"
        )
    checks = [_chance(matches, test, by_chance), *_known(model)]
    if test.is_significant and len(matches):
        checks += [_ambiguity(model, matches), _travel_time(model, matches), _steadiness(model, matches)]
        checks += _calibration(differences)
    return [Check(f"{one.name}, {link}", one.passed, one.finding, one.spans, one.cause) for one in checks]


def _chance(matches: VehiclePairs, test: TargetDecoyTest, by_chance: float) -> Check:
    cause = "few or no common vehicles; a wrong direction, distance or clock; or too little measured for this traffic"
    if not test.is_significant:
        finding = f"{test.found[0]} pairs are alike where chance gives {test.expected[0]:.1f}, so none is declared"
        return Check.of("chance", False, finding, cause)
    finding = f"{len(matches)} pairs are declared, and chance would give {by_chance:.1f}"
    with_overfit = by_chance + np.clip(by_chance, *_OVERFIT_RANGE)
    return Check.of("chance", with_overfit <= _MAX_CHANCE_SHARE * len(matches), finding, cause)


def _ambiguity(model: LinkModel, matches: VehiclePairs) -> Check:
    finding = f"{len(matches)} pairs are declared, of about {model.matched:.0f} common vehicles"
    cause = "too little is measured to tell the vehicles apart, so flows are too low"
    return Check.of("ambiguity", len(matches) >= (1 - _MAX_UNDECLARED_SHARE) * model.matched, finding, cause)


def _travel_time(model: LinkModel, matches: VehiclePairs) -> Check:
    ratio = model.link.free_flow_time / float(np.median(model.survey.travel_time(matches)))
    finding, cause = f"the median speed is {ratio:.2f} times the limit", "the link's distance, or a station's clock"
    return Check.of("travel time", _MIN_SPEED_RATIO < ratio < _MAX_SPEED_RATIO, finding, cause)


def _steadiness(model: LinkModel, matches: VehiclePairs) -> Check:
    """While both stations record, the share of the vehicles that are matched should not collapse."""
    gate, typical = model.gate, np.median(model.survey.travel_time(matches))
    start, end = gate.t[gate.upstream[[0, -1]]] + typical
    arrivals = gate.downstream[(gate.t[gate.downstream] >= start) & (gate.t[gate.downstream] <= end)]
    matched, spans = np.isin(arrivals, matches.downstream), []
    if matched.sum() >= 2 * _STRETCH_MATCHES:
        width = round(_STRETCH_MATCHES / matched.mean())
        gaps = _running_sums(matched.astype(float), width) < _MIN_STRETCH_SHARE * _STRETCH_MATCHES
        spans = spans_of(gate.t[arrivals], _running_sums(np.pad(gaps, width - 1).astype(float), width) > 0)
    finding = f"{len(matches) / len(gate.downstream):.0%} of the arrivals are matched"
    cause = "a clock that jumped, a detector's fault, or a closed road"
    return Check.of("steadiness", not spans, f"{finding}, but next to none" if spans else finding, cause, spans)


def _running_sums(values: Array, width: int) -> Array:
    sums = np.append(0, np.cumsum(values))
    return sums[width:] - sums[:-width]


def _calibration(differences: Sequence[StationBias]) -> Iterator[Check]:
    if gains := [one for one in differences if one.quantity in _MAX_LOG_GAIN]:
        worst = max(gains, key=lambda one: abs(np.log1p(one.value)) / _MAX_LOG_GAIN[one.quantity])
        finding = f"the second station's {worst.quantity}s are {1 + worst.value:.2f} times the first's"
        failed = abs(np.log1p(worst.value)) > _MAX_LOG_GAIN[worst.quantity]
        yield Check.of("calibration", not failed, finding, "a unit, or a detector that needs calibrating")


def _known(model: LinkModel) -> Iterator[Check]:
    confirmed = model.candidates.among(model.survey.known)
    if confirmed.sum() >= _MIN_KNOWN:
        contrary = np.count_nonzero(model.candidate_cost[confirmed] > 0)
        finding = f"looks and times speak against {contrary} of the {confirmed.sum()} confirmed pairs"
        failed = contrary > _MAX_CONTRARY_SHARE * confirmed.sum()
        yield Check.of("known pairs", not failed, finding, "ids in `known` that are shifted, or of another export")
