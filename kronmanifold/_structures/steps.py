"""The whole steps at which evenly spaced levels lie, when some steps may have no level."""

import numpy as np

from kronmanifold._types import Array

from .levels import ModeLevels

# Among this many levels, uneven steps may come of rounding the times of a regular sampling.
_LEAST_TO_SHOW_ROUNDING = 16
_MOST_DECIMALS = 8
# Evenly spaced positions may be off by this share of a step, and by their rounding.
_STEP_SLACK = 0.01
# Rounding is allowed for only if a step is more than this many units of the last decimal place.
_LEAST_UNITS_IN_STEP = 3
# A step is plain if at least the first share of the neighbours are one step apart, and the levels
# fill at least the second share of all the steps.
_LEAST_SINGLE_SHARE = 2 / 3
_LEAST_FILLED_SHARE = 1 / 2
# No position is taken to be more steps away than this, so that the count fits an integer.
_MOST_STEPS = 1e15


def _rounding_unit(positions: Array) -> float:
    """The last decimal place that the positions use, or 0 if they use too many."""
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(positions, positions.round(decimals), rtol=1e-7, atol=0):
            return 10.0**-decimals
    return 0.0


def _step_length(positions: Array, steps: Array) -> float:
    """The length of one step, which is negative if the positions fall."""
    return (positions[-1] - positions[0]) / steps[-1]


def _misfit(positions: Array, steps: Array) -> float:
    """The furthest that a position is from its step."""
    exact = positions[0] + _step_length(positions, steps) * steps
    return np.abs(positions - exact).max()


def _lie_at(positions: Array, steps: Array) -> bool:
    """Whether the positions rise, or fall, in proportion to the steps, which start from 0."""
    length = abs(_step_length(positions, steps))
    slack = _STEP_SLACK * length
    if len(positions) >= _LEAST_TO_SHOW_ROUNDING:
        unit = _rounding_unit(positions)
        if _LEAST_UNITS_IN_STEP * unit < length:
            slack += unit
    return bool(length > 0 and _misfit(positions, steps) <= slack)


def _plain_steps(positions: Array) -> Array | None:
    """The rising whole numbers from 0 at which the positions lie; None if no step is plain."""
    consecutive = np.arange(len(positions))
    if _lie_at(positions, consecutive):
        return consecutive
    distances = np.abs(np.diff(positions))
    typical = np.median(distances)
    if not (typical > 0 and np.isfinite(distances).all()):
        return None
    is_single = np.round(distances / typical) == 1
    if is_single.mean() < _LEAST_SINGLE_SHARE:
        return None
    jumps = np.round(distances / distances[is_single].mean())
    if jumps.min() < 1 or len(positions) < _LEAST_FILLED_SHARE * (jumps.sum() + 1):
        return None
    steps = np.append(0, jumps.cumsum()).astype(int)
    return steps if _lie_at(positions, steps) else None


def steps_of(levels: ModeLevels, structure: object) -> Array:
    """The whole step of each kept level from the first, in the count that skips the fewest.

    If no step is plain, the error names the likeliest cause.
    """
    levels.labels.check_order(structure)
    counts = levels.counts(structure, names_are_steps=True)
    candidates = [_plain_steps(positions[levels.kept]) for positions in counts]
    found = [steps for steps in candidates if steps is not None]
    if found:
        return min(found, key=np.max)
    cause = ""
    remedy = (
        "If the labels are not their true positions, state those in `km.read`'s `levels=`. "
        "If they are, use 'matern' or 'antedependent'."
    )
    if any(_plain_steps(positions) is not None for positions in counts):
        cause = " once its flat levels are left out"
    elif levels.is_longitude:
        cause = " in their order; if they cross the date line, roll them so that they run on"
    else:
        remedy += " If many labels are absent from an even sequence, add them with `reindex`."
    raise ValueError(
        f"{structure} takes the levels as evenly spaced, and those of {levels.mode} are "
        f"not{cause}. {remedy}"
    )


def steps_beside(positions: Array, steps: Array, others: Array) -> Array | None:
    """The steps of `others`, given those of `positions`; None if any of them is not at a step."""
    if not _lie_at(positions, steps):
        return None
    length = _step_length(positions, steps)
    exact = (others - positions[0]) / length
    # Rounded positions leave the length in doubt, which adds up with the distance from them.
    rounding = _misfit(positions, steps) / abs(length)
    slack = _STEP_SLACK + 2 * rounding * (1 + np.abs(exact) / steps[-1])
    if not (np.abs(exact - exact.round()) <= slack).all():
        return None
    return np.clip(exact.round(), -_MOST_STEPS, _MOST_STEPS).astype(int)
