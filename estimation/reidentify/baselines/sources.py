"""What each source of data says of each candidate: the corridor model (chapter 4) or the network model (5)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from estimation.reidentify.baselines import densities, population, priors
from estimation.reidentify.baselines.candidates import CandidateOptions, SwbmCandidates
from estimation.reidentify.records import CLASSES, TrafficSurvey
from factors.core.geometry import Array, Indices, Mask

Source = Literal["signature", "wim", "travel_time", "path_flow", "station_volume", "body"]
Scores = tuple[Array, Array]
"""Each pair's log likelihood of a match, which ranks; and its log ratio to a mismatch, which filters."""

Training = tuple[Indices, Indices]
"""The candidates that are matches, and those that are mismatches."""

_FEWEST_IN_GROUP = 15
_PERIOD = 1800.0  # s


class SwbmOptions(CandidateOptions):
    labels: densities.LabelWeights = densities.LabelWeights()
    """The weight of a feature with each label."""
    fusion: dict[Source, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Weights of signature, wim, travel_time, path_flow, station_volume, body. The rest are tuned on `known`."""
    clusters: int = Field(default=5, ge=1, le=25)
    """Clusters of signatures per class of truck, where no axles are measured."""


def score_sources(
    survey: TrafficSurvey, found: SwbmCandidates, classes: Indices, training: Training, how: SwbmOptions | None
) -> dict[Source, Scores]:
    """The sources that tell the candidates apart. Without `how`, only the features, weighted equally."""
    seen, target, labels = survey.sightings, found.pairs.downstream, how.labels if how else None
    network, silent = np.isnan(seen.axles).all(), np.zeros(len(target))
    groups, clustered = [np.zeros(len(target), dtype=np.intp), classes[target]], []
    if how and network:
        clusters = population.cluster_signatures(seen.signature, classes, how.clusters)
        clustered = [(classes * how.clusters + clusters)[target]]
    sources: dict[Source, Scores] = {
        "signature": _score(found.signature, groups + clustered, training, labels),
        "wim": _score(found.wim, groups, training, labels, found.unpaired),
    }
    if how:
        if network or "travel_time" in how.fusion:
            looks = sources["signature"] if network else np.add(sources["signature"], sources["wim"])
            sources["travel_time"] = _travel_time(survey, found, classes, (looks[0], looks[1]), how.labels)
        if any(link.path_flow for link in survey.links):
            sources["path_flow"] = priors.path_flow(survey, found), silent
        sources["station_volume"] = priors.station_volume(survey, found, classes), silent
        sources["body"] = (priors.body_class(survey, found),) * 2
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
            if level == 0 or min(len(true), len(false)) >= _FEWEST_IN_GROUP:
                fitted = densities.fit(features[true], features[false], labels, by_gain=unpaired is not None)
                absent = None if unpaired is None else unpaired[rows]
                score[rows], ratio[rows] = fitted.log_likelihoods(features[rows], absent)
    return score, ratio


def _travel_time(
    survey: TrafficSurvey, found: SwbmCandidates, classes: Indices, looks: Scores, labels: densities.LabelWeights
) -> Scores:
    """Trained on the potential matches (5.6.3): those that pass the filter by their looks alone, and `known`.

    The dissertation's survey lasts 80 minutes. Congestion changes over a longer one, so each period has its densities.
    """
    pairs, (score, ratio) = found.pairs, looks
    best = pairs.first(np.argsort(-score, kind="stable"))
    alike = best[ratio[best] > 0]
    potential = pairs.among(survey.known)
    potential[alike] = True
    levels = [np.zeros_like(found.link), found.link, found.link * len(CLASSES) + classes[pairs.downstream]]
    if len(alike):
        period = (survey.sightings.t[pairs.downstream] // _PERIOD).astype(np.intp)
        levels.append(period * len(survey.links) + found.link)
    training = np.flatnonzero(potential), np.flatnonzero(~potential)
    return _score(survey.seconds(pairs)[:, None], levels, training, labels)
