"""A Gibbs sampler for the separable model: the reference to check a mean-field fit by."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold._checks import MAX_DENSE_BYTES, whole_number
from kronmanifold._data.blocks import Blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._linalg.dense import cholesky, correlation_matrix
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._linalg.wishart import draw_root
from kronmanifold._model.conditional import Effort
from kronmanifold._model.mean import Center
from kronmanifold._model.missing import missing_by_block
from kronmanifold._model.model import Model, Prior
from kronmanifold._model.observations import ObservationScatter
from kronmanifold._model.pitfalls import warn_if_undersampled
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array, Data, Seed
from kronmanifold._variational.mean_field import MeanFieldBound
from kronmanifold._variational.scatter import Scatter

if TYPE_CHECKING:
    import xarray


# A chain needs only a rough start.
_START = Settings(tol=1e-4, max_iterations=200)
_IMPUTING_EFFORT = Effort(accuracy=1e-7, exact_limit=2000)
_MOST_BYTES = 4 * MAX_DENSE_BYTES


class GibbsDraws(dict[str, Array]):
    """For each mode's name, the draws of its factor, of shape `(chains, draws, d, d)`.

    ArviZ's statistics take it as it is, as in `arviz.rhat(draws)`; its plots take `to_xarray()`.
    Unnamed modes are `mode_0`, `mode_1`, ….
    """

    labels: Labels

    def correlation(self, mode: Mode) -> Array:
        """The draws of a mode's correlations.

        Args:
            mode: The mode's index or name.

        Returns:
            An array of shape `(chains, draws, d, d)`.
        """
        return correlation_matrix(self[self.labels.name(self.labels.index(mode))])

    def to_xarray(self) -> "xarray.Dataset":
        """The draws with their labels, which all of ArviZ takes.

        Returns:
            A dataset with a labelled variable `<mode>_factor` for each mode.
        """
        import xarray

        variables = {}
        for mode, (name, draws) in enumerate(self.items()):
            dims = ("chain", "draw", name, f"{name}_other")
            levels = self.labels.texts(mode)
            coords = [np.arange(draws.shape[0]), np.arange(draws.shape[1]), levels, levels]
            variables[f"{name}_factor"] = xarray.DataArray(draws, coords, dims)
        return xarray.Dataset(variables)


class _State(NamedTuple):
    """Factor k is `scales[k] * factors[k]`, and the scales' product is 1.

    Kept apart so, a move of the scales does not make the data's working copy follow it.
    """

    factors: Factors
    scales: list[float]

    @property
    def whole(self) -> Factors:
        return [factor.scaled(c) for factor, c in zip(self.factors, self.scales, strict=True)]


def _moved_scales(bound: MeanFieldBound, state: _State, rng: np.random.Generator) -> list[float]:
    """Move scale between pairs of modes, since the data pin only the product of the scales.

    With `t = tr(Λ Σ⁻¹)` and a the prior's strength, `Σ_j ← c Σ_j` and `Σ_k ← Σ_k / c`, where c has
    the density `c^((a_k − a_j)/2 − 1) exp(−(t_j / c + t_k c) / 2)`.
    """
    from scipy.stats import geninvgauss  # Importing it sooner would double the start-up.

    scales = list(state.scales)
    _, traces = bound.prior_scales.relative(state.factors)
    loosest = int(np.argmin(bound.strengths))  # It makes the best partner for all.
    for mode in range(len(scales)):
        if mode == loosest:
            continue
        loosest_trace = traces[loosest] / scales[loosest]
        own_trace = traces[mode] / scales[mode]
        shape = (bound.strengths[mode] - bound.strengths[loosest]) / 2
        standard = geninvgauss.rvs(shape, math.sqrt(loosest_trace * own_trace), random_state=rng)
        multiplier = math.sqrt(loosest_trace / own_trace) * standard
        scales[loosest] *= multiplier
        scales[mode] /= multiplier
    return scales


def _sweep(
    bound: MeanFieldBound, scatter: Scatter, start: _State, rng: np.random.Generator
) -> _State:
    """Draw each factor from `IW(N_k, Λ_k + T_k(S))` given the others, then move the scales."""
    factors = list(start.factors)
    for mode, df in enumerate(bound.dfs):
        [gram] = scatter.statistics(factors, [mode])
        prior_scales, _ = bound.prior_scales.relative(factors)
        root = cholesky(gram + prior_scales[mode] / start.scales[mode])
        factors[mode] = draw_root(df, factors[mode].root.dot(root), rng)
    return _State(factors, _moved_scales(bound, _State(factors, start.scales), rng))


def _chain(start: Solution, rng: np.random.Generator) -> Iterator[Factors]:
    """The factors after each sweep, without end."""
    bound = start.bound
    assert isinstance(bound, MeanFieldBound)
    data = start.data
    state = _State(bound.balanced(start.factors), [1.0] * len(start.factors))
    if not data.has_missing:
        scatter = bound.scatter.for_sweeps()
        while True:
            state = _sweep(bound, scatter, state, rng)
            yield state.whole

    # Draw the missing values, then the factors with the mean integrated out, then the mean.
    values = data.blocks.load()
    mean = start.e_step.given.coefficients
    while True:
        residuals = data.mean.residuals(mean, values, slice(0, len(values)))
        covariance = Kronecker(state.factors)
        noise = covariance.colour(rng.standard_normal(values.shape))
        for rows, missing in missing_by_block(residuals, covariance, _IMPUTING_EFFORT):
            residuals[rows] = missing.draw(residuals[rows], noise[rows])

        shift = residuals.mean(axis=0) * data.mean.spent
        scatter = ObservationScatter(Blocks(residuals), shift, data.metadata.statistic_types)
        state = _sweep(bound, scatter.for_sweeps(), state, rng)
        yield state.whole

        error = Kronecker(state.factors).colour(rng.standard_normal(shift.shape))
        mean = mean + shift + error * math.sqrt(data.mean.spent / len(values))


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
    noise: None = None,
    design: None = None,
    formula: None = None,
    pool_mean: None = None,
    tails: str = "normal",
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> GibbsDraws:
    """Draws of the factors from the posterior that the mean-field family approximates.

    Each sweep draws every factor given the others (Hoff, 2011), then moves scale between
    modes. Missing cells are drawn too, and data with any are held in memory. Each
    chain starts at the mean-field fit. Data that carry a default cluster are refused.

    Args:
        data: As for `fit`, and so are `prior`, `center`, `rank`, `sample` and `progress`.
        structure: Refused, and so are `noise`, `design`, `formula`, `pool_mean` and any `tails`
            but `"normal"`.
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
    model = Model.of(
        family="mean-field", prior=prior, rank=rank, center=center, tails=tails, sample=sample
    )
    refused = {
        "noise": noise,
        "structure": structure,
        "design": design,
        "formula": formula,
        "pool_mean": pool_mean,
    }
    given = [name for name, value in refused.items() if value is not None]
    if model.tails.has_weights:
        given.append("tails")
    if given:
        raise ValueError(
            f"gibbs does not take {given[0]}=: it samples a separable covariance with full "
            "factors, under normal tails and a mean for each cell. Use km.fit, and its `sample`."
        )
    draws = whole_number(draws, "draws")
    chains = whole_number(chains, "chains")
    warmup = whole_number(warmup, "warmup", 0)
    generator = np.random.default_rng(rng)
    with serial_blas(), progress_bar(progress, "gibbs", chains * (warmup + draws)) as tick:
        dataset = from_observations(data, model)
        labels = dataset.metadata.labels
        if dataset.clusters is not None:
            raise ValueError(
                f"gibbs needs independent observations, and these come in clusters of "
                f"{labels.cluster!r}, so its draws would vary too little. Use the intervals of "
                "km.fit. To ignore the clusters, delete that coordinate's attribute 'role'."
            )
        if 8 * chains * draws * sum(size**2 for size in labels.dims) > _MOST_BYTES:
            raise ValueError("The draws would need more than 8 GB. Ask for fewer draws or chains.")
        warn_if_undersampled(dataset.metadata, model.advice)
        start = solve(dataset, model, _START)
        stacks = [np.empty((chains, draws, size, size)) for size in labels.dims]
        for chain in range(chains):
            sweeps = zip(range(-warmup, draws), _chain(start, generator), strict=False)
            for index, factors in sweeps:
                tick(f"chain {chain}")
                if index < 0:
                    continue
                drawn = Kronecker(factors).embedded(dataset.metadata.subspace.embeddings)
                for stack, factor in zip(stacks, drawn.factors, strict=True):
                    stack[chain, index] = factor.matrix
    result = GibbsDraws((labels.name(mode), stack) for mode, stack in enumerate(stacks))
    result.labels = labels
    return result
