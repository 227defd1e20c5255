"""How far whitening the other modes takes a mode's correlations from the ordinary ones."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import chdtri, fdtri

from kronmanifold._data.labels import Mode
from kronmanifold._linalg.dense import EPS, correlation_matrix
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.modes import mode_gram, outer
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.degeneracy import stated_ranks
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.model import Model
from kronmanifold._model.noise import NOISES
from kronmanifold._model.noise_fit import add_noise, check_noise, has_detected_noise
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.report import Report
from kronmanifold._model.separable import Joint
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import Tails
from kronmanifold._results.assembly import for_prediction
from kronmanifold._results.prediction import log_density
from kronmanifold._structures.diagonal import Independent
from kronmanifold._types import Array, Data
from kronmanifold._warnings import withheld

_MOST_LEVELS = 100
_SETTINGS = Settings(1e-4)


class CorrelationShift(NamedTuple):
    """A mode's correlations in the model, and with "identity" on the other modes.

    Attributes:
        mode: Its index.
        is_structured: Whether it has a structure, which it keeps in both fits.
        levels: The levels that are compared. The pairs are those above their matrix's diagonal.
        whitened: Each pair's correlation in the model.
        ordinary: Each pair's with "identity" on the other modes.
    """

    mode: int
    is_structured: bool
    levels: Array
    whitened: Array
    ordinary: Array

    @property
    def worst(self) -> int:
        """The index of the pair whose two correlations differ most."""
        return int(np.argmax(np.abs(self.whitened - self.ordinary)))

    @property
    def worst_levels(self) -> list[int]:
        pairs = np.triu_indices(len(self.levels), 1)
        return [int(self.levels[side[self.worst]]) for side in pairs]

    @property
    def size(self) -> float:
        return float(abs(self.whitened[self.worst] - self.ordinary[self.worst]))

    @property
    def flipped_share(self) -> float:
        return float(np.mean(self.whitened * self.ordinary < 0))


def _affected_modes(metadata: Metadata) -> list[int]:
    """The modes that have correlations, and some other mode to whiten."""
    correlated = []
    whitened = set()
    for mode, structure in enumerate(metadata.structures):
        if structure.size == 1:
            continue
        if not isinstance(structure, Independent):
            correlated.append(mode)
        if not isinstance(structure, Independent) or structure.heterogeneous:
            whitened.add(mode)
    return [mode for mode in correlated if whitened - {mode}]


def _few_enough(levels: Array, factor: Factor) -> Array:
    """All of the levels or, for a long mode whose matrix is never formed, a run in the middle."""
    if factor.is_dense:
        return levels
    start = max(len(levels) - _MOST_LEVELS, 0) // 2
    return levels[start : start + _MOST_LEVELS]


def _above_diagonal(covariance: Array) -> Array:
    """The correlation of each pair."""
    return correlation_matrix(covariance)[np.triu_indices(len(covariance), 1)]


def _pearson(arrays: Array, mode: int, levels: Array) -> Array:
    """The correlation matrix of some levels, over the fibres of arrays of shape `(*dims, n)`."""
    if len(levels) < arrays.shape[mode]:
        arrays = arrays.take(levels, mode)
    return correlation_matrix(mode_gram(arrays, mode))


def shift_statistic(
    metadata: Metadata, covariance: Kronecker, residuals: Array, white: Array
) -> float:
    """`Σ_k f_k · mean over pairs of (r_white − r)²`, where mode k has `f_k` fibres.

    `r` is Pearson's correlation of two levels over all fibres, and `r_white` is the same after
    whitening the other modes. Under a separable covariance both estimate one number.

    Args:
        metadata: That of the data.
        covariance: The fit, on the kept levels.
        residuals: Of shape `(n, *ranks)`, complete, and each times the root of its weight.
        white: Those, whitened along every mode.
    """
    subspace = metadata.subspace
    # With the observations last, every mode's products are wide ones.
    at_all_levels = np.ascontiguousarray(np.moveaxis(subspace.embed(residuals), 0, -1))
    white = np.ascontiguousarray(np.moveaxis(white, 0, -1))
    total = 0.0
    for mode in _affected_modes(metadata):
        factor = covariance.factors[mode]
        compared = _few_enough(np.arange(factor.size), factor)
        whitened = _pearson(factor.colour(white, mode), mode, compared)
        ordinary = _pearson(at_all_levels, mode, subspace.kept[mode][compared])
        pairs = len(compared) * (len(compared) - 1)
        total += metadata.fibres(mode) * float(np.square(whitened - ordinary).sum()) / pairs
    return total


def _fitted_factors(data: Dataset, tails: Tails) -> list[Factor]:
    """Those of `fit`'s default family."""
    with withheld():
        solution = solve(data, Model(tails=tails), _SETTINGS)
    report = Report(solution.residual, 1e-2)
    report.warn_unless_converged("So the correlations in the diagnosis are only a guide.")
    return list(solution.estimate)


