"""Generalised least squares for the mean of observations with missing values.

Observation i is `y_i = X_i β + e_i`. With `P_i` the precision of its observed cells, padded with
zeros, the normal equations are

    A β = Σ X_iᵀ P_i y_i,    A = Σ X_iᵀ P_i X_i.

No `P_i` is formed. Let P be the precision of a complete observation, `V_i` the conditional
covariance of the missing cells, and let `fill` put those cells at their conditional means. Then

    P_i = P − P V_i P,    P_i y = P fill(y).

The equations are solved for *white* coefficients γ, with `β = T γ` and T such that complete data
would have `Tᵀ A T = I`. They are then well scaled, and a solver only makes up for what is missing.

`NormalEquations` knows the design only by its methods, so no `X_i` need exist as a matrix. A
formula's `X_i` do exist, and REML needs each one filled, so `SharedEquations` solves directly.

In the shapes, k counts the members of a stack, q the columns of the design and p the cells.
`free` is the shape of an observation, with 1 along each mode over which the mean is pooled.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.krylov import conjugate_gradients
from kronmanifold._linalg.operators import Operator
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array

from .conditional import Effort
from .conditioning import Conditioning
from .dataset import Dataset
from .mean import Mean, Shared, upper_root, whitening_basis
from .missing import MissingCells, Plan
from .missing_iterative import UnitPrecision

# A few solves do not repay the factorisation of more missing cells than this in one observation.
EFFORT = Effort(exact_limit=2000)
# A is formed for q p up to the first number if products with it are cheap, and up to the second if
# there are enough right sides.
_MOST_SMALL = 200
MOST_DENSE = 3000
_DENSE_SIZE_PER_RIGHT_SIDE = 20
# The scores are zero along an undetermined coefficient, so any small pivot serves there. A
# smaller one would magnify their rounding.
_RIDGE = 1e-10

_MOST_STEPS = 2000
# A solve that leaves this share of its right side changes a standard error visibly.
_HARMFUL_RESIDUAL = 1e-3
# Right sides are solved together, up to the first number of them and the second of their entries.
_MOST_TOGETHER = 64
_TOGETHER_ENTRIES = 2**22
# The most entries of conditional covariances that are kept from one product to the next.
_KEPT_ENTRIES = 2**25
_SAMPLED_OBSERVATIONS = 50

# Within EM a solve only cuts its residual to this share, since later iterations mend the rest.
_EM_REDUCTION = 0.1
_MOST_EM_STEPS = 50
# A step of this size in each coefficient, in standard errors, is rounding.
_NEGLIGIBLE = 1e-13
# Within EM, this share of the information of complete data holds an undetermined coefficient.
_DAMPING = 1e-4

# The rows of each block of observations, with the conditional distribution of its missing cells.
ConditionedBlocks = Sequence[tuple[slice, MissingCells]]


class KroneckerDesign:
    """The design `X_i = x_iᵀ ⊗ E`, where E repeats a value along the pooled modes, if any.

    P acts on the cells and `x_i` on the columns. So P multiplies the q sums `Σ x_i ⊗ z_i`, and
    never the n arrays `z_i` themselves.

    Args:
        rows: The `x_i`, each times the root of its observation's weight, of shape `(n, q)`.
        covariance: The covariance of a complete observation.
        pooled: The modes along which the mean is constant.

    Attributes:
        size: The number of white coefficients.
    """

    def __init__(self, rows: Array, covariance: Operator, pooled: tuple[int, ...]) -> None:
        self.rows = rows
        self.covariance = covariance
        self._precision = covariance.inverse()
        self._pooled_axes = tuple(mode + 1 for mode in pooled)
        # T is this basis times a root of the covariance of an observation's pooled averages.
        self._basis = whitening_basis(rows.T @ rows)
        self._of_averages = covariance.of_averages(pooled) if pooled else covariance
        self.size = self._basis.shape[1] * self._of_averages.order

    def coefficients(self, white: Array) -> Array:
        """`E T γ`, from the shape `(k, size)` to `(k, q, p)`."""
        arrays = self._of_averages.colour(white.reshape(-1, *self._of_averages.ranks))
        repeated = np.broadcast_to(arrays, (len(arrays), *self.covariance.dims))
        return self._basis @ repeated.reshape(len(white), -1, self.covariance.order)

    def white_weights(self, weights: Array) -> Array:
        """`Tᵀ w` for weights on the coefficients, from the shape `(k, q, *free)` to `(k, size)`."""
        arrays = weights.reshape(-1, *self._of_averages.dims)
        return self._on_basis(self._of_averages.colour(arrays, transpose=True), len(weights))

    def apply(self, coefficients: Array, block: slice) -> Array:
        """`X_i β` for each observation of a block, from the shape `(q, p)` to `(n, *dims)`."""
        return self.rows[block].dot(coefficients).reshape(-1, *self.covariance.dims)

    def apply_transpose(self, arrays: Array, block: slice) -> Array:
        """A block's part of the sums that `scores` takes, from `(n, *dims)` to `(q, p)`."""
        return self.rows[block].T @ arrays.reshape(len(arrays), -1)

    def scores(self, sums: Array) -> Array:
        """`Tᵀ Σ X_iᵀ P z_i` from the sums `Σ x_i ⊗ z_i`: from `(k, q, p)` to `(k, size)`."""
        return self._on_basis(self._cell_scores(sums), len(sums))

    def times_precision(self, arrays: Array) -> Array:
        """`P z` for each array z along the last axis."""
        stack = arrays.reshape(-1, *self.covariance.dims)
        return self._precision.multiply(stack).reshape(arrays.shape)

    def _on_basis(self, arrays: Array, count: int) -> Array:
        by_column = arrays.reshape(count, len(self._basis), -1)
        return (self._basis.T @ by_column).reshape(count, -1)

    def _cell_scores(self, arrays: Array) -> Array:
        """The factor of `Tᵀ X_iᵀ P` that acts on the cells."""
        stack = arrays.reshape(-1, *self.covariance.dims)
        if not self._pooled_axes:
            return self.covariance.whiten(stack)
        sums = self._precision.multiply(stack).sum(self._pooled_axes, keepdims=True)
        return self._of_averages.colour(sums, transpose=True)

    def filled_sums(self, coefficients: Array, block: slice, unobserved: MissingCells) -> Array:
        """`apply_transpose(fill(apply(β)))` for a stack of β, at the cost of q arrays for each."""
        rows = self.rows[block]
        sums = rows.T @ rows @ coefficients
        for members, conditional in unobserved.parts:
            sums -= conditional.hidden(rows[members], coefficients)
        return sums

    def missing_information(self, patterns: Iterable[tuple[Array, Array]]) -> Array:
        """The matrix `Tᵀ (Σ X_iᵀ P V_i P X_i) T`, given each pattern's cells and observations."""
        order = self.covariance.order
        columns = self._basis.shape[1]
        white_rows = self.rows @ self._basis
        precision = self._precision.dense()
        scales = np.sqrt(precision.diagonal())
        unit_precision = (precision / scales / scales[:, None]).ravel()

        totals = np.zeros((order**2, columns**2))
        for cells, members in patterns:
            pairs = cells[:, None] * order + cells
            conditional = np.linalg.inv(unit_precision[pairs])
            gram = white_rows[members].T @ white_rows[members]
            totals[pairs.ravel()] += np.outer(conditional, gram)

        totals = totals.reshape(order, order, columns, columns)
        to_white = self._cell_scores(np.diag(1 / scales)).reshape(order, -1)
        # The indices a and b are cells, j and k are columns, and f and e are white coordinates.
        information = np.einsum("af,abjk,be->jfke", to_white, totals, to_white, optimize=True)
        return information.reshape(self.size, self.size)


