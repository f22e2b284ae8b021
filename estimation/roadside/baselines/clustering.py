"""The online clustering of Mao, Hou, Peng and Fu, and DBSCAN, which they compare it with.

Their paper is "Real-time Vehicle Trajectory Clustering Using Geomagnetic Sensor Measurements". A report joins the
cluster of the best score α / (1 + distance) + β cos(angle to the cluster's direction), if that is above a threshold.
Both methods see four features: time in milliseconds, sensor number, peak and lane line. Their defaults are tuned; see
docs/roadside.md.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from estimation.method import Recipe
from estimation.roadside.baselines.grouping import by_direction
from estimation.roadside.records import FEWEST_REPORTS, RoadRecording, RoadsideEstimate
from factors.core.geometry import Array, Indices
from factors.core.settings import Settings
from factors.core.units import Quantity


class ClusteringOptions(Settings):
    time_weight: Annotated[float, Quantity("", "w₁, per square millisecond.")] = 2.5019e-06
    sensor_weight: Annotated[float, Quantity("", "w₂.", 0)] = 0.6518
    peak_weight: Annotated[float, Quantity("", "w₃, per square count.", 0)] = 4.4769e-08
    lane_weight: Annotated[float, Quantity("", "w₄.", 0)] = 0.10278
    alpha: Annotated[float, Quantity("", "α, the weight of nearness in the score.", 0)] = 0.010205
    beta: Annotated[float, Quantity("", "β, the weight of direction in the score.", 0)] = 0.30373
    gamma: Annotated[float, Quantity("", "γ, the share of the centre that an update keeps.", 0, 1)] = 0.81658
    epsilon: Annotated[float, Quantity("", "ε, the share of the direction that an update keeps.", 0, 1)] = 0.63935
    threshold: Annotated[float, Quantity("", "The score that a report needs to join a cluster.", 0)] = 0.3
    decay: Annotated[float, Quantity("", "Energy that a cluster loses with each report of another.", None, 1)] = 0.02
    first_step: Annotated[float, Quantity("ms", "Time per sensor in a new cluster's direction.")] = 600.0
    fewest: int = Field(default=FEWEST_REPORTS, ge=1)
    """θ_N: a cluster with fewer reports is noise."""


class DbscanOptions(Settings):
    eps: Annotated[float, Quantity("s", "Radius of a neighbourhood.")] = 2.6635
    min_samples: int = Field(default=2, ge=1)
    """Reports in a core point's neighbourhood."""
    sensor_scale: Annotated[float, Quantity("s", "What one sensor counts as.", 0)] = 0.60713
    peak_scale: Annotated[float, Quantity("s", "What one count of the peak counts as.", 0)] = 1e-05
    lane_scale: Annotated[float, Quantity("s", "What one lane line counts as.", 0)] = 2.216


def _features(road: RoadRecording) -> Array:
    reports, layout = road.reports, road.layout
    return np.column_stack([1000 * reports.t, layout.numbers[reports.sensor], reports.peak, layout.lines[reports.lane]])


def cluster(road: RoadRecording, recipe: Recipe[ClusteringOptions]) -> RoadsideEstimate:
    return by_direction(road, lambda one_way: _clusters(one_way, recipe.options), recipe.options.fewest)


def _clusters(road: RoadRecording, options: ClusteringOptions) -> Indices:
    """Equations 2 to 11, in order of arrival. Features are scaled by the weights' roots, for the cosine too."""
    scale = np.sqrt([options.time_weight, options.sensor_weight, options.peak_weight, options.lane_weight])
    samples = _features(road) * scale
    centres, directions = np.empty((2, len(samples), 4))
    touched, groups = np.empty((2, len(samples)), dtype=np.intp)  # a cluster is named after its first report
    active = np.empty(0, dtype=np.intp)
    for row, sample in enumerate(samples):
        active = active[1 - options.decay * (row - 1 - touched[active]) > 1e-9]
        steps, heading = sample - centres[active], directions[active]
        distance = np.sqrt((steps**2).sum(axis=1))
        cosine = (steps * heading).sum(axis=1) / np.maximum(distance * np.sqrt((heading**2).sum(axis=1)), 1e-12)
        scores = options.alpha / (1 + distance) + options.beta * cosine
        if len(active) and scores[best := scores.argmax()] > options.threshold:
            chosen = active[best]
            centres[chosen] = options.gamma * centres[chosen] + (1 - options.gamma) * sample
            directions[chosen] = options.epsilon * heading[best] + (1 - options.epsilon) * steps[best]
        else:
            chosen, active = row, np.append(active, row)
            centres[chosen], directions[chosen] = sample, scale * [options.first_step, 1, 0, 0]
        groups[row], touched[chosen] = chosen, row
    return groups


def dbscan(road: RoadRecording, recipe: Recipe[DbscanOptions]) -> RoadsideEstimate:
    return by_direction(road, lambda one_way: _dense_regions(one_way, recipe.options))


def _dense_regions(road: RoadRecording, options: DbscanOptions) -> Indices:
    from sklearn.cluster import DBSCAN  # slow to import

    samples = _features(road) * [1e-3, options.sensor_scale, options.peak_scale, options.lane_scale]
    samples -= np.median(samples, axis=0)
    return DBSCAN(options.eps, min_samples=options.min_samples).fit_predict(samples)
