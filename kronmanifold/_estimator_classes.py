"""How the classifier takes `y` and `priors`."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from ._checks import finite_array, is_instance
from ._data.alignment import match_keys
from ._data.covariate import as_covariate
from ._data.labels import Levels, is_data_array, levels_of, some
from ._types import Array, Data
from ._warnings import LabelWarning, warn

_REMEDY = (
    "Classes are taken by position, as in scikit-learn's splitters. Put y in the order of X or, if "
    "it is in that order, pass np.asarray(y)."
)


class _Rows(NamedTuple):
    """The labels of some observations, and the name of their dimension or index."""

    labels: Levels
    name: Hashable

    @property
    def are_numbers(self) -> bool:
        return self.labels.dtype.kind in "iuf"


def _rows_of(data: Data) -> _Rows | None:
    if is_data_array(data):
        recorded = data.attrs.get("sample")
        sample = recorded if recorded in data.dims else data.dims[0]
        labels = levels_of(data, sample)
        return None if labels is None else _Rows(labels, sample)
    if not (is_instance(data, "pandas", "Series") or is_instance(data, "pandas", "DataFrame")):
        return None
    index = data.index
    return _Rows(np.array(index, str) if index.inferred_type == "string" else index, index.name)


def _check_order(X: Data, y: Data) -> None:
    """Refuse, or warn of, labels which show that `y` is not in the order of `X`."""
    of_x = _rows_of(X)
    of_y = _rows_of(y)
    if of_x is None or of_y is None or len(of_x.labels) != len(of_y.labels):
        return
    x_keys, y_keys = match_keys(of_x.labels, of_y.labels)
    if x_keys == y_keys:
        return
    if set(x_keys) == set(y_keys):
        raise ValueError(f"y has the labels of the observations in X, in another order. {_REMEDY}")
    share_a_name = of_x.name is not None and of_x.name == of_y.name
    if share_a_name or not (of_x.are_numbers or of_y.are_numbers):
        raise ValueError(f"y has other labels than the observations in X. {_REMEDY}")

    # What is left may be a table's row numbers, of which a split takes some in any order.
    is_count = np.array_equal(of_y.labels, range(len(y_keys)))
    if is_count or not (of_x.are_numbers and of_y.are_numbers):
        return
    if not np.array_equal(np.argsort(x_keys, kind="stable"), np.argsort(y_keys, kind="stable")):
        warn(f"The index of y does not rise and fall with the labels of X. {_REMEDY}", LabelWarning)


def classes_for(X: Data, y: ArrayLike) -> Array:
    """The checked class of each observation of `X`, by position."""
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
    _check_order(X, y)
    return classes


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
