"""An exact relation among levels is refused by the structures that it would make singular."""

import dask.array as da
import numpy as np
import pytest

import kronmanifold as km
from kronmanifold.structures import Antedependent, Autoregressive, Exchangeable, LowRank, Matern
from tests.support import ar_factors, draw, with_gaps

Y = draw(ar_factors((7, 3), 0.4), 40) + 2
STEPS = np.arange(7)[:, None]
REFERENCED = Y - Y.mean(axis=1, keepdims=True)
REPEATED = Y[:, [0, 1, 2, 2, 4, 5, 6]]
INTERPOLATED = np.where(STEPS == 3, (Y[:, [2]] + Y[:, [4]]) / 2, Y)
EQUAL = Y[:, [0] * 7]
LINES = Y[:, [0]] + STEPS * Y[:, [1]]


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize(
    ("data", "structure", "words"),
    [
        (REFERENCED, Exchangeable(), "average reference"),
        (REFERENCED.astype("f4"), Exchangeable(True), "average reference"),
        (REFERENCED * (1 + STEPS), Exchangeable(True), "weighted sum"),
        (REFERENCED, Autoregressive(6), "Lower the order"),
        (LINES, Autoregressive(2), "recursion"),
        (LINES, Matern(), "linear function"),
        (REPEATED, Antedependent(2), "levels 2, 3 obey"),
        (REPEATED, LowRank(1), "levels 2, 3 obey"),
        (REPEATED, Matern(coordinates=[0, 1, 2, 2, 4, 5, 6]), "levels 2, 3 repeat"),
        (INTERPOLATED, Antedependent(2), "levels 2, 3, 4 obey"),
        (INTERPOLATED, LowRank(2), "levels 2, 3, 4 obey"),
        (EQUAL, "exchangeable", "as one"),
        (EQUAL, "ar1", "as one"),
        (EQUAL, "matern", "as one"),
    ],
)
def test_a_relation_is_named(data, structure, words, share):
    with pytest.raises(ValueError, match=f"mode 0, whose .*{words}.*'full'"):
        km.fit(with_gaps(data, share), structure={0: structure})


def test_it_is_found_in_dask_and_around_any_mean():
    chunked = da.from_array(REFERENCED, (10, 7, 3))
    for data, options in (
        (chunked, {}),
        (REFERENCED, {"center": False}),
        (REFERENCED, {"pool_mean": 1}),
    ):
        with pytest.raises(ValueError, match="average reference"):
            km.fit(data, structure={0: "exchangeable"}, **options)


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
@pytest.mark.parametrize(
    ("data", "structure"),
    [
        (REFERENCED[:, 1:], Exchangeable(True)),
        (REFERENCED, "ar1"),
        (REFERENCED, Antedependent(2)),
        (REFERENCED, LowRank(1)),
        (REPEATED, "exchangeable"),
        (INTERPOLATED, Antedependent(1)),
        (INTERPOLATED, LowRank(1)),
    ],
)
def test_a_relation_that_the_structure_cannot_follow_is_fitted(data, structure):
    assert km.fit(data, structure={0: structure}).converged
