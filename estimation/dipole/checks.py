"""The self-check of a dipole run: do the tracks explain the signals, and could a target have moved so?"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.ndimage import convolve1d, minimum_filter1d

from estimation.dipole.network import Network
from estimation.dipole.stages.front_end.background import block_size
from estimation.dipole.stages.graph import noise_model
from estimation.dipole.stages.graph.fit import Fit
from estimation.dipole.stages.graph.track import Track, usual_reach
from estimation.self_check import OTHER_FAMILIES, Check, PriorTolerance, Span, Tolerance, Tolerances, spans_of
from factors.core.geometry import Array

DOUBTFUL, UNEXPLAINED = 4.0, 4.5  # sigmas of a lasting residual: other explanations are tried; the check fails
_DEEPEST = 0.2  # of a vehicle's usual half-length: its centre below the sensors' plane
_ONE_EVENT = 2.0  # s
_TOLERATED = 0.04  # of a target's field: the model error of a good fit
_OVERLONG = 1.7  # times the usual length
_IN_PLAIN_VIEW = 7.0  # a target's field, over the level of detection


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


def check_fit(fit: Fit) -> Iterator[Check]:
    """The checks of a whole recording."""
    ratio = unexplained(fit)
    spans = merged(spans_of(fit.scene.t, ratio > UNEXPLAINED))
    finding = f"the largest lasting residual is {ratio.max():.1f} sigmas"
    yield Check("signals", not spans, finding, spans, _SIGNALS_CAUSE * bool(spans))
    if not fit.tracks:
        return
    ends = [(t, t) for t in sorted(abrupt_ends(fit))]
    finding = f"{len(ends)} of {2 * len(fit.tracks)} ends of tracks lie in plain view of the sensors"
    cause = "a path on the wrong side of a sensor, a target that was lost, or one that was switched on or off"
    yield Check("ends", not ends, finding, ends, cause * bool(ends))
    long = [(track.start, track.stop) for track in fit.tracks if overlong(track)]
    finding = f"{len(long)} of {len(fit.tracks)} targets are over {_OVERLONG:g} times as long as their moment suggests"
    yield Check("length", not long, finding, long, "two vehicles close together, or a trailer" * bool(long))
    sunken = [(track.start, track.stop) for track in fit.tracks if _underground(track, fit.scene.network)]
    finding = f"{len(sunken)} of {len(fit.tracks)} targets drive below the sensors"
    cause = "the sign of `inclination`, which is negative in the south and mirrors z and mz; or sensors on masts"
    yield Check("height", not sunken, finding, sunken, cause * bool(sunken))


def _underground(track: Track, network: Network) -> bool:
    height = (track.position - network.array.mean(axis=0)) @ network.ground[:, 2]
    usual = np.average(height, weights=network.nearness(track.position))
    return track.kind == "vehicle" and bool(usual < -_DEEPEST * usual_reach(track.size, network))


def merged(spans: Sequence[Span]) -> list[Span]:
    """With those joined that follow each other closely."""
    joined: list[Span] = []
    for start, stop in spans:
        joined.append((joined.pop()[0] if joined and start - joined[-1][1] < _ONE_EVENT else start, stop))
    return joined


def unexplained(fit: Fit) -> Array:
    """Per epoch, the largest residual that lasts, in sigmas of the white noise and of a good fit's model error."""
    scene, (values, sizes) = fit.scene, fit.signals
    width = max(block_size(scene.period) | 1, 5)
    residual = scene.anomaly - values  # with what was taken for bursts: beside a hole, those may be the sound readings
    read = np.isfinite(residual)
    counts = convolve1d(read.astype(float), np.ones(width), axis=0, mode="constant")
    # The least of a window's residuals, if they have one sign. A burst is shorter than the window.
    lasting = np.maximum(
        *(minimum_filter1d(np.where(read, sign * residual, np.inf), width, axis=0) for sign in (1, -1))
    )
    lasting = np.where((counts > 0.7 * width) & scene.network.listening, np.maximum(lasting, 0), 0)
    white = noise_model.likeliest(scene, values, sizes, white=True).sigma(scene, values, sizes)
    variance = white**2 / np.maximum(counts, 1) + (0.5 * scene.floor) ** 2 + (_TOLERATED * sizes) ** 2
    return (lasting / np.sqrt(variance)).max(axis=1)


def overlong(track: Track) -> bool:
    """Whether a vehicle is far longer than its moment suggests."""
    return bool(track.reach and np.exp(track.extent[0]) > _OVERLONG)


def abrupt_ends(fit: Fit) -> list[float]:
    """The times at which a target comes from nowhere or vanishes, in plain view of sensors that go on reading."""
    scene, times = fit.scene, []
    reach = block_size(scene.period)
    for track in fit.tracks:
        rows = scene.between(track.start, track.stop)
        for row, beyond in ((rows.start, rows.start - reach), (rows.stop - 1, rows.stop - 1 + reach)):
            if 0 <= beyond < len(scene.t):
                size = np.linalg.norm(track.field_at(scene.network, scene.times[[row]])[0], axis=1)
                reading = np.isfinite(scene.reading[[row, beyond]]).all(axis=0)
                if (size * reading / scene.floor).max() > _IN_PLAIN_VIEW * scene.options.detection:
                    times.append(float(scene.t[row]))
    return times
