"""What users get from the matches: travel times, path flows and calibration differences."""

import numpy as np
import pandas as pd

from estimation.reidentify.records import CAR, CLASSES, NO_PARTNER, Reidentification, VehiclePairs
from factors.core.geometry import Mask
from scenarios.tasks.reidentify.inputs import Traffic

HOUR = 3600.0


def journeys(traffic: Traffic, pairs: VehiclePairs) -> pd.DataFrame:
    """Each pair's link, time of departure and travel time."""
    seen, names = traffic.sightings, np.array(traffic.stations, dtype=object)
    ends = {"from": names[seen.station[pairs.upstream]], "to": names[seen.station[pairs.downstream]]}
    return pd.DataFrame({**ends, "t": seen.t[pairs.upstream], "travel_time": traffic.travel_time(pairs)})


def matches(traffic: Traffic, found: Reidentification) -> pd.DataFrame:
    pairs, ids = found.matches, traffic.sightings.id
    frame = pd.DataFrame({"upstream": ids[pairs.upstream], "downstream": ids[pairs.downstream]})
    frame = frame.assign(probability=found.probability).join(journeys(traffic, pairs))
    frame["class"] = np.array(CLASSES)[found.classes[pairs.downstream]]
    return frame.iloc[np.argsort(pairs.downstream, kind="stable")].reset_index(drop=True)


def by_interval(traffic: Traffic, pairs: VehiclePairs) -> pd.DataFrame:
    """Per link and interval of departure: the number of pairs, and their mean and median travel time."""
    frame = journeys(traffic, pairs)
    frame["t"] = frame["t"] // traffic.interval * traffic.interval
    summaries = {"trucks": "count", "mean": "mean", "median": "median"}
    return frame.groupby(["from", "to", "t"]).agg(**{name: ("travel_time", how) for name, how in summaries.items()})


def are_cars(found: Reidentification) -> Mask:
    """The matches that are cars at both stations."""
    return (found.classes[found.matches.upstream] == CAR) & (found.classes[found.matches.downstream] == CAR)


def travel_times(traffic: Traffic, found: Reidentification) -> pd.DataFrame:
    """With a profile, every interval in which a vehicle left has a row, matched or not."""
    trucks, cars = (by_interval(traffic, found.matches[own]) for own in (~are_cars(found), are_cars(found)))
    cars = cars[["trucks", "mean"]].set_axis(["cars", "car_mean"], axis=1)
    profiles = [pd.DataFrame({"typical": [], "sigma": []}, trucks.index[:0]).reset_index()] * (not found.profiles)
    for link, profile in found.profiles.items():
        t = np.unique(traffic.sightings.t[traffic.sightings.at(link.upstream)] // traffic.interval) * traffic.interval
        typical, sigma = (np.interp(t + traffic.interval / 2, profile.t, y) for y in (profile.seconds, profile.sigma))
        ends = {"from": traffic.stations[link.upstream], "to": traffic.stations[link.downstream]}
        profiles.append(pd.DataFrame({**ends, "t": t, "typical": typical, "sigma": sigma}))
    merged, keys = trucks.reset_index(), ["from", "to", "t"]
    for part in (pd.concat(profiles), cars.reset_index()):
        merged = merged.merge(part, how="outer", on=keys)
    return merged.fillna({"trucks": 0, "cars": 0}).astype({"trucks": int, "cars": int})


def path_flows(traffic: Traffic, found: Reidentification) -> pd.DataFrame:
    """Matches chained into trips, counted by route, class, body and the hour in which they began."""
    seen, pairs, names = traffic.sightings, found.matches, np.array(traffic.stations, dtype=object)
    successor = np.full(len(seen), NO_PARTNER)
    successor[pairs.upstream] = pairs.downstream
    first = np.setdiff1d(pairs.upstream, pairs.downstream)
    route, current = names[seen.station[first]], successor[first]
    while (unfinished := current != NO_PARTNER).any():
        route[unfinished] += " > " + names[seen.station[current[unfinished]]]
        current[unfinished] = successor[current[unfinished]]
    trips = {
        "route": route,
        "class": np.array(CLASSES)[found.classes[successor[first]]],
        "body": np.array([*traffic.bodies, ""], dtype=object)[seen.body[successor[first]]],
        "t": seen.t[first] // HOUR * HOUR,
    }
    return pd.DataFrame(trips).groupby(list(trips)).size().to_frame("vehicles").reset_index()


def calibration(traffic: Traffic, found: Reidentification) -> pd.DataFrame:
    rows = [
        (traffic.stations[one.link.upstream], traffic.stations[one.link.downstream], one.quantity, one.value, one.sigma)
        for one in found.differences
    ]
    return pd.DataFrame(rows, columns=["from", "to", "quantity", "difference", "sigma"])
