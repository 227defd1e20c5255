"""How the scikit-learn estimators take `X`: as arrays, as Epochs or as flat rows."""

import math
from collections.abc import Sequence

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from ._checks import numeric_array, whole_number
from ._data.epochs import is_epochs
from ._model.options import Center
from ._types import Array, Data, Dims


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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]  # The estimator has it.
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def _arrays(self, X: Data, dims: Sequence[int] | None, reset: bool) -> Data:
        """`X` as a stack of arrays. As in scikit-learn, `reset` is true when it is to be fitted."""
        if is_epochs(X):
            return X  # Their channels and times say what their shape is.
        if is_multiway(X):
            shape = np.shape(X)[1:]
            if reset and dims is not None and shape != _resolved(dims, math.prod(shape)):
                raise ValueError(f"X has shape {np.shape(X)}, which does not go with dims={dims}.")
            return X
        if dims is None:
            raise ValueError("X has flat rows, so the estimator needs dims=, the shape of one.")
        return self._unflattened(X, dims, reset)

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
            # `fit` needs three axes, so a single mode gets a second one of size 1.
            sizes = (*sizes, 1)
        return rows.reshape(count, *sizes)


def is_multiway(X: Data) -> bool:
    if is_epochs(X):
        return True
    axes = X.ndim if hasattr(X, "ndim") else np.asarray(X).ndim
    return axes > 2
