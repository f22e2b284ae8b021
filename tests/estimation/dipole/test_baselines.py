"""The paper's methods."""

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter

from estimation.dipole.baselines import imm
from estimation.dipole.baselines.gs_pso import AlarmedSensors, ParticleSwarm
from estimation.dipole.baselines.wavelet_denoising import denoise
from factors.dipole.field import field

DT, FIX_NOISE = 0.1, 0.25 * np.eye(2)


def run(fixes, acceleration, *, strong):
    bank = imm.ImmFilter(np.zeros(6), 4 * np.eye(6), imm.INITIAL_MODES, imm.SWITCHING, strong=strong)
    for fix in fixes:
        bank.step(*imm.models(DT, 0.5, acceleration), fix, FIX_NOISE)
        yield *bank.estimate(), bank.modes


def test_the_plain_imm_is_filterpys():
    t, filters = DT * np.arange(60), []
    fixes = np.column_stack([10 * np.sin(t / 2), 10 - 10 * np.cos(t / 2)]) + np.random.default_rng(0).normal(
        0, 0.5, (60, 2)
    )
    for transition, noise in zip(*imm.models(DT, 0.5, 2.0), strict=True):
        filters.append(one := KalmanFilter(6, 2))
        one.x, one.P, one.F, one.Q, one.H, one.R = (
            np.zeros(6),
            4 * np.eye(6),
            transition,
            noise,
            imm.OBSERVATION,
            FIX_NOISE,
        )
    theirs = IMMEstimator(filters, imm.INITIAL_MODES, imm.SWITCHING)
    for fix, (state, covariance, modes) in zip(fixes, run(fixes, 2.0, strong=False), strict=True):
        theirs.predict()
        theirs.update(fix)
        for ours, expected in ((state, theirs.x), (covariance, theirs.P), (modes, theirs.mu)):
            np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_the_turning_model_goes_round_a_circle():
    turn = np.linalg.matrix_power(imm.models(DT, np.pi / 2, 1.0)[0][1], 10)
    np.testing.assert_allclose(turn @ [0, np.pi, 0, 0, 0, 0], [2, 0, 2, np.pi, 0, 0], atol=1e-12)


def test_strong_tracking_catches_up_with_a_sudden_start():
    fixes = np.outer(np.maximum(np.arange(70) - 50, 0), [1.5, 0])
    plain, strong = (np.array([state for state, *_ in run(fixes, 0.1, strong=one)]) for one in (False, True))
    assert np.abs(strong[:, 0] - fixes[:, 0]).mean() < 0.5 * np.abs(plain[:, 0] - fixes[:, 0]).mean()


def test_wavelet_packets_remove_the_radio_and_keep_the_target():
    t = np.arange(0, 50, 0.05)
    target, radio = 100 / (1 + (t - 25) ** 2 / 4) ** 1.5, 30.0 * (t % 1.03 < 0.12)
    left = denoise(target + radio, 4) - target
    assert np.std(left) < 0.2 * np.std(radio)


def test_matching_is_exact_where_its_model_is(square):
    place = np.array([11.0, 19.0, 0.0])
    strength = 100 * 1.4 * 500 / np.linalg.norm(square - place, axis=1) ** 3
    alarms = AlarmedSensors(np.zeros(1, int), square[None], strength[None], strength[None])
    position, size = alarms.match_total_field(cells=11, levels=4)
    np.testing.assert_allclose(position[0], place, atol=0.05)
    assert size[0] == pytest.approx(500, rel=0.02)


def test_the_swarm_finds_position_and_moment_from_enough_sensors(square):
    place, moment, earth = np.array([11.0, 19.0, 0.0]), np.array([300.0, 200, -100]), np.array([0, 3e4, -4e4])
    total = np.linalg.norm(earth + field(square - place, moment), axis=1) - 5e4
    alarms = AlarmedSensors(np.arange(5), *(np.array([one] * 5) for one in (square, total, np.abs(total))))
    start, rng = np.tile(place + np.array([1, -1, 0]), (5, 1)), np.random.default_rng(0)
    positions, moments = ParticleSwarm(earth, 2.0, 1.0, 0.1, 40, 150).refine(alarms, start, np.full(5, 400.0), rng)
    np.testing.assert_allclose(np.median(positions, axis=0), place, atol=0.1)
    np.testing.assert_allclose(np.median(moments, axis=0), moment, atol=15)
