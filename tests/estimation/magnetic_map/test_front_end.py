"""From one simulated log to its tracks and stretches."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Imu, Series
from estimation.graph import SolverSettings, solve
from estimation.graph.stacking import stack
from estimation.magnetic_locate.methods import LOCATE_METHODS
from estimation.magnetic_map.methods import MAP_METHODS
from estimation.magnetic_map.records.fleet import PhoneLog
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.front_end.covariance_modes import shape_sigma
from estimation.trajectory import interpolate
from factors.core.geometry import position_of, wrap
from factors.magnetic_map.site import transform
from scenarios.simulators.car_park import CarPark, CarParkSimulation, simulated_logs

RECIPE = MAP_METHODS[0].recipe()


@cache
def simulated(*conditions, leaving=False, rate=25):
    """A log as a recording, as the simulator has it, and its car park. A condition is a name, or that and its keys."""
    keys = {one: {} for one in conditions if isinstance(one, str)}
    keys |= {one[0]: dict(one[1:]) for one in conditions if isinstance(one, tuple)}
    settings = CarParkSimulation.model_validate({"drives": 1 + leaving, "length": 40, "imu_rate": rate, **keys})
    park = CarPark.build(settings)
    *_, log = simulated_logs(park, settings)
    table, columns = log.table, {}
    imu = Imu(table["t"].to_numpy(), *(table[[kind + axis for axis in "xyz"]].to_numpy() for kind in "agm"))
    for name in {"pressure", "speed"} & set(table):
        columns[name] = Series(*table[["t", name]].dropna().to_numpy().T)
    if "lat" in table and len(rows := table.dropna(subset="lat")):
        place, blank = park.origin.to_world(rows[["lat", "lon", "alt"]].to_numpy()), np.full(len(rows), np.nan)
        columns["fixes"] = Fixes(rows["t"].to_numpy(), place, blank, blank, blank, blank)
        columns |= {"origin": park.origin, "earth_field": park.earth_field}
    return PhoneLog("log", imu, **columns), log, park


def reckoned(recording, recipe=RECIPE):
    with progress.watching(progress.Watcher()) as watcher:
        outcome = dead_reckoning.reckon(recording, recipe)
    ends = [(stretch.start, stretch.end) for stretch in outcome.stretches]
    assert (ends[0][0], ends[-1][1]) == (recording.imu.t[0], recording.imu.t[-1])
    assert all(earlier[1] == later[0] for earlier, later in pairwise(ends))
    assert all(stretch.fate for stretch in outcome.stretches if stretch.kind != "building")
    return outcome, " ".join(watcher.warnings)


def kinds(outcome):
    return [stretch.kind for stretch in outcome.stretches]


def compared(track, truth):
    """The worst horizontal error after a rigid fit, the turn of that fit, and the share of the truth covered."""
    inside = truth[truth["t"].between(*track.inside)]
    found, true = track.positions(inside["t"].to_numpy())[:, :2] @ [1, 1j], inside[["x", "y"]].to_numpy() @ [1, 1j]
    found, true = found - found.mean(), true - true.mean()
    turn = np.angle(np.vdot(found, true))
    return np.abs(found * np.exp(1j * turn) - true).max(), turn, len(inside) / len(truth)


@pytest.mark.parametrize("leaving", [False, True])
def test_the_street_and_the_walk_are_cut_off_and_the_street_ties_the_track_to_the_globe(leaving):
    recording, log, park = simulated("street", "walking", leaving=leaving)
    outcome, _ = reckoned(recording)
    (drive,), order = outcome.results, kinds(outcome)[:: -1 if leaving else 1]
    assert order[:2] == ["street", "building"]
    assert set(order[2:]) <= {"handling", "walking"}
    track = drive.track
    worst, turn, covered = compared(track, log.truth)
    assert worst < 2
    assert covered > 0.97
    assert np.ptp(track.t) - np.ptp(track.inside) < 91
    assert track.inside[0] <= track.readings.t[0] < track.readings.t[-1] <= track.inside[1]
    assert abs(wrap(turn + np.arctan2(*park.earth_field[:2]))) < np.radians(2.5)
    tie, t = track.georeference, log.truth["t"].to_numpy()
    found = park.origin.to_world(tie.origin.to_geodetic(transform(tie.placement[None], track.positions(t))[0]))
    error = np.linalg.norm((found - log.truth[["x", "y", "z"]].to_numpy())[:, :2], axis=1)
    assert (error < 3 * np.linalg.norm(track.modes_at(t)[:, 3:5], axis=(1, 2))).all()


def test_a_street_without_fixes_is_found_by_its_speed_and_its_calm_field():
    recording, log, _ = simulated(("street", ("fix_share", 0)))
    outcome, _ = reckoned(recording)
    assert kinds(outcome) == ["street", "building"]
    assert outcome.stretches[1].start == pytest.approx(log.truth["t"].min(), abs=6)
    assert outcome.results[0].track.georeference is None


def test_slow_driving_with_fixes_throughout_is_no_street():
    recording, log, _ = simulated()
    t = np.arange(1.0, recording.imu.t[-1])
    place = interpolate(t, log.truth["t"].to_numpy(), log.truth[["x", "y", "z"]].to_numpy())
    blank, noise = np.full(len(t), np.nan), np.random.default_rng(0).normal(0, 1, place.shape)
    assert kinds(reckoned(replace(recording, fixes=Fixes(t, place + noise, *[blank] * 4)))[0]) == ["building"]


def test_fixes_on_another_clock_are_refused_aloud():
    recording, log, _ = simulated("street", "walking")
    fixes = replace(recording.fixes, position=np.roll(recording.fixes.position, 20, axis=0))[20:]
    outcome, said = reckoned(replace(recording, fixes=fixes))
    assert "fixes disagree" in said
    assert outcome.results[-1].track.georeference is None
    assert compared(outcome.results[-1].track, log.truth)[0] < 1.5


def test_the_graph_of_a_drive_with_fixes_stays_in_the_frame_that_it_is_moved_to():
    recipe = LOCATE_METHODS[0].recipe()
    (drive,) = reckoned(simulated("street", "walking")[0], recipe)[0].results
    moved = drive.track.moved(np.array([1.0, 300, -200, 10]))
    solution = solve(drive.graph(moved, recipe), SolverSettings())
    # Nothing but a wide prior holds the heading, which may wander by a fraction of a degree.
    np.testing.assert_allclose(position_of(solution["pose"]), position_of(moved.pose), atol=3)


def test_graphs_with_different_blocks_stack():
    logs = [simulated(), simulated("street", "walking"), simulated("barometer", "speed"), simulated("remounting")]
    drives = [reckoned(log[0])[0].results[0] for log in logs]
    graphs = [drive.graph(drive.track, RECIPE) for drive in drives]

    def cost(problem):
        return problem.graph().error(problem.values(problem.initial))

    assert cost(stack(graphs)) == pytest.approx(sum(map(cost, graphs)))


def test_a_phone_that_is_put_back_gets_a_new_mounting_and_keeps_one_hard_iron():
    recording, log, _ = simulated(("remounting", ("iron", 30)))
    outcome, _ = reckoned(recording)
    assert kinds(outcome) == ["building", "handling", "building"]
    track = outcome.results[0].track
    (remount,) = track.remounts
    assert compared(track, log.truth)[0] < 2 * shape_sigma(position_of(track.pose), track.modes) < 4
    assert np.abs(track.pitch[np.abs(track.t - remount) > 10]).max() < np.radians(15)
    readings = track.spaced(1.0)
    assert not ((readings.t > outcome.stretches[1].start) & (readings.t < remount)).any()
    before, after = (track.world_field(readings[rows]) for rows in (readings.t < remount, readings.t > remount))
    assert np.linalg.norm(before.mean(axis=0) - after.mean(axis=0)) < 5


@pytest.mark.parametrize("rate", [10, 25])
def test_an_idling_car_stays_parked(rate):
    recording, log, _ = simulated(("idling", ("vibration", 0.12)), rate=rate)
    track = reckoned(recording)[0].results[0].track
    assert np.ptp(track.positions(np.arange(0.0, 88)), axis=0).max() < 0.1
    assert compared(track, log.truth)[0] < 1.5


def test_a_car_that_is_rocked_stays_parked():
    recording = simulated("idling")[0]
    imu = recording.imu
    rocking = (np.sin(2 * np.pi * 1.5 * imu.t) * (imu.t < 12))[:, None]
    imu = replace(imu, accel=imu.accel + 0.4 * rocking, gyro=imu.gyro + 0.03 * rocking)
    assert reckoned(replace(recording, imu=imu))[0].results[0].prepared.quiet[:80].all()


@pytest.mark.parametrize("condition", ["iron_step", ("charger", ("period", 6))])
def test_steps_of_the_hard_iron_are_taken_out_without_adding_up(condition):
    (outcome, said), (clean, silence) = reckoned(simulated(condition)[0]), reckoned(simulated()[0])
    left = outcome.results[0].track.readings.field - clean.results[0].track.readings.field
    assert np.quantile(np.linalg.norm(left - np.median(left, axis=0), axis=1), 0.98) < 1.5
    assert "jumps" in said
    assert not silence


def test_a_barometer_holds_the_height_and_a_door_does_not_bend_it():
    recording, log, _ = simulated("barometer", "speed")
    pressure = recording.pressure
    slammed = replace(recording, pressure=Series(pressure.t, pressure.value + 0.4 * (pressure.t > 40)), speed=None)
    blind = reckoned(replace(slammed, pressure=None))[0].results[0].track
    track = reckoned(slammed)[0].results[0].track
    assert np.ptp(track.positions(log.truth["t"].to_numpy())[:, 2] - log.truth["z"]) < 0.6
    assert np.linalg.norm(track.modes[-1, 5]) < np.linalg.norm(blind.modes[-1, 5])


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda t, speed: speed, ""),
        (lambda t, speed: 3.6 * speed, "rescaled"),
        (lambda t, speed: np.where(t < 15, speed, speed[t < 15][-1]), "not used"),
        (lambda t, speed: speed * (t < 15), "not used"),
    ],
)
def test_a_speed_column_is_used_only_as_far_as_the_imu_bears_it_out(spoil, warning):
    recording, log, _ = simulated("barometer", "speed")
    column = recording.speed
    outcome, said = reckoned(replace(recording, speed=Series(column.t, spoil(column.t, column.value))))
    assert warning in said
    assert bool(warning) == bool(said)
    assert (outcome.results[0].odometer is None) == (warning == "not used")
    assert compared(outcome.results[0].track, log.truth)[0] < 1


@pytest.mark.parametrize("samples", [1, 3, 5, 30, 120])
def test_a_scrap_of_a_log_is_left_out_with_a_reason(samples):
    recording = simulated("street", "walking")[0]
    outcome = dead_reckoning.reckon(
        replace(recording, imu=recording.imu.between(0, recording.imu.t[samples - 1])), RECIPE
    )
    assert not outcome.results
    assert outcome.reason


def test_a_log_that_parks_walks_and_comes_back_gives_two_visits():
    arriving, leaving = (simulated("walking", leaving=leaving)[0].imu for leaving in (False, True))
    t = np.concatenate([arriving.t, arriving.t[-1] + 0.04 + leaving.t - leaving.t[0]])
    imu = Imu(
        t, *(np.vstack([getattr(one, name) for one in (arriving, leaving)]) for name in ("accel", "gyro", "magnetic"))
    )
    tracks, left_out, stretches = dead_reckoning.for_each_log(
        dead_reckoning.reckon_track, [PhoneLog("log", imu)], RECIPE
    )
    assert ([track.name for track in tracks], left_out) == (["log", "log"], {})
    assert [stretch.fate == "" for stretch in stretches] == [stretch.kind == "building" for stretch in stretches]
    assert "walking" in [stretch.kind for stretch in stretches]


def test_fixes_that_lapse_or_go_stale_do_not_move_the_gate():
    recording = simulated("street", "walking")[0]
    fixes, gate = recording.fixes, recording.fixes.t[-1]
    stale = replace(fixes[np.full(30, len(fixes) - 1)], t=gate + np.arange(1.0, 31))
    outcome, _ = reckoned(replace(recording, fixes=Fixes.joined([fixes[np.abs(fixes.t - 60) > 6], stale])))
    assert kinds(outcome)[:2] == ["street", "building"]
    assert outcome.stretches[1].start == pytest.approx(gate, abs=1.5)
