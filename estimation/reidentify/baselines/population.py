"""Which vehicles are trucks, which of them look alike, and which stations they can have come from (5.2 to 5.4)."""

import warnings

import networkx as nx
import numpy as np

from estimation import progress
from estimation.reidentify.records import CAR, LOOP_LENGTH, MULTI_UNIT, SINGLE_UNIT, Link, TrafficSurvey
from estimation.reidentify.stages import vehicle_class
from factors.core.geometry import Array, Indices

_MIXTURE_PERIOD = 900.0  # s
_MIN_VEHICLES = 30  # a quieter period borrows its neighbours' vehicles
_MIN_CAR_SHARE = 0.1  # below this share, a station is taken to list trucks only
_USUAL_LENGTHS = np.array([4.8, 9.0, 20.0])  # m, of each class: where the mixture starts
_SOM_SIDE, _SOM_STEPS = 5, 3000


def detect_trucks(survey: TrafficSurvey) -> Indices:
    """Each vehicle's class: by its axles where they were measured, else by a Gaussian mixture on its duration."""
    seen, occupied = survey.sightings, vehicle_class.occupied_length(survey)
    classes = vehicle_class.classify(survey, vehicle_class.lengths(survey, occupied))
    for station in range(len(survey.stations)):
        rows = seen.at(station)
        rows = rows[np.isnan(seen.axles[rows]) & np.isfinite(occupied[rows])]
        if len(rows) < _MIN_VEHICLES:
            continue
        present = np.array([CAR, SINGLE_UNIT, MULTI_UNIT][int(np.mean(classes[rows] == CAR) < _MIN_CAR_SHARE) :])
        for period in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(seen.t[rows] // _MIXTURE_PERIOD)) + 1):
            more = max(_MIN_VEHICLES - len(period), 0)
            sample = rows[max(period[0] - more, 0) : period[-1] + 1 + more]
            start = (_USUAL_LENGTHS[present] + LOOP_LENGTH) * np.median(seen.duration[sample] / occupied[sample])
            classes[rows[period]] = present[_gmm_component(seen.duration[sample], start, seen.duration[rows[period]])]
    return classes


def _gmm_component(sample: Array, start: Array, durations: Array) -> Indices:
    """The mixture's component of each duration, counted from the shortest."""
    from sklearn.exceptions import ConvergenceWarning  # scikit-learn is slow to import, and only baselines need it
    from sklearn.mixture import GaussianMixture

    mixture = GaussianMixture(
        len(start),
        covariance_type="spherical",
        weights_init=np.full(len(start), 1 / len(start)),
        means_init=start[:, None],
        precisions_init=(0.2 * start) ** -2,
        init_params="random",
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit(sample[:, None])
    means = mixture.means_[:, 0]
    # A wide component must not claim what lies beyond a narrow one.
    return np.argsort(np.argsort(means))[mixture.predict(np.clip(durations, means.min(), means.max())[:, None])]


def feasible_links(survey: TrafficSurvey) -> list[Link]:
    """Trucks take the shortest path, so a link is dropped if a quicker way leads through another station."""
    network = nx.DiGraph([(link.upstream, link.downstream, {"time": link.free_flow_time}) for link in survey.links])
    feasible = []
    for link in survey.links:
        if nx.shortest_path_length(network, link.upstream, link.downstream, "time") < link.free_flow_time:
            progress.warn(f"the link from {survey.name(link)} is not used: the shortest path passes another station")
        else:
            feasible.append(link)
    return feasible


def cluster_signatures(signature: Array, classes: Indices, count: int) -> Indices:
    """Per class of truck: a self-organising map of 25 nodes, which k-means groups into `count` clusters."""
    from minisom import MiniSom
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances_argmin

    clusters = np.zeros(len(classes), dtype=np.intp)
    for truck_class in (SINGLE_UNIT, MULTI_UNIT):
        rows = np.flatnonzero((classes == truck_class) & np.isfinite(signature[:, 0]))
        if len(rows) < _SOM_SIDE**2 or count == 1:
            continue
        som = MiniSom(_SOM_SIDE, _SOM_SIDE, signature.shape[1], sigma=1.5, random_seed=0)
        som.random_weights_init(signature[rows])
        som.train(signature[np.random.default_rng(0).choice(rows, _SOM_STEPS)], _SOM_STEPS)
        nodes = som.get_weights().reshape(_SOM_SIDE**2, -1)
        of_node = KMeans(count, n_init=5, random_state=0).fit_predict(nodes)
        clusters[rows] = of_node[pairwise_distances_argmin(signature[rows], nodes)]
    return clusters
