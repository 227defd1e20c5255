"""The warning that mean-field's prior on one mode moves another."""

import numpy as np
import pytest

import kronmanifold as km
from tests.support import ar_factors, draw

TRUTH = [*ar_factors([30], 0.5), *ar_factors([8], 0.7)]


@pytest.mark.parametrize("structure", ["full", "ar1"])
def test_it_warns_where_the_interval_misses_and_joint_does_not(structure):
    Y = draw(TRUTH, 8)
    with pytest.warns(km.FewObservationsWarning, match="prior of mode 0 moves .* of mode 1"):
        pulled = km.fit(Y, family="mean-field", structure={1: structure})
    joint = km.fit(Y, structure={1: structure})
    assert np.diag(pulled.correlation(1), 1).mean() < 0.63
    assert abs(np.diag(joint.correlation(1), 1).mean() - 0.7) < 0.04


def test_it_is_silent_with_enough_fibres_or_nothing_to_pull():
    assert km.fit(draw(TRUTH, 61), family="mean-field", structure={1: "ar1"}).converged
    assert km.fit(draw([TRUTH[0], np.eye(8)], 31), family="mean-field").converged
