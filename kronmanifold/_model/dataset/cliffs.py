"""A warning for eigenvalues that fall off a cliff into what looks like noise, as after rounding."""

from collections.abc import Callable, Sequence

import numpy as np

from kronmanifold._data.labels import Labels
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._matrices.linalg.modes import mode_gram, mode_product
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

# At a cliff, an eigenvalue of the correlations is this many times the next,
_CLIFF = 100
# and that next one is below this.
_HIGHEST_FOOT = 0.5 / _CLIFF
# A gain in log likelihood of more than this is plain evidence.
_PLAIN_GAIN = 5
_TINY = 1e-300


def _correlations(gram: Array | None) -> Cholesky | None:
    """None if there is no Gram matrix, or if it is singular."""
    if gram is None:
        return None
    try:
        return Cholesky.of(correlation_matrix(gram))
    except np.linalg.LinAlgError:
        return None


def _follows_the_other_modes(scores: Array, mode: int, grams: Sequence[Array | None]) -> bool:
    """Whether these fibres are plainly better fitted by the other modes' correlations than by none.

    For N scores with the d×d Gram matrix G along another mode, its correlations C raise the log
    likelihood by `−(N/2) (log(tr(C⁻¹G) / tr G) + log|C| / d)`, with the scale at its best.
    """
    scores = np.nan_to_num(scores)
    gain = 0.0
    for other, other_gram in enumerate(grams):
        correlations = None if other == mode else _correlations(other_gram)
        if correlations is None:
            continue
        gram = mode_gram(scores, other + 1)
        ratio = np.vdot(correlations.precision, gram) / max(gram.trace(), _TINY)
        gain -= scores.size / 2 * (np.log(max(ratio, _TINY)) + correlations.logdet / len(gram))
    return gain > _PLAIN_GAIN


def _below_a_cliff(values: Array) -> int:
    """How many of some ascending eigenvalues lie below the lowest cliff; 0 if there is none."""
    lower = values[:-1]
    upper = values[1:]
    is_foot = (upper > _CLIFF * lower) & (lower < _HIGHEST_FOOT)
    return int(is_foot.argmax()) + 1 if is_foot.any() else 0


def warn_of_cliff(
    labels: Labels, grams: Sequence[Array | None], mode: int, scores: Callable[[], Array]
) -> None:
    """Warn if a mode has a cliff, and what lies below it is unlike the rest of the data.

    Args:
        labels: The data's labels.
        grams: The Gram matrices of the scaled data, where there are any.
        mode: The mode to judge.
        scores: Gives some observations' scaled residuals.
    """
    gram = grams[mode]
    if gram is None or not has_eigenvalue_below(gram, _HIGHEST_FOOT):
        return
    correlations = _correlations(gram)
    if correlations is None:
        return
    values = np.linalg.eigvalsh(correlations.matrix)
    lost = _below_a_cliff(values)
    if not lost:
        return
    _, vectors = np.linalg.eigh(correlations.matrix)
    below = mode_product(scores(), vectors[:, :lost].T / spreads(gram), mode + 1)
    if _follows_the_other_modes(below, mode, grams):
        return
    key = repr(labels.names[mode]) if labels.names else mode
    rank = len(gram) - lost
    warn(
        f"The eigenvalues of {labels.describe(mode)} fall off a cliff, from "
        f"{values[lost]:.1e} to {values[lost - 1]:.1e}, so its rank may be "
        f"{rank}. If what is left is rounding or noise, it weakens the other "
        f"modes' correlations: pass rank={{{key}: {rank}}}.",
        RankWarning,
    )
