"""All that a caller assumes of the data, and the bound that follows from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kronmanifold._checks import check_choice, listed
from kronmanifold._data.clusters import Cluster
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.wishart import InverseWishart
from kronmanifold._structures.base import Structure
from kronmanifold._structures.registry import NAMED
from kronmanifold._types import Array
from kronmanifold._variational import joint, mean_field
from kronmanifold._variational.bound import Bound
from kronmanifold._variational.joint import JointBound, JointPrior, LikelihoodBound
from kronmanifold._variational.mean_field import MeanFieldBound, MeanFieldPrior
from kronmanifold._variational.pilot import Pilot
from kronmanifold._variational.scatter import DenseScatter, Scatter

from .mean import Center, Columns, Design, Mean, Modes, stated_mean
from .metadata import Metadata
from .noise import Noise, stated_noise
from .tails import NORMAL, Tails, stated_tails

Structures = Mapping[Any, str | Structure] | Sequence[str | Structure] | None


def stated_structures(given: Structures, labels: Labels) -> list[Structure]:
    """The structure of each mode, from a caller's `structure=`."""
    count = len(labels.dims)
    if isinstance(given, str | Structure):
        if count > 1:
            raise TypeError(f"structure must say which mode it is for, as in {{0: {given!r}}}.")
        given = [given]
    elif given is None or isinstance(given, Mapping):
        by_mode = {labels.index(mode): entry for mode, entry in (given or {}).items()}
        if len(by_mode) < len(given or {}):
            raise ValueError("structure names a mode twice, by its index and by its name.")
        given = [by_mode.get(mode, "full") for mode in range(count)]
    entries = listed(given, "structure")
    if len(entries) != count:
        raise ValueError(f"structure has {len(entries)} entries, and the data have {count} modes.")
    for entry in entries:
        if not isinstance(entry, Structure):
            check_choice(entry, "A structure, if not an object from km.structures,", NAMED)
    return [entry if isinstance(entry, Structure) else NAMED[entry] for entry in entries]


Prior = str | InverseWishart | Sequence[InverseWishart | None] | None

FAMILIES = "joint", "mean-field", "exact"
# `mle` has this in place of a family.
NO_PRIOR = "maximum-likelihood"
# With this many fibres for each level, a prior is too light for its centre to move other modes.
_FIBRES_TO_OUTWEIGH_PRIOR = 20


class UnsuitedTypeError(TypeError):
    """One family does not take a kind of data or of prior, which another family may."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """The arguments of `fit` that say what the data are.

    The family, the tails and the noise are checked already. The others need the data's labels, and
    are checked when a dataset is made.
    """

    family: str = "joint"
    prior: Prior = None
    tails: Tails = NORMAL
    structure: Structures = None
    noise: Noise | None = None
    rank: Mapping[Mode, int] | None = None
    center: Center = True
    design: Design = None
    formula: str | None = None
    pool_mean: Modes = None
    cluster: Cluster = None
    sample: str | None = None

    @classmethod
    def of(
        cls,
        *,
        family: str = "joint",
        tails: str | float = "normal",
        noise: str | None = None,
        **options: Any,
    ) -> Self:
        """The model that a caller's arguments state."""
        check_choice(family, "family", FAMILIES)
        return cls(family=family, tails=stated_tails(tails), noise=stated_noise(noise), **options)

    def __post_init__(self) -> None:
        if self.formula is None:
            return
        is_given = {
            "design": self.design is not None,
            "pool_mean": self.pool_mean is not None,
            "center": self.center is not True and self.center is not np.True_,
            "rank": bool(self.rank),
        }
        if rivals := [option for option in is_given if is_given[option]]:
            raise ValueError(
                f"formula= states the whole mean, so it does not go with {rivals[0]}=."
            )

    @property
    def prior_name(self) -> str | None:
        """The name of the prior, or None if it is the caller's own distribution."""
        if self.prior is None:
            return "empirical-bayes" if self.family == "exact" else "weak"
        return self.prior if isinstance(self.prior, str) else None

    @property
    def advice(self) -> str:
        """The remedy for data that are too few."""
        if self.noise:
            return "Give that mode a structure=, or add observations."
        if self.family == "mean-field":
            return "Add observations."
        return "family='mean-field' does far better here, or add observations."

    def structures(self, labels: Labels) -> list[Structure]:
        """One for each mode."""
        return stated_structures(self.structure, labels)

    def mean(self, labels: Labels, count: int, rows: Array) -> tuple[Mean, Columns]:
        """The model of the mean, for the `rows` of the `count` observations that have any cell."""
        return stated_mean(self.center, self.design, self.pool_mean, labels, count, rows)

    def bound(self, metadata: Metadata, scatter: Scatter, pilot: Pilot) -> Bound:
        """The family's bound. The exact family takes the joint one, whose optimum is its centre."""
        if self.family == NO_PRIOR:
            return LikelihoodBound(scatter, pilot, metadata.count)
        if self.family == "mean-field":
            return MeanFieldBound(scatter, pilot, self._mean_field_prior(metadata, pilot))
        return JointBound(scatter, pilot, self._joint_prior(metadata, pilot))

    def _joint_prior(self, metadata: Metadata, pilot: Pilot) -> JointPrior:
        name = self.prior_name
        if self.family == "exact" and name == "empirical-bayes":
            name = "weak"
        if name in joint.PRIORS:
            return JointPrior.named(name, pilot)
        if isinstance(self.prior, InverseWishart):
            return _joint_marginal(self.prior, metadata, pilot)
        names = "'weak', 'isotropic', 'sample-covariance', 'empirical-bayes' (family 'exact' only)"
        raise self._unknown_prior("joint or exact", f"{names} or an InverseWishart")

    def _mean_field_prior(self, metadata: Metadata, pilot: Pilot) -> MeanFieldPrior:
        if self.prior_name in mean_field.PRIORS:
            return MeanFieldPrior.named(self.prior_name, pilot)
        if isinstance(self.prior, list | tuple) and all(
            isinstance(one, InverseWishart | None) for one in self.prior
        ):
            return _mean_field_marginals(self.prior, metadata, pilot)
        choices = "'weak', 'isotropic' or a list of one InverseWishart for each mode"
        raise self._unknown_prior("mean-field", choices)

    def _unknown_prior(self, family: str, choices: str) -> Exception:
        error = ValueError if isinstance(self.prior, str) else UnsuitedTypeError
        return error(f"For the {family} family, prior must be {choices}, not {self.prior!r}.")

    @property
    def has_weak_mean_field_prior(self) -> bool:
        return self.family == "mean-field" and self.prior_name == "weak"

    def is_centred_on_fit(self, metadata: Metadata) -> bool:
        """Whether the prior is centred on the fit itself, and not on the pilot estimate.

        Mean-field's weak prior weighs about as much as one fibre for each level. The pilot treats
        the other modes as uncorrelated, so as its centre it would draw their correlations to zero.
        """
        ranks = metadata.subspace.ranks
        return self.has_weak_mean_field_prior and any(
            metadata.fibres(mode) < _FIBRES_TO_OUTWEIGH_PRIOR * ranks[mode]
            for mode in metadata.full_modes
        )


