"""The motion half of a track's likelihood: a Kalman filter on position, speed and acceleration.

Braking shows only over several reports, so one filter survives for each way of reaching a row, as in Viterbi's
algorithm. Following `CAME_FROM` back gives one Gaussian chain, whose marginal likelihood is the cost.
"""

from math import exp, log, pi, sqrt

from estimation.roadside.stages.search.state import (
    AA,
    CAME_FROM,
    DOUBT,
    EXTRA,
    NEVER,
    STOPPED,
    VA,
    VV,
    WAYS,
    XA,
    XV,
    XX,
    A,
    Belief,
    Model,
    Row,
    V,
    X,
    kernel,
)
from factors.roadside.road_motion import LEVELS

CRAWL = 1.0  # m/s
_BEAM = 9.0  # a way that costs this much more than the cheapest is dropped
_HALF_LOG_2PI = 0.5 * log(2 * pi)


@kernel
def start_motion(b: Belief, row: Row, m: Model) -> None:
    b.share, b.velocity, b.v, b.way = 1.0, row.speed, row.speed, STOPPED
    for way in range(LEVELS):
        b.ways[way, EXTRA] = NEVER
    _restart(b, row, row.speed, m)
    b.ways[STOPPED, EXTRA] = 0.0


@kernel
def move(a: Belief, b: Belief, row: Row, dt: float, m: Model) -> float:
    """Carry the filters of `a` to the row, into `b`, and return the cost."""
    old, new = a.ways, b.ways
    distance = row.place - a.place
    velocity = _link_velocity(a, distance, dt, m)
    noise = _position_variance(velocity, row, m)
    kept = exp(-dt / m.memory)
    by_v = m.memory * (1 - kept)
    by_x = m.memory * (dt - by_v)
    kick, walk, constant = m.acceleration_variance * (1 - kept * kept), m.noise * dt, _HALF_LOG_2PI - log(velocity)
    added = walk * dt * dt / 3 + kick * by_x * by_x

    best = NEVER
    for way in range(WAYS):
        new[way, EXTRA] = NEVER
    for came in range(WAYS):
        if old[came, EXTRA] > _BEAM:
            continue
        # The acceleration fades and is kicked at the start of the link.
        acc, xa, va, aa = kept * old[came, A], kept * old[came, XA], kept * old[came, VA], kept * kept * old[came, AA]
        x, v, xv, vv = old[came, X], old[came, V], old[came, XV], old[came, VV]
        x, v = x + v * dt + acc * by_x, v + acc * by_v
        xx, xv, xa = old[came, XX] + dt * (2 * xv + dt * vv), xv + dt * vv, xa + dt * va
        xx, xv = xx + by_x * (2 * xa + by_x * aa), xv + by_x * va + by_v * (xa + by_x * aa)
        vv, xa, va = vv + by_v * (2 * va + by_v * aa), xa + by_x * aa, va + by_v * aa
        error = row.place - x
        for option in range(LEVELS + 1):
            way = option % LEVELS  # the last option is cruising, with a wild time stamp
            wild, rough = option == LEVELS, m.roughness[way]
            doubt = m.outlier_doubt if wild else 1.0
            spread = xx + rough * added + doubt * noise
            cost = old[came, EXTRA] + m.levels[came, way] + wild * m.outlier_cost + 0.5 * error * error / spread
            if cost > 40 or (wild and error * error < 2 * m.outlier_cost * (xx + noise)):
                continue
            cost += 0.5 * log(spread) + constant
            push = rough * kick
            with_x, with_a = xx + rough * added, xa + push * by_x
            with_v = xv + rough * walk * dt / 2 + push * by_x * by_v
            if cost >= new[way, EXTRA] or cost > best + _BEAM or v + with_v * error / spread < -CRAWL:
                continue
            gain_x, gain_v, gain_a = with_x / spread, with_v / spread, with_a / spread
            new[way, X], new[way, V], new[way, A] = x + gain_x * error, v + gain_v * error, acc + gain_a * error
            new[way, XX], new[way, XV] = with_x - gain_x * with_x, with_v - gain_x * with_v
            new[way, XA], new[way, AA] = with_a - gain_x * with_a, aa + push - gain_a * with_a
            new[way, VV] = vv + rough * walk + push * by_v * by_v - gain_v * with_v
            new[way, VA] = va + push * by_v - gain_v * with_a
            new[way, EXTRA], new[way, CAME_FROM], new[way, DOUBT] = cost, came, doubt
            best = min(best, cost)

    b.velocity = velocity
    if distance < m.stop_speed * dt:
        b.share = min(sqrt(m.pulling_away * distance) / m.speed, 1.0)
        _restart(b, row, b.share * m.speed, m)
        new[STOPPED, CAME_FROM] = a.way
        new[STOPPED, EXTRA] = m.stop_cost + m.stop_weight * log(dt) + m.braking_cost * (a.v**2 / (2 * distance)) ** 2
        best = min(best, new[STOPPED, EXTRA])
    for way in range(WAYS):
        new[way, EXTRA] -= best
        if new[way, EXTRA] == 0:
            b.way, b.v = way, new[way, V]
    return best


@kernel
def _link_velocity(a: Belief, distance: float, dt: float, m: Model) -> float:
    """The speed that turns time into distance: that of the link, unless the link is too short to show it."""
    speed_variance = a.ways[a.way, VV]
    unsure, own = speed_variance + dt * dt, min(distance / dt, 1.3 * a.v + 2 * sqrt(speed_variance) + dt)
    kept = 1 / (1 + unsure * unsure)
    if m.rounding_variance > 0:
        rounding = 2 * m.rounding_variance * (a.v / max(dt, distance / max(a.v, CRAWL))) ** 2  # (m/s)²
        kept = max(kept, rounding / (rounding + unsure))
    return max(own + kept * (a.v - own), CRAWL)


@kernel
def _position_variance(velocity: float, row: Row, m: Model) -> float:
    return velocity**2 * (m.jitter_variance + m.rounding_variance + row.clock_variance) + m.place_variance


@kernel
def _restart(b: Belief, row: Row, speed: float, m: Model) -> None:
    """Put the `track_start` factor's belief in the way through a standstill."""
    ways = b.ways
    ways[STOPPED, X], ways[STOPPED, V], ways[STOPPED, A] = row.place, speed, 0.0
    ways[STOPPED, XV], ways[STOPPED, XA], ways[STOPPED, VA], ways[STOPPED, DOUBT] = 0.0, 0.0, 0.0, 1.0
    ways[STOPPED, XX] = _position_variance(b.velocity, row, m)
    ways[STOPPED, VV], ways[STOPPED, AA] = b.share**2 * m.speed_variance, m.start_variance
