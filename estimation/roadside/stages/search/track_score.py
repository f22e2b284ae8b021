"""A track's cost: minus the log of its likelihood, over that of its reports being strays.

Given the discrete choices and the studs' calibration, a track's factors form a linear Gaussian chain. Eliminating it
from front to back is a Kalman filter for the motion and one for the peaks, which is what runs here, millions of
times. The choices are recorded, so that `declared_cost` can price the same track by the declared families.
"""

from math import exp, log, log1p, pi

from estimation.roadside.stages.search.motion_filter import move, start_motion
from estimation.roadside.stages.search.state import NEVER, SHORTEST_LINK, Belief, Model, Row, Rows, kernel
from factors.core.geometry import Array
from factors.roadside.road_motion import LANE_CHANGE, QUEUE_SLACK

BLOCKED = 18.0  # a link whose overtakers cost this much is not tried
SHORT_LINK = 65.0  # m
_LOG_2PI = log(2 * pi)


@kernel
def begin(b: Belief, row: Row, m: Model) -> None:
    """Start a track at a row. The cost of what it missed before that is left to `ends_cost`."""
    start_motion(b, row, m)
    b.s, b.w, b.ss, b.sw, b.ww = m.typical_peak, 0.0, m.strength_variance, 0.0, m.wander_variance
    b.t, b.place, b.stage, b.lane, b.fixed, b.swerved = row.t, row.place, row.stage, row.lane, row.fixed, False
    b.moved, b.paid = 0.0, m.entry_cost + row.credit + (_update_peak(b, row, m) if m.uses_peaks else 0.0)
    b.cost, b.row = b.paid, row.index


@kernel
def advance(a: Belief, b: Belief, rows: Rows, row: Row, missed: Array, m: Model) -> None:
    """Extend a track from belief `a` by a row, into `b`. `missed[lane, k]` is the cost of missing all before k."""
    b.paid = NEVER
    if not (-m.slack < row.t - a.t < m.longest_stop and 0 < row.stage - a.stage <= m.reach):
        return
    moved = _blocking_cost(rows, rows[a.row], row, m)
    if moved >= BLOCKED:
        return
    dt = max(row.t - a.t, SHORTEST_LINK)
    moved += move(a, b, row, dt, m)
    if moved >= NEVER:
        return
    crossed = abs(row.lane - a.lane)
    gap = missed[row.lane, row.stage] - missed[row.lane, a.stage + 1]
    cost = moved + row.credit
    if crossed:
        gap = 0.5 * (gap + missed[a.lane, row.stage] - missed[a.lane, a.stage + 1])
        gap *= max(1 - m.unseen_change / dt, m.outage_share)
        cost += m.lane_weight * crossed * log1p(m.lane_every / min(dt, LANE_CHANGE))
    cost += gap_cost(gap, dt, a, m)
    if m.uses_peaks:
        cost += _predict_wander(a, b, row, crossed > 0, m) + _update_peak(b, row, m)
    b.t, b.place, b.stage, b.lane = max(row.t, a.t + SHORTEST_LINK), row.place, row.stage, row.lane
    b.row, b.moved, b.paid, b.cost, b.fixed = row.index, moved, cost, a.cost + cost, a.fixed or row.fixed


@kernel
def _blocking_cost(rows: Rows, start: Row, end: Row, m: Model) -> float:
    """The part of `lane_order` that is a link's own."""
    room = queue_room(end.place - start.place, m)
    if m.swap_cost == 0:
        return 0.0
    return m.swap_cost * max(overtakers(rows, start, end, room + BLOCKED / m.swap_cost) - room, 0.0)


@kernel
def queue_room(distance: float, m: Model) -> float:
    """The vehicles that may pass a link's studs while it lasts."""
    return QUEUE_SLACK + distance / m.queue_spacing


@kernel
def is_jammed(start: Row, end: Row) -> bool:
    """Whether a short link is `BLOCKED`, without counting its overtakers. Most links that are tried are."""
    behind, ahead = end.t > start.jam_until, start.t < end.jam_since
    return end.place - start.place <= SHORT_LINK and (behind or ahead if start.lane == end.lane else behind and ahead)


