"""The exact family with missing values: its own EM, against one draw under the separable fit."""

from unittest import mock

import numpy as np

import kronmanifold as km
from tests.support import serology, trial_with_dropout, with_gaps

from .timing import heading, row

COLUMNS = ["all cells", "one separable draw", "own EM"]


def _three_fits(whole, Y, **options):
    with mock.patch("kronmanifold._model.exact_em.MOST_CELLS", 0):
        drawn = km.fit(Y, family="exact", **options)
    return km.fit(whole, family="exact", **options), drawn, km.fit(Y, family="exact", **options)


def _dropout(n, trials):
    """The bias is measured against each trial's own effect with all cells, which has none."""
    values, errors, covers = np.empty((3, trials, len(COLUMNS)))
    for trial in range(trials):
        whole, Y, arm = trial_with_dropout(n, trial)
        for column, fit in enumerate(_three_fits(whole, Y, design={"arm": arm}, tol=1e-5)):
            effect = fit.contrast("arm")
            values[trial, column] = effect.value[3, 0]
            errors[trial, column] = effect.standard_error[3, 0]
            covers[trial, column] = effect.p_value[3, 0] > 0.05
    biases = (values - values[:, :1]).mean(axis=0)
    row(f"dropout, n = {n}: bias of the effect", *(f"{bias:+.3f}" for bias in biases))
    row("its standard error", *(f"{error:.3f}" for error in errors.mean(axis=0)))
    row("coverage of its 95% interval", *(f"{share:.1%}" for share in covers.mean(axis=0)))


def _serology(tails, splits=5):
    scores = []
    for split in range(splits):
        train, test = np.array_split(np.random.default_rng(split).permutation(serology()), 2)
        fits = _three_fits(train, with_gaps(train, 0.3, split), tails=tails, tol=1e-5)
        scores.append([[fit.separability, fit.log_predictive(test).mean()] for fit in fits])
    separabilities, densities = np.mean(scores, axis=0).T
    row(f"serology, {tails} tails: separability", *(f"{one:.2f}" for one in separabilities))
    row("its held-out log density", *(f"{one:.1f}" for one in densities))


def against_one_draw(trials=400):
    heading("The exact family with missing values", "", *COLUMNS)
    for n in 40, 300:
        _dropout(n, trials)
    for tails in "normal", "t":
        _serology(tails)
