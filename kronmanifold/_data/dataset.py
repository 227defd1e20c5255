"""A checked dataset, confined to the subspace that it spans."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import mode_sizes, positive_number, symmetric_matrix
from .._linalg.modes import contract_others, mode_product, outer
from .._linalg.roots import EPS, Frame, cholesky, correlation_matrix, spreads
from .._scatter.base import Scatter
from .._scatter.blocks import Blocks
from .._scatter.dense import DenseScatter
from .._scatter.observations import ObservationScatter
from .._types import Array
from .._warnings import RankWarning, warn
from .gaps import census
from .inputs import as_blocks, checked_moments, known_mean
from .labels import Labels
from .layout import Layout
from .moments import Moments
from .sketch import Sketch, diagonal_fit
from .subspace import Subspace, spanned_subspace

# A dense scatter loses these digits in each contraction, unless it is whitened first.
_MAX_DENSE_INFLATION = 1e4


@dataclass(frozen=True)
class CompleteData:
    """Data with no missing cell. All but the layout is in the subspace's coordinates."""

    layout: Layout
    scatter: Scatter
    sketch: Sketch
    blocks: Blocks | None = None


@dataclass(frozen=True)
class IncompleteData:
    """Data with missing cells. The layout's mean is that of each cell's observed values.

    Attributes:
        layout: The labels, subspace and gaps.
        blocks: The observations at the kept levels.
        variances: Their diagonal fit.
        anchors: For each mode, a mean that obeys that mode's linear relations.
        unjudged: The modes with too few complete fibres to show such a relation.
    """

    layout: Layout
    blocks: Blocks
    variances: list[Array]
    anchors: list[Array]
    unjudged: list[int]

    def warn_of_hidden_relations(self, frame: Frame) -> None:
        """A relation that the gaps hid shows in the fit, as one eigenvalue far below the rest."""
        for mode in self.unjudged:
            values = np.linalg.eigvalsh(correlation_matrix(frame[mode].matrix))
            if len(values) > 1 and values[0] < min(0.02, values[1] / 10):
                warn(
                    f"The data's {self.layout.labels.describe(mode)} seems to lack rank, as after "
                    "an average reference, but too few of its fibres are complete to be sure. If "
                    "so, the other modes are biased towards the prior: drop one of its levels.",
                    RankWarning,
                )

    def full_mean(self, kept_mean: Array) -> Array:
        """The mean of every cell, from that of the kept ones."""
        subspace, observed = self.layout.subspace, self.layout.mean
        mean = np.nan_to_num(observed)
        mean[np.ix_(*subspace.kept)] = kept_mean
        for mode, (kept, anchor) in enumerate(zip(subspace.kept, self.anchors, strict=True)):
            if len(kept) < subspace.dims[mode]:
                shift = (mean - anchor).take(kept, mode)
                mean = anchor + mode_product(shift, subspace.embeddings[mode], mode)
        return np.where(np.isnan(observed), np.nan, mean)


def from_observations(data: Any, center: Any, sample: str | None) -> CompleteData | IncompleteData:
    blocks, labels = as_blocks(data, sample)
    mean = known_mean(center, labels)
    moments = checked_moments(blocks, labels, mean)
    dtype = blocks.array.dtype
    precision = max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS
    live = _live_levels(moments, precision)
    layout = Layout(labels, live, moments.observations, moments.mean, mean is None)
    if np.ndim(moments.counts):
        return _incomplete(layout, blocks, moments, precision)

    def scatter_in(subspace: Subspace) -> Scatter:
        return ObservationScatter(blocks.restricted(subspace.kept), subspace.select(moments.mean))

    layout, scatter, sketch = _complete(layout, scatter_in, moments.squares, precision)
    return CompleteData(layout, scatter, sketch, blocks.restricted(layout.subspace.kept))


def from_scatter(scatter: Any, n: Any, dims: Any) -> CompleteData:
    dims, n = mode_sizes(dims), positive_number(n, "n")
    precision = float(np.finfo(np.result_type(getattr(scatter, "dtype", float), np.float32)).eps)
    matrix = symmetric_matrix(scatter, "S")
    if len(matrix) != math.prod(dims):
        raise ValueError(f"S has order {len(matrix)}, and dims {dims} need {math.prod(dims)}.")
    spread = spreads(matrix)
    try:
        cholesky(
            matrix / spread / spread[:, None] + np.eye(len(matrix)) * 100 * len(matrix) * precision
        )
    except np.linalg.LinAlgError:
        raise ValueError("S is not positive semi-definite, as a scatter matrix must be.") from None
    moments = Moments(1, n, np.zeros(dims), matrix.diagonal().reshape(dims))

    def scatter_in(subspace: Subspace) -> Scatter:
        cells = subspace.select(np.arange(len(matrix)).reshape(dims)).ravel()
        return DenseScatter(matrix[np.ix_(cells, cells)], subspace.ranks)

    layout = Layout(Labels(dims), _live_levels(moments, EPS), n, moments.mean, False)
    # Rounding a scatter matrix is like rounding its data to half as many digits.
    return CompleteData(*_complete(layout, scatter_in, moments.squares, math.sqrt(precision) / 100))