def _fitted_correlations(data: Dataset, factor: Factor, mode: int, levels: Array) -> Array:
    embedding = data.metadata.subspace.embeddings[mode]
    if embedding is None:
        return _above_diagonal(factor.entries(*np.meshgrid(levels, levels, indexing="ij")))
    return _above_diagonal(embedding[levels] @ factor.multiply(embedding[levels].T, 0))


def _with_identity_elsewhere(data: Data, dataset: Dataset, model: Model, mode: int) -> Dataset:
    labels = dataset.metadata.labels
    structures = [
        structure if index == mode else "identity"
        for index, structure in enumerate(model.structures(labels))
    ]
    stated = stated_ranks(model.rank, labels)
    rank: dict[Mode, int] | None = {mode: stated[mode]} if mode in stated else None
    with withheld():  # The caller has been warned of these data already.
        return from_observations(data, replace(model, structure=structures, rank=rank))


def correlation_shifts(
    data: Data, dataset: Dataset, model: Model, tails: Tails
) -> list[CorrelationShift]:
    """Fit the model in question, and again with "identity" on all modes but each one in turn.

    These are the fits that a user would make, so the numbers in a verdict can be reproduced.
    """
    modes = _affected_modes(dataset.metadata)
    if not modes:
        return []
    factors = _fitted_factors(dataset, tails)
    subspace = dataset.metadata.subspace
    shifts = []
    for mode in modes:
        embedding = subspace.embeddings[mode]
        varying = subspace.kept[mode] if embedding is None else np.flatnonzero(embedding.any(1))
        levels = _few_enough(varying, factors[mode])
        plain = _with_identity_elsewhere(data, dataset, model, mode)
        plain_factor = _fitted_factors(plain, tails)[mode]
        whitened = _fitted_correlations(dataset, factors[mode], mode, levels)
        ordinary = _fitted_correlations(plain, plain_factor, mode, levels)
        is_structured = mode in dataset.metadata.structured_modes
        shifts.append(CorrelationShift(mode, is_structured, levels, whitened, ordinary))
    return shifts


_NOISE_SETTINGS = Settings(1e-4, 200, may_drop_noise=False)
# A fit with noise factorises each mode's dense matrix at every step, however it is structured.
_MOST_NOISE_LEVELS = 500
# Under noise each gap costs as much as a whole observation, or the cells take a dense matrix.
_MOST_CELLS_WITH_GAPS = 1000
# Noise of one variance is taken to vary by level at most about this often.
_FALSE_ALARMS = 0.01


class NoiseFinding(NamedTuple):
    """What a fit with noise shows.

    Attributes:
        kind: That of the noise, or None if the data cannot tell any from none.
        share: Its share of a cell's variance, on average.
        shift: The most that it changes a correlation of any mode.
        obstacle: Why no such fit was made, if none was.
    """

    kind: str | None = None
    share: float = 0.0
    shift: float = 0.0
    obstacle: str = ""


