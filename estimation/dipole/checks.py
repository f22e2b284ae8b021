"""The self-check of a dipole run: do the tracks explain the signals, and could a target have moved so?"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.graph.fit import FAILING_SIGMAS, DipoleFit
from estimation.dipole.stages.graph.track import MAX_LENGTH_RATIO, DipoleTrack, usual_reach
from estimation.self_check import OTHER_FAMILIES, Check, PriorTolerance, Span, Tolerance, Tolerances, spans_of

_MAX_DEPTH = 0.2  # of a vehicle's usual half-length: its centre below the sensors' plane
_MAX_EVENT_GAP = 2.0  # s between failing spans that are reported as one
_SIGNALS_CAUSE = (
    "a target that was missed, or more at once than could be told apart; a sensor's wrong place, name or axes; "
    "or the wrong `field`"
)
_ON_RESIDUALS: Tolerances = {
    "dipole": Tolerance("a target that the tracks do not explain, or a faulty sensor"),
    "dipole_background": Tolerance("a target without a track, or a sensor whose offset jumps"),
    "dipole_drift": Tolerance("a magnetic storm or a current nearby; raise this family's `sigma`"),
    "dipole_gain": PriorTolerance("a sensor's wrong scale or place; see sensors.csv"),
}


def tolerances(built_in: Iterable[str]) -> Tolerances:
    """For the sensors' families and the user's own. The priors on motion have heavy tails on purpose."""
    memories = (f"{name}_memory" for name in ("offset", "position", "velocity", "heading", "body", "moment"))
    return {**dict.fromkeys([*built_in, *memories]), **_ON_RESIDUALS, OTHER_FAMILIES: Tolerance()}


def check_fit(fit: DipoleFit) -> Iterator[Check]:
    """The checks of a whole recording."""
    ratio = fit.persistent_residual
    spans = join_spans(spans_of(fit.scene.t, ratio > FAILING_SIGMAS))
    finding = f"the largest lasting residual is {ratio.max():.1f} sigmas"
    yield Check.of("signals", not spans, finding, _SIGNALS_CAUSE, spans)
    if not fit.tracks:
        return
    ends = [(t, t) for t in sorted(fit.abrupt_ends())]
    finding = f"{len(ends)} of {2 * len(fit.tracks)} ends of tracks lie in plain view of the sensors"
    cause = "a path on the wrong side of a sensor, a target that was lost, or one that was switched on or off"
    yield Check.of("ends", not ends, finding, cause, ends)
    long = [(track.start, track.stop) for track in fit.tracks if track.overlong]
    excess = f"over {MAX_LENGTH_RATIO:g} times as long as their moment suggests"
    finding = f"{len(long)} of {len(fit.tracks)} targets are {excess}"
    yield Check.of("length", not long, finding, "two vehicles close together, or a trailer", long)
    sunken = [(track.start, track.stop) for track in fit.tracks if _is_underground(track, fit.scene.network)]
    finding = f"{len(sunken)} of {len(fit.tracks)} targets drive below the sensors"
    cause = "the sign of `inclination`, which is negative in the south and mirrors z and mz; or sensors on masts"
    yield Check.of("height", not sunken, finding, cause, sunken)


def _is_underground(track: DipoleTrack, network: SensorNetwork) -> bool:
    height = (track.position - network.array.mean(axis=0)) @ network.ground[:, 2]
    usual = np.average(height, weights=network.proximity(track.position))
    return track.kind == "vehicle" and bool(usual < -_MAX_DEPTH * usual_reach(track.size, network))


def join_spans(spans: Sequence[Span]) -> list[Span]:
    """With those joined that follow each other closely."""
    joined: list[Span] = []
    for start, stop in spans:
        joined.append((joined.pop()[0] if joined and start - joined[-1][1] < _MAX_EVENT_GAP else start, stop))
    return joined
