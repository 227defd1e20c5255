"""A file or a DataFrame as a labelled array."""

import os
from pathlib import Path
from typing import Any

from .._checks import check_choice, optional_module
from .request import Request

_TEXT = (".csv", ".tsv", ".tab", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm")


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def read(
    path: Any,
    *,
    sample: str | int | None = None,
    modes: Any = None,
    value: Any = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a long table or an array file as an `xarray.DataArray`, with its observations first.

    A long table has one row for each cell. Absent rows are missing cells, and labels are sorted,
    numbers as numbers. Whatever is ambiguous raises `ValueError`; so does a call that says too
    little, with what the file holds. It needs the `data` extra.

    Args:
        path: A pandas `DataFrame`, or a file: `.csv`, `.tsv`, `.txt`, `.xlsx`, `.npy`, `.npz`,
            `.RData`, `.rda`, `.rds`, `.mat` or `.nc`.
        sample: The column or dimension that tells the observations apart. For an array it may
            be an axis number, and for NumPy's files it is 0 by default.
        modes: The columns or dimensions that make the modes, in order. For an array without
            dimension names, the names to give them.
        value: The column or array that holds the values. Several become a last mode, `variable`.
        decimal: `"."` or `","`, for a table whose numbers do not show their decimal mark.
        sheet: The sheet to read, for a workbook in which several have the columns.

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
    pandas = optional_module("pandas", "data")
    optional_module("xarray", "data")
    from . import tables

    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    request = Request(sample, _listed(modes), _listed(value))
    if isinstance(path, pandas.DataFrame):
        return tables.pivot(tables.of_dataframe(path, decimal), request)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path or a DataFrame, not {type(path).__name__}.")
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file at {os.fspath(path)}.")
    return _read_file(Path(path), request, decimal, sheet)


def _read_file(path: Path, request: Request, decimal: str | None, sheet: str | None) -> Any:
    from . import arrays, delimited, tables, workbooks

    suffix, known = path.suffix.lower(), (*_TEXT, *_WORKBOOKS, *arrays.READERS)
    if suffix not in known:
        raise ValueError(
            f"Cannot read {path.name}: its extension must be one of {', '.join(known)}."
        )
    try:
        if suffix in _TEXT:
            content: Any = delimited.read_delimited(path, request, decimal)
        elif suffix in _WORKBOOKS:
            content = workbooks.read_workbook(path, request, decimal, sheet)
        else:
            content = arrays.READERS[suffix](path)
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise ValueError(f"Cannot read {path.name}: {str(error) or 'It is damaged.'}") from error
    if isinstance(content, tables.Table):
        return tables.pivot(content, request)
    if (frame := arrays.only_table(content)) is not None:
        return tables.pivot(tables.of_dataframe(frame, decimal), request)
    return arrays.label_array(content, request, 0 if suffix in (".npy", ".npz") else None)