def finding_of(solution: Solution) -> NoiseFinding:
    terms = solution.terms
    if solution.model.noise is None or terms.noise is None or solution.separable is None:
        return NoiseFinding()
    shifts = [
        np.abs(correlation_matrix(signal.matrix) - correlation_matrix(plain.matrix)).max()
        for signal, plain in zip(terms.signal.factors, solution.separable.estimate, strict=True)
    ]
    return NoiseFinding(
        kind=solution.model.noise.name,
        share=terms.noise_share(),
        shift=float(max(shifts)),
    )


def _deviance(solution: Solution) -> float:
    data = solution.data
    rows = data.mean.rows(slice(0, data.mean.count))
    fitted = for_prediction(solution)
    return -2 * float(log_density(fitted, data.source.load(), rows, is_predictive=False).sum())


def _simplest(constant: Solution, diagonal: Solution) -> Solution:
    """The fit with one variance, unless the other gains more than it would by chance."""
    extra = sum(size - 1 for size in constant.data.metadata.subspace.ranks)
    gain = _deviance(constant) - _deviance(diagonal)
    return diagonal if gain > chdtri(extra, _FALSE_ALARMS) else constant


def helpful_noise(near: Solution) -> NoiseFinding:
    """Add each kind of independent noise to a separable fit, as `fit` would."""
    data = near.data
    if max(data.metadata.subspace.ranks) > _MOST_NOISE_LEVELS:
        return NoiseFinding(
            obstacle=f"A mode has over {_MOST_NOISE_LEVELS} levels, so it would be slow."
        )
    if data.has_gaps and near.bound.cells > _MOST_CELLS_WITH_GAPS:
        reason = f"There are gaps among over {_MOST_CELLS_WITH_GAPS:,} cells, so it would be slow."
        return NoiseFinding(obstacle=reason)
    joint = replace(near.model, family=Joint)
    models = [replace(joint, noise=NOISES[name]) for name in ("constant", "diagonal")]
    try:
        check_noise(data.metadata, models[-1])
    except ValueError as error:
        return NoiseFinding(obstacle=str(error))

    with withheld():
        separable = solve(data, joint, _NOISE_SETTINGS, near=near)
        try:
            fits = [add_noise(separable, model, _NOISE_SETTINGS, near=None) for model in models]
        except np.linalg.LinAlgError:
            return NoiseFinding(obstacle="A fit with noise became singular.")
        # Only a fit that has converged is tested for whether its noise is more than chance.
        settled = [fit for fit in fits if fit.residual <= fit.tol]
        if not settled:
            return NoiseFinding(obstacle="No fit with noise converged.")
        # The first that passes vouches for those that contain it.
        detected = list(itertools.dropwhile(lambda fit: not has_detected_noise(fit), settled))
        if not detected:
            return NoiseFinding()
        return finding_of(detected[0] if len(detected) == 1 else _simplest(*detected))


MOST_SHOWN = 5
_FALSE_OUTLIERS = 0.01
_MEDIAN_ABSOLUTE_NORMAL = 0.6745


class Distances(NamedTuple):
    """The left-out squared distances of the observations that have any cell.

    Attributes:
        values: The distances; NaN for an observation that alone fixes a coefficient.
        cells: The dimension of an observation.
        df: The distances over `cells` should follow the F distribution with `cells` and this many.
        cutoff: The distance past which an observation is an outlier.
        notes: A line on each of the worst outliers.
    """

    values: Array
    cells: int
    df: float
    cutoff: float
    notes: Sequence[str]


def _where_off(data: Dataset, covariance: Operator, residual: Array) -> str:
    """The cells of an observation that are least like what its other cells predict."""
    precision = covariance.inverse()
    scores = (precision.multiply(residual[None])[0] / np.sqrt(precision.diagonal())).ravel()
    sizes = np.abs(scores)
    subspace = data.metadata.subspace
    cells = []
    for index in np.argsort(-sizes)[:3]:
        if sizes[index] > sizes.max() / 2:
            cell = np.unravel_index(index, subspace.ranks)
            levels = [kept[i] for kept, i in zip(subspace.kept, cell, strict=True)]
            cells.append(f"{data.metadata.labels.describe_cell(levels)} by {scores[index]:+.1f}")
    typical = np.median(sizes[sizes > 1e-6]) / _MEDIAN_ABSOLUTE_NORMAL
    where = "throughout, most of all in" if typical > sizes.max() / 5 else "in"
    return f"It is off {where} {', '.join(cells)} standard deviations."


