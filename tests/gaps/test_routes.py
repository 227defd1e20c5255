"""One suite that every route to the missing cells passes against dense conditioning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._covariances.kronecker import Kronecker
from kronmanifold._factors.cholesky import Cholesky
from kronmanifold._gaps.base import Effort
from kronmanifold._gaps.grid import Grid
from kronmanifold._gaps.routes import ROUTES
from kronmanifold._structures.statistic import GRAM

from ..scatter.test_scatter import factors_of, plain_grams
from ..support import simulate, wishart_factors

DIMS, RNG = (4, 3, 5), np.random.default_rng(0)
COVARIANCE = Kronecker(list(map(Cholesky.of, wishart_factors(DIMS))))


def masks(pattern):
    missing = RNG.random((6, *DIMS)) < {"few": 0.1, "many": 0.6}.get(pattern, 0)
    for row, one in enumerate(missing):
        one[row % 4] |= pattern in ("channels", "grid")
        one[:, :, : row % 3] |= pattern == "grid"
    missing[1] = missing[0]
    return missing


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("pattern", ["few", "many", "channels", "grid"])
def test_a_route_gives_the_dense_conditional_law(route, pattern):
    missing, dense = masks(pattern), COVARIANCE.dense()
    costs = route.costs(missing, missing.sum(axis=(1, 2, 3)), COVARIANCE, Effort())
    if np.isinf(costs).any():
        assert route is Grid and pattern in ("few", "many")
        return
    residuals, weights = np.where(missing, 0, simulate(DIMS, 6)), RNG.random(6)
    filled, unseen, logdets = residuals.reshape(6, -1).copy(), np.zeros((6, 60, 60)), []
    for row, M, V in zip(filled, missing.reshape(6, -1), unseen, strict=True):
        gain = dense[M][:, ~M] @ np.linalg.inv(dense[~M][:, ~M])
        row[M], V[np.ix_(M, M)] = gain @ row[~M], dense[M][:, M] - gain @ dense[~M][:, M]
        logdets.append(np.linalg.slogdet(V[M][:, M])[1])

    conditional = route(missing, COVARIANCE, Effort(1e-11, 1500, np.arange(6)))
    conditional.fill(residuals)
    assert_allclose(residuals.reshape(6, -1), filled, atol=1e-9)
    share, factors = 0.1 if route.is_simulated else 1e-9, factors_of(DIMS, 1)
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
