"""The families' settings as plain numbers and tables, which is how compiled code can take them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from estimation.errors import UnusableDataError
from estimation.graph import Term
from estimation.roadside.records import StudLayout
from estimation.roadside.stages.search.state import INFEASIBLE, MODES, SHORTEST_LINK, Model, record_type
from factors.core.declaration import Family
from factors.core.geometry import Array
from factors.roadside import clutter, road_motion, stud
from factors.roadside.road_motion import LEVELS

Terms = Mapping[str, Term]

_VAGUE, _EXACT = 1e2, 1e-3  # sigmas of a prior that says nothing, and of one that allows nothing
# A likelihood needs a density for everything. These stand in for the families that are switched off.
_FALLBACKS = (
    Term.of(road_motion.track_motion, noise=_VAGUE, acceleration=_EXACT),
    Term.of(road_motion.track_start, sigma=_VAGUE, acceleration=_VAGUE),
    Term.of(stud.vehicle_strength, sigma=_VAGUE),
    Term.of(stud.peak_wander, sigma=_EXACT, swerve=_EXACT),
)
_WIDENING = 100.0  # times the variance of a family that has a loss, in `widened_model`
_FEWEST_SKIPPED, _LONGEST_SKIP = 20, 350.0  # a track may go unreported for this many sensors or metres

MODEL = record_type(
    """
    speed_noise acceleration_variance memory speed speed_variance start_variance jitter_variance place_variance
    rounding_variance time_slack outlier_cost outlier_inflation
    stop_cost stop_weight braking_cost pulling_away stop_speed longest_stop
    lane_every lane_weight swap_cost queue_spacing entry_cost midway_cost
    outage_cost outage_rate outage_share clearly_seen faint_share unseen_change
    peak_variance strength_variance wander_variance wander_length swerve swerve_variance swerve_cost return_cost
    typical_peak lowest_peak start end
    """,
    "max_skip",
    "uses_peaks",
    ("transition_costs", "f8", (MODES, LEVELS)),
    ("roughness", "f8", (LEVELS,)),
)


def applicable_terms(terms: Terms, layout: StudLayout) -> Terms:
    """Without the families that have nothing to act on at this site."""
    idle = [stud.stud_peak] * (not layout.peaks) + [road_motion.lane_order] * layout.mixed
    return {name: term for name, term in terms.items() if term.family not in idle}


def idle_choices(layout: StudLayout) -> list[Family]:
    """The discrete families that have nothing to act on at this site."""
    one_lane = len(layout.lines) == 1
    idle = [stud.swerve] * (not layout.peaks) + [road_motion.lane_order] * layout.mixed
    idle += [road_motion.lane_change, clutter.straddle] * one_lane
    return idle + [clutter.ghost] * (one_lane and not layout.mixed)


def with_fallbacks(terms: Terms) -> Terms:
    return {**{term.name: term for term in _FALLBACKS}, **terms}


def parameter(terms: Terms, family: Family, name: str) -> float:
    """A family's parameter; its default if the family is off."""
    return float(getattr(terms[family.name].settings, name) if family.name in terms else family.parameters[name][1])


def weight(terms: Terms, family: Family) -> float:
    return terms[family.name].settings.weight if family.name in terms else 0.0


def variance(terms: Terms, family: Family, name: str = "sigma", off: float = 0.0) -> float:
    """The square of one of a family's sigmas, over its weight."""
    return parameter(terms, family, name) ** 2 / weight(terms, family) if family.name in terms else off


def cost_of(terms: Terms, family: Family, off: float = 0.0, **arguments: ArrayLike) -> Array:
    """A discrete family's weighted costs, or `off` for each if it is switched off."""
    if family.name in terms:
        return terms[family.name].cost(**arguments)
    return np.full(np.broadcast_shapes(*map(np.shape, arguments.values())), off)


def build_model(terms: Terms, layout: StudLayout, longest_stop: float) -> Model:
    """The caller fills in what depends on the reports: the two peaks, `start` and `end`."""
    if stud.stud_passage.name not in terms:
        raise UnusableDataError("without `stud_passage` nothing ties a vehicle to the road; switch it on")
    terms, model = with_fallbacks(terms), np.zeros(1, MODEL)[0]
    for name, value in (_motion_fields(terms) | _lane_and_gap_fields(terms) | _peak_fields(terms)).items():
        model[name] = value
    model["longest_stop"] = longest_stop
    model["max_skip"] = min(max(_FEWEST_SKIPPED, round(_LONGEST_SKIP / layout.spacing)), len(layout.numbers))
    set_resolution(model, terms, layout.resolution)
    return model


