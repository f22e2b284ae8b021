"""The sensor model of each stud: its clock, its gain, its detection probability and its clutter rate."""

import numpy as np

from estimation.roadside.records import DIRECTIONS, StudLayout, StudReports
from estimation.roadside.stages.search.model import Terms, applicable_terms, parameter, variance
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import clutter, road_motion, stud

_PRIOR_PASSAGES = 6.0  # pseudo-counts in the prior on a detection probability
_RATE_LIMITS = 0.02, 0.9  # of a detection probability
_PRIOR_ALARMS = 1.5  # pseudo-counts in the prior on a clutter rate
_VARIANCE_INFLATION = 3.0  # on a report's variance, as evidence of its stud: the track is unknown too
_MIXED_SHARE = 0.3  # of the variance between studs, that a mixed line is first taken to have within each
_SHORT_LINE = 6  # studs: a longer line shows its own spread of clocks, and its speeds hardly depend on them


class Studs:
    """One entry per stud. Clock errors are `offset + drift · (t − epoch)`, and gains are logarithms.

    `passages` counts the vehicles that passed, `reported` those of them that it reported, and `alarms` its false
    alarms in `seconds`. `evidence` counts the reports behind the calibration. `clock_trust` falls below one if the
    clocks turn out to be worse than `stud_clock` says. `usual_speed` is per lane line and direction, and is the mean
    of so many `vehicles`. On a mixed line a stud stands for several, whose clocks and gains have the variances
    `clock_spread` and `gain_spread` about its own.
    """

    def __init__(self, layout: StudLayout, terms: Terms, epoch: float) -> None:
        self.layout, self.terms, self.epoch, self.seconds = layout, applicable_terms(terms, layout), epoch, 0.0
        self.clock_trust = 1.0
        self.offset, self.drift, self.gain, self.evidence = np.zeros((4, layout.studs))
        self.passages, self.reported, self.alarms = np.zeros((3, layout.studs))
        unresolved = np.full(layout.studs, _MIXED_SHARE * layout.mixed)
        self.clock_spread = unresolved * variance(self.terms, stud.stud_clock)
        self.gain_spread = unresolved * variance(self.terms, stud.stud_gain)
        self.forget_speeds()

    def forget_speeds(self) -> None:
        self.vehicles = np.ones((len(self.layout.lines), len(DIRECTIONS)))
        self.usual_speed = parameter(self.terms, road_motion.track_start, "speed") * self.vehicles

    def clock_error(self, reports: StudReports) -> Array:
        own = self.layout.stud(reports.sensor, reports.lane)
        return self.offset[own] + self.drift[own] * (reports.t - self.epoch)

    def clock_certainty(self) -> Array:
        """The information on each offset, as a multiple of the prior's."""
        noise = variance(self.terms, stud.stud_passage, "jitter") + self.layout.resolution**2 / 12
        return self.clock_trust + self.evidence * variance(self.terms, stud.stud_clock) / (_VARIANCE_INFLATION * noise)

    def gain_certainty(self) -> Array:
        noise = _VARIANCE_INFLATION * variance(self.terms, stud.stud_peak, off=1.0)
        return 1 + self.evidence * variance(self.terms, stud.stud_gain) / noise

    def report_rate(self) -> Array:
        """Each stud's detection probability: the posterior mean, under a beta prior about the mean of all studs."""
        prior = parameter(self.terms, stud.missed_report, "usual_rate") * _PRIOR_PASSAGES
        usual = (self.reported.sum() + prior) / (self.passages.sum() + _PRIOR_PASSAGES)
        return np.clip((self.reported + usual * _PRIOR_PASSAGES) / (self.passages + _PRIOR_PASSAGES), *_RATE_LIMITS)

    def alarm_rate(self) -> Array:
        """Each stud's clutter rate per second: the posterior mean, under a gamma prior."""
        every = parameter(self.terms, clutter.false_alarm, "every")
        return (self.alarms + _PRIOR_ALARMS) / (self.seconds + _PRIOR_ALARMS * every)

    def lines_of(self, seen: Mask) -> list[Indices]:
        """The `seen` studs of each lane line that has some, along the road."""
        studs, lanes = np.flatnonzero(seen), len(self.layout.lines)
        return [studs[studs % lanes == lane] for lane in np.unique(studs % lanes)]

    def gauge(self, seen: Mask) -> Indices:
        """The two ends of each short line. Their clocks are held, or the prior on speed would set them."""
        ends = [own[[0, -1]] for own in self.lines_of(seen) if len(own) <= _SHORT_LINE]
        return np.unique(np.concatenate([np.empty(0, np.intp), *ends]))

    def speed_sigma(self, speed: float) -> float:
        """The share by which the speeds of the least certain line may all be off.

        Clock errors that grow along a line cannot be told from its speed. For independent errors of sigma σ at
        positions x, that slope has the sigma σ / √Σ(x − x̄)², in seconds per metre.
        """
        slopes = [0.0]
        for own in self.lines_of(self.evidence > 0):
            places = self.layout.positions[own // len(self.layout.lines)]
            stated, shown = variance(self.terms, stud.stud_clock), np.mean(self.offset[own] ** 2)
            if len(own) > 1:
                spread = shown if len(own) > _SHORT_LINE else max(stated, shown)
                slopes.append(np.sqrt(spread / (len(own) * places.var())))
        return speed * max(slopes)

    def calibration(self) -> tuple[Array, Array]:
        """Clock offsets and gains as plain factors; NaN where the tracks cannot show one, or its family is off."""
        seen = self.evidence > 0
        timed = seen & (stud.stud_clock.name in self.terms)
        for own in self.lines_of(seen):
            timed[own] &= len(own) > 2
        gains = stud.stud_gain.name in self.terms and stud.stud_peak.name in self.terms
        return np.where(timed, self.offset, np.nan), np.where(seen & gains, np.exp(self.gain), np.nan)
