"""A Gibbs sampler for the separable model: the reference to check a mean-field fit by."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._checks import MAX_DENSE_BYTES, whole_number
from .._data.dataset import IncompleteData, from_observations
from .._data.labels import Labels, Mode
from .._data.layout import Layout
from .._distributions.inverse_wishart import draw_root
from .._linalg.conditional import fill_in
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import Frame, cholesky, correlation_matrix
from .._linalg.threads import serial_blas
from .._scatter.base import Scatter
from .._scatter.blocks import ArrayBlocks
from .._scatter.observations import ObservationScatter
from .._types import Array, Seed
from .._variational.mean_field import MeanFieldBound
from .._variational.problem import warn_if_starved
from .progress import progress_bar
from .solve import Settings, solve


class GibbsDraws(dict[str, Array]):
    """For each mode's name, the draws of its factor, of shape `(chains, draws, d, d)`.

    ArviZ takes it as it is, as in `arviz.rhat(draws)`. Unnamed modes are `mode_0`, `mode_1`, ….
    """

    _labels: Labels

    def correlation(self, mode: Mode) -> Array:
        """The draws of a mode's correlation matrix, in the same shape."""
        return correlation_matrix(self[self._labels.name(self._labels.index(mode))])


def _sweep(
    bound: MeanFieldBound, scatter: Scatter, frame: Frame, rng: np.random.Generator
) -> Frame:
    from scipy.stats import (
        geninvgauss,
    )  # Importing scipy.stats would double the package's start-up.

    roots = list(frame)
    for mode, df in enumerate(bound.dfs):
        statistic = scatter.grams(roots, [mode])[0] + bound.prior_scales.whitened(roots)[0][mode]
        roots[mode] = draw_root(df, roots[mode].root.dot(cholesky(statistic)), rng)
    # The data pin only the product of the scales, so alone those draws barely move their ratios.
    traces = bound.prior_scales.whitened(roots)[1]
    j = int(np.argmin(bound.strengths))  # The loosest mode makes the best partner for all.
    for k in (mode for mode in range(len(roots)) if mode != j):
        shape = (bound.strengths[k] - bound.strengths[j]) / 2
        concentration, scale = math.sqrt(traces[j] * traces[k]), math.sqrt(traces[j] / traces[k])
        c = scale * geninvgauss.rvs(shape, concentration, random_state=rng)
        roots[j], roots[k], traces[j] = roots[j].scaled(c), roots[k].scaled(1 / c), traces[j] / c
    return roots


def _chain(bound: MeanFieldBound, frame: Frame, rng: np.random.Generator) -> Iterator[Frame]:
    scatter = bound.scatter.for_sweeps()
    while True:
        frame = _sweep(bound, scatter, frame, rng)
        yield frame


def _chain_with_gaps(
    values: Array, layout: Layout, bound: MeanFieldBound, frame: Frame, rng: np.random.Generator
) -> Iterator[Frame]:
    """Draw the missing cells, then the factors with the mean integrated out, then the mean."""
    values = values[~np.isnan(values).reshape(len(values), -1).all(axis=1)]
    values = np.where(np.isnan(values), np.nan, values)
    mean = np.nan_to_num(layout.subspace.select(layout.mean))
    while True:
        residuals = np.subtract(values, mean, order="C")
        for patterns in fill_in(residuals, KroneckerMatrix._from_roots(frame)):
            noise = rng.standard_normal((*patterns.rows.shape, patterns.cells.shape[1]))
            where = patterns.rows[:, :, None], patterns.cells[:, None, :]
            residuals.reshape(len(values), -1)[where] += noise @ np.linalg.cholesky(
                patterns.covariance
            ).swapaxes(1, 2)
        shift = residuals.mean(axis=0) * layout.mean_is_estimated
        scatter = ObservationScatter(ArrayBlocks(residuals), shift).for_sweeps()
        frame = _sweep(bound, scatter, frame, rng)
        if layout.mean_is_estimated:
            error = KroneckerMatrix._from_roots(frame)._colour(rng.standard_normal(mean.shape))
            mean = mean + shift + error / math.sqrt(len(values))
        yield frame


def gibbs(
    data: Any,
    *,
    draws: int = 1000,
    warmup: int = 100,
    chains: int = 2,
    prior: Any = None,
    center: Any = True,
    rank: Any = None,
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> GibbsDraws:
    """Draws of the factors from the posterior that the mean-field family approximates.

    Each sweep draws every factor given the others (Hoff, 2011), then moves scale between
    modes. Missing cells are drawn too, and data with any are held in memory. Each
    chain starts at the mean-field fit.

    Args:
        data: As for `fit`, and so are `prior`, `center`, `sample` and `progress`.
        draws: The sweeps kept from each chain.
        warmup: The sweeps discarded before those.
        chains: The number of chains.
        rng: A seed or a NumPy generator.

    Returns:
        A dict from each mode's name to an array of shape `(chains, draws, d, d)`, which ArviZ
        takes as it is. Its method `correlation(mode)` gives the draws of the correlations.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> km.gibbs(Y, draws=50, rng=0).correlation(0).shape
        (2, 50, 4, 4)
    """
    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains")
    warmup, generator = whole_number(warmup, "warmup", 0), np.random.default_rng(rng)
    with serial_blas(), progress_bar(progress, "gibbs", chains * (warmup + draws)) as tick:
        checked = from_observations(data, center, sample, rank)
        dims, embeddings = checked.layout.labels.dims, checked.layout.subspace.embeddings
        if 8 * chains * draws * sum(size**2 for size in dims) > 4 * MAX_DENSE_BYTES:
            raise ValueError("The draws would need more than 8 GB. Ask for fewer draws or chains.")
        warn_if_starved(checked.layout, "mean-field")
        make_bound = partial(MeanFieldBound.under, prior, checked.layout.subspace)
        problem, point, *_ = solve(checked, make_bound, Settings("flip-flop", 1e-4, 200, False))
        bound, layout = problem._objective.bound, problem._layout
        assert isinstance(bound, MeanFieldBound)
        start = bound.balanced(problem._objective.state(point).evaluation.frame)
        run = _chain
        if isinstance(checked, IncompleteData):
            run = partial(_chain_with_gaps, checked.blocks.load(), layout)
        factors = [np.empty((chains, draws, size, size)) for size in dims]
        for chain in range(chains):
            for index, frame in zip(
                range(-warmup, draws), run(bound, start, generator), strict=False
            ):
                tick(f"chain {chain}")
                if index >= 0:
                    drawn = KroneckerMatrix._from_roots(frame)._embedded(embeddings)
                    for stored, matrix in zip(factors, drawn._matrices, strict=True):
                        stored[chain, index] = matrix
    result = GibbsDraws((layout.labels.name(mode), drawn) for mode, drawn in enumerate(factors))
    result._labels = layout.labels
    return result
