"""What other sources say of a pair before its features are seen (5.6, 5.8.2). All are logs of probabilities."""

from collections import Counter

import numpy as np

from estimation.reidentify.baselines.candidates import SwbmCandidates
from estimation.reidentify.records import CAR, TrafficSurvey
from factors.core.geometry import Array, Indices

_HOUR = 3600.0
_LEAST_RATE = 0.01  # of a confusion that the table does not list


def path_flow(survey: TrafficSurvey, found: SwbmCandidates) -> Array:
    """The link's share of the flows into its downstream station, as another source counted them."""
    flow = np.array([link.path_flow or 1.0 for link in survey.links])
    into = np.array([link.downstream for link in survey.links])
    return np.log(flow / np.bincount(into, flow)[into])[found.link]


def station_volume(survey: TrafficSurvey, found: SwbmCandidates, classes: Indices) -> Array:
    """The upstream station's share of that hour's trucks of the target's body class, or of all without one."""
    seen, pairs = survey.sightings, found.pairs
    hour, truck = (seen.t // _HOUR).astype(np.intp), classes != CAR
    volumes = Counter(zip(seen.station[truck].tolist(), hour[truck].tolist(), seen.body[truck].tolist(), strict=True))
    totals = Counter(zip(seen.station[truck].tolist(), hour[truck].tolist(), strict=True))

    def share(number: int, when: int, body: int) -> float:
        def volume(station: int) -> int:
            return 1 + (volumes[station, when, body] if body >= 0 else totals[station, when])

        own = survey.links[number]
        return volume(own.upstream) / sum(volume(to.upstream) for to in survey.links if to.downstream == own.downstream)

    keys = np.column_stack([found.link, hour[pairs.upstream], seen.body[pairs.downstream]])
    distinct, inverse = np.unique(keys, axis=0, return_inverse=True)
    return np.log([share(*key) for key in distinct.tolist()])[inverse.ravel()]


def body_class(survey: TrafficSurvey, found: SwbmCandidates) -> Array:
    """The rate at which either body is named as the other, whichever is higher."""
    rate = np.maximum(np.maximum(survey.confusion, survey.confusion.T), _LEAST_RATE)
    rate = np.pad(rate, (0, 1), constant_values=1 / max(len(rate), 1))  # for a body that is not known
    body = survey.sightings.body
    return np.log(rate[body[found.pairs.upstream], body[found.pairs.downstream]])
