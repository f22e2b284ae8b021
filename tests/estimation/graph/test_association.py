from itertools import product

import numpy as np
import pytest

from estimation.graph.association import Association


@pytest.mark.parametrize("seed", range(15))
def test_the_assignment_and_gtsams_graph_have_the_cheapest_matching(seed):
    rng = np.random.default_rng(seed)
    left, right = np.divmod(rng.choice(30, 10, replace=False), 5)
    association = Association(3 * left, right, rng.normal(-1, 3, 10))
    subsets = [np.array(bits) for bits in product([False, True], repeat=10)]
    allowed = [bits for bits in subsets if len(set(left[bits])) == len(set(right[bits])) == bits.sum()]
    best = min(allowed, key=lambda bits: association.cost[bits].sum())
    by_gtsam = association.graph().optimize()
    for found in ([by_gtsam[row] == 1 for row in range(10)], association.by_assignment()):
        np.testing.assert_array_equal(found, best)
