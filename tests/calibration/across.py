"""The level and the power of tests across cells."""

from typing import NamedTuple

import numpy as np

import kronmanifold as km
from kronmanifold._warnings import withheld
from tests.calibration.effects import Null, groups, inseparable, spread
from tests.support import ar_factors, data_file, draw, heavy_tailed, with_gaps

# Four visits and three outcomes, of which only the last differs between the groups.
DIMS = (4, 3)
CORRELATION = 0.6
EFFECT = 1.0
WITHOUT_EFFECT = [0.5, 0.5, 0]


def t3(Y, x, seed):
    return heavy_tailed(Y, 3, seed)


def seldom_seen(Y, x, seed):
    """The last visit is kept in four observations of each group."""
    for group in 0, 1:
        Y[np.flatnonzero(x == group)[4:], -1] = np.nan
    return Y


UNEQUAL = groups(40, 12)
NULLS = {
    "6 against 6": Null(groups(6, 6)),
    "12 against 40": Null(UNEQUAL),
    "12 against 40, the 12 with three times the spread": Null(UNEQUAL, spread(3)),
    "6 against 40, the 6 with three times the spread": Null(groups(40, 6), spread(3)),
    "12 against 40, t(3) tails": Null(UNEQUAL, t3),
    "12 against 40, t(3) tails, 20% missing": Null(UNEQUAL, t3, 0.2),
    'the same, fitted with `tails="t"`': Null(UNEQUAL, t3, 0.2, "t"),
    "25 against 25, not separable, 20% missing": Null(groups(25, 25), inseparable, 0.2),
    "25 against 25, with the last visit in 4 of each": Null(groups(25, 25), seldom_seen),
    "1 against 39": Null(groups(39, 1)),
    "2 against 38, 20% missing": Null(groups(38, 2), missing=0.2),
}


class PValues(NamedTuple):
    """One for each dataset, or NaN where there is no test."""

    average: np.ndarray  # of the absent effect's average over the visits
    joint: np.ndarray  # of the absent effect at all four visits
    present: np.ndarray  # the same, of the outcome that has an effect


def _of_one_dataset(null, seed):
    Y = draw(ar_factors(DIMS, CORRELATION), len(null.x), seed)
    Y = with_gaps(null.spoil(Y, null.x, seed + 5000), null.missing, seed + 9000)
    Y += np.arange(12).reshape(DIMS)
    Y[:, :, -1] += EFFECT * null.x[:, None]
    with (
        withheld(km.UnidentifiedWarning),
        withheld(km.JointTestWarning),
        withheld(km.OutlierWarning),
    ):
        posterior = km.fit(Y, design={"x": null.x}, tails=null.tails, tol=1e-3)
        return [
            posterior.contrast("x", cells=cells, data=Y).joint_p_value
            for cells in ({0: "mean", 1: WITHOUT_EFFECT}, {1: WITHOUT_EFFECT}, {1: -1})
        ]


def p_values(null, repeats):
    return PValues(*np.transpose([_of_one_dataset(null, seed) for seed in range(repeats)]))


def of_epochs(count, repeats, shuffled):
    """Joint p-values of the label's effect in runs of `p300.npz`, of shape `(2, repeats)`.

    The first test is of each channel's average over time, and the second of each time's average
    over the channels.
    """
    with np.load(data_file("p300.npz")) as file:
        epochs = file["Y"].astype(float)
        labels = file["labels"]
    found = []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        start = rng.integers(len(labels) - count + 1)
        Y = epochs[start : start + count]
        is_target = labels[start : start + count] == 1
        x = rng.permutation(is_target) if shuffled else is_target
        with withheld():
            posterior = km.fit(Y, design={"x": x.astype(float)}, tol=1e-3)
        effects = [posterior.contrast("x", cells={mode: "mean"}, data=Y) for mode in (1, 0)]
        found.append([effect.joint_test.p_value for effect in effects])
    return np.transpose(found)
