"""The refusal of a level that is constant along another mode, as a baseline value is."""

import numpy as np

from kronmanifold._types import Array

from .metadata import Metadata

# Two changes whose relative difference is no more than this are the same.
_SAME = 1e-6


def _each_level_has_any(flags: Array, mode: int) -> Array:
    others = tuple(other for other in range(flags.ndim) if other != mode)
    return np.asarray(flags.any(axis=others))


def may_have_constant_levels(sample: Array) -> bool:
    """Whether two observations differ alike at both ends of all of a level's fibres."""
    difference = np.subtract(sample[0], sample[-1], dtype=float)
    for along, size in enumerate(difference.shape):
        if size == 1:
            continue
        first = difference.take(0, along)
        last = difference.take(-1, along)
        differs = np.abs(first - last) > _SAME * np.abs(first)
        if differs.all():
            continue
        if not all(_each_level_has_any(differs, axis).all() for axis in range(differs.ndim)):
            return True
    return False


def _ranges(values: Array) -> Array:
    """The range of each cell over the observations that have it."""
    return np.fmax.reduce(values) - np.fmin.reduce(values)


def refuse_constant_levels(metadata: Metadata, sample: Array) -> None:
    """Refuse a kept level whose changes along another mode are the same in every observation."""
    labels = metadata.labels
    kept = metadata.subspace.kept
    values = sample.astype(float)
    modes = range(len(labels.dims))
    for along in modes:
        is_uncorrelated = metadata.structures[along].name in ("diagonal", "identity")
        if len(kept[along]) <= 1 or is_uncorrelated:
            continue
        changes = np.diff(values, axis=along + 1)
        spread = _ranges(changes)
        spread[(~np.isnan(changes)).sum(axis=0) < 2] = np.nan
        scale = np.delete(_ranges(values), 0, axis=along)
        # Neither holds where the spread is unknown.
        moves = spread > _SAME * scale
        stays = (spread <= _SAME * scale) & (scale > 0)
        for mode in modes:
            if mode == along:
                continue
            is_constant = _each_level_has_any(stays, mode) & ~_each_level_has_any(moves, mode)
            levels = np.intersect1d(np.flatnonzero(is_constant), kept[mode])
            if 0 < len(levels) < len(kept[mode]):
                raise ValueError(
                    f"In {labels.describe(mode)}, {labels.describe_levels(mode, levels)} is "
                    f"constant along {labels.describe(along)}, as a baseline value is. That would "
                    "drive the latter's correlations towards 1. Leave it out of the values. To "
                    "adjust for it, pass it as a covariate in design=."
                )
