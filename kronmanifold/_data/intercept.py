"""Whether a design brings its own intercept, and whether it was meant to."""

from collections.abc import Collection, Sequence

import numpy as np

from kronmanifold._types import Array
from kronmanifold._warnings import UnidentifiedWarning, warn

from .covariate_table import Origin
from .labels import some

# What people and packages call a column of ones, in lower case and without punctuation.
_NAMES_OF_ONES = ("intercept", "const", "constant", "cons", "bias", "one", "ones", "1", "x0")


def own_intercept(
    matrix: Array, names: Sequence[str], slopes: Collection[str], origin: Origin
) -> list[str]:
    """The columns that take the place of an intercept; none if the design needs one added.

    A covariate that took that place by accident would be credited with the whole mean, so it is
    refused. One that may have been meant, as a column of ones or shares of a whole, is warned of.

    Args:
        matrix: The coded covariates, n×q, with no intercept added.
        names: Those of its columns.
        slopes: The names that are not a factor's indicators.
        origin: How far the caller had coded them.
    """
    constants = _constant_columns(matrix, names, origin)
    if constants:
        return constants[:1]
    weights = _weights_that_give_one(matrix)
    if weights is None:
        return []
    is_used = np.abs(weights) * np.abs(matrix).max(axis=0) > 1e-8
    used = [names[position] for position in np.flatnonzero(is_used).tolist()]
    leaves_nothing = matrix.shape[1] >= len(matrix)  # That has an error of its own.
    if origin is Origin.FORMULA or leaves_nothing:
        return used
    shares = matrix[:, is_used]
    add_up_to_one = np.allclose(shares.sum(axis=1), 1)
    are_indicators = np.isin(shares, (0, 1)).all() and set(used) <= set(slopes)
    # In a bare matrix, shares of one are a basis such as B-splines.
    if add_up_to_one and (are_indicators or origin is Origin.MATRIX):
        return used
    listing = some(list(map(repr, used)), 20)
    if add_up_to_one or origin is Origin.MATRIX:
        relation = "add up to one" if add_up_to_one else "span a constant"
        _warn_of_stand_in(f"columns {listing} {relation}, so they take", "one of them")
        return used
    raise ValueError(
        f"The design lacks rank: a combination of its columns {listing} is constant, so their "
        "effects cannot be told from the intercept. Drop one of them."
    )


def _warn_of_stand_in(cause: str, surplus: str) -> None:
    warn(
        f"The design's {cause} the place of the intercept, and the whole mean is counted as an "
        f"effect. If that was not meant, drop {surplus}.",
        UnidentifiedWarning,
    )


def _constant_columns(matrix: Array, names: Sequence[str], origin: Origin) -> list[str]:
    """The constant columns. A named covariate that is any constant but 1 is refused."""
    constants = []
    for position in np.flatnonzero(np.ptp(matrix, axis=0) == 0).tolist():
        name = names[position]
        value = matrix[0, position]
        plain_name = "".join(filter(str.isalnum, name.lower()))
        is_named = origin is Origin.COVARIATES
        if value == 0 or (is_named and value != 1):
            raise ValueError(
                f"The design lacks rank: its column {name!r} is always {value:g}, so its effect "
                "cannot be told from the intercept. Drop it; an intercept is added for you."
            )
        is_plain_one = value == 1 and (not is_named or plain_name in _NAMES_OF_ONES)
        if not is_plain_one and origin is not Origin.FORMULA:
            _warn_of_stand_in(f"column {name!r} is always {value:g}, so it takes", "it")
        constants.append(name)
    return constants


def _weights_that_give_one(matrix: Array) -> Array | None:
    """A w with `matrix @ w = 1` in every row, if there is one."""
    scales = np.abs(matrix).max(axis=0)
    scaled = matrix / scales
    weights = np.linalg.lstsq(scaled, np.ones(len(matrix)))[0]
    if np.abs(scaled @ weights - 1).max() >= 1e-11:
        return None
    return weights / scales
