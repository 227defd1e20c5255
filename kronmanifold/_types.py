"""Type names shared by the whole package."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Dims = tuple[int, ...]
Point = Sequence[Array]
Seed = int | np.random.Generator | None
FilePath = str | os.PathLike[str]
# Observations or results: a NumPy array, or with labels an `xarray.DataArray`.
Data = Any
