"""A fleet's compressed samples."""

import pickle

import numpy as np

from estimation.dead_reckoning.records import Imu
from scenarios.tasks.magnetic_map.packing import PackedImu


def test_samples_come_back_to_the_bit_from_less_memory():
    rng, count = np.random.default_rng(0), 2000
    counts = rng.integers(-40, 40, (count, 3))
    single, magnetic = (0.0048 * counts).astype(np.float32).astype(float), 0.15 * counts
    magnetic[::2] = np.nan
    imu = Imu(np.arange(count) / 100, single, 0.00106 * counts, magnetic)
    stored = pickle.dumps(PackedImu.of(imu))
    assert len(stored) < 0.4 * len(pickle.dumps(imu))
    part, expected = pickle.loads(stored).between(3, 9), imu.between(3, 9)
    assert part.attitude is None
    for name in ("t", "accel", "gyro", "magnetic"):
        np.testing.assert_array_equal(getattr(part, name), getattr(expected, name), strict=True)