def left_out_distances(
    data: Dataset, covariance: Operator, residuals: Array, exact: Family, assumed_df: float
) -> Distances:
    """`assumed_df` is that of the tails in the model that is in question."""
    assert exact.left_out is not None
    cells = exact.covariance.order
    # Under normal tails the distances still spread by what the covariance leaves unknown.
    df = min(assumed_df, exact.dfs[0] - cells + 1, 1e9)
    ratios = exact.left_out / np.nanmedian(exact.left_out)
    values = ratios * cells * fdtri(cells, df, 0.5)
    cutoff = cells * fdtri(cells, df, 1 - _FALSE_OUTLIERS / len(values))
    notes = []
    for row in np.argsort(-values)[:MOST_SHOWN]:
        if values[row] > cutoff:
            name = data.metadata.labels.describe_observation(int(data.rows[row]))
            where = _where_off(data, covariance, residuals[row])
            notes.append(f"- {name}, at {ratios[row]:,.1f} times the median distance. {where}")
    return Distances(values, cells, df, cutoff, notes)


# A combination counts as constant below this share of the standard deviation that it should have.
# That leaves room for data that were rounded.
_MOST_SPREAD = 0.03
_FALSE_RELATIONS = 1e-6
# A cell takes part in a relation if its term is at least this share of the largest.
_LEAST_PART = 0.05


class Relations(NamedTuple):
    """What the search for linear relations found.

    Attributes:
        found: How many independent relations there are, at least.
        is_sum: Whether one is that the sum of all cells is constant.
        cells: The cells of the tightest one, with the largest term first; a row of levels each.
        complete: The number of complete observations, on which the search is made.
        needed: How many of those it takes to search all combinations.
        has_checked_sum: Whether there were enough to check the sum of all cells.
    """

    found: int
    is_sum: bool
    cells: Array
    complete: int
    needed: int
    has_checked_sum: bool


class _Sample(NamedTuple):
    """Complete observations of the cells that vary, less a regression of their own."""

    residuals: Array  # of shape (complete observations, cells)
    cells: Array  # flat indices among the kept cells
    spent: int

    @property
    def df(self) -> int:
        return len(self.residuals) - self.spent


def _complete_sample(data: Dataset, weights: Array) -> _Sample:
    """The mean is fitted anew, since one from incomplete observations need not obey a relation."""
    count = data.mean.count
    values = data.blocks.load().reshape(count, -1)
    is_missing = np.isnan(values)
    cells = np.flatnonzero(~is_missing.all(axis=0))
    rows = np.flatnonzero(~is_missing[:, cells].any(axis=1))
    design = np.column_stack([np.ones(count), data.mean.rows(slice(0, count))])
    if len(rows) == 0:
        return _Sample(np.empty((0, len(cells))), cells, int(np.linalg.matrix_rank(design)))

    roots = np.sqrt(weights[rows])[:, None]
    complete = values[np.ix_(rows, cells)].astype(float)
    shifted = (complete - complete[0]) * roots
    basis = scipy.linalg.orth(design[rows] * roots, 1e-10)
    residuals = shifted - basis @ (basis.T @ shifted)
    if len(rows) > basis.shape[1]:
        rounding = 100 * EPS * np.linalg.norm(complete * roots, axis=0)
        varies = np.linalg.norm(residuals, axis=0) > rounding
        return _Sample(residuals[:, varies], cells[varies], basis.shape[1])
    return _Sample(residuals, cells, basis.shape[1])


