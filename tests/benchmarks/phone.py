"""Accuracy on a real drive with phone-grade fixes: python -m tests.benchmarks.phone FOLDER

FOLDER holds imu.parquet, gnss.csv and truth.csv, as the acceptance case drive-mems-outages does.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from estimation.dead_reckoning import coarse_alignment, imu_cleaning, preintegration, reported_attitude
from estimation.drive.methods import FILTER, GRAPH, KALMAN
from estimation.trajectory import Trajectory, interpolate_rotations
from factors.core.geometry import about_up
from scenarios.readers.logs import read_log
from scenarios.readers.table import TableSource
from scenarios.tasks.drive.inputs import AddedFixNoise, DriveInputs, inside, read_drive
from tests.estimation.drive.drives import moved_by_hand, rmse, smooth

RATES, SEEDS = (0.4, 0.2, 0.033), range(5)


def thinned(drive, precise, truth):
    methods = {"graph": (GRAPH, {}), "kalman": (KALMAN, {}), "kalman, deviation 4": (KALMAN, {"deviation": 4.0})}
    rows = []
    for seed in SEEDS:
        noisy = replace(drive, fixes=AddedFixNoise(sigma=2.1, seed=seed).added_to(precise))
        for rate in RATES:
            found = {
                name: one.estimate(noisy, one.recipe(fix_rate=rate, **keys)) for name, (one, keys) in methods.items()
            }
            rows.append({"rate": rate} | {name: rmse(estimate, truth) for name, estimate in found.items()})
    table = pd.DataFrame(rows)
    worst = (table["graph"] / table["kalman"]).groupby(table["rate"]).max()
    print(table.groupby("rate").mean().assign(worst_ratio=worst).round(2).to_string())


def handled(drive, dark, batch):
    bias, imu = batch.solution["bias"].mean(axis=0), drive.imu
    for start, turn in ((100, [1, -0.5, 2]), (310, [-2, 1, 0.5])):
        imu = moved_by_hand(imu, start, start + 8, np.array(turn), bias)[0]
    for name, options in (("handled twice", {}), ("the same, undetected", {"handling": None})):
        print(f"{name}: {rmse(smooth(replace(drive, imu=imu), **options), dark):.2f} m")


def misled(drive, dark, batch):
    """A poor rotation vector: its tilt follows the acceleration, and its heading is up to 20° off with the car's."""
    summed = preintegration.preintegrate(imu_cleaning.clean_imu(drive.imu), 0.1)
    tilted = coarse_alignment.complementary_filter(summed, batch.solution["bias"][0, 3:], 10.0)
    true = interpolate_rotations(summed.t, batch.trajectory.t, batch.trajectory.rotation)
    yaw = np.arctan2(true[:, 1, 0], true[:, 0, 0])
    turned = about_up(np.angle(reported_attitude.yaw_between(tilted, true)) + np.radians(20) * np.sin(yaw)) @ tilted
    quaternion = Rotation.from_matrix(interpolate_rotations(drive.imu.t, summed.t, turned)).as_quat()
    error = rmse(smooth(replace(drive, imu=replace(drive.imu, attitude=quaternion))), dark)
    print(f"with a poor rotation vector: {error:.2f} m")


def main(folder):
    drive = read_drive(DriveInputs(imu=f"{folder}/imu.parquet", gnss=f"{folder}/gnss.csv"))
    log = read_log(TableSource(path=Path(folder, "truth.csv")), "fixes")
    precise, origin = log.fixes, log.origin
    precise = replace(precise, position=drive.origin.to_world(origin.to_geodetic(precise.position)))
    truth = Trajectory(precise.t, precise.position)
    dark, batch, live = truth[inside(truth.t, drive.outages)], smooth(drive), GRAPH.online(drive, GRAPH.recipe())
    found = {"batch": batch, "live": live, "lagged": replace(live, trajectory=live.lagged)}
    print("horizontal RMSE inside the outages")
    for name, estimate in (found | {"filter": FILTER.estimate(drive, FILTER.recipe())}).items():
        print(f"{name}: {rmse(estimate, dark):.2f} m")
    handled(drive, dark, batch)
    misled(drive, dark, batch)
    print("\nhorizontal RMSE (m) with noisy, thinned fixes")
    thinned(drive, precise, truth)


if __name__ == "__main__":
    main(sys.argv[1])
