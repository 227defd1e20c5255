"""`--groups`: the comparison of the groups' covariances, and its tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from kronmanifold._tools.compare_groups import compare_groups
from kronmanifold._tools.group_comparison import GroupComparison
from kronmanifold._tools.group_statistics import MOST_LEVELS
from kronmanifold._warnings import SkippedWarning, warn

from .tables import Rows

if TYPE_CHECKING:
    import pandas
    import xarray


def compare(
    data: "xarray.DataArray", column: str, model: Mapping[str, Any], seed: int
) -> GroupComparison:
    """Compare the groups under the fit's structures, ranks and other covariates."""
    modes = []
    for mode, size in enumerate(data.shape[1:]):
        if size <= MOST_LEVELS:
            modes.append(mode)
        else:
            name = data.dims[1 + mode]
            warn(
                f"--groups does not compare {name}, which has over {MOST_LEVELS:,} levels.",
                SkippedWarning,
            )
    # The groups have means of their own already.
    others = [name for name in model["design"] or () if name != column]
    return compare_groups(
        data,
        column,
        modes=modes,
        design=others or None,
        structure=model["structure"],
        rank=model["rank"],
        rng=seed,
    )


def _rows_of(frame: "pandas.DataFrame") -> Rows:
    yield list(frame.columns)
    yield from frame.itertuples(index=False, name=None)


def group_test_rows(groups: GroupComparison) -> Rows:
    return _rows_of(groups.tests().fillna({"mode": ""}))


def pair_rows(groups: GroupComparison, mode: int) -> Rows:
    """The pairs of a mode's levels, with the least p-value first."""
    return _rows_of(groups.to_dataframe(mode).drop(columns="mode"))
