"""Every conditioning method against dense conditioning, and the choice among them."""

import itertools

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model import missing as choice
from kronmanifold._model import missing_cells as cell_by_cell
from kronmanifold._model.conditional import Effort
from kronmanifold._model.missing import MissingCells, Plan
from kronmanifold._model.missing_cells import CellByCell
from kronmanifold._model.missing_grid import Grid
from kronmanifold._model.missing_iterative import Iterative
from kronmanifold._model.missing_nested import Nested
from kronmanifold._variational.statistic import GRAM
from tests.problem.test_scatter import factors_of, plain_grams
from tests.support import ar_factors, draw, error, simulate, wishart_factors, with_gaps

DIMS = (4, 3, 5)
COVARIANCE = Kronecker(list(map(Cholesky.of, wishart_factors(DIMS))))


def masks(pattern):
    shares = {"few": 0.1, "many": 0.6, "channels and cells": 0.1, "dropout and cells": 0.05}
    missing = np.random.default_rng(0).random((6, *DIMS)) < shares.get(pattern, 0)
    for row, one in enumerate(missing):
        one[row % 4] |= pattern in ("channels", "channels and cells", "grid")
        one[:, :, row % 4 + 1 :] |= pattern in ("dropout", "dropout and cells")
        one[:, :, : row % 3] |= pattern == "grid"
    if pattern == "any levels":  # Each array has its own emptiest mode, and one has two modes.
        missing[0, :2] = missing[2, :, 0] = missing[3, :, :, 1:4] = missing[4, 1] = True
        missing[5, 3] = missing[5, :, 1] = True
        missing[:4, 3, 2, 0] = missing[5, 0, 0, 0] = True
    missing[1] = missing[0]
    return missing


SCATTERED = ["few", "many"]
LEVELS = ["channels", "grid", "dropout", "channels and cells", "dropout and cells", "any levels"]
CASES = [
    *itertools.product([Nested, CellByCell], SCATTERED + LEVELS),
    *itertools.product([Grid], LEVELS),
    *itertools.product([Iterative], ["few", "many", "dropout and cells"]),
]


@pytest.mark.parametrize(("method", "pattern"), CASES)
def test_a_method_gives_the_dense_conditional_law(method, pattern):
    rng = np.random.default_rng(1)
    missing, dense = masks(pattern), COVARIANCE.dense()
    residuals, weights = np.where(missing, 0, simulate(DIMS, 6)), rng.random(6)
    filled, unseen, logdets = residuals.reshape(6, -1).copy(), np.zeros((6, 60, 60)), []
    for row, M, V in zip(filled, missing.reshape(6, -1), unseen, strict=True):
        gain = dense[M][:, ~M] @ np.linalg.inv(dense[~M][:, ~M])
        row[M], V[np.ix_(M, M)] = gain @ row[~M], dense[M][:, M] - gain @ dense[~M][:, M]
        logdets.append(np.linalg.slogdet(V[M][:, M])[1])

    conditional = method(missing, COVARIANCE, Effort(1e-11, 1500, np.arange(6)))
    conditional.fill(residuals)
    assert_allclose(residuals.reshape(6, -1), filled, atol=1e-9)
    design = rng.normal(size=(6, 2))
    arrays = rng.normal(size=(3, 2, 60))
    hidden = np.einsum(
        "nj,nk,nab,bc,ikc->ija", design, design, unseen, np.linalg.inv(dense), arrays, optimize=True
    )
    assert_allclose(conditional.hidden(design, arrays), hidden, atol=1e-8)
    share, factors = 0.1 if method.is_simulated else 1e-9, factors_of(DIMS, 1)
    for ours, theirs in [
        (conditional.logdets(), logdets),
        (conditional.variances().reshape(6, -1), np.einsum("nii->ni", unseen)),
        (conditional.total_variances(weights), np.einsum("nii,n->i", unseen, weights)),
        *zip(
            conditional.statistics(weights, factors, [GRAM] * 3),
            plain_grams(np.tensordot(weights, unseen, 1), factors),
            strict=True,
        ),
    ]:
        assert_allclose(ours, theirs, rtol=0, atol=share * np.abs(theirs).max())


@pytest.mark.parametrize("pattern", ["few", "many", "channels"])
@pytest.mark.parametrize("way", ["merged", "by pattern", "nested", "simulated"])
def test_the_roots_of_gaps_give_their_conditional_covariance_under_noise(pattern, way, monkeypatch):
    only(monkeypatch, {"nested": Nested, "simulated": Iterative}.get(way, CellByCell))
    if way == "by pattern":
        monkeypatch.setattr(cell_by_cell, "_MOST_MERGED", 0)
    covariance = CommonBasis(COVARIANCE.factors, factors_of(DIMS, 1)).covariance
    precision = np.linalg.inv(covariance.dense())
    missing = masks(pattern)
    missing[2] = False
    weights = np.array([0.5, 1, 2, 0, 3, 1])
    expected = np.zeros((60, 60))
    for cells, weight in zip(missing.reshape(6, -1), weights, strict=True):
        expected[np.ix_(cells, cells)] += weight * np.linalg.inv(precision[np.ix_(cells, cells)])

    gaps = MissingCells(missing, covariance, Effort(draws=2000))
    assert gaps.is_simulated == (way == "simulated")
    roots = np.concatenate(list(gaps.roots(weights))).reshape(-1, 60)
    share = 0.1 if gaps.is_simulated else 1e-9
    assert_allclose(roots.T @ roots, expected, rtol=0, atol=share * expected.max())


