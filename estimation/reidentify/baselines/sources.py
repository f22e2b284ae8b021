"""Each source's log likelihood of each candidate, in the corridor model (chapter 4) or the network model (5).

The priors (5.6, 5.8.2) are logs of probabilities: what other data say of a pair before its features are seen.
"""

from collections import Counter
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from estimation.reidentify.baselines import densities, population
from estimation.reidentify.baselines.candidates import CandidateOptions, SwbmCandidates
from estimation.reidentify.records import CAR, CLASSES, TrafficSurvey
from factors.core.geometry import Array, Indices, Mask

Source = Literal["signature", "wim", "travel_time", "path_flow", "station_volume", "body"]
Scores = tuple[Array, Array]
"""Each pair's log likelihood of a match, which ranks; and its log ratio to a mismatch, which filters."""

Training = tuple[Indices, Indices]
"""The candidates that are matches, and those that are mismatches."""

_MIN_GROUP_SIZE = 15  # matches, and mismatches, for a group to get densities of its own
_DENSITY_PERIOD = 1800.0  # s
_HOUR = 3600.0
_MIN_CONFUSION = 0.01  # of a confusion that the table does not list


class SwbmOptions(CandidateOptions):
    labels: densities.LabelWeights = densities.LabelWeights()
    """The weight of a feature with each label."""
    fusion: dict[Source, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Weights of signature, wim, travel_time, path_flow, station_volume, body. The rest are tuned on `known`."""
    clusters: int = Field(default=5, ge=1, le=25)
    """Clusters of signatures per class of truck, where no axles are measured."""


def score_sources(
    survey: TrafficSurvey, found: SwbmCandidates, classes: Indices, training: Training, swbm: SwbmOptions | None
) -> dict[Source, Scores]:
    """The sources that tell the candidates apart. Without `swbm`, only the features, weighted equally."""
    seen, target, labels = survey.sightings, found.pairs.downstream, swbm.labels if swbm else None
    network, zeros = np.isnan(seen.axles).all(), np.zeros(len(target))
    groups, clustered = [np.zeros(len(target), dtype=np.intp), classes[target]], []
    if swbm and network:
        clusters = population.cluster_signatures(seen.signature, classes, swbm.clusters)
        clustered = [(classes * swbm.clusters + clusters)[target]]
    sources: dict[Source, Scores] = {
        "signature": _score(found.signature, groups + clustered, training, labels),
        "wim": _score(found.wim, groups, training, labels, found.unpaired),
    }
    if swbm:
        if network or "travel_time" in swbm.fusion:
            appearance = sources["signature"] if network else np.add(sources["signature"], sources["wim"])
            sources["travel_time"] = _travel_time(survey, found, classes, (appearance[0], appearance[1]), swbm.labels)
        if any(link.path_flow for link in survey.links):
            sources["path_flow"] = _path_flow_prior(survey, found), zeros
        sources["station_volume"] = _station_volume_prior(survey, found, classes), zeros
        sources["body"] = (_body_prior(survey, found),) * 2
    return {name: both for name, both in sources.items() if np.ptp(both[0]) > 0 or name == "signature"}


def _score(
    features: Array,
    levels: list[Indices],
    training: Training,
    labels: densities.LabelWeights | None,
    unpaired: Mask | None = None,
) -> Scores:
    """By the densities of the finest of a pair's groups that has enough training pairs. `unpaired` marks WIM data."""
    score, ratio = np.zeros(len(features)), np.zeros(len(features))
    for level, group in enumerate(levels):
        for number in np.unique(group):
            rows = group == number
            true, false = (side[rows[side]] for side in training)
            if level == 0 or min(len(true), len(false)) >= _MIN_GROUP_SIZE:
                fitted = densities.fit(features[true], features[false], labels, by_gain=unpaired is not None)
                absent = None if unpaired is None else unpaired[rows]
                score[rows], ratio[rows] = fitted.log_likelihoods(features[rows], absent)
    return score, ratio


def _travel_time(
    survey: TrafficSurvey, found: SwbmCandidates, classes: Indices, appearance: Scores, labels: densities.LabelWeights
) -> Scores:
    """Trained on the potential matches (5.6.3): those that pass the filter by appearance alone, and `known`.

    The dissertation's survey lasts 80 minutes. Congestion changes over a longer one, so each period has its densities.
    """
    pairs, (score, ratio) = found.pairs, appearance
    best = pairs.best_per_vehicle(np.argsort(-score, kind="stable"))
    alike = best[ratio[best] > 0]
    potential = pairs.among(survey.known)
    potential[alike] = True
    levels = [np.zeros_like(found.link), found.link, found.link * len(CLASSES) + classes[pairs.downstream]]
    if len(alike):
        period = (survey.sightings.t[pairs.downstream] // _DENSITY_PERIOD).astype(np.intp)
        levels.append(period * len(survey.links) + found.link)
    training = np.flatnonzero(potential), np.flatnonzero(~potential)
    return _score(survey.travel_time(pairs)[:, None], levels, training, labels)


def _path_flow_prior(survey: TrafficSurvey, found: SwbmCandidates) -> Array:
    """The link's share of the flows into its downstream station, as another source counted them."""
    flow = np.array([link.path_flow or 1.0 for link in survey.links])
    into = np.array([link.downstream for link in survey.links])
    return np.log(flow / np.bincount(into, flow)[into])[found.link]


def _station_volume_prior(survey: TrafficSurvey, found: SwbmCandidates, classes: Indices) -> Array:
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


def _body_prior(survey: TrafficSurvey, found: SwbmCandidates) -> Array:
    """The rate at which either body is named as the other, whichever is higher."""
    rate = np.maximum(np.maximum(survey.confusion, survey.confusion.T), _MIN_CONFUSION)
    rate = np.pad(rate, (0, 1), constant_values=1 / max(len(rate), 1))  # for a body that is not known
    body = survey.sightings.body
    return np.log(rate[body[found.pairs.upstream], body[found.pairs.downstream]])
