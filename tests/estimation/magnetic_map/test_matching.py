import numpy as np
import pytest
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from estimation.magnetic_map.methods import MAP_METHODS
from estimation.magnetic_map.records.sequences import STEP, Sequences
from estimation.magnetic_map.stages.matching import pairwise_ransac, place_recognition, rigid_alignment
from estimation.magnetic_map.stages.matching.windows import FieldWindows
from estimation.trajectory import interpolate
from factors.core.geometry import about_up
from factors.magnetic_map import site

RECIPE = MAP_METHODS[0].recipe()


def sequence(name, along, position, field, drift=0.0):
    """Its time is the true distance along the road, so that a match can be judged by its two times."""
    zeros = np.zeros(len(along))
    return Sequences([name], zeros.astype(int), along, position, field, zeros, 0 * position + drift, zeros + drift / 10)


def road(seed):
    rng, along = np.random.default_rng(seed), np.arange(0, 120, 0.1)
    return along, 30 * gaussian_filter1d(rng.normal(size=(len(along), 3)), 15, axis=0)


def pass_along(name, along, field, placement, backwards=False, scale=1.0):
    at = np.arange(0.2, 119, STEP / scale)[:: -1 if backwards else 1]
    turn, shift = about_up(placement[0]), np.array(placement[1:])
    position = (scale * at[:, None] * [1, 0, 0] - shift) @ turn
    return sequence(name, at, position, interpolate(at, along, field) @ turn + [3, -2, 9], abs(scale - 1) * 10)


def associated(*parts):
    windows = FieldWindows(Sequences.joined(parts), RECIPE.options.matching)
    return windows, place_recognition.associate(windows, place_recognition.DescriptorIndex(windows))


@pytest.mark.parametrize(("backwards", "scale"), [(False, 1), (True, 1), (True, 1.1)])
def test_passes_match_to_a_decimetre_in_either_direction(backwards, scale):
    windows, matches = associated(
        pass_along("a", *road(0), [0, 0, 0, 0]), pass_along("b", *road(0), [0.1, 40, -7, 2], backwards, scale)
    )
    along = windows.sequences.t
    assert len(matches) >= 18
    assert (matches.opposed == backwards).all()
    assert np.abs(along[matches.first] - windows.sequences.at(along, matches.second)).max() < 0.15


def test_placement_joins_the_drives_and_drops_a_stranger_and_a_look_alike():
    along, field = road(0)
    field[850:1150] = field[100:400]
    truth = np.array([[0, 0, 0, 0], [0.1, 40, -7, 2], [-0.05, -20, 5, -3]])
    drives = [pass_along(str(n), along, field, placement, n == 1) for n, placement in enumerate(truth)]
    windows, matches = associated(*drives, pass_along("stranger", *road(1), truth[0]))
    layout, sequences = rigid_alignment.align_drives(windows, matches, 0, RECIPE), windows.sequences
    true = np.abs(sequences.t[matches.first] - sequences.at(sequences.t, matches.second)) < 3
    assert list(layout.placed) == [True, True, True, False]
    assert not true.all()
    np.testing.assert_array_equal(layout.verified, true)
    placed = site.transform(layout.placement[sequences.drive], sequences.position)[0][sequences.drive < 3]
    np.testing.assert_allclose(
        np.linalg.norm(placed - placed[0], axis=1), sequences.t[sequences.drive < 3] - 0.2, atol=0.2
    )


def test_drives_that_have_met_enough_others_are_still_joined(monkeypatch):
    """Two pairs of drives share a road each, and the roads overlap by half."""
    monkeypatch.setattr(pairwise_ransac, "_ENOUGH_LINKS", 1)
    (along, west), (_, east) = road(0), road(1)
    east[:600] = west[600:]
    drives = [pass_along(str(n), along, field, np.zeros(4)) for n, field in enumerate([west, west, east, east])]
    layout = rigid_alignment.align_drives(*associated(*drives), 0, RECIPE)
    assert layout.placed.all()
    np.testing.assert_allclose(layout.placement[:, 1] - layout.placement[0, 1], [0, 0, 60, 60], atol=0.3)


def walk_matches(file):
    """The true distances of a hand-held walk's matches with itself, in windows of 10 m."""
    walk = loadmat(file)
    position = np.vstack([np.zeros(3), np.cumsum(walk["dPos"], axis=0)])
    field = Rotation.from_quat(walk["quat"][:, [1, 2, 3, 0]]).apply(walk["m"][:, [1, 0, 2]] * [-1, 1, 1])
    driven = np.concatenate([[0], np.cumsum(np.linalg.norm(walk["dPos"], axis=1))])
    along = np.arange(0, driven[-1], STEP)
    one = sequence("walk", along, interpolate(along, driven, position), interpolate(along, driven, field))
    windows = FieldWindows(one, RECIPE.options.matching.model_copy(update={"length": 10.0}))
    matches = place_recognition.associate(windows, place_recognition.DescriptorIndex(windows))
    return np.linalg.norm(one.position[matches.first] - one.at(one.position, matches.second), axis=1)


def test_real_walks_match_where_they_meet(shared):
    distances = {file.stem: walk_matches(file) for file in sorted(shared.glob("samples/magnetic-walks/data/*.mat"))}
    print({name: f"{np.sum(found <= 3)} of {len(found)} within 3 m" for name, found in distances.items()})
    every = np.concatenate(list(distances.values()))
    assert len(every) >= 10
    assert np.mean(every <= 3) >= 0.85
