"""How the classifier takes `y` and `priors`."""

from collections.abc import Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from ._checks import finite_array, is_instance
from ._data.alignment import is_shuffled_count, order_of
from ._data.covariate import as_covariate
from ._data.labels import Levels, is_data_array, levels_of, some
from ._types import Array, Data
from ._warnings import LabelWarning, warn


def _labels_to_match(y: Data, sample: Hashable, observations: Levels) -> Levels | None:
    """The labels of `y`, or None if it has none but the numbers of its rows."""
    if is_data_array(y):
        return levels_of(y, y.dims[0])
    if not is_instance(y, "pandas", "Series"):
        return None
    index = y.index
    if index.name == sample or index.dtype.kind not in "iu":
        return np.array(index, str) if index.inferred_type == "string" else index
    if observations.dtype.kind not in "iuf":
        return None  # These are a table's row numbers, which a split may have shuffled.
    if not np.array_equal(index, range(len(index))):
        return index
    if is_shuffled_count(observations):
        warn(
            f"The index of y counts from 0, and the labels of {sample!r} are the same numbers in "
            "another order. Its rows are taken by position. To match them by label, name the "
            f"index {sample!r}.",
            LabelWarning,
        )
    return None


def _order_for(X: Data, y: Data) -> Array | slice:
    """Where each observation of `X` is in `y`: by label if both have any, and else by position."""
    if not is_data_array(X):
        return slice(None)
    recorded = X.attrs.get("sample")
    sample = recorded if recorded in X.dims else X.dims[0]
    observations = levels_of(X, sample)
    offered = None if observations is None else _labels_to_match(y, sample, observations)
    if offered is None:
        return slice(None)
    subject = f"Against the labels of {sample!r} in X, y"
    return order_of(observations, offered, subject, "To match by position, pass np.asarray(y).")


def classes_for(X: Data, y: ArrayLike) -> Array:
    """The checked class of each observation, in the order of `X`."""
    if y is None:
        raise ValueError("The classifier requires y to be passed, but the target y is None.")
    classes = column_or_1d(y, warn=True)
    is_missing = np.ma.getmaskarray(y).ravel() if np.ma.isMaskedArray(y) else False
    if classes.dtype.kind in "fO":
        is_missing = is_missing | as_covariate("y", classes).is_missing
    if np.any(is_missing):
        raise ValueError(
            f"y is missing (NaN) or infinite at position {np.argmax(is_missing)}. Give that "
            "observation its class, or drop it."
        )
    check_classification_targets(classes)
    return classes[_order_for(X, y)]


def stated_priors(
    priors: ArrayLike | Mapping[Hashable, float] | None, classes: Array, counts: Array
) -> Array:
    """A probability for each class. By default they follow the classes' `counts`."""
    if priors is None:
        return counts / counts.sum()
    known = classes.tolist()
    listing = some([repr(one) for one in known], 20)
    stated: Data = priors
    if is_data_array(stated):
        stated = stated.to_series()
    if isinstance(stated, Mapping) or is_instance(stated, "pandas", "Series"):
        by_class = dict(stated.items())
        if set(by_class) != set(known):
            named = some([repr(one) for one in by_class], 20)
            raise ValueError(f"priors names {named}. It must name the classes in y: {listing}.")
        stated = [by_class[one] for one in known]
    weights = finite_array(stated, "priors")
    if weights.shape != classes.shape or (weights <= 0).any():
        raise ValueError(f"priors needs a positive number for each class in y: {listing}.")
    return weights / weights.sum()
