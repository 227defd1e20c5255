"""Files that hold named arrays and tables, one module for each format. None of them unpickles.

A reader is a context manager that gives everything it finds, by dotted path. A table is a
`DataFrame`. An array is NumPy's, xarray's, a `Series` or an `hdf5.StoredArray`; it may be lazy, and
is valid until the context ends.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from . import hdf5, matlab, netcdf, numpy_files, parquet, r

READERS: dict[str, Callable[[Path], AbstractContextManager[dict[str, Any]]]] = {
    suffix: module.contents
    for module in (numpy_files, r, matlab, netcdf, hdf5, parquet)
    for suffix in module.SUFFIXES
}
