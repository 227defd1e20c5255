"""The quick refits of a diagnosis, against the general ones and against their own equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.separable import MeanField, NoPrior
from kronmanifold._model.solution import Settings
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import stated_tails
from kronmanifold._tools import bootstrap as by_rotation
from kronmanifold._tools.bootstrap import ByRotation, ByRounds, Gauge, Statistics
from tests.support import heavy_tailed, simulate, with_gaps

Y = heavy_tailed(simulate((4, 3, 2), 40), 5)


def solved(data, **options):
    model = Model(tails=stated_tails("t"), **options)
    return solve(from_observations(data, model), model, Settings())


@pytest.mark.parametrize("options", [{}, {"center": False}, {"design": np.arange(40)}], ids=str)
def test_a_refit_by_rotation_is_the_fit_that_em_makes_without_a_prior(monkeypatch, options):
    monkeypatch.setattr(by_rotation, "_TOLERANCE", 1e-10)
    quick = ByRotation.of(solved(Y, **options)).observed
    by_em = solved(Y, family=NoPrior, **options)
    if options.get("center") is False:  # Otherwise maximum likelihood has another divisor.
        gauge = Gauge(by_em.data)
        expected = gauge.measure(ByRounds(by_em).observed).statistics
        assert_allclose(gauge.measure(quick).statistics, expected, rtol=1e-5)

    rows = quick.residuals.reshape(40, -1)
    precision = np.linalg.inv(quick.covariance.dense())
    assert_allclose(quick.distances, np.einsum("ia,ab,ib->i", rows, precision, rows))
    metadata = by_em.data.metadata
    white = quick.white * np.sqrt(quick.weights / quick.weights.mean())[:, None, None, None]
    for mode, size in enumerate(Y.shape[1:]):
        fibres = np.moveaxis(white, mode + 1, 0).reshape(size, -1)
        assert_allclose(fibres @ fibres.T / metadata.fibres(mode), np.eye(size), atol=1e-7)
    if by_em.data.mean.is_estimated:
        design = by_em.data.mean.rows(slice(0, 40))
        assert_allclose((design.T * quick.weights) @ rows, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (with_gaps(Y, 0.1), {}),
        (Y, {"structure": {0: "ar1"}}),
        (Y, {"pool_mean": 0}),
        (simulate((12, 3), 8), {}),
    ],
    ids=["gaps", "structure", "pooled", "few fibres"],
)
def test_other_models_are_left_to_em(data, options):
    assert ByRotation.of(solved(data, **options)) is None


def test_quick_refits_of_simulated_data_measure_what_em_does():
    solution = solved(Y, family=MeanField)
    gauge = Gauge(solution.data)
    tables = []
    for refits in ByRotation.of(solution), ByRounds(solution):
        rng = np.random.default_rng(0)
        tables.append(np.array([gauge.measure(refits.drawn(rng)).statistics for _ in range(12)]))
    # The df is fitted at a given scale, and mean-field's is larger, so that statistic differs.
    quick, by_em = np.delete(tables, Statistics._fields.index("tails"), axis=2)
    assert (np.abs(quick - by_em).max(axis=0) < 0.1 * by_em.std(axis=0)).all()
