"""The scikit-learn estimators' input `X`, which may be arrays, Epochs or flat rows."""

import math
from collections.abc import Sequence

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from kronmanifold._checks import numeric_array, whole_number
from kronmanifold._data.alignment import order_of
from kronmanifold._data.epochs import is_epochs
from kronmanifold._data.labels import Levels, is_data_array, levels_of
from kronmanifold._model.mean import Center
from kronmanifold._types import Array, Data, Dims

# `fit` needs three axes, so a single mode gets a second one of size 1. This is its name.
_UNIT_MODE = "(single)"


def _resolved(dims: Sequence[int], cells: int) -> Dims:
    """`dims`, with a size of -1 replaced by the one that makes so many cells."""
    sizes = [size if size == -1 else whole_number(size, "each size in dims") for size in dims]
    if sizes.count(-1) == 1:
        known_cells = math.prod(size for size in sizes if size != -1)
        sizes[sizes.index(-1)] = cells // known_cells
    return tuple(sizes)


class TakesArrays:
    """A mixin that gives flat rows their shape, and checks them as scikit-learn does."""

    # An estimator that lacks this option always estimates its mean.
    center: Center = True
    # Whether the fitted X was a `DataArray` of one mode.
    _has_one_labelled_mode = False
    # The labels of the fitted columns, if X was a `DataArray` whose rows flatten several modes.
    _column_labels: Levels | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]  # The estimator has it.
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def _arrays(self, X: Data, dims: Sequence[int] | None, reset: bool) -> Data:
        """`X` as a stack of arrays. As in scikit-learn, `reset` is true when it is to be fitted."""
        if reset:
            self._note_labels(X, dims)
        if is_epochs(X):
            return X  # Their channels and times say what their shape is.
        if is_multiway(X):
            shape = np.shape(X)[1:]
            if reset and dims is not None and shape != _resolved(dims, math.prod(shape)):
                raise ValueError(f"X has shape {np.shape(X)}, which does not go with dims={dims}.")
            return X
        if is_data_array(X) and self._has_one_labelled_mode:
            return X.expand_dims(_UNIT_MODE, axis=-1)
        if dims is None:
            raise ValueError("X has flat rows, so the estimator needs dims=, the shape of one.")
        return self._unflattened(self._in_fitted_order(X), dims, reset)

    def _note_labels(self, X: Data, dims: Sequence[int] | None) -> None:
        """Remember what the second dimension of a `DataArray` of two stands for."""
        self._has_one_labelled_mode = False
        self._column_labels = None
        if not is_data_array(X) or X.ndim != 2:
            return
        cells = X.shape[1]
        if dims is None or _resolved(dims, cells) in [(cells,), (cells, 1)]:
            self._has_one_labelled_mode = True
        else:
            self._column_labels = levels_of(X, X.dims[1])

    def _in_fitted_order(self, X: Data) -> Data:
        """Flat rows, with any labelled columns in the order of the fitted ones."""
        if self._column_labels is None or not is_data_array(X) or X.ndim != 2:
            return X
        offered = levels_of(X, X.dims[1])
        if offered is None:
            return X
        return X[:, order_of(self._column_labels, offered, "Among its columns, X")]

    def _unflattened(self, X: Data, dims: Sequence[int], reset: bool) -> Array:
        if np.ma.isMaskedArray(X):
            X = numeric_array(X, "X")
        estimates_mean = reset and self.center is True
        least_rows = 2 if estimates_mean else 1
        rows = validate_data(
            self, X, reset=reset, ensure_all_finite="allow-nan", ensure_min_samples=least_rows
        )
        count, cells = rows.shape
        sizes = _resolved(dims, cells)
        if cells != math.prod(sizes):
            raise ValueError(f"X has {cells} columns, which dims={dims} does not make.")
        if reset and len(sizes) == 1:
            sizes = (*sizes, 1)  # The unit mode.
        return rows.reshape(count, *sizes)


def is_multiway(X: Data) -> bool:
    if is_epochs(X):
        return True
    axes = X.ndim if hasattr(X, "ndim") else np.asarray(X).ndim
    return axes > 2
