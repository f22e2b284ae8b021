"""Model error: what the graph's sensors and bodies leave out, and what that does to the estimate's covariance.

A misplaced sensor or a lump of steel errs alike at many epochs and sensors, so more readings do not average it away.
Such errors are nuisance parameters η ~ N(0, S), on which the whitened residuals depend linearly:

    r = r₀ + J δ + G η

They would tie every keyframe to every other, so they stay off the graph and meet it in a Schur complement. With
H = JᵀJ and K = H⁻¹ Jᵀ G,

    A = GᵀG − Gᵀ J K + S⁻¹,    η = −A⁻¹ (Gᵀ − Kᵀ Jᵀ) r₀,    cov(δ) = H⁻¹ + K A⁻¹ Kᵀ

Each group of errors has one variance in S, which maximises the marginal likelihood (MacKay, 1992). The estimated error
is taken off the readings, so that the graph's next solution is that of δ and η together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, inv, null_space

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph.fit import DipoleFit
from estimation.dipole.stages.graph.track import DipoleTrack, predict, usual_reach
from estimation.graph.normal_equations import factorise
from estimation.graph.point import LinearisationPoint
from estimation.graph.sparse_jacobian import free_columns, sparse_jacobians
from factors.core.geometry import Array, Indices, rotate, unrotate
from factors.dipole.field import field, gradient
from factors.dipole.magnetisation import PARTS, body_axes, dipole_extent

# Where a body may have lumps, in its usual half-length: through a vehicle's box, or through a cube.
_BOX = np.array(list(product((-1.1, -0.55, 0, 0.55, 1.1), (-0.35, 0.35), (-0.1, 0.1))))
_CUBE = np.array(list(product((-0.7, 0, 0.7), repeat=3)))
_MIN_SNR = 2.0  # where a target's field is weaker, so are its errors
_CONTEXT = 20.0  # s on each side of a track, which show its background
_FIRST_GUESS_WEIGHT, _EVIDENCE_ROUNDS = 2.0, 6  # the first guess of a variance counts as so many well-measured errors
_RIDGE = 1e-12
_REPORTED = ("position", "velocity", "acceleration", "moment", "body")


@dataclass(frozen=True)
class _NuisanceBasis:
    """G before whitening: what each nuisance parameter adds to some readings, in nT per first guess of its sigma.

    The columns of the `sensors` come before those of the `body`; `group` numbers them by their common variance.
    """

    epoch: Indices
    channel: Indices
    sensors: sparse.csr_array
    body: Array
    group: Indices

    def premultiply(self, matrix: sparse.csr_array) -> Array:
        return np.hstack([(matrix @ self.sensors).toarray(), matrix @ self.body])

    def gram(self, weight: Array) -> Array:
        upper = self.premultiply(sparse.csr_array(self.sensors.T * weight))
        lower = np.hstack([upper[:, len(upper) :].T, (self.body.T * weight) @ self.body])
        return np.vstack([upper, lower])

    def signal(self, errors: Array) -> Array:
        count = self.sensors.shape[1]
        return self.sensors @ errors[:count] + self.body @ errors[count:]


def subtract(fit: DipoleFit, recipe: DipoleRecipe) -> DipoleFit:
    """With the model error in the scene."""
    total = np.zeros_like(fit.scene.reading)
    for track, rows, others in _each_track(fit):
        scene = replace(fit.scene[rows], model_error=others + total[rows])
        total[rows] += _estimate(scene, track, recipe, recipe.options.lumpiness)[0]
    return replace(fit, scene=replace(fit.scene, model_error=total))


def covariances(fit: DipoleFit, recipe: DipoleRecipe) -> list[dict[str, Array]]:
    """Per track and variable, the covariance that model error adds."""
    each = ((replace(fit.scene[rows], model_error=others), track) for track, rows, others in _each_track(fit))
    return [_estimate(scene, track, recipe, _lumpiness(track, recipe))[1] for scene, track in each]


def _each_track(fit: DipoleFit) -> Iterator[tuple[DipoleTrack, slice, Array]]:
    """Each track, its epochs, and the others' signals. One at a time, time and memory grow only with the traffic."""
    for track in fit.tracks:
        rows = fit.scene.between(track.start - _CONTEXT, track.stop + _CONTEXT)
        yield track, rows, fit.predicted.value[rows] - predict(fit.scene[rows], [track]).value