@kernel
def overtakers(rows: Rows, start: Row, end: Row, most: float) -> int:
    """The other reports at a link's studs while it lasts, up to `most`: at the busier one, unless it changes lanes."""
    behind, ahead, other = 0, 0, start.later
    while other >= 0 and rows[other].t < end.t and behind < most:
        behind, other = behind + 1, rows[other].later
    other = end.earlier
    while other >= 0 and rows[other].t > start.t and ahead < most:
        ahead, other = ahead + 1, rows[other].earlier
    return max(ahead, behind) if start.lane == end.lane else min(ahead, behind)


@kernel
def gap_cost(misses: float, dt: float, b: Belief, m: Model) -> float:
    """What a gap of this duration costs, from the sum of its misses."""
    if m.uses_peaks:
        misses *= min(max((b.s + b.w - m.lowest_peak) / m.clearly_seen, m.faint_share), 1.0)
    return min(misses, m.outage_cost + m.outage_rate * dt + m.outage_share * misses)


@kernel
def ends_cost(first: Row, speed: float, last: Row, b: Belief, m: Model) -> float:
    """The cost of the studs that a track passed unreported, before its first row and after its last, whose belief is b.

    Only those count that it would have passed during the recording.
    """
    before = first.missed_behind * min(max(speed * (first.t - m.start), 0.0) / max(first.behind, 1e-9), 1.0)
    after = last.missed_ahead * min(max(b.v * (m.end - b.t), 0.0) / max(last.ahead, 1e-9), 1.0)
    return min(gap_cost(before, 0.0, b, m), m.midway_cost) + min(gap_cost(after, 0.0, b, m), m.midway_cost)


@kernel
def strength_correction(new: Belief, old: Belief, final: Belief) -> float:
    """How much more the rows from `old` to `final` cost, if they follow the belief `new` instead.

    Some rows after a joint the filters have forgotten it, all but the strength s. The later rows' likelihood of s is
    the Gaussian N(final) / N(old), and their cost is minus the log of its mean under either belief.
    """
    information, pull = 1 / final.ss - 1 / old.ss, (final.s - old.s) / final.ss
    shift, widening = new.s - old.s, 1 + information * new.ss
    with_new = (information * shift**2 - 2 * pull * shift - pull**2 * new.ss) / widening
    return 0.5 * (with_new + pull**2 * final.ss + log(widening * final.ss / old.ss))


@kernel
def _predict_wander(a: Belief, b: Belief, row: Row, crossed: bool, m: Model) -> float:
    """Carry the wander to the row, with a swerve if that is cheaper; returns the cost of that choice."""
    kept = 0.0 if crossed else exp((a.place - row.place) / m.wander_length)
    b.s, b.ss, b.w, b.sw = a.s, a.ss, kept * a.w - crossed * m.swerve, kept * a.sw
    b.ww = kept**2 * a.ww + (1 - kept**2) * m.wander_variance
    calm = b.ss + 2 * b.sw + b.ww + m.peak_variance + row.gain_variance
    saved = 0.5 * (row.peak - b.s - b.w) ** 2 * (1 / calm - 1 / (calm + m.swerve_variance))
    cost = m.return_cost if a.w < -m.swerve else m.swerve_cost
    b.swerved = crossed or (saved > cost and saved > cost + 0.5 * log1p(m.swerve_variance / calm))
    b.ww += b.swerved * m.swerve_variance
    return cost if b.swerved and not crossed else 0.0


@kernel
def _update_peak(b: Belief, row: Row, m: Model) -> float:
    by_s, by_w = b.ss + b.sw, b.sw + b.ww
    spread, error = by_s + by_w + m.peak_variance + row.gain_variance, row.peak - b.s - b.w
    b.s, b.w = b.s + by_s / spread * error, b.w + by_w / spread * error
    b.ss, b.sw, b.ww = b.ss - by_s**2 / spread, b.sw - by_s * by_w / spread, b.ww - by_w**2 / spread
    return 0.5 * (error**2 / spread + log(spread) + _LOG_2PI)
