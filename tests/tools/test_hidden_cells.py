"""`select` on fewer observations than folds."""

import numpy as np
import pytest
import scipy.stats

import kronmanifold as km
from tests.calibration.gap_intervals import regression_inflation
from tests.calibration.noise_checks import noisy
from tests.support import with_gaps

STRUCTURES = [["ar1", "ar1"], ["identity", "identity"]]


def test_each_hidden_cell_is_scored_by_dense_conditioning():
    Y = noisy(1, 0, 0, (12, 14))
    Y[0, 2, 3] = np.nan
    selection = km.select(Y, structure=STRUCTURES, center=False, rng=0)
    assert selection.method == "hidden cells" and "hidden cells" in str(selection)
    values = Y.ravel()
    folds = np.where(np.isnan(values), -1, np.random.default_rng(0).permutation(Y.size) % 5)

    def densities(structure, fold):
        hidden = folds == fold
        shown = ~hidden & (folds >= 0)
        train = np.where(shown, values, np.nan).reshape(Y.shape)
        fit = km.fit(train, family="mean-field", structure=structure, center=False)
        covariance = fit.covariance.to_dense()
        across = covariance[np.ix_(hidden, shown)]
        gain = np.linalg.solve(covariance[np.ix_(shown, shown)], across.T).T
        variances = covariance.diagonal()[hidden] - (gain * across).sum(axis=1)
        distance = values[shown] @ np.linalg.solve(covariance[np.ix_(shown, shown)], values[shown])
        variances *= regression_inflation(fit, train[0], distance)[hidden]
        return scipy.stats.norm.logpdf(values[hidden], gain @ values[shown], np.sqrt(variances))

    best, other = np.full((2, Y.size), np.nan)
    for fold in range(5):
        best[folds == fold], other[folds == fold] = (densities(one, fold) for one in STRUCTURES)
    is_seen = folds >= 0
    differences = (other - best)[is_seen]
    deviations = differences - differences.mean()
    variance = deviations @ deviations
    for levels in np.indices(Y.shape[1:]).reshape(2, -1)[:, is_seen]:
        are_in_one_fibre = np.equal.outer(levels, levels) & ~np.eye(len(levels), dtype=bool)
        variance += max(deviations @ are_in_one_fibre @ deviations, 0)
    error = np.sqrt(variance / len(deviations) / (len(deviations) - 1))
    row = selection.rows[1]
    expected = other[is_seen].mean(), differences.mean(), error
    assert (row.log_density, row.difference, row.standard_error) == pytest.approx(expected, 1e-3)
    assert row.bic - row.aic == pytest.approx(row.parameters * (np.log(Y.size - 1) - 2))


def test_the_noise_of_a_single_field_is_chosen():
    Y = noisy(1, 0, 0.7, (20, 20)) + 5
    options = {"structure": STRUCTURES[0], "pool_mean": [0, 1], "folds": 3, "rng": 0}
    assert km.select(Y, noise=[None, "constant"], **options).options["noise"] == "constant"


@pytest.mark.parametrize(("n", "design"), [(2, None), (4, {"dose": [0, 1, 2, 4]})])
def test_each_cells_own_mean_is_removed_exactly(n, design):
    Y = noisy(n, 0, 0)
    Y[:1] = with_gaps(Y[:1], 0.1)
    offsets, slopes = 100 * np.random.default_rng(1).normal(size=(2, *Y.shape[1:]))
    moved = Y + offsets + np.multiply.outer(design["dose"] if design else np.zeros(n), slopes)
    first, second = (km.select(A, structure=STRUCTURES, design=design, rng=0) for A in (Y, moved))
    assert first.options["structure"] == STRUCTURES[0]
    assert first.rows[0].log_density == pytest.approx(second.rows[0].log_density, abs=1e-4)


def test_a_level_keeps_its_last_cell():
    Y = noisy(1, 0, 0, (12, 14))
    Y[0, 4, 1:] = np.nan
    structure = [["diagonal", "ar1"], ["ar1", "ar1"]]
    rows = km.select(Y, structure=structure, center=False, rng=0).rows
    assert [row.reason for row in rows] == ["", ""]


def test_cells_that_the_others_determine_are_not_scored():
    Y = noisy(4, 0, 0, (3, 30))
    options = {"structure": [{1: "ar1"}], "center": False, "rng": 0}
    with pytest.warns(km.RankWarning):
        [repeated] = km.select(np.concatenate([Y, Y[:, :1]], axis=1), **options).rows
    [plain] = km.select(Y, **options).rows
    assert repeated.log_density == pytest.approx(plain.log_density, abs=0.15)
