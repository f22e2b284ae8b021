"""Says where a site's data cannot determine the speeds, so that no prior stands in for them in silence."""

import numpy as np

from estimation import progress
from estimation.roadside.records import Tracks
from estimation.roadside.stages.search.model import variance, with_stand_ins
from estimation.roadside.stages.search.studs import Studs
from factors.roadside import road_motion, stud

_UNCERTAIN_SPEEDS = 0.03  # sigma, as a share of the speed
_LEANING = 0.2  # the prior's share in the speed of the median track


def speed_sigma(studs: Studs, tracks: Tracks) -> float | None:
    """The share by which all speeds of a lane may be off. Warns if it is large, or if each speed leans on the prior."""
    if len(tracks) == 0:
        return None
    sigma = studs.speed_sigma(float(np.median(tracks.speed)))
    if sigma > _UNCERTAIN_SPEEDS:
        progress.warn(
            "so few studs cannot tell a difference between their clocks from a speed, so the clocks at a line's two "
            f"ends were taken to agree; if they are as far apart as `stud_clock` says, all speeds are {sigma:.0%} off "
            "(one sigma); if the studs share one clock, set `factors: {stud_clock: off}`"
        )
    if (share := prior_share(studs, tracks)) > _LEANING:
        progress.warn(
            f"the time stamps are too coarse or too noisy for so short a track: {share:.0%} of a vehicle's speed "
            "comes from its lane's mean, so speeds spread too little and their mean may be off; if the stamps are "
            "better than `stud_passage.jitter` says, lower it"
        )
    return sigma


def prior_share(studs: Studs, tracks: Tracks) -> float:
    """Of `track_start` in the information on the median track's speed, were that constant."""
    _, track, count = np.unique(tracks.track, return_inverse=True, return_counts=True)
    places, terms = studs.layout.positions[tracks.sensor], with_stand_ins(studs.terms)
    speed, centre = (np.bincount(track, values) / count for values in (tracks.speed, places))
    timing = variance(terms, stud.stud_passage, "jitter") + studs.layout.resolution**2 / 12 + studs.clock_spread.mean()
    measured = speed**2 * (speed**2 * timing + variance(terms, stud.stud_passage))
    measured /= np.maximum(np.bincount(track, (places - centre[track]) ** 2), 1e-9)
    return float(np.median(measured / (measured + variance(terms, road_motion.track_start))))
