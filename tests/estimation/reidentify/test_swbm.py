import numpy as np
import pytest
from sklearn.tree import DecisionTreeClassifier

from estimation.reidentify.baselines import densities
from estimation.reidentify.baselines.candidates import inliers
from estimation.reidentify.baselines.matching import remove_duplicates
from estimation.reidentify.baselines.transformation import SignatureAligner
from estimation.reidentify.records import VehiclePairs
from estimation.reidentify.stages.signatures import AXIS


def test_the_transformation_undoes_a_shift_a_stretch_and_a_lift():
    def shape(x):
        return np.exp(-(((x - 0.35) / 0.08) ** 2)) + 0.6 * np.exp(-(((x - 0.65) / 0.06) ** 2))

    same, other = SignatureAligner(np.array([shape(AXIS), shape(1 - AXIS)])).residuals(
        np.arange(2), shape(1.08 * AXIS - 0.06) + 0.1
    )
    assert np.abs(same).max() < 0.03
    assert np.abs(other).max() > 0.25


def test_the_transformation_finds_a_shift_and_a_stretch_between_the_grids_points():
    def shape(x):
        return np.tanh((x - 0.25) / 0.08) / 2 - np.tanh((x - 0.7) / 0.08) / 2

    aligner = SignatureAligner(np.array([shape(AXIS), np.full(len(AXIS), np.nan), np.ones(len(AXIS))]))
    same, missing, flat = aligner.residuals(np.arange(3), shape(AXIS + 0.01))
    assert np.abs(same).max() < 0.005  # half a step on this flank is 0.06
    assert np.abs(aligner.residuals(np.arange(1), shape(1.02 * AXIS - 0.03))).max() < 0.005
    assert np.isnan(missing).all() and np.isfinite(flat).all()


def test_outliers_by_modified_z_score():
    # The median is 0 and the median deviation 1, so the limit is 3.5 / 0.6745 = 5.19.
    assert list(inliers(np.array([-5.3, -1, -1, 0, 0, 0, 1, 1, 5.1, np.nan]))) == [-1, -1, 0, 0, 0, 1, 1, 5.1]


def test_the_four_labels():
    rng = np.random.default_rng(0)
    samples = [(rng.normal(0, sigma, 800), rng.normal(0, 1, 800)) for sigma in (0.1, 0.15, 0.6, 1.0, 2.0)]
    critical, significant, insignificant, inverse = range(4)
    assert list(densities.label(samples)) == [critical, critical, significant, insignificant, inverse]


def test_information_gain_is_that_of_a_decision_stump():
    rng = np.random.default_rng(0)
    matches, mismatches = rng.normal(0, 1, 60).round(1), rng.normal(0, 4, 90).round(1)
    size, truth = np.abs(np.append(matches, mismatches)), np.arange(150) < 60
    tree = DecisionTreeClassifier(criterion="entropy", max_depth=1).fit(size[:, None], truth).tree_
    expected = tree.impurity[0] - tree.impurity[1:] @ tree.n_node_samples[1:] / 150
    assert densities.information_gain(matches, mismatches) == pytest.approx(expected)


def test_the_loser_of_a_duplicate_tries_its_next_candidate_unless_the_filter_stops_it():
    pairs = VehiclePairs(np.array([0, 1, 0, 0, 2, 3]), np.array([10, 10, 11, 12, 12, 12]))
    strength = np.array([5.0, 4.0, 9.0, 6.0, -1.0, 3.0])
    assert list(remove_duplicates(pairs, np.arange(6), strength, strength > 0)) == [1, 2]
