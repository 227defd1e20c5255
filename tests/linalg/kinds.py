"""Each kind of factor with its dense twin. A new kind joins the suites by a line in `KINDS`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.factors import Cholesky, DiagonalFactor, OnSubspace
from kronmanifold._structures.banded import Banded
from kronmanifold._structures.exchangeable import Equicorrelated
from tests.support import wishart_factors

D = 6
_rng = np.random.default_rng(0)
[MATRIX] = wishart_factors([D])
VARIANCES = _rng.uniform(1, 9, D)
ROOT = _rng.normal(size=(D, 4))
ROWS = np.tril(_rng.uniform(0.5, 1, (D, 3)))
WHITENER = sum(np.diag(ROWS[lag:, lag], -lag) for lag in range(3))
# A correlation of 0.3 among 6 levels has the eigenvalues 2.5 and 0.7.
SHARED = (np.eye(D) * 0.7 + 0.3) * np.sqrt(np.outer(VARIANCES, VARIANCES))


class Kind(NamedTuple):
    make: Callable
    matrix: np.ndarray


KINDS = {
    "banded": Kind(lambda: Banded(ROWS), np.linalg.inv(WHITENER.T @ WHITENER)),
    "equicorrelated": Kind(lambda: Equicorrelated(VARIANCES, np.log(2.5 / 0.7)), SHARED),
    "cholesky": Kind(lambda: Cholesky.of(MATRIX), MATRIX),
    "diagonal": Kind(lambda: DiagonalFactor(VARIANCES), np.diag(VARIANCES)),
    "subspace": Kind(lambda: OnSubspace(ROOT), ROOT @ ROOT.T),
}
