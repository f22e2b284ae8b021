"""The tables that a method's tracks give: the tracks themselves, the traffic and the studs' health."""

import numpy as np
import pandas as pd

from estimation.roadside.records import DIRECTIONS, RoadsideEstimate, RoadTracks, StudLayout
from estimation.roadside.stages.passages import passages
from scenarios.tasks.roadside.inputs import RoadLog

_FEWEST_PASSAGES = 10  # to call a stud dead or weak
_NEIGHBOURS = 9  # sensors whose clocks are compared
_WEAK_SHARE, _NOISY_RATIO = 0.5, 4.0  # of the median report rate, and of the median count of false reports
_FEWEST_FALSE, _CLOCK_ERROR = 8, 0.25  # reports to call a stud noisy, and s to call its clock wrong


def track_table(tracks: RoadTracks, layout: StudLayout) -> pd.DataFrame:
    kinematics = {"t": tracks.t, "position": tracks.position, "speed": tracks.speed}
    lane = layout.lane_labels[tracks.lane]
    return pd.DataFrame({"track": tracks.track, **kinematics, "lane": lane, "direction": tracks.direction})


def traffic_table(log: RoadLog, tracks: RoadTracks) -> pd.DataFrame:
    """The tracks that pass one sensor, reported there or not, by lane and direction.

    Intervals start at multiples of their length.
    """
    start, end = log.reports.period()
    inner = np.arange(start // log.interval + 1, np.ceil(end / log.interval)) * log.interval
    edges, lines = np.concatenate([[start], inner, [end]]), np.arange(len(log.layout.lines))
    passed = passages(tracks, log.layout, (start, end))
    passed = passed[passed.sensor == log.count_at]
    # A stream is a lane and a direction, as 2 · lane + (1 if falling). A lane without traffic has the rising one.
    stream = 2 * passed.lane + (tracks.direction[passed.point] < 0)
    streams = np.union1d(stream, 2 * np.setdiff1d(lines, passed.lane))
    cell = np.searchsorted(inner, passed.t, "right") * len(streams) + np.searchsorted(streams, stream)
    table = pd.DataFrame(
        {
            "start": np.repeat(edges[:-1], len(streams)),
            "end": np.repeat(edges[1:], len(streams)),
            "lane": np.tile(log.layout.lane_labels[streams // 2], len(edges) - 1),
            "count": np.bincount(cell, minlength=len(streams) * (len(edges) - 1)),
        }
    )
    return table.assign(
        flow_per_hour=3600 * table["count"] / (table["end"] - table["start"]),
        mean_speed=pd.Series(passed.speed).groupby(cell).mean(),
        direction=np.tile(DIRECTIONS[streams % 2], len(edges) - 1),
    )


def health_table(log: RoadLog, estimate: RoadsideEstimate) -> pd.DataFrame:
    """One row per stud. Its `status` is the first that applies of dead, weak, noisy, clock and ok."""
    layout, passed = log.layout, passages(estimate.tracks, log.layout, log.reports.period())
    own, passing = layout.stud(log.reports.sensor, log.reports.lane), layout.stud(passed.sensor, passed.lane)
    reports, false, vehicles, seen = (
        np.bincount(studs, minlength=layout.studs)
        for studs in (own, own[estimate.labels < 0], passing, passing[passed.reported])
    )
    table = pd.DataFrame(
        {
            "sensor": layout.stud_labels,
            "lane": np.tile(layout.lane_labels, len(layout.numbers)),
            "position": np.repeat(layout.positions, len(layout.lines)),
            "reports": reports,
            "false_reports": false,
            "passages": vehicles,
            "report_rate": seen / np.where(vehicles > 0, vehicles, np.nan),
            "clock_offset": np.nan if estimate.clock_offset is None else estimate.clock_offset,
            "gain": np.nan if estimate.gain is None else estimate.gain,
        }
    )
    lane = table.groupby("lane")
    neighbours = lane["clock_offset"].transform(lambda x: x.rolling(_NEIGHBOURS, center=True, min_periods=1).median())
    rounding = layout.resolution / np.sqrt(12 * np.maximum(seen, 1))  # the sigma that it leaves in an offset
    faults = {
        "dead": (reports == 0) & (vehicles >= _FEWEST_PASSAGES),
        "weak": (vehicles >= _FEWEST_PASSAGES) & (table["report_rate"] < _WEAK_SHARE * table["report_rate"].median()),
        "noisy": (false >= _FEWEST_FALSE) & (false > _NOISY_RATIO * lane["false_reports"].transform("median")),
        "clock": (table["clock_offset"] - neighbours).abs() > _CLOCK_ERROR + 2 * rounding,
    }
    table = table.assign(status=np.select(list(faults.values()), list(faults), "ok"))
    return table[layout.stud_labels.astype(str) != ""].reset_index(drop=True)