def _least_singular_value(df: int, columns: int) -> float:
    """A floor that white noise of shape `(df, columns)` all but never goes below.

    Its least singular value is under `ε (√df − √(columns − 1))` with a probability of the order
    of `ε^(df − columns + 1)`.
    """
    share = min(_MOST_SPREAD, _FALSE_RELATIONS ** (1 / (df - columns + 1)))
    return share * (math.sqrt(df) - math.sqrt(columns - 1))


def _constant_combinations(sample: _Sample, covariance: Operator, candidates: Array) -> Array:
    """The combinations of some candidates that hardly vary, tightest first.

    With the residuals X, the candidates C and `RᵀR = CΣCᵀ`, the model makes `XCᵀR⁻¹` white noise.
    A relation is a right singular vector of it whose singular value is far too small for that.

    Args:
        sample: The observations.
        covariance: The model's Σ.
        candidates: C, with a row of coefficients for each, and a column for each cell of X.

    Returns:
        A row of coefficients for each relation.
    """
    padded = np.zeros((len(candidates), covariance.order))
    padded[:, sample.cells] = candidates
    coloured = covariance.colour(padded.reshape(-1, *covariance.dims), transpose=True)
    root = np.linalg.qr(coloured.reshape(len(candidates), -1).T, mode="r")
    whiteners = scipy.linalg.solve_triangular(root, candidates, trans="T")
    _, spreads, directions = np.linalg.svd(sample.residuals @ whiteners.T, full_matrices=False)
    is_small = spreads < _least_singular_value(sample.df, len(candidates))
    combinations = directions[is_small] @ whiteners

    # Cells that merely vary far less than the model says are no relation: their terms must cancel.
    terms = combinations * np.linalg.norm(sample.residuals, axis=0)
    cancels = spreads[is_small] < _MOST_SPREAD * np.linalg.norm(terms, axis=1)
    return combinations[cancels][::-1]


def _sum_of_cells(data: Dataset) -> Array:
    """The coefficients on the kept cells that give the sum of all cells."""
    subspace = data.metadata.subspace
    by_mode = [
        np.ones(rank) if embedding is None else embedding.sum(axis=0)
        for rank, embedding in zip(subspace.ranks, subspace.embeddings, strict=True)
    ]
    if any(np.abs(coefficients).max() < _MOST_SPREAD for coefficients in by_mode):
        # A mode's own relation, as after an average reference, has fixed the sum already.
        return np.zeros(math.prod(subspace.ranks))
    return outer(by_mode).ravel()


def _cells_in(relation: Array, sample: _Sample, data: Dataset) -> Array:
    terms = np.abs(relation) * np.linalg.norm(sample.residuals, axis=0)
    order = np.argsort(-terms)
    involved = sample.cells[order[terms[order] >= _LEAST_PART * terms.max()]]
    subspace = data.metadata.subspace
    indices = np.unravel_index(involved, subspace.ranks)
    return np.column_stack([kept[i] for kept, i in zip(subspace.kept, indices, strict=True)])


def linear_relations(data: Dataset, covariance: Operator, weights: Array) -> Relations:
    """Search all combinations if there are more complete observations than cells, or else the sum.

    Relations within one mode are in the dataset's subspace, so they are not found again.
    """
    sample = _complete_sample(data, weights)
    size = len(sample.cells)
    total = _sum_of_cells(data)[sample.cells]
    sums = np.empty((0, size))
    if sample.df > 0 and total.any():
        sums = _constant_combinations(sample, covariance, total[None])
    relations = sums
    if sample.df >= size > 0:
        searched = _constant_combinations(sample, covariance, np.eye(size))
        relations = max(sums, searched, key=len)
    cells = _cells_in(relations[0], sample, data) if len(relations) else np.empty((0, 0), int)
    return Relations(
        found=len(relations),
        is_sum=len(sums) > 0,
        cells=cells,
        complete=len(sample.residuals),
        needed=size + sample.spent,
        has_checked_sum=sample.df > 0,
    )
