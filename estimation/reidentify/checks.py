"""The matcher's checks of itself, link by link."""

from collections.abc import Iterator, Sequence

import numpy as np

from estimation.reidentify.records import StationBias, VehiclePairs
from estimation.reidentify.stages.link_model import LinkModel
from estimation.reidentify.stages.target_decoy import TargetDecoyTest
from estimation.self_check import OTHER_FAMILIES, Check, Span, Tolerance, Tolerances, spans_of
from factors.core.geometry import Array
from factors.reidentify import stations

TOLERANCES: Tolerances = {
    stations.link_time.name: Tolerance("travel times that change faster than `delay_trend` allows, or a clock's jump"),
    **dict.fromkeys(one.name for one in (stations.calibration_difference, stations.delay_trend, stations.usual_delay)),
    **dict.fromkeys(one.name for one in (stations.lane_calibration, stations.station_calibration)),
    OTHER_FAMILIES: Tolerance(),
}

_BY_CHANCE = 0.3  # share of the declared pairs
_OVERFIT = 3.5, 8.0  # fitting to the same pairs adds as many again, within these bounds
_UNDECIDED = 0.5  # share of the common vehicles that are not declared
_FASTEST, _SLOWEST = 1.3, 0.25  # the median speed over the limit
_EXPECTED_IN_STRETCH, _LULL = 40, 0.15  # matches that a stretch of vehicles should have, and the share of that found
_GAINS = {"weight": 0.3, "spacing": 0.1, "length": 0.2}
_FEWEST_KNOWN, _CONTRARY_SHARE = 5, 0.4


def check_link(
    road: LinkModel, matches: VehiclePairs, test: TargetDecoyTest, by_chance: float, differences: Sequence[StationBias]
) -> list[Check]:
    """`matches` are those declared, and chance would give so many of them."""
    checks = [_chance(matches, test, by_chance), *_known(road)]
    if test.is_significant and len(matches):
        checks += [_ambiguity(road, matches), _travel_time(road, matches), _steadiness(road, matches)]
        checks += _calibration(differences)
    link = road.survey.name(road.link)
    return [Check(f"{one.name}, {link}", one.passed, one.finding, one.spans, one.cause) for one in checks]


def _check(name: str, failed: bool | np.bool_, finding: str, cause: str, spans: Sequence[Span] = ()) -> Check:
    return Check(name, False, finding, spans, cause) if failed else Check(name, True, finding)


def _chance(matches: VehiclePairs, test: TargetDecoyTest, by_chance: float) -> Check:
    cause = "few or no common vehicles; a wrong direction, distance or clock; or too little measured for this traffic"
    if not test.is_significant:
        finding = f"{test.found[0]} pairs are alike where chance gives {test.expected[0]:.1f}, so none is declared"
        return _check("chance", True, finding, cause)
    finding = f"{len(matches)} pairs are declared, and chance would give {by_chance:.1f}"
    return _check("chance", by_chance + np.clip(by_chance, *_OVERFIT) > _BY_CHANCE * len(matches), finding, cause)


def _ambiguity(road: LinkModel, matches: VehiclePairs) -> Check:
    finding = f"{len(matches)} pairs are declared, of about {road.matched:.0f} common vehicles"
    cause = "too little is measured to tell the vehicles apart, so flows are too low"
    return _check("ambiguity", len(matches) < (1 - _UNDECIDED) * road.matched, finding, cause)


def _travel_time(road: LinkModel, matches: VehiclePairs) -> Check:
    pace = road.link.free_time / float(np.median(road.survey.seconds(matches)))
    finding, cause = f"the median speed is {pace:.2f} times the limit", "the link's distance, or a station's clock"
    return _check("travel time", not _SLOWEST < pace < _FASTEST, finding, cause)


def _steadiness(road: LinkModel, matches: VehiclePairs) -> Check:
    """While both stations record, the share of the vehicles that are matched should not collapse."""
    window, typical = road.window, np.median(road.survey.seconds(matches))
    start, end = window.t[window.upstream[[0, -1]]] + typical
    arrivals = window.downstream[(window.t[window.downstream] >= start) & (window.t[window.downstream] <= end)]
    matched, spans = np.isin(arrivals, matches.downstream), []
    if matched.sum() >= 2 * _EXPECTED_IN_STRETCH:
        width = round(_EXPECTED_IN_STRETCH / matched.mean())
        lulls = _running_sums(matched.astype(float), width) < _LULL * _EXPECTED_IN_STRETCH
        spans = spans_of(window.t[arrivals], _running_sums(np.pad(lulls, width - 1).astype(float), width) > 0)
    finding = f"{len(matches) / len(window.downstream):.0%} of the arrivals are matched" + ", but next to none" * bool(
        spans
    )
    return _check(
        "steadiness", bool(spans), finding, "a clock that jumped, a detector's fault, or a closed road", spans
    )


def _running_sums(values: Array, width: int) -> Array:
    sums = np.append(0, np.cumsum(values))
    return sums[width:] - sums[:-width]


def _calibration(differences: Sequence[StationBias]) -> Iterator[Check]:
    if gains := [one for one in differences if one.quantity in _GAINS]:
        worst = max(gains, key=lambda one: abs(np.log1p(one.value)) / _GAINS[one.quantity])
        finding = f"the second station's {worst.quantity}s are {1 + worst.value:.2f} times the first's"
        failed = abs(np.log1p(worst.value)) > _GAINS[worst.quantity]
        yield _check("calibration", failed, finding, "a unit, or a detector that needs calibrating")


def _known(road: LinkModel) -> Iterator[Check]:
    confirmed = road.candidates.among(road.survey.known)
    if confirmed.sum() >= _FEWEST_KNOWN:
        contrary = np.count_nonzero(road.evidence[confirmed] > 0)
        finding = f"looks and times speak against {contrary} of the {confirmed.sum()} confirmed pairs"
        failed = contrary > _CONTRARY_SHARE * confirmed.sum()
        yield _check("known pairs", failed, finding, "ids in `known` that are shifted, or of another export")