def widened_model(model: Model, terms: Terms) -> Model:
    """A copy in which each family that has a loss is far wider, so that the search considers its outliers."""
    robust = {name: one for name, one in terms.items() if one.settings.loss.kind != "none"}
    widened = {name: one.changed(weight=one.settings.weight / _WIDENING) for name, one in robust.items()}
    terms, copy = with_fallbacks({**terms, **widened}), model.copy()
    for name, value in (_motion_fields(terms) | _peak_fields(terms)).items():
        copy[name] = value
    return copy


def set_resolution(model: Model, terms: Terms, resolution: float) -> None:
    """Stamps that are rounded to this resolution may be equal along a track; once calibrated, even out of order."""
    model["rounding_variance"] = resolution**2 / 12 / weight(terms, stud.stud_passage)
    model["time_slack"] = resolution / 2 - SHORTEST_LINK


def set_peak_levels(model: Model, peaks: ArrayLike) -> None:
    model["lowest_peak"], model["typical_peak"] = np.quantile(np.log(peaks), [0.01, 0.5])


def _motion_fields(terms: Terms) -> dict[str, ArrayLike]:
    motion, start, stop = road_motion.track_motion, road_motion.track_start, road_motion.queue_stop
    manoeuvre = road_motion.manoeuvre
    levels = np.append(np.arange(LEVELS), 1)  # a track goes on from a start or a stop as from the middle level
    return {
        "speed_noise": variance(terms, motion, "noise"),
        "acceleration_variance": variance(terms, motion, "acceleration"),
        "memory": parameter(terms, motion, "memory"),
        "roughness": parameter(terms, manoeuvre, "ratio") ** (levels[:-1] * (manoeuvre.name in terms)),
        "transition_costs": cost_of(terms, manoeuvre, level=levels[:, None], next_level=levels[:-1]),
        "speed": parameter(terms, start, "speed"),
        "speed_variance": variance(terms, start),
        "start_variance": variance(terms, start, "acceleration"),
        "jitter_variance": variance(terms, stud.stud_passage, "jitter"),
        "place_variance": variance(terms, stud.stud_passage),
        "outlier_cost": cost_of(terms, stud.stamp_outlier, INFEASIBLE, wild=1),
        "outlier_inflation": parameter(terms, stud.stamp_outlier, "scale") ** 2,
        "stop_cost": cost_of(terms, stop, INFEASIBLE, stopped=1, dt=1, deceleration=0),
        "stop_weight": weight(terms, stop),
        "braking_cost": 0.5 * weight(terms, stop) / parameter(terms, stop, "braking") ** 2,
        "pulling_away": parameter(terms, stop, "pulling_away"),
        "stop_speed": parameter(terms, stop, "below"),
    }


def _lane_and_gap_fields(terms: Terms) -> dict[str, ArrayLike]:
    missed, order, ends = stud.missed_report, road_motion.lane_order, road_motion.track_ends
    as_they_are = ("outage_share", "clearly_seen", "faint_share", "unseen_change")
    return {
        "lane_every": parameter(terms, road_motion.lane_change, "every"),
        "lane_weight": weight(terms, road_motion.lane_change),
        "swap_cost": cost_of(terms, order, swapped=1, overtakers=0, distance=0),
        "queue_spacing": parameter(terms, order, "spacing"),
        "entry_cost": cost_of(terms, ends, enters=1, midway=0),
        "midway_cost": cost_of(terms, ends, enters=0, midway=1),
        "outage_cost": -weight(terms, missed) * np.log(parameter(terms, missed, "outage")),
        "outage_rate": weight(terms, missed) / parameter(terms, missed, "outage_length"),
        **{name: parameter(terms, missed, name) for name in as_they_are},
    }


def _peak_fields(terms: Terms) -> dict[str, ArrayLike]:
    return {
        "uses_peaks": stud.stud_peak.name in terms,
        "peak_variance": variance(terms, stud.stud_peak, off=_VAGUE**2),
        "strength_variance": variance(terms, stud.vehicle_strength),
        "wander_variance": variance(terms, stud.peak_wander),
        "wander_length": parameter(terms, stud.peak_wander, "length"),
        "swerve": parameter(terms, stud.peak_wander, "swerve"),
        "swerve_variance": variance(terms, stud.peak_wander, "swerve"),
        "swerve_cost": cost_of(terms, stud.swerve, INFEASIBLE, swerved=1, at_edge=False),
        "return_cost": cost_of(terms, stud.swerve, INFEASIBLE, swerved=1, at_edge=True),
    }