def _estimate(
    scene: MagneticScene, track: DipoleTrack, recipe: DipoleRecipe, lumpiness: float
) -> tuple[Array, dict[str, Array]]:
    """The error of each reading; and per variable, K A⁻¹ Kᵀ."""
    basis, signal = _nuisance_basis(scene, track, lumpiness), np.zeros_like(scene.reading)
    if basis.body.size + basis.sensors.size == 0:
        return signal, {}
    problem, _, readings = DipoleFit(scene, [track]).problem(recipe, moments=True)
    point = LinearisationPoint.start(problem)
    place = np.full(scene.reading.shape, -1)
    place[basis.epoch, basis.channel] = np.arange(len(basis.epoch))

    cells_of = {one.batch: place[one.epoch, one.channel] for one in readings}
    residuals, cells, precisions = [], [], []
    for batch in problem.batches:
        whitened = batch.residuals(point.state, point.values if batch.term.family.native else None)
        root = np.sqrt(batch.term.settings.loss.weight(np.linalg.norm(whitened, axis=1)))[:, None]
        precision = batch.data["precision"] * np.sqrt(batch.term.settings.weight) if batch in cells_of else 0 * whitened
        residuals.append((root * whitened).ravel())
        precisions.append((root * precision).ravel())
        cells.append(cells_of.get(batch, np.full(whitened.shape, -1)).ravel())
    residual, precision, cell = map(np.concatenate, (residuals, precisions, cells))
    (rows,) = np.nonzero(cell >= 0)
    whitening = sparse.csr_array((precision[rows], (rows, cell[rows])), shape=(len(residual), len(basis.epoch)))

    jacobian = sparse.vstack(sparse_jacobians(point), format="csr")
    normal = jacobian.T @ jacobian
    coupling = basis.premultiply(jacobian.T @ whitening)  # JᵀG
    sensitivity = factorise(normal + sparse.diags_array(_RIDGE * normal.diagonal() + 1e-30)).solve(coupling)  # K
    information = basis.gram(whitening.power(2).sum(axis=0)) - coupling.T @ sensitivity  # A − S⁻¹
    rhs = sensitivity.T @ (jacobian.T @ residual) - basis.premultiply(sparse.csr_array(residual[None] @ whitening))[0]
    errors, covariance = _empirical_bayes(information, rhs, basis.group)

    signal[basis.epoch, basis.channel] = basis.signal(errors)
    columns, added = free_columns(problem), {}
    for name in _REPORTED:
        own = sensitivity[columns[name]] * (columns[name] >= 0)[..., None]  # variables, dimensions, errors
        added[name] = (own.reshape(-1, len(errors)) @ covariance).reshape(own.shape) @ own.mT
    return signal, added


def _empirical_bayes(information: Array, rhs: Array, group: Indices) -> tuple[Array, Array]:
    """The errors' mean and covariance, under the variance of each group that their evidence favours."""
    variance = np.ones(len(rhs))
    for _ in range(_EVIDENCE_ROUNDS):
        covariance = inv(information + np.diag(1 / variance), check_finite=False)
        errors = covariance @ rhs
        well_determined = np.bincount(group, np.clip(1 - covariance.diagonal() / variance, 0, 1))
        squares = np.bincount(group, errors**2)
        variance = ((squares + _FIRST_GUESS_WEIGHT) / (well_determined + _FIRST_GUESS_WEIGHT))[group]
    return errors, covariance


def _lumpiness(track: DipoleTrack, recipe: DipoleRecipe) -> float:
    """A vehicle that is fitted as a point also lacks the parts' own moments that an extended one has on the graph."""
    if track.shape != "compact" or dipole_extent.name not in recipe.terms or not recipe.options.lumpiness:
        return recipe.options.lumpiness
    unevenness = recipe.terms[dipole_extent.name].parameters["unevenness"]
    return float(np.sqrt(recipe.options.lumpiness**2 + len(PARTS) * unevenness**2))


def _nuisance_basis(scene: MagneticScene, track: DipoleTrack, lumpiness: float) -> _NuisanceBasis:
    """Four groups: the sensors' places, their axes, the spread of the body's moment, and its lumps' own moments."""
    network, options = scene.network, scene.options
    epoch, channel = np.nonzero((predict(scene, [track]).magnitude > _MIN_SNR * scene.floor) & network.sensing)
    moved, sensor = track.at(scene.times[epoch, channel], network), network.sensor_of[channel]
    axes = body_axes(network.ground, moved.heading[:, 0])
    in_world = network.position[sensor] - moved.position, moved.moment, network.sensitivity[channel]
    arm, moment, direction = (unrotate(axes, vector)[:, None] for vector in in_world)  # each (readings, 1, 3)
    places, departures = track.dipoles()
    arms, moments = arm - places, moment / len(places) + track.size * departures

    by_sensor, by_body = [], []
    if options.survey:
        slope = rotate(axes, gradient(arms, moments, direction).sum(axis=1))
        by_sensor.append(_per_owner(options.survey * network.length * slope, sensor))
    if options.alignment and network.axes == 3:
        by_sensor.append(_per_owner(options.alignment * rotate(axes, field(arms, moments).sum(axis=1)), channel))
    if lumpiness:
        vehicle = track.kind == "vehicle"
        lumps = usual_reach(track.size, network) * (_BOX if vehicle else _CUBE)
        kernel = field(arm - lumps, direction) * (lumpiness / np.sqrt(len(lumps)))  # cells, lumps, axes
        centred, balanced = _lump_patterns(vehicle)
        by_shares = (kernel @ moment.mT)[..., 0] @ centred
        by_body = [by_shares, track.size * kernel.mT.reshape(-1, 3 * len(lumps)) @ balanced]
    widths = [block.shape[1] for block in (*by_sensor, *by_body)]
    sensors = sparse.hstack([sparse.csr_array((len(epoch), 0)), *by_sensor], format="csr")
    body = np.hstack([np.empty((len(epoch), 0)), *by_body])
    return _NuisanceBasis(epoch, channel, sensors, body, np.repeat(np.arange(len(widths)), widths))


@cache
def _lump_patterns(vehicle: bool) -> tuple[Array, Array]:
    """Orthonormal patterns over the lumps: of shares that keep the centre where it is, and of moments that cancel."""
    lumps = _BOX if vehicle else _CUBE
    ones = np.ones((1, len(lumps)))
    return null_space(np.vstack([ones, lumps.T])), block_diag(*[null_space(ones)] * 3)


def _per_owner(values: Array, owner: Indices) -> sparse.csr_array:
    """Three columns for each sensor or channel that occurs, with each row's values in those of its own."""
    distinct, number = np.unique(owner, return_inverse=True)
    columns, starts = 3 * number[:, None] + np.arange(3), 3 * np.arange(len(owner) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(owner), 3 * len(distinct)))
