"""A checked dataset, confined to the subspace that it spans."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import mode_sizes, positive_number, symmetric_matrix
from .._linalg.modes import mode_product, outer
from .._linalg.roots import EPS, cholesky, spreads
from .._scatter.base import Scatter
from .._scatter.blocks import Blocks
from .._scatter.dense import DenseScatter
from .._scatter.observations import ObservationScatter
from .._types import Array
from .gaps import census
from .inputs import as_blocks, checked_moments, known_mean
from .labels import Labels
from .layout import Layout
from .moments import Moments
from .pitfalls import warn_of_pitfalls
from .rank import Resolution, confined, live_levels, magnitude_of, spanned_subspace, stated_ranks
from .sketch import Sketch, diagonal_fit
from .subspace import Subspace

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


def from_observations(
    data: Any, center: Any, sample: str | None, rank: Any = None
) -> CompleteData | IncompleteData:
    blocks, labels = as_blocks(data, sample)
    mean, stated = known_mean(center, labels), stated_ranks(rank, labels)
    moments = checked_moments(blocks, labels, mean)
    dtype = blocks.array.dtype
    precision = max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS
    live = live_levels(moments, precision, labels)
    layout = Layout(labels, live, moments.observations, moments.mean, mean is None)
    limits = Resolution(precision, 1, lambda: live.select(moments.sample))

    def scatter_in(subspace: Subspace) -> Scatter:
        return ObservationScatter(blocks.restricted(subspace.kept), subspace.select(moments.mean))

    checked: CompleteData | IncompleteData
    if np.ndim(moments.counts):
        checked, grams = _incomplete(layout, blocks, moments, limits, stated)
        variances = checked.variances
    else:
        layout, scatter, sketch = _complete(layout, scatter_in, moments.squares, limits, stated)
        checked = CompleteData(layout, scatter, sketch, blocks.restricted(layout.subspace.kept))
        grams, variances = list(sketch.grams), [root.matrix.diagonal() for root in sketch.diagonal]
    warn_of_pitfalls(checked.layout, blocks, moments, variances, grams, stated)
    return checked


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

    layout = Layout(Labels(dims), live_levels(moments, EPS, Labels(dims)), n, moments.mean, False)
    # Rounding a scatter matrix is like rounding its data to half as many digits.
    limits = Resolution(math.sqrt(precision) / 100, 1, None)
    return CompleteData(*_complete(layout, scatter_in, moments.squares, limits, {}))


def _complete(
    layout: Layout,
    scatter_in: Callable[[Subspace], Scatter],
    squares: Array,
    limits: Resolution,
    stated: dict[int, int],
) -> tuple[Layout, Scatter, Sketch]:
    def sketched(subspace: Subspace) -> tuple[Scatter, Scatter, Sketch]:
        source = scatter = scatter_in(subspace)
        if isinstance(source, ObservationScatter) and source.dense_is_cheaper():
            scatter = DenseScatter(source.dense([]), source.dims)
        return source, scatter, Sketch.of(scatter, subspace.select(squares), layout.n)

    source, scatter, sketch = sketched(layout.subspace)
    scales = [root.root.diagonal() for root in sketch.diagonal]
    magnitude = magnitude_of(layout.subspace.select(layout.mean), scales)
    inner = spanned_subspace(
        sketch.grams, scales, layout.n, limits._replace(magnitude=magnitude), stated
    )
    layout = confined(layout, inner, stated)
    if inner is not None:
        source, scatter, sketch = sketched(layout.subspace)
    if isinstance(scatter, DenseScatter):
        basis = sketch.centre if layout.starved_modes() else sketch.shrunk([1e-10] * len(scales))
        if math.prod(root.inflation for root in basis) > _MAX_DENSE_INFLATION:
            scatter = DenseScatter(source.dense(basis), scatter.dims, basis)
    return layout, scatter, sketch


def _incomplete(
    layout: Layout, blocks: Blocks, moments: Moments, limits: Resolution, stated: dict[int, int]
) -> tuple[IncompleteData, list[Array | None]]:
    live, estimated = layout.subspace, layout.mean_is_estimated
    freedom = np.maximum(moments.counts - estimated, 0).astype(float)

    def variances_in(subspace: Subspace) -> list[Array]:
        return diagonal_fit(subspace.select(moments.squares), subspace.select(freedom))

    scales = [np.sqrt(variances) for variances in variances_in(live)]
    spread = np.ones(blocks.dims)
    spread[np.ix_(*live.kept)] = outer(scales)
    modes = census(blocks, moments.mean, spread, list(live.kept), estimated)
    for mode, rank in stated.items():
        if modes[mode].gram is None and rank < live.ranks[mode]:
            raise ValueError(
                f"rank is given for {layout.labels.describe(mode)}, but too few of its fibres are "
                "complete to show which levels the others determine. Drop those levels instead."
            )
    magnitude = magnitude_of(live.select(moments.mean), scales)
    inner = spanned_subspace(
        [mode.gram for mode in modes],
        scales,
        layout.n,
        limits._replace(magnitude=magnitude),
        stated,
    )
    layout = replace(
        confined(layout, inner, stated),
        mean=np.where((moments.counts == 0) & estimated, np.nan, moments.mean),
        cell_counts=moments.counts,
        pair_information=[
            m.pair_counts * len(m.pair_counts) / (layout.count * spread.size) for m in modes
        ],
    )
    anchors = [moments.mean + mode.offset for mode in modes]
    unjudged = [index for index, mode in enumerate(modes) if mode.gram is None]
    kept = blocks.restricted(layout.subspace.kept)
    grams = [mode.gram if inner is None else None for mode in modes]
    return IncompleteData(layout, kept, variances_in(layout.subspace), anchors, unjudged), grams
