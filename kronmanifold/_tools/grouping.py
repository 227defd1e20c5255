"""The design of a comparison of groups: a caller's `groups=`, and then any further covariates."""

import numpy as np

from kronmanifold._data.covariates import Covariate, CovariateTable, Origin, covariate_table
from kronmanifold._data.labels import Labels, level_texts, some
from kronmanifold._model.mean import LONE, Design
from kronmanifold._types import Array

from .permutation import Grouping

# Two observations lie opposite each other about their mean, so they show no spread of scales.
LEAST_IN_GROUP = 3
# The share of a group's degrees of freedom that further covariates may take.
_MOST_ABSORBED = 0.2
# How far they may raise a mode's statistic, in its standard deviations. A test at 5% then has 8%.
_MOST_SHIFT = 0.25


def _as_factor(column: Covariate) -> Covariate:
    """The column with any numbers as codes, in increasing order."""
    if column.is_factor:
        return column
    # Adding zero makes one level of 0.0 and −0.0.
    values = column.values + 0.0 if column.values.dtype.kind == "f" else column.values
    levels = level_texts(np.unique(values[~column.is_missing]))
    return Covariate(np.array(level_texts(values)), column.is_missing, tuple(levels))


def _check_sizes(groups: Array, among: str) -> None:
    """Refuse fewer than two groups, or a group that is too small."""
    names, counts = np.unique(groups, return_counts=True)
    if len(names) < 2:
        found = f"only {str(names[0])!r}" if len(names) else "no group"
        raise ValueError(f"groups has {found} among the {among}. Give two groups or more.")
    sizes = zip(map(str, names), counts, strict=True)
    small = [f"{name!r} has {count}" for name, count in sizes if count < LEAST_IN_GROUP]
    if small:
        raise ValueError(
            f"Each group needs at least {LEAST_IN_GROUP} {among}, but {some(small)}. Merge small "
            "groups or drop them. If groups holds a quantity, cut it into ranges."
        )


def design_with_groups(
    groups: Design, design: Design, labels: Labels, count: int
) -> CovariateTable:
    """The groups as a factor, and then each column of `design` that is not the groups again."""
    if groups is None or (np.isscalar(groups) and not isinstance(groups, str)):
        raise TypeError(
            f"groups must give each observation's group, or name a coordinate, not {groups!r}."
        )
    try:
        table = covariate_table(groups, labels, count)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"groups is read as one column of a design. {error}") from None
    if len(table.columns) != 1:
        raise ValueError(
            f"groups must be one column, and it has {len(table.columns)}. Join them into one, "
            "or give the others as design=."
        )
    [(name, column)] = table.columns.items()
    name = "groups" if table.origin is Origin.MATRIX else name
    factor = _as_factor(column)
    is_known = ~factor.is_missing
    _check_sizes(factor.values[is_known], "observations")
    if design is None:
        return CovariateTable({name: factor}, Origin.COVARIATES)

    further = covariate_table(design, labels, count)
    others = {
        key: other
        for key, other in further.columns.items()
        if not np.array_equal(_as_factor(other).values[is_known], factor.values[is_known])
    }
    name = f"{name} (groups)" if name in others else name
    return further._replace(columns={name: factor, **others})


def _shuffles_too_little(grouping: Grouping) -> bool:
    """Whether shuffles within strata leave most observations as they are, or all of one group."""
    has_group = np.zeros((grouping.strata.max() + 1, len(grouping.names)), bool)
    has_group[grouping.strata, grouping.codes] = True
    can_move = (has_group.sum(axis=1) > 1)[grouping.strata]
    return bool(can_move.mean() < 0.5 or not grouping.means(can_move).all())


