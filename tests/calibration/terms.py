"""How often `term_tests` rejects a term that has no effect."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import kronmanifold as km
from tests.support import ar_factors, draw

MEANS = {
    "design": {"design": ["age", "arm"]},
    "formula": {"formula": "age + arm * visit"},
}


@dataclass(frozen=True)
class Trial:
    """Arms of these sizes and standard deviations, in which no variable has any effect."""

    sizes: tuple
    deviations: tuple = (1,)
    missing: float = 0.0
    visits: int = 4

    def data(self, seed):
        rng = np.random.default_rng(seed)
        arms = np.repeat(np.arange(len(self.sizes)), self.sizes)
        Y = draw(ar_factors([self.visits], 0.6), len(arms), rng)
        Y *= np.resize(self.deviations, len(self.sizes))[arms, None]
        Y[:, 1:][rng.random((len(Y), self.visits - 1)) < self.missing] = np.nan
        coordinates = {
            "visit": [f"V{visit}" for visit in range(self.visits)],
            "arm": ("subject", [f"A{arm:02}" for arm in arms]),
            "age": ("subject", rng.normal(50, 10, len(arms))),
        }
        return xr.DataArray(Y, coordinates, ["subject", "visit"])


TRIALS = {
    "2 arms of 6": Trial((6, 6)),
    "3 arms of 6": Trial((6, 6, 6)),
    "3 arms of 10, 20% missing": Trial((10, 10, 10), missing=0.2),
    "arms of 6, 12 and 24, the first 3 times as spread": Trial((6, 12, 24), (3, 1, 1)),
    "arms of 52, 25, 33, 30 and 2": Trial((52, 25, 33, 30, 2)),
    "8 arms of 8": Trial((8,) * 8),
    "3 arms of 50, 20% missing": Trial((50, 50, 50), missing=0.2),
}


def p_values(trial, mean, datasets):
    """A row for each dataset, and a column for each term."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", km.UnidentifiedWarning)
        warnings.simplefilter("ignore", km.JointTestWarning)
        fits = (
            km.fit(trial.data(seed), sample="subject", **MEANS[mean]) for seed in range(datasets)
        )
        return pd.DataFrame([posterior.term_tests().p_value for posterior in fits])
