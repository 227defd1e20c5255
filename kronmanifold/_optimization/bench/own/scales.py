"""What a caller's cost makes of the factors' scales.

Each question is asked at a point that has nothing special about it, near the one that is given.
Where the cost fails there, the answer is no, and the failure is left for a run to report.
"""

import contextlib

import numpy as np

from kronmanifold._optimization.optimizers.wolfe import AnyPoint

from .derivatives import Derivatives
from .starts import nearby, placed

# A slope by a scale is taken for rounding below this share of the gradient.
_ROUNDING = 1e-5


def depends_on_split(derivatives: Derivatives, point: AnyPoint) -> bool:
    """Whether `[c A, B / c]` and `[A, B]` have different costs. It needs a Euclidean gradient.

    They do not if the cost has the same derivative by the log of each factor's scale.
    """
    with contextlib.suppress(Exception):
        point = nearby(derivatives.layout, point)
        for index in derivatives.layout.dims:
            whites = derivatives.white_gradients(point, index)
            slopes = [white.trace() for white in whites]
            size = max(np.abs(white).sum() for white in whites)
            if np.ptp(slopes) > _ROUNDING * size:
                return True
    return False


def ignores_scale(derivatives: Derivatives, point: AnyPoint, index: int) -> bool:
    """Whether all multiples of one component's Kronecker product have the same cost."""
    layout = derivatives.layout
    with contextlib.suppress(Exception):
        point = placed(layout, nearby(layout, point), layout.manifold, keeps_split=True)
        white = derivatives.white_gradients(point, index)[0]
        return bool(abs(white.trace()) <= _ROUNDING * np.abs(white).sum())
    return False
