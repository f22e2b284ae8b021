import numpy as np
import pytest

from estimation.roadside.records import RoadRecording, StudLayout, StudReports, resolution_of
from scenarios.simulators.roadside import RoadSimulation, simulate_road


@pytest.fixture(scope="session")
def simulated():
    """A road to estimate from, and the simulation behind it."""

    def make(**settings):
        settings = RoadSimulation(**{"duration": 100, "sensors": 24, **settings})
        made = simulate_road(settings)
        time, sensor, lane, peak = made.reports[["time", "sensor", "lane", "peak"]].to_numpy().T
        lines, resolution = 2 * np.arange(settings.lanes), resolution_of(time / 1000)
        layout = StudLayout(np.arange(settings.sensors), made.positions, lines, resolution=resolution)
        return RoadRecording(layout, StudReports(time / 1000, sensor, lane // 2, peak.astype(float))), made

    return make


@pytest.fixture(scope="session")
def road_of():
    """A two-lane road with sensors 15 m apart, from rows of (t, sensor, lane, peak)."""

    def make(rows, sensors=30):
        t, sensor, lane, peak = np.array(rows, dtype=float).T
        layout = StudLayout(np.arange(sensors), 15.0 * np.arange(sensors), np.array([0, 2]))
        return RoadRecording(layout, StudReports(t, sensor.astype(int), lane.astype(int), peak))

    return make