def grouping_at(
    covariates: CovariateTable, rows: Array, clusters: Array | None, *, are_runs: bool
) -> Grouping:
    """The groups of the observations that have any cell, which are at these rows.

    Runs of a series end at arbitrary places, so a few that span groups are cut where those meet.
    """
    factor = next(iter(covariates.columns.values())).at(rows)
    _check_sizes(factor.values, "observations that have any cell")
    position = {name: index for index, name in enumerate(factor.levels())}
    codes = np.array([position[name] for name in factor.values.tolist()])
    grouping = Grouping.of(tuple(position), codes, clusters)
    if _shuffles_too_little(grouping):
        if not are_runs:
            raise ValueError(
                "cluster has some clusters that span groups, so the groups would be shuffled "
                "within clusters. That leaves out most of the observations, or a whole group, "
                "whose clusters have one group each. Keep only one of the two kinds of cluster. "
                "If they are stretches of a series, give each group's part a label of its own."
            )
        _, pieces = np.unique(grouping.strata * len(position) + codes, return_inverse=True)
        grouping = Grouping.of(grouping.names, codes, pieces)
    _check_sizes(factor.values[grouping.firsts], "clusters")
    return grouping


def _inflation(is_member: Array, basis: Array, spare: Array) -> float:
    """The share by which the design raises a mode's statistic for one group, over shuffles'.

    The statistic is about the square of `Σ a_i r_i r_iᵀ`, for residuals r of equal length and the
    contrast a of the group with the rest. Its mean is proportional to `Σ a_i a_j ρ_ij²`, where ρ
    correlates the residuals. A shuffle parts those that are correlated, and those that are zero.

    Args:
        is_member: Whether each observation is in the group.
        basis: An orthonormal basis of the covariates, less the groups' means.
        spare: One less each observation's leverage.
    """
    has_residual = spare > LONE
    rows = basis[has_residual] / np.sqrt(spare[has_residual, None])
    is_inside = is_member[has_residual]
    contrast = np.where(is_inside, 1 / is_inside.sum(), -1 / (~is_inside).sum())
    of_all_pairs = np.square((rows.T * contrast) @ rows).sum()
    of_each_with_itself = np.square(contrast * np.square(rows).sum(axis=1)).sum()
    expected = contrast @ contrast + of_all_pairs - of_each_with_itself
    shuffled = (1 / is_member.sum() + 1 / (~is_member).sum()) / has_residual.mean()
    return float(expected / shuffled - 1)


def check_shuffling(
    covariates: CovariateTable, design: Array, grouping: Grouping, levels: int
) -> None:
    """Refuse covariates whose residuals cannot be shuffled, as those of many small strata cannot.

    Strata that span the groups mix their covariances, which hides a difference. Strata within a
    group leave it fewer independent residuals than a shuffled group has, which feigns one.

    Args:
        covariates: The groups, and then the further covariates.
        design: Their n×q matrix.
        grouping: The groups.
        levels: The size d of the largest mode that is compared. The standard deviation of its
            statistic is about 2/d of the mean.
    """
    _, *further = covariates.columns
    if not further:
        return
    group_means = np.column_stack([grouping.means(column) for column in design.T])
    directions = np.linalg.svd(design - group_means[grouping.codes], full_matrices=False).U
    directions = directions[:, : design.shape[1] - len(grouping.names)]
    # Where whole clusters are shuffled, the degrees of freedom that count are those between them.
    sums = np.column_stack([np.bincount(grouping.units, column) for column in directions.T])
    basis = sums / np.sqrt(np.bincount(grouping.units))[:, None]
    codes = grouping.of_units.codes
    counts = grouping.of_units.counts
    leverages = np.square(basis).sum(axis=1)
    absorbed = np.bincount(codes, leverages) / (counts - 1)
    spare = 1 - 1 / counts[codes] - leverages
    if absorbed.max() > _MOST_ABSORBED:
        group = int(absorbed.argmax())
    else:
        inflations = [_inflation(codes == group, basis, spare) for group in range(len(counts))]
        if max(inflations) * levels / 2 <= _MOST_SHIFT:
            return
        group = int(np.argmax(inflations))
    factors = [name for name in further if covariates.columns[name].is_factor]
    factors.sort(key=lambda name: -len(covariates.columns[name].levels()))
    named = some(list(map(repr, dict.fromkeys([*factors, *further]))))
    raise ValueError(
        f"The design's {named} would take {absorbed[group]:.0%} of the degrees of freedom of the "
        f"group {grouping.names[group]!r}, whose residuals then cannot be shuffled with the "
        "others. Merge small categories, or use fewer covariates. Give matched pairs as cluster=, "
        "and not in design=."
    )
