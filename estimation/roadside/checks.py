"""The roadside tracker's checks of itself. The search explains away what does not fit, so these count how much."""

import numpy as np

from estimation import progress
from estimation.roadside.records import RoadTracks, StudReports
from estimation.roadside.stages.passages import passages
from estimation.roadside.stages.search.model import parameter, variance, with_fallbacks
from estimation.roadside.stages.search.studs import Studs
from estimation.self_check import OTHER_FAMILIES, Check, Span, Tolerance, Tolerances, spans_of
from factors.core.geometry import Array, Mask
from factors.roadside import clutter, road_motion, stud

PLAUSIBLE_SPEEDS = 0.5, 60.0  # m/s

_SITE = "the sensors' positions or order, the unit of `time`, or a stated direction of travel"
TOLERANCES: Tolerances = {
    stud.stud_passage.name: Tolerance("time stamps that are noisier than `jitter`, or a clock that jumps", rms=2.0),
    road_motion.track_motion.name: Tolerance("wrong positions, or motion that is rougher than `noise`", rms=2.0),
    stud.stud_peak.name: Tolerance("peaks that are noisier than its `sigma`", rms=2.0),
    **dict.fromkeys(one.name for one in (road_motion.track_start, stud.stud_clock, stud.stud_gain)),
    **dict.fromkeys(one.name for one in (stud.vehicle_strength, stud.peak_wander)),
    OTHER_FAMILIES: Tolerance(),
}

_WINDOW = 60.0  # s
_MAX_UNEXPLAINED, _MAX_UNEXPLAINED_IN_WINDOW, _FEWEST_UNEXPLAINED = 0.25, 0.4, 12  # shares, and reports
_FEW_SENSORS, _UNEXPLAINED_AT_FEW = 4, 0.1  # among so few, a report in no track is likely a vehicle that is not counted
_ALARM_ALLOWANCE = 2.0  # times the false alarms that `false_alarm` expects
_MAX_FRAGMENTED, _MAX_FRAGMENTED_IN_WINDOW, _FEWEST_TRACKS = 0.4, 0.6, 8  # shares, and tracks
_NEAR_END, _NEAR_END_SHARE, _NEAR_IN_TIME = 8, 0.25, 10.0  # sensors, share of the road, and s
_ABREAST, _ABREAST_SHARE, _MAX_DUPLICATED = 0.12, 0.7, 0.2  # s; share of a track's passages; share of the tracks
_MAX_CLOCK_SIGMAS, _MAX_BAD_CLOCKS = 3.0, 0.2  # sigmas, and share of the studs
_WARN_PRIOR_SHARE, _MAX_PRIOR_SHARE = 0.2, 0.5  # the prior's share in the speed of the median track
_MAX_SAME_STAMP = 0.15  # share of a stud's successive reports
_WARN_SPEED_SIGMA = 0.03  # sigma, as a share of the speed


def check_tracks(reports: StudReports, unexplained: Mask, tracks: RoadTracks, studs: Studs) -> list[Check]:
    """`unexplained` marks the reports that neither are in a track nor come from one, as a ghost does."""
    checks = [_unexplained(reports, unexplained, studs)]
    if len(tracks):
        checks += [_continuity(tracks, studs, reports.period()), _speed(tracks, studs), _clocks(studs)]
    if len(tracks) and (len(studs.layout.lines) > 1 or studs.layout.mixed):
        checks.append(_double_counts(tracks, studs, reports.period()))
    if studs.layout.resolution:
        checks.append(_resolution(reports, studs.layout.resolution))
    return checks


def _bad_spans(t: Array, marked: Mask, share: float, fewest: float, allowed: float = 0.0) -> list[Span]:
    """The times at which over this `share` of the events are marked, beyond those `allowed` in a window."""
    order = np.argsort(t, kind="stable")
    t, total = t[order], np.append(0, np.cumsum(marked[order]))
    first, stop = np.searchsorted(t, t - _WINDOW / 2), np.searchsorted(t, t + _WINDOW / 2, "right")
    excess = total[stop] - total[first] - allowed
    return spans_of(t, (excess > share * (stop - first)) & (excess >= fewest))


def _unexplained(reports: StudReports, unexplained: Mask, studs: Studs) -> Check:
    start, end = reports.period()
    live = len(np.unique(studs.layout.stud(reports.sensor, reports.lane)))
    rate = _ALARM_ALLOWANCE * live / parameter(studs.terms, clutter.false_alarm, "every")
    most = _MAX_UNEXPLAINED if len(studs.layout.numbers) > _FEW_SENSORS else _UNEXPLAINED_AT_FEW
    failed = unexplained.sum() - rate * (end - start) > most * len(reports) or unexplained.all()
    spans = _bad_spans(reports.t, unexplained, _MAX_UNEXPLAINED_IN_WINDOW, _FEWEST_UNEXPLAINED, rate * _WINDOW)
    finding = f"no vehicle explains {unexplained.mean():.0%} of the reports"
    cause = f"{_SITE}; or studs that miss so many vehicles that these leave no track, and go uncounted"
    return Check.of("unexplained reports", not (failed or spans), finding, cause, spans)


