"""The result of a fit."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold import _html
from kronmanifold._checks import whole_number
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._linalg.covariance import Covariance, KroneckerMatrix, public, wrap
from kronmanifold._linalg.modes import row_squares
from kronmanifold._model.mean import Design
from kronmanifold._model.pitfalls import warn_of_unpaired_levels
from kronmanifold._model.solution import Step
from kronmanifold._pickling import reduced
from kronmanifold._types import Array, Data, Dims, FilePath, Seed

from .combinations import Cells
from .contrasts import contrast
from .estimate import Estimate
from .fitted import Fitted
from .intervals import intervals
from .marginal import Factors, marginal, term_tests
from .multiple_imputation import completions
from .new_data import new_data, predictions
from .prediction import denoised, draws, imputed, log_density, whitened
from .shared_mean import SharedMean
from .storage import packed, read_fit, unpacked, write_fit
from .summary import summary

if TYPE_CHECKING:
    import pandas


class Posterior:
    """The posterior of a covariance, as `fit` and `VariationalProblem.posterior` return it.

    A mode is named by its index from 0, not counting the observations, or by its name. If the fit's
    data had labels, results have them too. `print` gives a summary.

    New data `Y` is a stack of observations or a single one, and may have missing values. It must
    have the fit's levels. Its dimensions and labels are matched in any order, and a result of its
    shape keeps that order. If only one side has labels, they are matched by position, with a
    `LabelWarning`. If the fit lacks rank, `Y` is projected onto the subspace of the fitted data,
    with a warning if that changes it.

    The `design` of new data is coded as the fit's was, and one value in a dict serves for all the
    observations. A matrix from patsy or formulaic must be built from the fit's specification. Under
    a formula, `Y` brings its covariates as coordinates, or in `design=` if each is one value for an
    observation. Those along modes alone are the fit's, unless `Y` has its own.

    Intervals and standard errors are worked out on first use, so a posterior keeps its observations
    until `remove_data`. A pickle holds only what `save` writes, and later releases can load it.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> posterior = km.fit(Y, family="mean-field")
        >>> lower, upper = posterior.correlation_interval(0)
        >>> bool((lower <= posterior.correlation(0)).all())
        True
        >>> posterior.log_predictive(Y[:5]).shape
        (5,)

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    @property
    def _labels(self) -> Labels:
        return self.fitted.metadata.labels

    @cached_property
    def covariance(self) -> Covariance:
        """The posterior mean of Σ: a `KroneckerMatrix` whose first factor carries the scale.

        For the exact family it is a Kronecker product plus a matrix of low rank, with the same
        operations but `factors`. Under t tails it is the scale matrix. With noise, the joint
        family's is the sum of `signal` and `noise`, and has no `factors` either. It has no labels,
        and its levels are in the order of the fitted array.
        """
        embeddings = self.fitted.metadata.subspace.embeddings
        return public(self.fitted.estimate.covariance.embedded(embeddings))

    @property
    def signal(self) -> KroneckerMatrix:
        """The Kronecker product whose factors `correlation` and `parameters` describe.

        Without noise it is `covariance` itself or, for the exact family, its separable centre.
        """
        return wrap(self.fitted.centre, KroneckerMatrix)

    @property
    def noise(self) -> KroneckerMatrix | None:
        """The covariance of the noise, or None if the model has none."""
        noise = self.fitted.estimate.noise
        embeddings = self.fitted.metadata.subspace.embeddings
        return wrap(noise.covariance.embedded(embeddings), KroneckerMatrix) if noise else None

    @property
    def mean(self) -> Data:
        """The mean of each cell, at its average row of any design; NaN if it is undetermined."""
        mean = self.fitted.mean
        [at_average] = mean.at(mean.average[None])
        return self._labels.arrays(at_average)

    @property
    def coefficients(self) -> Data:
        """Each column's effect on each cell, of shape `(q, *dims)`, or a formula's `(q,)`."""
        return self.fitted.mean.labelled_coefficients(self._labels)

    @property
    def tail_df(self) -> float:
        """The tails' degrees of freedom, ν. They are infinite for normal tails."""
        return self.fitted.estimate.tails.df

    @property
    def weights(self) -> Data:
        """Each fitted observation's weight: 1 under normal tails, and NaN if it had no cell."""
        labels = self._labels
        return labels.stacked(self.fitted.weights.copy(), str(labels.sample), labels.observations)

    @property
    def df(self) -> float | Array:
        """The degrees of freedom: a number, or under mean-field an array of one for each mode."""
        dfs = self.fitted.estimate.dfs
        return float(dfs[0]) if len(dfs) == 1 else np.array(dfs)

    @property
    def family(self) -> str:
        """`"joint"`, `"mean-field"` or `"exact"`."""
        return self.fitted.estimate.name

    @property
    def dims(self) -> Dims:
        """The size of each mode."""
        return self._labels.dims

    @property
    def ranks(self) -> Dims:
        """The dimension that the data span in each mode."""
        return self.fitted.metadata.subspace.ranks

    @property
    def elbo(self) -> float | None:
        """The bound on the log evidence, or for the exact family the log evidence itself.

        It is None under an improper prior, and with missing values, t tails, a pooled mean or a
        formula.
        """
        return self.fitted.estimate.elbo

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance, whatever the optimizer said."""
        return self.fitted.report.converged

    @property
    def iterations(self) -> int:
        """The number of the optimizer's iterations, or of EM's."""
        return self.fitted.report.iterations

    @property
    def history(self) -> list[Step]:
        """A `Step` for the start and for each iterate: `(iteration, elbo, residual)`."""
        return list(self.fitted.report.history)

    @property
    def separability(self) -> float | None:
        """For the exact family, the weight in [0, 1] on the separable centre; else None."""
        return self.fitted.estimate.separability

    def correlation(self, mode: Mode, *, partial: bool = False) -> Data:
        """The correlations among a mode's levels, after whitening the other modes.

        They are those of the mode's factor. If the covariance is separable, every fibre has these
        correlations. If it is not, they can be far from the ordinary Pearson correlations pooled
        over the fibres, even in sign, because whitening gives the weak directions of the other
        modes as much say as the strong ones. For the ordinary ones, fit with `structure=` set to
        `"identity"` on the other modes.

        Args:
            mode: The mode's index or name.
            partial: Whether to give each pair's correlation given all the mode's other levels,
                which is zero unless the two are directly linked. A mode whose levels obey a linear
                relation has none.

        Returns:
            A d×d matrix. A flat level has 0 with the others. Two levels of a mode with no
            structure have NaN if they are never observed together, and an interval from −1 to 1.
            All the partial correlations are then NaN.
        """
        index = self._labels.index(mode)
        return self._labels.matrix(index, self.fitted.known_correlation(index, partial))

    def correlation_interval(
        self, mode: Mode, level: float = 0.95, *, partial: bool = False
    ) -> tuple[Data, Data]:
        """The central interval of each correlation of a mode. By default it is the jackknife's.

        It is for the quantity that `correlation` gives: the correlation after whitening the other
        modes. On data that are not separable, it need not cover the ordinary Pearson correlation
        pooled over the fibres. For an interval of that, fit with `structure=` set to `"identity"`
        on the other modes.

        Args:
            mode: The mode's index or name.
            level: The interval's probability.
            partial: Whether it is of the partial correlations.

        Returns:
            `(lower, upper)`, two d×d matrices.
        """
        index = self._labels.index(mode)
        lower, upper = intervals(self.fitted, index, level, partial)
        return self._labels.matrix(index, lower), self._labels.matrix(index, upper)

    def parameters(self, mode: Mode) -> dict[str, Estimate]:
        """The parameters of a structured mode.

        They describe its factor when the variances of every other factor average 1. Under t tails
        they describe the scale matrix, so the data's variance is ν / (ν − 2) times theirs.

        An interval is symmetric on the log scale for a variance or a length, and on Fisher's z for
        an autoregression's correlations. A parameter at the end of its range has the model's
        interval, not the jackknife's. With estimated tails and about ten observations or fewer, the
        interval of a variance can be too narrow.

        Args:
            mode: The mode's index or name.

        Returns:
            An `Estimate` for each name that the structure lists; none for a full mode.
        """
        return self.fitted.parameters(self._labels.index(mode))

    def contrast(
        self,
        weights: str | ArrayLike | Mapping[str, float],
        *,
        cells: Cells | None = None,
        data: Data = None,
    ) -> Estimate:
        """A combination of the coefficients, in each cell or across cells.

        Its errors do not assume separability. Intervals and p-values use Satterthwaite's degrees of
        freedom, which are few for a contrast that rests on a small group. The result's `df` and
        `method` say how it was made, which `intervals="jackknife"` does not change. A cell that is
        constant, or that the design explains exactly, has a value but NaN for all else, and so has
        a combination that cannot vary. A coefficient that its cell's observations do not determine
        is NaN, with a warning, and so is a combination that weighs it.

        Args:
            weights: A column's name, as in `"arm[treated]"`, a weight for each of the q columns,
                or a dict of weights by name. A level is compared with its factor's reference
                level. The reference may be named too, if its factor's weights sum to zero.
            cells: How to combine the cells. It is an array of weights, of shape `dims` or
                `(r, *dims)`, or a dict from modes to `"mean"`, a level, or weights on the levels
                as an array, a Series or a dict. The modes that a dict does not name are kept.
                A level is a label or, in a mode without labels, a position. A `DataArray` is
                matched by its labels. `{}` keeps every cell, and gives each the sandwich across
                cells, however large the data are.
            data: The observations that were fitted. Only a posterior that no longer holds them,
                such as a loaded one, needs them for `cells` and `joint_p_value`. Any others are
                refused. If they have labels, they may be in any order, and otherwise must be in
                the fit's. The design and the clusters are not needed again.

        Returns:
            An `Estimate` with an entry for each cell or, with `cells`, for each combination. Under
            a formula it is one number, and there is no `cells`.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> posterior = km.fit(Y, design={"arm": ["control", "treated"] * 20})
            >>> effect = posterior.contrast("arm[treated]", cells={0: "mean"})
            >>> effect.value.shape, effect.joint_p_value > 0.01
            ((3,), True)
        """
        mean = self.fitted.mean
        if isinstance(mean, SharedMean):
            if cells is not None:
                raise ValueError("A formula's coefficients belong to no cell. Leave cells= out.")
            return mean.estimate(mean.row_of_contrast(weights))
        return contrast(self.fitted, mean.row_of_contrast(weights), cells, data)

    def marginal_means(self, factor: Mode, by: Factors = None, *, data: Data = None) -> Estimate:
        """The mean at each level of a factor, adjusted for the other variables, as in emmeans.

        The other factors weigh their levels equally, and numeric covariates are at their mean over
        the observed cells. After `design=`, the modes are factors too, unless the mean is pooled
        along them. A design that came as a coded matrix is refused, as its factors are not known.

        Args:
            factor: The name of a categorical covariate, or a mode.
            by: One or several further factors, whose levels are kept apart.
            data: The observations that were fitted, where `contrast` would need them.

        Returns:
            An `Estimate` with a dimension for each factor in `by`, and last one for `factor`.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> posterior = km.fit(Y, design={"arm": ["control", "treated"] * 20})
            >>> posterior.marginal_means("arm", by=0).value.shape
            (4, 2)
        """
        return marginal(self.fitted, factor, by, data, subtracts=False)

    def differences(self, factor: Mode, by: Factors = None, *, data: Data = None) -> Estimate:
        """The `marginal_means` of a factor's levels, each less that of its first, the reference.

        Args:
            factor: The name of a categorical covariate, or a mode.
            by: One or several further factors, within whose levels the differences are taken.
            data: The observations that were fitted, where `contrast` would need them.

        Returns:
            An `Estimate` shaped as `marginal_means`, without the reference level. Its intervals
            and p-values are not adjusted for their number.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> posterior = km.fit(Y, design={"arm": ["control", "treated"] * 20})
            >>> posterior.differences("arm", by=0).value.shape
            (4, 1)
        """
        return marginal(self.fitted, factor, by, data, subtracts=True)

    def term_tests(self, *, data: Data = None) -> "pandas.DataFrame":
        """An F test of each term of the mean, on marginal means, as emmeans' `joint_tests`.

        A main effect is averaged over the factors that it interacts with, so no test depends on
        the reference levels or on the order of the terms. All the columns of a numeric covariate,
        such as a spline's, are tested together. After `design=`, the terms are the covariates, the
        modes, and their interactions.

        Args:
            data: The observations that were fitted, where `contrast` would need them.

        Returns:
            A row for each term, with the columns `F`, `numerator_df`, `denominator_df` and
            `p_value`. The row is NaN where there is no test: a group is too small for one, or the
            term has more parts than the observations can test.

        Warns:
            JointTestWarning: For each row of NaN, with the reason.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> posterior = km.fit(Y, design={"arm": ["control", "treated"] * 20})
            >>> posterior.term_tests().index[:5].tolist()
            ['arm', 'mode_0', 'mode_1', 'arm:mode_0', 'arm:mode_1']
        """
        return term_tests(self.fitted, data)

    def sample(self, size: int, rng: Seed = None) -> Array | list[Covariance]:
        """Draws of Σ.

        Args:
            size: How many.
            rng: A seed or a NumPy generator.

        Returns:
            Under mean-field, a list of `KroneckerMatrix`. Otherwise the draws are not separable,
            and come as an array of shape `(size, p, p)`, which is refused past 2 GB.
        """
        count = whole_number(size, "size", 0)
        metadata = self.fitted.metadata
        warn_of_unpaired_levels(metadata)
        return self.fitted.distribution.draw(count, metadata.subspace, np.random.default_rng(rng))

    def sample_predictive(self, size: int, rng: Seed = None, *, design: Design = None) -> Data:
        """New observations, each from a draw of Σ of its own.

        Under t tails they come from the fitted t distribution.

        Args:
            size: How many.
            rng: A seed or a NumPy generator.
            design: A row for each, if the fit had a design. In a dict, one value serves for all.

        Returns:
            An array of shape `(size, *dims)`. No p×p matrix is formed.
        """
        count = whole_number(size, "size", 0)
        rows = self.fitted.mean.rows_of(design, Labels(()), count)
        return self._labels.arrays(draws(self.fitted, count, rows, np.random.default_rng(rng)))

    def log_predictive(self, Y: Data, *, design: Design = None) -> Data:
        """The log predictive density of each observation's observed cells.

        It is a multivariate t for the joint and exact families, and under t tails. Mean-field has
        no closed form, and uses the normal distribution with the predictive mean and covariance.

        Args:
            Y: New observations, or a single one.
            design: Their design, if the fit had one; by default their coordinates of its names.

        Returns:
            One value for each observation.
        """
        aligned, rows = new_data(self.fitted, Y, design)
        return aligned.per_observation(log_density(self.fitted, aligned.values, rows))

    def mahalanobis(self, Y: Data, *, design: Design = None) -> Data:
        """The squared distance from their mean of each observation's observed cells.

        An exact fit to complete data with more cells than observations absorbs those observations,
        so each of them is measured against the others.

        Args:
            Y: New observations, or a single one.
            design: Their design, if the fit had one; by default their coordinates of its names.

        Returns:
            One value for each observation.
        """
        aligned, rows = new_data(self.fitted, Y, design)
        return aligned.per_observation(row_squares(whitened(self.fitted, aligned.values, rows)))

    def whiten(self, Y: Data, *, design: Design = None) -> Data:
        """`Y` less its mean, transformed to unit covariance; its squares sum to `mahalanobis`.

        Each mode is scaled and then whitened by the symmetric root of its correlations, which
        keeps each cell close to its original. An autoregressive or antedependent mode gives its
        innovations instead. A missing cell is first imputed.

        Args:
            Y: New observations, or a single one.
            design: Their design, if the fit had one; by default their coordinates of its names.

        Returns:
            An array shaped as `Y`.
        """
        aligned, rows = new_data(self.fitted, Y, design)
        white = whitened(self.fitted, aligned.values, rows)
        return aligned.like_input(self.covariance.operator.to_levels(white))

    def impute(self, Y: Data, *, design: Design = None) -> tuple[Data, Data]:
        """An estimate of each missing value, given its observation's other cells.

        The deviations allow for the errors of the mean and of the covariance. To carry the missing
        values' uncertainty into another analysis, use `sample_missing`. A linear relation among the
        levels is used, so after an average reference one missing channel is filled in exactly.

        Args:
            Y: New observations, or a single one.
            design: Their design, if the fit had one; by default their coordinates of its names.

        Returns:
            `(values, standard_deviations)`, shaped as `Y`. An observed cell keeps its value, with a
            deviation of 0. A missing cell whose mean is NaN has NaN for both.
        """
        aligned, rows = new_data(self.fitted, Y, design)
        values, deviations = imputed(self.fitted, aligned.values, rows)
        return aligned.like_input(values, True), aligned.like_input(deviations, True)

    def sample_missing(
        self, Y: Data, size: int, rng: Seed = None, *, design: Design = None
    ) -> Data:
        """Multiple imputations: copies of `Y` whose missing cells are drawn at random.

        Each copy has its own draw of the mean and of the covariance, which all its observations
        share. So the copies can be analysed one by one, and pooled by Rubin's rules.

        The fitted observations, in any order, are completed by data augmentation, which allows for
        dropout that depends on the observed values. That redraws only full modes under a default
        prior from the completed data, so after strong dropout a structure or noise can leave the
        copies too alike. Other observations are completed independently, from the posterior. With
        far more cells than observations, the joint family's copies vary somewhat too little, so
        prefer another family there.

        Args:
            Y: The fitted observations, new ones, or a single one.
            size: How many copies.
            rng: A seed or a NumPy generator.
            design: Their design, if the fit had one; by default their coordinates of its names.

        Returns:
            An array of shape `(size, *Y.shape)`. With labels, its first dimension is `imputation`.
            An observed cell keeps its value, and a missing cell whose mean is NaN stays NaN.

        Warns:
            ChangedDataWarning: If `Y` has the fit's counts of missing values, but another design,
                or values that differ by over 1% of a cell's spread. It then counts as new data.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> Y[:10, 0, 1] = np.nan
            >>> copies = km.fit(Y).sample_missing(Y, 5, rng=0)
            >>> copies.shape, int((np.ptp(copies, axis=0) > 0).sum())
            ((5, 40, 4, 3), 10)
        """
        count = whole_number(size, "size")
        aligned, rows = new_data(self.fitted, Y, design)
        return completions(self.fitted, aligned, rows, count, np.random.default_rng(rng))

    def denoise(self, Y: Data, *, design: Design = None) -> tuple[Data, Data]:
        """Each cell without its noise, given all the observed cells of its observation.

        The fit must have had `noise=`. The exact family uses its `signal` and `noise` for this. It
        is refused if the data do not determine the division into signal and noise.

        Args:
            Y: New observations, or a single one. The fitted ones will do too.
            design: Their design, if the fit had one; by default their coordinates of its names.

        Returns:
            `(values, standard_deviations)`, shaped as `Y`. The values include the mean, and
            missing cells have theirs too. A cell whose mean is NaN has NaN for both.
        """
        aligned, rows = new_data(self.fitted, Y, design)
        values, deviations = denoised(self.fitted, aligned.values, rows)
        return aligned.like_input(values, True), aligned.like_input(deviations, True)

    def predict(
        self, Y: Data, at: Mapping[Mode, Any] | None = None, *, design: Design = None
    ) -> tuple[Data, Data]:
        """Each observation at other levels, such as new places or later times, given its cells.

        The deviations include the errors of the mean and of the covariance, and what missing values
        leave unknown. The exact family predicts under its separable centre, so at a fitted level it
        can differ from `impute`. With noise it is a measurement that is predicted, so its deviation
        includes the noise's. Under diagonal noise a new level has the average noise variance, and
        separable noise is refused.

        A mean that is neither pooled nor given by a formula is kriged from the fitted levels. The
        result is NaN where a fibre has fewer than two known means, or a level lacks a covariate.

        Args:
            Y: Observations, or a single one. The fitted ones will do. Along a series that `at`
                names they may be a later or longer stretch, if the mean is known there: it is
                pooled along that mode, stated as a constant, or given by a formula. That mode must
                be autoregressive, or Matérn without coordinates. If it has no labels, its levels
                count from 0 in `Y`.
            at: A dict from Matérn, autoregressive or exchangeable modes to the levels wanted there.
                Other modes stay as they are. The levels are labels like the mode's own, and dates
                may be text. If it has no labels or only names, numbers are positions: those that
                `read` was given, or else from 0. A fitted label stands for that same level, where
                an observed cell keeps its value. If a `Matern` was given coordinates, numbers are
                coordinates, and always stand for a new level with a nugget of its own.
                A DataFrame, indexed by the labels, can hold a formula's covariates too. Its
                coordinates are the columns named as the `Matern`'s were or, if those had no names,
                the columns that the formula does not use.
            design: The design of `Y`, if the fit had one; by default its coordinates of its names.

        Returns:
            `(values, standard_deviations)`, shaped as `Y` but for the modes in `at`.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 6, 3))
            >>> values, deviations = km.fit(Y, structure={0: "ar1"}).predict(Y, at={0: [6, 7]})
            >>> values.shape
            (40, 2, 3)
        """
        return predictions(self.fitted, Y, at, design)

    def remove_data(self) -> None:
        """Work out the intervals and standard errors now, and let go of the observations.

        The posterior is then as if it had been saved and loaded: it takes little memory, and
        `data=` is needed to combine cells or to test them jointly. Data on disk or on Dask are read
        again for the intervals, so call this before you change or delete them.
        """
        self.fitted = self.fitted.without_data()

    def save(self, path: FilePath) -> None:
        """Write one `.npz` file. If that fails, an old file of the same name is kept.

        It holds the intervals and standard errors, so any that are still to be worked out are.

        Args:
            path: Exactly where; no extension is added.
        """
        write_fit(path, self.fitted)

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """The fit never changes, so a copy shares it, with any work that is still to be done."""
        duplicate = copy.copy(self)
        others = {name: value for name, value in vars(self).items() if name != "fitted"}
        vars(duplicate).update(copy.deepcopy(others, memo))
        return duplicate

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return reduced(self, "kronmanifold", protocol)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        state.pop("covariance", None)  # It is cached, and is worked out again when needed.
        state["fitted"] = packed(self.fitted)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.fitted = unpacked(state["fitted"])

    def __str__(self) -> str:
        return summary(self.fitted)

    def __repr__(self) -> str:
        return f"<Posterior: {self.family} family, dims {self.dims}, converged={self.converged}>"

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))


def load(path: FilePath) -> Posterior:
    """Open a file that `Posterior.save` wrote, in this or any earlier release.

    It runs no code from the file, but a crafted file can still exhaust time or memory.

    Args:
        path: The file.

    Returns:
        The posterior.

    Raises:
        ValueError: If the file is cut off, damaged or of a newer format version.

    Example:
        >>> km.fit(np.random.default_rng(0).normal(size=(40, 4, 3))).save("posterior.npz")
        >>> km.load("posterior.npz").dims
        (4, 3)
    """
    return Posterior(read_fit(path))