def _live_levels(moments: Moments, precision: float) -> Subspace:
    with np.errstate(over="ignore"):
        varies = moments.squares > moments.counts * (precision * moments.mean) ** 2
    if not varies.any() or moments.squares.max() < 1e-280:
        raise ValueError(
            "data does not vary around its mean, or too little to square in float64, so it has "
            "no covariance to fit."
        )
    modes = range(varies.ndim)
    return Subspace.of_levels([varies.any(axis=tuple(j for j in modes if j != k)) for k in modes])


def _magnitude(mean: Array, scales: list[Array]) -> float:
    weights = [scale**-2.0 for scale in scales]
    with np.errstate(over="ignore"):
        return 1 + float(contract_others(mean**2, weights, 0) @ weights[0]) / mean.size


def _confined(layout: Layout, inner: Subspace | None, **changes: Any) -> Layout:
    """The layout in its final subspace, with a warning for each mode that lacks rank."""
    subspace = layout.subspace if inner is None else layout.subspace.narrowed(inner)
    for mode, (size, rank) in enumerate(zip(subspace.dims, subspace.ranks, strict=True)):
        if rank < size:
            flat = layout.subspace.dropped(mode)
            related = np.setdiff1d(subspace.dropped(mode), flat)
            causes = [
                f"{cause}: {layout.labels.describe_levels(mode, levels)}"
                for cause, levels in (("flat", flat), ("determined by the others", related))
                if len(levels)
            ]
            warn(
                f"The data's {layout.labels.describe(mode)} has rank {rank} of {size} "
                f"({'; '.join(causes)}). The fit is in the subspace that the data span.",
                RankWarning,
            )
    return Layout(**{**vars(layout), "subspace": subspace, **changes})


def _complete(
    layout: Layout, scatter_in: Callable[[Subspace], Scatter], squares: Array, precision: float
) -> tuple[Layout, Scatter, Sketch]:
    def sketched(subspace: Subspace) -> tuple[Scatter, Scatter, Sketch]:
        source = scatter = scatter_in(subspace)
        if isinstance(source, ObservationScatter) and source.dense_is_cheaper():
            scatter = DenseScatter(source.dense([]), source.dims)
        return source, scatter, Sketch.of(scatter, subspace.select(squares), layout.n)

    source, scatter, sketch = sketched(layout.subspace)
    scales = [root.root.diagonal() for root in sketch.diagonal]
    magnitude = _magnitude(layout.subspace.select(layout.mean), scales)
    inner = spanned_subspace(sketch.grams, scales, layout.n, precision, magnitude)
    layout = _confined(layout, inner)
    if inner is not None:
        source, scatter, sketch = sketched(layout.subspace)
    if isinstance(scatter, DenseScatter):
        basis = (
            sketch.shrunk([1e-10] * len(scales)) if not layout.starved_modes() else sketch.centre
        )
        if math.prod(root.inflation for root in basis) > _MAX_DENSE_INFLATION:
            scatter = DenseScatter(source.dense(basis), scatter.dims, basis)
    return layout, scatter, sketch


def _incomplete(
    layout: Layout, blocks: Blocks, moments: Moments, precision: float
) -> IncompleteData:
    live, estimated = layout.subspace, layout.mean_is_estimated
    freedom = np.maximum(moments.counts - estimated, 0).astype(float)

    def variances_in(subspace: Subspace) -> list[Array]:
        return diagonal_fit(subspace.select(moments.squares), subspace.select(freedom))

    scales = [np.sqrt(variances) for variances in variances_in(live)]
    spread = np.ones(blocks.dims)
    spread[np.ix_(*live.kept)] = outer(scales)
    modes = census(blocks, moments.mean, spread, list(live.kept), estimated)
    magnitude = _magnitude(live.select(moments.mean), scales)
    layout = _confined(
        layout,
        spanned_subspace([mode.gram for mode in modes], scales, layout.n, precision, magnitude),
        mean=np.where((moments.counts == 0) & estimated, np.nan, moments.mean),
        cell_counts=moments.counts,
        pair_information=[
            m.pair_counts * len(m.pair_counts) / (layout.count * spread.size) for m in modes
        ],
    )
    anchors = [moments.mean + mode.offset for mode in modes]
    unjudged = [index for index, mode in enumerate(modes) if mode.gram is None]
    kept = blocks.restricted(layout.subspace.kept)
    return IncompleteData(layout, kept, variances_in(layout.subspace), anchors, unjudged)