def _continuity(tracks: RoadTracks, studs: Studs, period: Span) -> Check:
    """Tracks should run to the end of the road, or of the recording."""
    last, layout = tracks[np.diff(tracks.track, append=-1) != 0], studs.layout
    ahead = np.where(last.direction > 0, len(layout.numbers) - 1 - last.sensor, last.sensor)
    near = np.clip(_NEAR_END_SHARE * len(layout.numbers), _NEAR_END / 2, _NEAR_END)
    ends = last.t < period[1] - _NEAR_IN_TIME - near * layout.spacing / np.maximum(last.speed, 1)
    fragmented = (ahead > near) & ends
    failed = fragmented.sum() >= max(_FEWEST_TRACKS, _MAX_FRAGMENTED * ends.sum())
    finding = f"{fragmented.sum()} of {len(last)} tracks end midway"
    if fragmented.any():
        finding += f", most often at sensor {layout.sensor_labels[np.bincount(last.sensor[fragmented]).argmax()]}"
    cause = f"{_SITE}; a clock that jumps; or a junction"
    spans = _bad_spans(last.t[ends], fragmented[ends], _MAX_FRAGMENTED_IN_WINDOW, _FEWEST_TRACKS)
    return Check.of("continuity", not (failed or spans), finding, cause, spans)


def _speed(tracks: RoadTracks, studs: Studs) -> Check:
    if (share := _prior_share(studs, tracks)) > _MAX_PRIOR_SHARE:
        finding = f"{share:.0%} of a vehicle's speed comes from its prior"
        return Check.of("speed", False, finding, "time stamps too coarse or too noisy for sensors so few and so close")
    median, (slowest, fastest) = float(np.median(tracks.speed)), PLAUSIBLE_SPEEDS
    finding, cause = f"the median speed is {median:.3g} m/s", "the unit of the positions, or of `time`"
    return Check.of("speed", slowest < median < fastest, finding, cause)


def _clocks(studs: Studs) -> Check:
    offsets = np.abs(studs.offset[studs.evidence > 0])
    bad = np.count_nonzero(offsets > _MAX_CLOCK_SIGMAS * np.sqrt(variance(studs.terms, stud.stud_clock)))
    finding = f"{bad} of {len(offsets)} clocks are over {_MAX_CLOCK_SIGMAS:g} sigmas off"
    cause = "wrong positions, which pass for clock errors; or clocks that are worse than `stud_clock` says"
    return Check.of("clocks", bad <= _MAX_BAD_CLOCKS * len(offsets), finding, cause)


def _double_counts(tracks: RoadTracks, studs: Studs, period: Span) -> Check:
    """Two tracks that pass nearly every sensor together are one vehicle."""
    passed = passages(tracks, studs.layout, period)
    passed = passed[np.lexsort((passed.t, passed.sensor, tracks.direction[passed.point]))]
    names, track, length = np.unique(tracks.track[passed.point], return_inverse=True, return_counts=True)
    close = np.abs(np.diff(passed.t)) < _ABREAST + studs.layout.resolution / 4
    together = np.flatnonzero(close & (np.diff(passed.sensor) == 0) & (np.diff(tracks.direction[passed.point]) == 0))
    pairs, count = np.unique(np.sort([track[together], track[together + 1]], axis=0), axis=1, return_counts=True)
    doubled = np.unique(pairs[:, count >= np.maximum(_ABREAST_SHARE * length[pairs].min(axis=0), 2)])
    failed = len(doubled) >= max(_FEWEST_TRACKS, _MAX_DUPLICATED * len(names))
    finding = f"{len(doubled)} of {len(names)} tracks keep abreast of another"
    return Check.of("double counts", not failed, finding, "studs that see two lanes alike; raise `ghost.ratio`")


def _resolution(reports: StudReports, resolution: float) -> Check:
    same = np.mean(reports.gaps() < resolution / 2) if len(reports.gaps()) else 0.0
    finding = f"{same:.0%} of a stud's reports have the stamp of the one before"
    cause = f"stamps of {resolution:g} s are too coarse for the traffic"
    return Check.of("resolution", same <= _MAX_SAME_STAMP, finding, cause)


def speed_sigma(studs: Studs, tracks: RoadTracks) -> float | None:
    """The share by which all speeds of a lane may be off. Warns if it is large, or if each speed leans on the prior."""
    if len(tracks) == 0:
        return None
    sigma = studs.speed_sigma(float(np.median(tracks.speed)))
    if sigma > _WARN_SPEED_SIGMA:
        progress.warn(
            "so few studs cannot tell a difference between their clocks from a speed, so the clocks at a line's two "
            f"ends were taken to agree; if they are as far apart as `stud_clock` says, all speeds are {sigma:.0%} off "
            "(one sigma); if the studs share one clock, set `factors: {stud_clock: off}`"
        )
    if (share := _prior_share(studs, tracks)) > _WARN_PRIOR_SHARE:
        progress.warn(
            f"the time stamps are too coarse or too noisy for so short a track: {share:.0%} of a vehicle's speed "
            "comes from its lane's mean, so speeds spread too little and their mean may be off; if the stamps are "
            "better than `stud_passage.jitter` says, lower it"
        )
    return sigma


def _prior_share(studs: Studs, tracks: RoadTracks) -> float:
    """The share of `track_start` in the information on the median track's speed, were that constant."""
    _, track, count = np.unique(tracks.track, return_inverse=True, return_counts=True)
    places, terms = studs.layout.positions[tracks.sensor], with_fallbacks(studs.terms)
    speed, centre = (np.bincount(track, values) / count for values in (tracks.speed, places))
    timing = variance(terms, stud.stud_passage, "jitter") + studs.layout.resolution**2 / 12 + studs.clock_spread.mean()
    measured = speed**2 * (speed**2 * timing + variance(terms, stud.stud_passage))
    measured /= np.maximum(np.bincount(track, (places - centre[track]) ** 2), 1e-9)
    return float(np.median(measured / (measured + variance(terms, road_motion.track_start))))