def check_mean_exists(df: float, order: int) -> None:
    if order and df <= order + 1:
        raise ValueError(
            f"With this prior the posterior has {df:g} degrees of freedom, and no mean unless it "
            f"has more than {order + 1}. Raise the prior's df."
        )


def _at_levels(scale: Factor, kept: Array) -> Factor:
    """A block of a prior's scale."""
    return scale if len(kept) == scale.size else Cholesky.of(scale.matrix[np.ix_(kept, kept)])


def _joint_marginal(prior: InverseWishart, metadata: Metadata, pilot: Pilot) -> JointPrior:
    """The marginal of a caller's prior on the kept cells."""
    scale = prior.operator
    subspace = metadata.subspace
    cells = math.prod(subspace.dims)
    if scale.dims not in (subspace.dims, (cells,)):
        raise ValueError(
            f"The prior's scale has dims {scale.dims}. The data need a KroneckerMatrix of dims "
            f"{subspace.dims}, or a dense matrix of order {cells}."
        )
    check_mean_exists(prior.df + metadata.residual_df, cells)
    # The marginal of a block has one degree of freedom less for each row left out.
    df = prior.df - cells + math.prod(subspace.ranks)
    if scale.dims == subspace.dims:
        return JointPrior.separable(df, list(map(_at_levels, scale.factors, subspace.kept)), pilot)
    kept = subspace.select(np.arange(cells).reshape(subspace.dims)).ravel()
    block = _at_levels(scale.factors[0], kept)
    scatter = DenseScatter(block.matrix, subspace.ranks, metadata.statistic_types)
    return JointPrior(df, scatter, block.logdet)


def _check_orders(priors: Sequence[InverseWishart | None], metadata: Metadata) -> None:
    """A caller's prior is of all the levels of its mode, whether or not they are kept."""
    orders = tuple(None if prior is None else prior.operator.order for prior in priors)
    wanted = tuple(
        size if structure.wishart_order else None
        for size, structure in zip(metadata.subspace.dims, metadata.structures, strict=True)
    )
    if orders != wanted:
        hint = " A structured mode takes None, since it has no prior." if None in wanted else ""
        raise ValueError(
            f"The priors' scales have orders {orders}, and the modes need {wanted}.{hint}"
        )


def _mean_field_marginals(
    priors: Sequence[InverseWishart | None], metadata: Metadata, pilot: Pilot
) -> MeanFieldPrior:
    """The marginals of a caller's priors on the kept levels."""
    _check_orders(priors, metadata)
    dfs = [0.0] * len(priors)
    scales = list(pilot.diagonal)
    for mode, prior in enumerate(priors):
        if prior is None:
            continue
        order = prior.operator.order
        kept = metadata.subspace.kept[mode]
        check_mean_exists(prior.df + metadata.fibres(mode), order)
        # The marginal of a block has one degree of freedom less for each row left out.
        dfs[mode] = prior.df - order + len(kept)
        scales[mode] = _at_levels(Cholesky.of(prior.operator.dense()), kept)
    return MeanFieldPrior(dfs, scales)


def check_variational(family: str) -> None:
    """Refuse a family that is not the optimum of a bound."""
    if family == "exact":
        raise ValueError(
            "The exact family has nothing to optimise; use km.fit(data, family='exact')."
        )
    check_choice(family, "family", ("joint", "mean-field"))
