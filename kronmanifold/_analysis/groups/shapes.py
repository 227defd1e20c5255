"""Whether the groups differ in a mode: as a whole, and in each pair of its levels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._progress import Tick
from kronmanifold._types import Array

from .matrices import GroupMatrices
from .pairs import Pairs
from .permutation import between_groups, shares_reaching
from .spreads import Spreads

# Past this many statistics of pairs, they are worked out twice and not kept.
_KEPT_VALUES = 2**23


class Shape(NamedTuple):
    """One mode's statistics.

    Attributes:
        whole: For each labelling, the squared differences of the groups' matrices.
        widest_pair: For each labelling, the largest of the pairs' standardised statistics.
        pair_p: The true labelling's family-wise p-values, as a matrix.
    """

    whole: Array
    widest_pair: Array
    pair_p: Array


class _Batch(NamedTuple):
    """One mode's statistics for some labellings."""

    whole: Array  # of shape (labellings,)
    by_pair: Array  # of shape (labellings, pairs)


def _measured(matrices: Array, pairs: Pairs, precisions: Array) -> _Batch:
    entries = matrices.reshape(*matrices.shape[:2], -1)
    return _Batch(
        whole=between_groups(entries, precisions).sum(axis=1),
        by_pair=between_groups(pairs.fisher_z(matrices), precisions),
    )


def shapes(
    matrices: GroupMatrices, pairs: Sequence[Pairs], labellings: Array, tick: Tick
) -> list[Shape]:
    """The statistics of each mode, from the groups' matrices `S_g` and Fisher's `z_g` of a pair.

    With `π_g` a group's precision, the mode has `Σ π_g ‖S_g − S̄‖²`. A pair has `Σ π_g (z_g − z̄)²`
    over its mean for all labellings, and is judged against the largest of those.
    """
    spreads = Spreads(matrices, labellings[0])

    def batches() -> Iterator[list[_Batch]]:
        for few, by_mode in matrices.by_batch(labellings):
            of_modes = zip(by_mode, pairs, spreads.precisions(few), strict=True)
            yield [_measured(*of_mode) for of_mode in of_modes]
            tick("")

    can_keep = len(labellings) * sum(map(len, pairs)) <= _KEPT_VALUES
    kept = list(batches()) if can_keep else None
    totals = [np.zeros(len(of_mode)) for of_mode in pairs]
    for by_mode in kept or batches():
        for total, batch in zip(totals, by_mode, strict=True):
            total += batch.by_pair.sum(axis=0)
    means = [np.where(total > 0, total / len(labellings), 1) for total in totals]

    wholes: list[list[Array]] = [[] for _ in pairs]
    widest: list[list[Array]] = [[] for _ in pairs]
    observed: dict[int, Array] = {}
    for by_mode in kept or batches():
        for mode, batch in enumerate(by_mode):
            standardised = batch.by_pair / means[mode]
            observed.setdefault(mode, standardised[0])
            wholes[mode].append(batch.whole)
            widest[mode].append(standardised.max(axis=1, initial=0))

    results = []
    for mode, of_mode in enumerate(pairs):
        widest_pair = np.concatenate(widest[mode])
        pair_p = of_mode.as_matrix(shares_reaching(widest_pair, observed[mode]))
        results.append(Shape(np.concatenate(wholes[mode]), widest_pair, pair_p))
    return results
