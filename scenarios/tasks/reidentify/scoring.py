"""The true pairs, and the dissertation's measures (section 4.3) with two of the probabilities' calibration."""

from dataclasses import dataclass

import numpy as np

from estimation.reidentify.records import NO_PARTNER, Reidentification, VehiclePairs
from factors.core.geometry import Mask
from scenarios.errors import InputError
from scenarios.metrics.metric import Metric
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.tasks.reidentify.inputs import Traffic
from scenarios.tasks.reidentify.pairs import PAIR_COLUMNS, VEHICLE_COLUMNS, read_pairs, read_vehicles
from scenarios.tasks.reidentify.tables import by_interval

BINS = (0.7, 0.9, 0.99)  # edges between the bins of stated probability
METRICS = {
    "matches": Metric("", "Pairs declared.", "matches", needs_reference=False),
    "chance_matches": Metric("", "Those of them that chance likenesses would give.", needs_reference=False),
    "f1": Metric("", "Harmonic mean of OSMR1 and OSMR2.", "F1"),
    "osmr1": Metric("", "Open-system matching rate 1, or recall: right pairs over true pairs.", "OSMR1"),
    "osmr2": Metric("", "Open-system matching rate 2, or precision: right pairs over declared pairs.", "OSMR2"),
    "csmr": Metric("", "Closed-system matching rate: true pairs whose partner is the best candidate.", "CSMR"),
    "fmr1": Metric("", "False matching rate 1: wrong pairs over true pairs."),
    "fmr2": Metric("", "False matching rate 2: wrong pairs over downstream trucks."),
    "travel_time_mape": Metric("%", "Mean absolute error of the intervals' mean travel times.", "travel-time MAPE"),
    "calibration_error": Metric("", "Gap between stated and actual shares of right pairs, over four bins."),
    "brier": Metric("", "Squared errors of the probabilities, and 1 for each pair missed, over true pairs."),
}


class ReidentifyReference(TableSource):
    """The true pairs."""

    cars: TableSource | None = None
    """A table with the `id` of each car, and perhaps its `station`. A pair of two cars counts neither way."""


@dataclass(frozen=True)
class TrueMatches:
    """`pairs` are the scored trucks that have a partner. The masks are over all sightings."""

    pairs: VehiclePairs
    scored: Mask
    car: Mask

    def is_scored(self, pairs: VehiclePairs) -> Mask:
        return self.scored[pairs.downstream] & ~(self.car[pairs.upstream] & self.car[pairs.downstream])


def read_truth(given: ReidentifyReference, traffic: Traffic) -> TrueMatches:
    """Only listed vehicles are scored, and none that is in `known` or has 0 in an optional column `scored`."""
    seen, table = traffic.sightings, read_table(given, [*PAIR_COLUMNS, Column("scored", required=False)])
    pairs, (scored, car) = read_pairs(table, seen, traffic.stations, traffic.links), np.zeros((2, len(seen)), bool)
    scored[pairs.downstream] = table.array("scored") != 0 if table.has("scored") else True
    scored[traffic.known.downstream] = False
    if given.cars:
        car[read_vehicles(read_table(given.cars, VEHICLE_COLUMNS), seen, traffic.stations)] = True
    common = pairs[(pairs.upstream != NO_PARTNER) & scored[pairs.downstream] & ~car[pairs.downstream]]
    if len(common) == 0:
        raise InputError("no pair of trucks is left to score; list some that are not in `known`", given.path)
    return TrueMatches(common, scored, car)


def score_matches(traffic: Traffic, found: Reidentification, truth: TrueMatches) -> dict[str, float]:
    counted = truth.is_scored(found.matches)
    pairs, stated = found.matches[counted], found.probability[counted]
    right = pairs.among(truth.pairs)
    common, declared, correct = len(truth.pairs), len(pairs), int(right.sum())
    actual, estimated = (by_interval(traffic, side)["mean"] for side in (truth.pairs, pairs))
    gaps = np.bincount(np.digitize(stated, BINS), stated - right)
    return {
        "f1": 2 * correct / (common + declared),
        "osmr1": correct / common,
        "osmr2": correct / max(declared, 1),
        "csmr": truth.pairs.among(found.best).mean(),
        "fmr1": (declared - correct) / common,
        "fmr2": (declared - correct) / np.sum(truth.scored & ~truth.car),
        "travel_time_mape": 100 * (estimated / actual - 1).abs().mean(),
        "calibration_error": np.abs(gaps).sum() / declared if declared else np.nan,
        "brier": (np.sum((stated - right) ** 2) + common - correct) / common,
    }
