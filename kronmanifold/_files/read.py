"""A file or a DataFrame as a labelled array."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kronmanifold._checks import check_choice, is_instance, optional_module
from kronmanifold._data.request import IncompleteRequestError, Request, folded
from kronmanifold._types import FilePath

if TYPE_CHECKING:
    import pandas
    import xarray

_TEXT = (".csv", ".tsv", ".tab", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
DUPLICATES = ("error", "mean", "first")


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def read(
    path: "FilePath | pandas.DataFrame",
    *,
    sample: str | int | None = None,
    modes: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    covariates: str | Sequence[str] | None = None,
    name: str | None = None,
    duplicates: str = "error",
    categorical: str | Sequence[str] | None = None,
    levels: Mapping[str, Any] | None = None,
) -> "xarray.DataArray":
    """Read a table or an array file as an `xarray.DataArray`, with its observations first.

    A long table has one row for each cell. Absent rows are missing cells, and levels come in the
    order that a factor declares, or of the numbers or dates that they spell. A wide table has one
    row for each observation: name its columns in `value`, and no `modes`. It needs the `data`
    extra.

    Args:
        path: A pandas or polars `DataFrame`, or a file: `.csv`, `.tsv` or `.txt`, compressed or
            not, `.xlsx`, `.parquet`, `.npy`, `.npz`, `.RData`, `.rda`, `.rds`, `.mat`, `.nc` or
            `.h5`.
        sample: The column or dimension that tells the observations apart. For an array it may
            be an axis number, and for NumPy's files it is 0 by default. A wide table needs none.
        modes: The columns or dimensions that make the modes, in order. For an array without
            dimension names, the names to give them.
        value: The column or array that holds the values. Several become a last mode, `variable`.
        decimal: `"."` or `","`, for a table whose numbers do not show their decimal mark.
        sheet: The sheet to read, for a workbook in which several have the columns.
        covariates: Columns, or vectors of the file, with one value for each observation. They
            become coordinates along the sample dimension. A factor keeps its levels' order.
        name: The array or table to read, as in `"EEG.data"`, if several fit the request.
        duplicates: What to do with rows that share their keys: `"error"`, `"mean"` or `"first"`.
        categorical: Covariates whose numbers are codes, to be read as factors. They need not be
            named in `covariates` too.
        levels: A dict from a mode to its labels in order.

    Returns:
        An array of shape `(n, d_0, …, d_{D-1})`, with NaN for each missing cell.

    Raises:
        ValueError: If the file is damaged or ambiguous, or the call says too little. The message
            then lists what the file holds.

    Warns:
        ReadWarning: If a row is skipped, a cell is read as a gap, or two labels look alike.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame(
        ...     {"day": [2, 1, 1], "site": ["b", "a", "b"], "rain": [3, 0, 1], "wind": [7, 5, 6]}
        ... )
        >>> array = km.read(table, sample="day", modes=["site"], value=["rain", "wind"])
        >>> array.dims
        ('day', 'site', 'variable')
        >>> array.sel(variable="rain").values
        array([[ 0.,  1.],
               [nan,  3.]])
    """
    table_type = optional_module("pandas", "data").DataFrame
    optional_module("xarray", "data")
    from . import tables
    from .covariates import with_factors

    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    check_choice(duplicates, "duplicates", DUPLICATES)
    # Columns are named in any letter case, so one may be spelt in two ways.
    spellings = {folded(name): name for name in [*_listed(categorical), *_listed(covariates)]}
    factors = [spellings[folded(name)] for name in _listed(categorical)]
    request = Request(
        sample=sample,
        modes=_listed(modes),
        values=_listed(value),
        covariates=list(dict.fromkeys([*_listed(covariates), *factors])),
        duplicates=duplicates,
        name=name,
        categorical=factors,
    )
    if isinstance(path, table_type):
        array = tables.pivot(tables.of_dataframe(path, decimal), request)
    elif is_instance(path, "polars", "DataFrame"):
        array = tables.pivot(tables.of_polars(path, decimal), request)
    else:
        array = _read_file(_existing(path), request, decimal, sheet)
    for mode, labels in (levels or {}).items():
        array = array.sel({mode: list(labels)})
        array[mode].attrs["order"] = "declared"
    return with_factors(array, factors)


def _existing(path: object) -> Path:
    from .containers.parquet import is_folder_of_parts

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path or a DataFrame, not {type(path).__name__}.")
    if not Path(path).is_file() and not is_folder_of_parts(Path(path)):
        raise FileNotFoundError(f"There is no file at {os.fspath(path)}.")
    return Path(path)


@contextmanager
def _as_value_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError, PermissionError, IncompleteRequestError, Warning):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise ValueError(f"Cannot read {path.name}: {str(error) or 'It is damaged.'}") from error


def _read_file(
    path: Path, request: Request, decimal: str | None, sheet: str | None
) -> "xarray.DataArray":
    """The labelled array in a file, by the reader that its extension calls for."""
    from kronmanifold._data.array_files import SUFFIXES, read_file

    from . import delimited, tables, workbooks
    from .containers import parquet

    suffix = ".parquet" if path.is_dir() else path.suffix.lower()
    known = (*_TEXT, *_COMPRESSED, *_WORKBOOKS, *parquet.SUFFIXES, *SUFFIXES)
    if suffix not in known:
        raise ValueError(
            f"Cannot read {path.name}: its extension must be one of {', '.join(known)}."
        )
    with _as_value_errors(path), ExitStack() as stack:
        if suffix in _WORKBOOKS:
            table = workbooks.read_workbook(path, request, decimal, sheet or request.name)
        elif suffix in SUFFIXES:
            found = read_file(path, request)
            if is_instance(found, "xarray", "DataArray"):
                return found
            table = tables.of_dataframe(found, decimal)
        elif suffix in parquet.SUFFIXES:
            [frame] = stack.enter_context(parquet.contents(path)).values()
            table = tables.of_dataframe(frame, decimal)
        else:
            table = delimited.read_delimited(path, request, decimal)
    return tables.pivot(table, request)