def only(monkeypatch, method):
    """Give this method every array that it serves, and `CellByCell` the others."""

    def choose(missing, covariance, limit):
        chosen = Grid.serves(missing, limit) if method is Grid else np.ones(len(missing), bool)
        return {CellByCell: ~chosen} | {method: chosen}

    monkeypatch.setattr(choice, "choose", choose)


def fit_by(monkeypatch, method, data, **options):
    only(monkeypatch, method)
    return km.fit(data, **options)


@pytest.mark.parametrize(
    "options", [{}, {"tails": "t", "design": np.arange(30)}, {"structure": {0: "ar1"}}], ids=str
)
@pytest.mark.parametrize("method", [Grid, Nested])
def test_em_by_each_method_is_cell_by_cell_em(monkeypatch, options, method):
    data = np.where(np.tile(masks("grid"), (5, 1, 1, 1)), np.nan, simulate(DIMS, 30))
    data[:3] = with_gaps(data[:3], 0.1)
    fills = []
    fill = method.fill
    monkeypatch.setattr(method, "fill", lambda *given: fills.append(1) or fill(*given))
    ours = fit_by(monkeypatch, method, data, **options)
    assert fills
    plain = fit_by(monkeypatch, CellByCell, data, **options)
    assert error(ours.covariance, plain.covariance) < 1e-7
    assert_allclose(ours.coefficients, plain.coefficients, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"tails": "t", "pool_mean": 0}, {"structure": {0: "ar1"}}], ids=str
)
def test_simulated_em_is_near_cell_by_cell_em_and_repeats(monkeypatch, options):
    truth = [*ar_factors([12], 0.7), *wishart_factors((10, 8))]
    data = with_gaps(draw(truth, 8), 0.1)
    options = {"intervals": "model"} | options
    plain = km.fit(data, **options)
    ours = fit_by(monkeypatch, Iterative, data, **options)
    assert error(ours.covariance, plain.covariance) < 0.2 * error(plain.covariance, truth)
    assert "simulated draws" in str(ours) and "simulated" not in str(plain)
    if "structure" in options:  # The search among optima makes each fit slow.
        return
    again, lazy = (km.fit(Y, **options) for Y in (data, da.from_array(data, (4, 12, 10, 8))))
    assert (ours.mean == again.mean).all() and error(ours.covariance, lazy.covariance) < 2e-3


def test_an_observation_may_have_any_number_of_gaps():
    truth = ar_factors((50, 50, 45), 0.7)
    whole = draw(truth, 4)
    gappy = with_gaps(whole, 0.1)
    posterior = km.fit(gappy, center=False)
    assert error(posterior.covariance, truth) < 1.25 * error(
        km.fit(whole, center=False).covariance, truth
    )
    values, deviations = posterior.impute(gappy[0])
    assert 0.93 < (np.abs(values - whole[0]) < 1.96 * deviations)[np.isnan(gappy[0])].mean() < 0.96


@pytest.mark.parametrize("method", [Nested, Grid])
def test_a_method_takes_structured_factors_and_arrays_with_no_cell(monkeypatch, method):
    posterior = km.fit(simulate(DIMS, 30), structure=["ar1", "exchangeable", "diagonal"])
    missing = masks("channels and cells")
    missing[3] = True
    gappy = np.where(missing, np.nan, simulate(DIMS, 6))
    only(monkeypatch, method)
    ours = posterior.impute(gappy)
    only(monkeypatch, CellByCell)
    assert_allclose(ours, posterior.impute(gappy), atol=1e-9)


def test_a_sample_of_shared_patterns_plans_for_large_blocks():
    covariance = Kronecker(list(map(Cholesky.of, wishart_factors((10, 10)))))
    patterns = np.random.default_rng(0).random((8, 10, 10)) < 0.4
    plan = Plan.of(np.tile(patterns, (20, 1, 1)), covariance, Effort())
    assert plan.block_cells >= 20_000 * 100


@pytest.mark.parametrize(
    ("dims", "absent", "share", "limit", "expected"),
    [
        ((32, 64), 2, 0, 1000, Grid),
        ((70, 7), 30, 0.02, 1000, Grid),
        ((32, 64), 2, 0, 10, Grid),
        ((32, 64), 0, 0.1, 1000, CellByCell),
        ((2000, 1), 50, 0, 1000, CellByCell),
        ((8, 7), 3, 0.1, 1000, Nested),
        ((4,), 1, 0, 1000, Nested),
        ((32, 64), 0, 0.1, 100, Iterative),
    ],
)
def test_the_method_follows_the_pattern_and_the_size(dims, absent, share, limit, expected):
    rng = np.random.default_rng(0)
    missing = rng.random((40, *dims)) < share
    for one in missing:
        one[rng.choice(dims[0], absent, replace=False)] = True
    covariance = Kronecker([DiagonalFactor(np.ones(size)) for size in dims])
    chosen = choice.choose(missing, covariance, limit)
    assert chosen[expected].all()
