"""The optimum of a caller's problem, sought after the race, and whether it is the only one."""

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._matrices.factors.base import relative_error
from kronmanifold._optimization.bench.trace import Target
from kronmanifold._optimization.optimizers.wolfe import AnyPoint

from .derivatives import Derivatives
from .metrics import fixed_scales, under_metric
from .search import Search
from .starts import nearby

# The search for the optimum may take this many evaluations,
_BASE_ALLOWANCE = 150
# and this many more for each that the runs took. All further searches share as many.
_ALLOWANCE_PER_EVALUATION = 3
# Two optima that are farther apart than this are not the same one.
_APART = 1e-4


def _quickest_like(derivatives: Derivatives, manifold: Manifold) -> Manifold:
    """One that fixes the same scales, under an affine-invariant metric if it can have one."""
    layout = derivatives.layout
    if derivatives.is_euclidean:
        for metric in "pullback", "product":
            candidate = under_metric(layout, metric)
            if fixed_scales(layout, candidate) == fixed_scales(layout, manifold):
                return candidate
    return manifold


class Optimum:
    """That of a problem among the points whose scales are fixed as on a manifold.

    Args:
        derivatives: The problem's.
        manifold: The manifold.
        best: The best point that a run ended at.
        evaluations: The work of all the runs.

    Attributes:
        cost: The least that a search has reached, or NaN.
        target: `"optimum"`, or else why there is none to measure from.
    """

    def __init__(
        self, derivatives: Derivatives, manifold: Manifold, best: AnyPoint, evaluations: float
    ) -> None:
        self._layout = derivatives.layout
        manifold = _quickest_like(derivatives, manifold)
        allowance = _BASE_ALLOWANCE + _ALLOWANCE_PER_EVALUATION * evaluations
        found = Search(derivatives.given, self._layout, manifold, allowance).run(best)
        self._further = Search(derivatives.given, self._layout, manifold, allowance)
        self.cost = found.cost
        if not found.is_optimum and self._layout.others:
            halfway = self._further.run_with_factors_held(found.point)
            found = self._further.run(halfway.point)
            self.cost = float(np.fmin(self.cost, found.cost))
        self.target: Target = "optimum" if found.is_optimum else "no optimum found"
        if found.is_optimum:
            self._covariances = self._layout.covariances(found.point)
            # A cost that is flat in some direction leaves a nearby start displaced along it.
            self.compare_with(nearby(self._layout, found.point))
        if self.target == "optimum" and self._further.is_spent:
            self.target = "no optimum found"

    def distance(self, point: AnyPoint) -> float:
        """The largest `relative_error` of the point's Kronecker products."""
        return max(map(relative_error, self._layout.covariances(point), self._covariances))

    def _is_near(self, point: AnyPoint) -> bool:
        return self.distance(point) <= _APART

    def compare_with(self, point: AnyPoint) -> None:
        """See whether a search from this point ends at another optimum."""
        if self.target != "optimum" or self._is_near(point):
            return
        found = self._further.run(point, may_stop=self._is_near)
        self.cost = float(np.fmin(self.cost, found.cost))
        if found.is_optimum and not self._is_near(found.point):
            self.target = "no unique optimum"