class NormalEquations:
    """Products and solves with A, on stacks of white coefficients of shape `(k, size)`.

    Args:
        design: The `X_i`, and the covariance.
        missing: A function from a slice of the observations to the mask of their missing cells.
        conditioned: All the blocks, if their missing cells are conditioned already.
    """

    def __init__(
        self,
        design: KroneckerDesign,
        missing: Callable[[slice], Array],
        conditioned: ConditionedBlocks = (),
    ) -> None:
        self.design = design
        self._missing = missing
        self._blocks = [block for block, _ in conditioned] or self._planned_blocks()
        self._kept = {block.start: unobserved for block, unobserved in conditioned}
        self._kept_entries = 0
        self._entries = design.rows.shape[1] * design.covariance.order

    def _planned_blocks(self) -> list[slice]:
        count = len(self.design.rows)
        covariance = self.design.covariance
        sample = self._missing(slice(None, None, max(1, count // _SAMPLED_OBSERVATIONS)))
        step = max(1, Plan.of(sample, covariance, EFFORT).block_cells // covariance.order)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def _conditioned(self, block: slice) -> MissingCells:
        if block.start in self._kept:
            return self._kept[block.start]
        unobserved = MissingCells(self._missing(block), self.design.covariance, EFFORT)
        # A mask takes a byte where a number takes eight.
        entries = unobserved.missing.size // 8 + sum(part.entries for _, part in unobserved.parts)
        if self._kept_entries + entries <= _KEPT_ENTRIES:
            self._kept[block.start] = unobserved
            self._kept_entries += entries
        return unobserved

    def _filled_sums(self, arrays: Callable[[slice], Array], blocks: Sequence[slice]) -> Array:
        filled = ((self._conditioned(block).fill(arrays(block)), block) for block in blocks)
        return reduce(np.add, (self.design.apply_transpose(*pair) for pair in filled))

    def right_side(self, arrays: Callable[[slice], Array]) -> Array:
        """`Σ X_iᵀ P_i y_i`, as a stack of one. `arrays` gives a block's `y_i`, to overwrite."""
        return self.design.scores(self._filled_sums(arrays, self._blocks)[None])

    def _product_sums(self, coefficients: Array, blocks: Sequence[slice]) -> Array:
        design = self.design
        if len(coefficients) == 1:
            return self._filled_sums(partial(design.apply, coefficients[0]), blocks)[None]
        parts = (design.filled_sums(coefficients, one, self._conditioned(one)) for one in blocks)
        return reduce(np.add, parts)

    def product(self, white: Array) -> Array:
        """`A γ` for each γ."""
        on_stripe = partial(self._product_sums, self.design.coefficients(white))
        sums = reduce(np.add, map_stripes(on_stripe, self._blocks))
        return self.design.scores(sums) + _RIDGE * white

    def solve(self, right: Array, reduction: float) -> Array:
        """`A⁻¹ b` for each b, which must have no part along an undetermined coefficient.

        Args:
            right: The stack of right sides.
            reduction: The share of each that an iterative solve may leave.
        """
        is_repaid = self._entries <= min(_DENSE_SIZE_PER_RIGHT_SIDE * len(right), MOST_DENSE)
        if is_repaid or self.is_small:
            return scipy.linalg.lu_solve(self._factorised, right.T).T
        step = min(max(_TOGETHER_ENTRIES // self._entries, 1), _MOST_TOGETHER)
        stacks = (right[start : start + step] for start in range(0, len(right), step))
        return np.concatenate([self._solve_iteratively(stack, reduction) for stack in stacks])

    def _patterns(self) -> Iterator[tuple[Array, Array]]:
        """Each block's distinct sets of missing cells, with the observations that share each."""
        for block in self._blocks:
            masks = self._missing(block).reshape(-1, self.design.covariance.order)
            members = defaultdict(list)
            for row in np.flatnonzero(masks.any(axis=1)):
                members[masks[row].tobytes()].append(row)
            for rows in members.values():
                yield np.flatnonzero(masks[rows[0]]), block.start + np.array(rows)

    @cached_property
    def is_small(self) -> bool:
        """Whether A is small, and its product with a stack costs little more than with one γ."""
        parts = (part for block in self._blocks for _, part in self._conditioned(block).parts)
        return self._entries <= _MOST_SMALL and all(part.has_cheap_hidden for part in parts)

    def dense(self) -> Array:
        """A itself."""
        identity = np.eye(self.design.size)
        if self.is_small:
            return self.product(identity)
        return (1 + _RIDGE) * identity - self.design.missing_information(self._patterns())

    @cached_property
    def _factorised(self) -> tuple[Array, Array]:
        return scipy.linalg.lu_factor(self.dense())

    def _solve_iteratively(self, right: Array, reduction: float) -> Array:
        # Iterative conditioning is accurate to a share of a standard deviation, so scale matters.
        typical = math.sqrt(len(self.design.rows) * self.design.covariance.order)
        lengths = np.linalg.norm(right, axis=1, keepdims=True)
        scales = np.where(lengths > 0, lengths / typical, 1)
        scaled = right / scales
        solution = conjugate_gradients(self.product, scaled, reduction, _MOST_STEPS)
        left = np.linalg.norm(scaled - self.product(solution), axis=1).max() / typical
        if not left <= _HARMFUL_RESIDUAL:
            raise ValueError(
                f"Conjugate gradients left {left:.1e} of the equations for the mean unsolved, so "
                "its uncertainty is not known. Drop the levels that are seldom observed."
            )
        return solution * scales


class SharedEquations:
    """The normal equations of a formula's mean, with `A = Σ w_i X_iᵀ P_i X_i = L Lᵀ`.

    Here `T = L⁻ᵀ`, so the white coefficients have the covariance I.

    Args:
        data: The observations.
        coefficients: The current β.
        weights: Each observation's weight.
        covariance: The covariance of a complete observation.
        conditioning: Their missing cells, under that covariance.

    Attributes:
        root: `Lᵀ`.
        inverse_root: T.
        columns: `√w_i fill(X_i) T`, of shape `(q, n, *dims)`. Their outer products sum to the
            scatter that the error of β hides.
        scores: Each observation's `Tᵀ w_i X_iᵀ P_i r_i`, of shape `(n, q)`.
    """

    def __init__(
        self,
        data: Dataset,
        coefficients: Array,
        weights: Array,
        covariance: Operator,
        conditioning: Conditioning,
    ) -> None:
        mean = data.mean
        assert isinstance(mean, Shared)
        self._covariance = covariance
        count = len(coefficients)
        roots = along(np.sqrt(weights), 0, mean.design.ndim - 1)
        # Iterative conditioning is accurate to a share of a standard deviation, so scale matters.
        scale = math.sqrt(covariance.diagonal().min())
        filled = np.empty((count, *mean.design.shape[:-1]))

        def on_block(block: Array, rows: slice) -> list[Array]:
            unobserved = conditioning.of_block(block, rows)
            columns = filled[:, rows]
            columns[:] = np.moveaxis(mean.design[rows], -1, 0) * scale
            for index, column in enumerate(columns):
                unobserved.for_other_arrays(("column", index)).fill(column)
            columns *= roots[rows] / scale
            white = self._whitened(columns)
            residuals = unobserved.fill(mean.residuals(coefficients, block, rows)) * roots[rows]
            white_residuals = covariance.whiten(residuals).reshape(len(block), -1)
            # A itself would square the condition that cells in different units give the columns.
            upper = upper_root(white.reshape(count, -1).T)
            return [upper, np.einsum("jnp,np->nj", white, white_residuals)]

        uppers, scores = data.blocks.gather(on_block, conditioning.block_cells)
        self.root = upper_root(uppers)
        self.inverse_root = np.linalg.inv(self.root)
        self.columns = np.tensordot(self.inverse_root.T, filled, 1)
        self.scores = scores @ self.inverse_root

    def _whitened(self, columns: Array) -> Array:
        """From the shape `(q, n, *dims)` to `(q, n, p)`."""
        white = self._covariance.whiten(columns.reshape(-1, *self._covariance.dims))
        return white.reshape(*columns.shape[:2], -1)

    def logdet(self) -> float:
        """`log|A|`."""
        return 2 * float(np.log(self.root.diagonal()).sum())

    def step(self) -> Array:
        """The change of β that solves the equations."""
        return self.inverse_root @ self.scores.sum(axis=0)

    def regressors(self, modes: Sequence[int]) -> Array:
        """How many regressors the weights cost the white coefficients, as a q×q matrix.

        Let the covariance among the d levels of some adjacent modes be estimated freely, from ν
        fibres. To first order, that adds this matrix over ν to the coefficients' covariance. With
        `Z_a` the whitened columns at level a and `M_ab = Z_aᵀ Z_b`, it is

            (d + 1) I − Σ M_ab (M_ab + M_ba).

        That is 0 for a mean in each level, and d − 1 for their pooled mean, which stands in where
        the `M_ab` are too many.
        """
        size = len(self.root)
        dims = self._covariance.dims
        levels = math.prod(dims[mode] for mode in modes)
        if levels * size > MOST_DENSE:
            return (levels - 1) * np.eye(size)
        later = math.prod(dims[modes[-1] + 1 :])
        white = self._whitened(self.columns).reshape(size, -1, levels, later)
        fibres = white.transpose(0, 2, 1, 3).reshape(size * levels, -1)
        products = (fibres @ fibres.T).reshape(size, levels, size, levels)
        symmetric = products + products.transpose(0, 3, 2, 1)
        kept = np.tensordot(products, symmetric, ([1, 2, 3], [1, 0, 3]))
        return (levels + 1) * np.eye(size) - kept

    def informations(self) -> Array:
        """Each observation's `Tᵀ A_i T`, of shape `(n, q, q)`. They sum to I."""
        white = self._whitened(self.columns).transpose(1, 0, 2)
        return white @ white.transpose(0, 2, 1)


def _with_noise(covariance: Operator, noise: Array, white: Array) -> Array:
    """`A⁻¹ γ` if the data were complete, and had the covariance `Σ + diag(noise)`."""
    arrays = covariance.colour(white.reshape(-1, *covariance.ranks))
    pulls = covariance.inverse().multiply(arrays)
    return white + covariance.whiten(noise * pulls).reshape(white.shape)


def mean_step(
    mean: Mean,
    weights: Array,
    covariance: Operator,
    blocks: ConditionedBlocks,
    sums: Array,
    noise: Array | None,
) -> Array:
    """The change of the coefficients towards generalised least squares, within an EM iteration.

    EM's own step fits the mean to the completed data, and crawls where much of it is missing.

    Args:
        mean: The model of the mean.
        weights: Each observation's weight.
        covariance: The covariance of a complete observation.
        blocks: All the observations, conditioned under that covariance.
        sums: `XᵀW` times the completed residuals, of shape `(q, *dims)`, as the result is.
        noise: For each cell, the variance of independent noise that would cost the mean about as
            much as the missing values do, if there is such a thing.
    """
    design = KroneckerDesign(mean.weighted_rows(weights), covariance, mean.pooled)
    masks = {block.start: unobserved.missing for block, unobserved in blocks}
    equations = NormalEquations(design, lambda block: masks[block.start], blocks)
    right = design.scores(sums[None])
    if equations.is_small:
        step = np.linalg.solve(equations.dense() + _DAMPING * np.eye(design.size), right.T).T
    else:
        step = conjugate_gradients(
            equations.product,
            right,
            _EM_REDUCTION,
            _MOST_EM_STEPS,
            floor=_NEGLIGIBLE**2 * design.size,
            precondition=np.copy if noise is None else partial(_with_noise, covariance, noise),
        )
    return design.coefficients(step).reshape(sums.shape)


class JointStep(NamedTuple):
    """The change of the coefficients, and of each observation's residuals in its missing cells."""

    change: Array
    residual_changes: list[Array]


def joint_step(
    mean: Mean, weights: Array, covariance: Operator, blocks: ConditionedBlocks, sums: Array
) -> JointStep:
    """`mean_step` where conditioning is iterative too, so that each product with A is a solve.

    The mean is eliminated instead, and one solve gives the changes δ of all the filled cells. Each
    is taken times the root of its weight and of its own precision, for a nearly unit diagonal.
    """
    design = KroneckerDesign(mean.weighted_rows(weights), covariance, mean.pooled)
    unit = UnitPrecision(covariance)
    single_rows = design.rows.astype(np.float32)
    cells = [np.flatnonzero(missing) for _, unobserved in blocks for missing in unobserved.missing]
    ends = np.cumsum([len(own) for own in cells])

    def refitted(changes: Array) -> Array:
        """The change of the least-squares coefficients that follows from δ."""
        totals = np.zeros((len(sums), covariance.order))
        for row, own, change in zip(design.rows, cells, np.split(changes, ends[:-1]), strict=True):
            totals[:, own] += np.outer(row, change)
        return design.coefficients(design.scores(totals[None] / unit.scales))[0]

    def gradient(changes: Array, mean_change: Array) -> Array:
        """The precision times the change of the residuals, at each missing cell."""
        scaled = (mean_change * unit.scales).astype(np.float32)
        by_row = np.split(changes, ends[:-1])

        def on_stripe(rows: Sequence[int]) -> Array:
            parts = []
            for row in rows:
                residual = -single_rows[row].dot(scaled)
                residual[cells[row]] += by_row[row]
                parts.append(unit.multiply(residual[None])[0, cells[row]])
            return np.concatenate(parts)

        return np.concatenate(list(map_stripes(on_stripe, range(mean.count))))

    def product(stack: Array) -> Array:
        return gradient(stack[0], refitted(stack[0]))[None]

    [em_step] = design.coefficients(design.scores(sums[None]))
    # The solve is in float32, so its right side is brought near 1.
    size = float(np.abs(em_step * unit.scales).max()) or 1.0
    right = -gradient(np.zeros(ends[-1], np.float32), em_step / size)
    [changes] = conjugate_gradients(product, right[None], _EM_REDUCTION, _MOST_EM_STEPS)
    change = em_step + refitted(changes) * size

    residual_changes = []
    for row, own in enumerate(np.split(changes, ends[:-1])):
        of_fills = own * size / unit.scales[cells[row]]
        of_mean = design.rows[row].dot(change[:, cells[row]])
        residual_changes.append((of_fills - of_mean) / math.sqrt(weights[row]))
    return JointStep(change.reshape(sums.shape), residual_changes)
