"""Keeps a fleet's samples compressed. A run holds them to its end, but reads each log's only to dead-reckon it."""

from typing import Any

import numpy as np
import pyarrow as pa

from estimation.dead_reckoning.records import Imu
from factors.core.geometry import Array

_CODEC = "zstd"


class _Packed:
    """An array that is compressed without loss when it is set, and restored whenever it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, imu: Imu, array: Array | None) -> None:
        if array is None:
            vars(imu)[self._name] = None
            return
        single = array.astype(np.float32)  # as most sensors give them
        kept = single if np.array_equal(single, array, equal_nan=True) else array
        vars(imu)[self._name] = pa.compress(kept.T.tobytes(), _CODEC, asbytes=True), kept.dtype, kept.shape, kept.nbytes

    def __get__(self, imu: Imu | None, owner: type) -> Any:
        if imu is None or (stored := vars(imu)[self._name]) is None:
            return None
        content, dtype, shape, size = stored
        return np.frombuffer(pa.decompress(content, size, _CODEC), dtype).reshape(shape[::-1]).T.astype(float)


class PackedImu(Imu):
    """A sensor's readings take few distinct values, so they shrink to about a quarter."""

    accel, gyro, magnetic, attitude = (_Packed() for _ in range(4))

    @classmethod
    def of(cls, imu: Imu) -> "PackedImu":
        return cls(imu.t, imu.accel, imu.gyro, imu.magnetic, imu.attitude)
