"""Other libraries on the same inputs. Each takes a task's data and writes the table that its scorer reads."""

from datetime import datetime, timedelta

import gtsam
import numpy as np
import pandas as pd
from gtsam.symbol_shorthand import B, V, X

from estimation.dead_reckoning.coarse_alignment import guess_from_fixes
from estimation.dead_reckoning.imu_cleaning import clean_imu
from estimation.dead_reckoning.preintegration import preintegrate
from estimation.dead_reckoning.vehicle_graph import between_keyframes
from estimation.trajectory import Trajectory, regular_times
from scenarios.tasks.drive.tables import trajectory_table


def fix_sigmas(drive):
    """Where the fixes state none: 3 m for a phone's, and for KITTI's the 0.07 m of GTSAM's own example."""
    return drive.fixes.sigmas(3.0 if drive.origin else 0.07)


def tuned_gtsam(drive):
    """The same with the IMU noise of a moving car, and Huber's loss on the fixes."""
    return stock_gtsam(drive, (0.03, 0.002), (5e-4, 3e-5), gtsam.noiseModel.mEstimator.Huber.Create(1.345))


def stock_gtsam(drive, densities=(0.01, 0.000175), walks=(1.67e-4, 2.91e-6), loss=None):
    """ImuFactor, GPSFactor and a bias walk in GTSAM's own optimiser, with the noise that ships with its KITTI data.

    GTSAM needs a start, and gets lodegraph's first guess. Keyframes are 0.1 s apart, and a fix is moved to the nearest
    along that guess.
    """
    intervals, sigmas = preintegrate(clean_imu(drive.imu), 0.1), fix_sigmas(drive)
    guess, t = guess_from_fixes(intervals, drive.fixes, sigmas, np.zeros(len(intervals), bool)), intervals.t
    settings, noise = gtsam.PreintegrationParams.MakeSharedU(drive.gravity.strength), gtsam.noiseModel.Diagonal.Sigmas
    settings.setAccelerometerCovariance(densities[0] ** 2 * np.eye(3))
    settings.setGyroscopeCovariance(densities[1] ** 2 * np.eye(3))
    settings.setIntegrationCovariance(1e-8 * np.eye(3))
    graph, values, zero = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.imuBias.ConstantBias()
    graph.addPriorConstantBias(B(0), zero, noise(np.repeat([0.2, 0.02], 3)))
    for row in range(len(t)):
        values.insert(X(row), gtsam.Pose3(guess.pose[row]))
        values.insert(V(row), guess.velocity[row])
        if row % 10 == 0:
            values.insert(B(row // 10), zero)
    for row, steps in enumerate(intervals.steps):
        summed = gtsam.PreintegratedImuMeasurements(settings)
        for step in steps:
            summed.integrateMeasurement(step[:3], step[3:6], step[6])
        graph.add(gtsam.ImuFactor(X(row), V(row), X(row + 1), V(row + 1), B(row // 10), summed))
    for second in range((len(t) - 1) // 10):
        graph.add(gtsam.BetweenFactorConstantBias(B(second), B(second + 1), zero, noise(np.repeat(walks, 3))))
    for at, position, sigma in zip(drive.fixes.t, drive.fixes.position, sigmas, strict=True):
        row = int(np.abs(t - at).argmin())
        model = noise(np.hypot(sigma, 0.05))
        model = gtsam.noiseModel.Robust.Create(loss, model) if loss else model
        graph.add(gtsam.GPSFactor(X(row), position + guess.velocity[row] * (t[row] - at), model))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setLinearSolverType("MULTIFRONTAL_QR")
    found = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    pose = np.array([found.atPose3(X(row)).matrix() for row in range(len(t))])
    velocity = np.array([found.atVector(V(row)) for row in range(len(t))])
    path = between_keyframes(t, pose, velocity, regular_times(t[0] - 1, t[-1] + 1, 10))
    return {"trajectory": trajectory_table(path, drive.origin)}


def filterpy(drive):
    """FilterPy's constant-velocity Kalman filter and its RTS smoother, on the fixes alone."""
    from filterpy.common import Q_continuous_white_noise
    from filterpy.kalman import KalmanFilter

    fixes, step = drive.fixes, 0.1
    t = regular_times(fixes.t[0], fixes.t[-1], 1 / step)
    measured, noises = [None] * len(t), [np.eye(3)] * len(t)
    for at, position, sigma in zip(fixes.t, fixes.position, fix_sigmas(drive), strict=True):
        row = round((at - t[0]) / step)
        measured[row], noises[row] = position[:, None], np.diag(sigma**2)
    kalman = KalmanFilter(6, 3)
    kalman.F, kalman.H = np.kron(np.eye(3), [[1, step], [0, 1]]), np.eye(6)[::2]
    kalman.x[::2, 0], kalman.P, kalman.Q = fixes.position[0], 100 * np.eye(6), Q_continuous_white_noise(2, step, 1.0, 3)
    state, covariance, *_ = kalman.rts_smoother(*kalman.batch_filter(measured, Rs=noises)[:2])
    path = Trajectory(t, state[:, ::2, 0], covariance=covariance[:, ::2, ::2])
    return {"trajectory": trajectory_table(path, drive.origin)}


def stone_soup(road):
    """Stone Soup's Kalman filter with global nearest neighbours, on frames of 0.25 s.

    The state is position, speed, lane and log peak; the last two walk slowly.
    """
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import KalmanUpdater

    reports, place, frame = road.reports, road.layout.positions[road.reports.sensor], 0.25
    motion = [linear.ConstantVelocity(1.0), linear.RandomWalk(0.02), linear.RandomWalk(1e-3)]
    sensor = LinearGaussian(4, (0, 2, 3), np.diag([3.0, 0.25, 0.35]) ** 2)
    predictor, updater = KalmanPredictor(linear.CombinedLinearGaussianTransitionModel(motion)), KalmanUpdater(sensor)
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4))
    original = reports.originals()
    rows = pd.Series(np.flatnonzero(original == np.arange(len(reports))))
    start, live, label, speeds = reports.t.min(), set(), np.full(len(reports), -1), [25.0]
    for number, group in rows.groupby((reports.t[rows] - start) // frame):
        now = datetime.min + timedelta(seconds=(number + 0.5) * frame)
        values = {row: [place[row], reports.lane[row], np.log(max(reports.peak[row], 1))] for row in group}
        unused = {
            Detection(value, now, measurement_model=sensor, metadata={"row": row}) for row, value in values.items()
        }
        live = {track for track in live if now - track.timestamp < timedelta(seconds=6)}
        for track, hypothesis in associator.associate(live, set(unused), now).items():
            if hypothesis:
                track.append(updater.update(hypothesis))
                label[hypothesis.measurement.metadata["row"]] = track.id
                unused.discard(hypothesis.measurement)
                speeds += [float(track.state_vector[1, 0])] * (len(track) > 5)
        for row in sorted(detection.metadata["row"] for detection in unused):
            first = [place[row], np.median(speeds[-200:]), *values[row][1:]]
            live.add(Track([GaussianState(first, np.diag([3.0, 5.0, 0.25, 0.35]) ** 2, now)], id=row))
            label[row] = row
    label = pd.Series(label[original])
    label[label.map(label.value_counts()) < 5] = -1
    return {"labels": pd.DataFrame({"row": label.index, "track": label})}
