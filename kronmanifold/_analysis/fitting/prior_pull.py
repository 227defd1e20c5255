"""A warning for a default prior that moves other modes' correlations by more than their error.

Mean-field's default prior for a full mode of d levels weighs about as much as d fibres, and its
centre is fitted as if the other modes had no correlation. With few fibres for each level, that
draws the other modes' correlations towards zero, and their intervals do not allow for it.
"""

import math

import numpy as np

from kronmanifold._matrices.factors.base import Factor, Factors
from kronmanifold._matrices.factors.correlations import fisher_z
from kronmanifold._matrices.linalg.dense import identity
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.bound import Bound
from kronmanifold._warnings import FewObservationsWarning, warn

# With this many fibres for each level, the pull is too small to be worth a pass over the data.
_AMPLE_FIBRES = 20
# A shift of one standard error takes the coverage of a 95% interval to 83%.
_MOST_SHIFT = 1.0
# The matrix of a longer mode is not formed for this.
_LONGEST = 2000


def _without_prior(bound: Bound, factors: Factors, mode: int) -> Factor:
    """One mode's best factor from the data alone, with the others fixed."""
    [statistic] = bound.scatter.statistics(factors, [mode])
    fibres = bound.pilot.metadata.fibres(mode)
    return bound.structures[mode].best(statistic / fibres, factors[mode])


def _shift(metadata: Metadata, mode: int, before: Factor, after: Factor) -> float:
    """The change of a factor's correlations, in standard errors.

    From m fibres, one correlation's Fisher z has the error `1 / √m`. A structure pools them: with
    `E = L⁻¹ B L⁻ᵀ` scaled to a mean eigenvalue of 1, its parameters' squared changes sum to
    `m ‖E − I‖² / 2`. The larger measure counts.
    """
    fibres = metadata.fibres(mode)
    of_one_pair = np.abs(fisher_z(after) - fisher_z(before)).max() * math.sqrt(fibres)

    half = before.whiten(after.root, 0)
    relative = half @ half.T
    relative *= before.size / relative.trace()
    squares = fibres * np.square(relative - identity(before.size)).sum() / 2
    shape_parameters = max(metadata.structures[mode].count - 1, 1)
    return max(of_one_pair, math.sqrt(squares / shape_parameters))


def _is_short_of_fibres(bound: Bound, factors: Factors, mode: int) -> bool:
    """Whether a mode's prior matters beside its fibres, which could still fit it alone."""
    order = bound.structures[mode].wishart_order
    fibres = bound.pilot.metadata.fibres(mode)
    if not order < fibres < _AMPLE_FIBRES * order:
        return False
    prior_weight = np.trace(bound.prior_statistic(factors, mode)) / order
    return bool(prior_weight > fibres / _AMPLE_FIBRES)


def _shifts(bound: Bound, factors: Factors, mode: int) -> dict[int, float]:
    """How far each other mode moves when this one is refitted without its prior."""
    freed = list(factors)
    freed[mode] = _without_prior(bound, factors, mode)
    shifts = {}
    for other, factor in enumerate(factors):
        if other != mode and factor.size <= _LONGEST:
            before = _without_prior(bound, factors, other)
            after = _without_prior(bound, freed, other)
            shifts[other] = _shift(bound.pilot.metadata, other, before, after)
    return shifts


def warn_of_prior_pull(bound: Bound, factors: Factors) -> None:
    """Warn of the first mode whose prior moves another by more than its standard error."""
    for mode in range(len(factors)):
        if not _is_short_of_fibres(bound, factors, mode):
            continue
        try:
            shifts = _shifts(bound, factors, mode)
        except np.linalg.LinAlgError:  # The data alone leave a factor singular.
            continue
        for moved, shift in shifts.items():
            if shift > _MOST_SHIFT:
                _warn(bound.pilot.metadata, mode, moved, shift)
                return


def _warn(metadata: Metadata, mode: int, moved: int, shift: float) -> None:
    describe = metadata.labels.describe
    warn(
        f"With {metadata.fibres(mode):g} fibres for its {metadata.structures[mode].size} levels, "
        f"the prior of {describe(mode)} moves the correlations of {describe(moved)} by about "
        f"{shift:.1f} standard errors, so their intervals are too narrow. Use family='joint', or "
        f"give {describe(mode)} a structure=.",
        FewObservationsWarning,
    )
