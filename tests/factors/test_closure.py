"""A loop closure must cost the same wherever the site is turned to, or the solver turns the site."""

import numpy as np
import pytest

from factors.core.geometry import about_up, exp, poses
from factors.magnetic_map import loop_closure, site

COUNT = 6


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_turning_or_shrinking_the_site_leaves_a_place_closure_as_it_is(rng):
    placement, (place, point, chord) = rng.normal(size=(COUNT, 4)), rng.normal(0, 5, (3, COUNT, 3))
    modes, chord_modes = np.zeros((2, COUNT, 3, site.MODES))
    modes[:, :2, 0], chord_modes[:, :2, 0] = point[:, :2], chord[:, :2]  # the first mode is the drive's scale

    def residual(turn, scale):
        plan, shape = np.array([scale, scale, 1]), np.zeros((COUNT, site.MODES))
        shape[:, 0] = scale - 1
        moved = np.column_stack([placement[:, 0] + turn, plan * placement[:, 1:] @ about_up(turn).T])
        data = point, modes, chord, chord_modes, np.arange(COUNT) % 2
        return loop_closure.place_closure.function(
            moved, shape, np.ones((COUNT, 2)), plan * place @ about_up(turn).T, *data
        )[0]

    np.testing.assert_allclose(residual(0.9, 0.8), residual(0.0, 1.0), atol=1e-9)


def test_turning_the_site_leaves_the_papers_closure_as_it_is(rng):
    turn, position, place, offset, direction = rng.normal(size=(5, COUNT, 3))

    def residual(angle):
        pose = poses(about_up(angle) @ exp(turn), position @ about_up(angle).T)
        return loop_closure.loop_closure.function(pose, place @ about_up(angle).T, offset, direction, np.zeros(COUNT))[
            0
        ]

    np.testing.assert_allclose(residual(0.9), residual(0.0), atol=1e-9)
