"""A Gibbs sampler for the separable model: the reference to check a mean-field fit by."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold._checks import MAX_DENSE_BYTES, optional_module, whole_number
from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._inference.posterior.scoring import gaps_by_block
from kronmanifold._inference.solving.solve import Rules, Solution, solve
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.distributions.inverse_wishart import draw_root
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.dense import cholesky, correlation_matrix
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pitfalls import warn_if_undersampled
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families.base import Prior
from kronmanifold._model.families.mean_field import MeanField, MeanFieldBound
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.model import Model
from kronmanifold._model.options import Center
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.observations import ObservationScatter
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array, Data, Seed

if TYPE_CHECKING:
    import xarray


class GibbsDraws(dict[str, Array]):
    """For each mode's name, the draws of its factor, of shape `(chains, draws, d, d)`.

    ArviZ's statistics take it as it is, as in `arviz.rhat(draws)`; its plots take `to_xarray()`.
    Unnamed modes are `mode_0`, `mode_1`, ….
    """

    labels: Labels

    def correlation(self, mode: Mode) -> Array:
        """The draws of a mode's correlations.

        Args:
            mode: Its index or name.

        Returns:
            An array of shape `(chains, draws, d, d)`.
        """
        return correlation_matrix(self[self.labels.name(self.labels.index(mode))])

    def to_xarray(self) -> "xarray.Dataset":
        """The draws with their labels, which all of ArviZ takes. It needs the `data` extra.

        Returns:
            A dataset with a labelled variable `<mode>_factor` for each mode.
        """
        module, variables = optional_module("xarray", "data"), {}
        for mode, (name, draws) in enumerate(self.items()):
            dims, levels = ("chain", "draw", name, f"{name}_other"), self.labels.texts(mode)
            coords = [np.arange(draws.shape[0]), np.arange(draws.shape[1]), levels, levels]
            variables[f"{name}_factor"] = module.DataArray(draws, coords, dims)
        return module.Dataset(variables)


class _State(NamedTuple):
    """Factor k is `scales[k] * factors[k]`, and the scales' product is 1.

    Kept apart so, a move of the scales does not make the data's working copy follow it.
    """

    factors: Factors
    scales: list[float]

    @property
    def whole(self) -> Factors:
        return [factor.scaled(c) for factor, c in zip(self.factors, self.scales, strict=True)]


def _sweep(
    bound: MeanFieldBound, scatter: Scatter, start: _State, rng: np.random.Generator
) -> _State:
    from scipy.stats import geninvgauss  # Importing it sooner would double the start-up.

    factors, scales = list(start.factors), list(start.scales)
    for mode, df in enumerate(bound.dfs):
        [gram], prior = scatter.statistics(factors, [mode]), bound.prior_scales.relative(factors)[0]
        root = cholesky(gram + prior[mode] / scales[mode])
        factors[mode] = draw_root(df, factors[mode].root.dot(root), rng)

    # The data pin only the product of the scales, so alone those draws barely move their ratios.
    traces = bound.prior_scales.relative(factors)[1]
    j = int(np.argmin(bound.strengths))  # The loosest mode makes the best partner for all.
    for k in (mode for mode in range(len(factors)) if mode != j):
        own, other = traces[j] / scales[j], traces[k] / scales[k]
        shape = (bound.strengths[k] - bound.strengths[j]) / 2
        c = math.sqrt(own / other) * geninvgauss.rvs(
            shape, math.sqrt(own * other), random_state=rng
        )
        scales[j], scales[k] = scales[j] * c, scales[k] / c
    return _State(factors, scales)


def _chain(data: Dataset, solution: Solution, rng: np.random.Generator) -> Iterator[Factors]:
    """With gaps: draw those, then the factors with the mean integrated out, then the mean."""
    bound = solution.bound
    assert isinstance(bound, MeanFieldBound)
    state = _State(bound.balanced(solution.factors), [1.0] * len(solution.factors))
    if solution.expectation is None:
        scatter = bound.scatter.for_sweeps()
        while True:
            yield (state := _sweep(bound, scatter, state, rng)).whole
    values, mean = data.blocks.load(), solution.expectation.given.coefficients
    while True:
        residuals = data.mean.residuals(mean, values, slice(0, len(values)))
        noise = (covariance := Kronecker(state.factors)).colour(rng.standard_normal(values.shape))
        for rows, gaps in gaps_by_block(residuals, covariance, Effort(1e-7, exact_limit=2000)):
            residuals[rows] = gaps.draw(residuals[rows], noise[rows])
        shift = residuals.mean(axis=0) * data.mean.spent
        scatter = ObservationScatter(ArrayBlocks(residuals), shift, data.metadata.statistic_types)
        yield (state := _sweep(bound, scatter.for_sweeps(), state, rng)).whole
        error = Kronecker(state.factors).colour(rng.standard_normal(shift.shape))
        mean = mean + shift + error * math.sqrt(data.mean.spent / len(values))


def _check_plain_model(is_given: Mapping[str, bool]) -> None:
    for name in (name for name in is_given if is_given[name]):
        raise ValueError(
            f"gibbs does not take {name}=: it samples full factors only, under normal tails "
            "and a mean for each cell. Use km.fit with family='mean-field', and its `sample`."
        )


def gibbs(
    data: Data,
    *,
    draws: int = 1000,
    warmup: int = 100,
    chains: int = 2,
    prior: Prior = None,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: None = None,
    design: None = None,
    pool_mean: None = None,
    tails: str = "normal",
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> GibbsDraws:
    """Draws of the factors from the posterior that the mean-field family approximates.

    Each sweep draws every factor given the others (Hoff, 2011), then moves scale between
    modes. Missing cells are drawn too, and data with any are held in memory. Each
    chain starts at the mean-field fit.

    Args:
        data: As for `fit`, and so are `prior`, `center`, `rank`, `sample` and `progress`.
        structure: Refused, and so are `design`, `pool_mean` and any `tails` but `"normal"`.
        draws: The sweeps kept from each chain.
        warmup: The sweeps discarded before those.
        chains: The number of chains.
        rng: A seed or a NumPy generator.

    Returns:
        A dict from each mode's name to an array of shape `(chains, draws, d, d)`, with the
        methods `correlation(mode)` and, for ArviZ's plots, `to_xarray()`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> km.gibbs(Y, draws=50, rng=0).correlation(0).shape
        (2, 50, 4, 4)

    References:
        Hoff (2011). Separable covariance arrays via the Tucker product. Bayesian Anal. 6, 179-196.
    """
    _check_plain_model(
        {
            "structure": structure is not None,
            "design": design is not None,
            "pool_mean": pool_mean is not None,
            "tails": stated_tails(tails).has_weights,
        }
    )
    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains")
    warmup, generator = whole_number(warmup, "warmup", 0), np.random.default_rng(rng)
    model = Model(family=MeanField, prior=prior, rank=rank, center=center, sample=sample)
    with serial_blas(), progress_bar(progress, "gibbs", chains * (warmup + draws)) as tick:
        dataset = from_observations(data, model)
        labels, embeddings = dataset.metadata.labels, dataset.metadata.subspace.embeddings
        if 8 * chains * draws * sum(size**2 for size in labels.dims) > 4 * MAX_DENSE_BYTES:
            raise ValueError("The draws would need more than 8 GB. Ask for fewer draws or chains.")
        warn_if_undersampled(dataset.metadata, MeanField.advice)
        solution = solve(dataset, model, Rules(1e-4, 200))
        stacks = [np.empty((chains, draws, size, size)) for size in labels.dims]
        for chain in range(chains):
            sweeps = _chain(dataset, solution, generator)
            for index, factors in zip(range(-warmup, draws), sweeps, strict=False):
                tick(f"chain {chain}")
                if index >= 0:
                    drawn = Kronecker(factors).embedded(embeddings).factors
                    for stack, factor in zip(stacks, drawn, strict=True):
                        stack[chain, index] = factor.matrix
    result = GibbsDraws((labels.name(mode), stack) for mode, stack in enumerate(stacks))
    result.labels = labels
    return result
