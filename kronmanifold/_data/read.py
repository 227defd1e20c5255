"""A file or a data frame as a labelled array."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kronmanifold._checks import check_choice
from kronmanifold._types import FilePath

from .order import with_levels
from .request import DUPLICATES, IncompleteRequestError, Request, as_list, folded

if TYPE_CHECKING:
    import pandas
    import xarray

    from .columns import Table


def read(
    path: "FilePath | pandas.DataFrame | Any",
    *,
    sample: str | int | Sequence[str] | None = None,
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
    order that `levels` or a factor declares, or of the numbers or dates that they spell. A wide
    table has one row for each observation: name its columns in `value`, and no `modes`.

    Text is UTF-8, UTF-16 or UTF-32 with a byte-order mark, or else Windows-1252. Its delimiter is a
    comma, a tab, a semicolon or a bar. The header is the first of the top 200 rows that has the
    named columns, in any letter case or spacing. A value is missing if it is empty, `.`, `NA`,
    `n/a`, `#N/A`, `NaN`, `null` or `None`, in any letter case, but a label never is. `(1.50)` and
    `1.50-` are negative, and a column may have one currency sign. Labels become numbers unless that
    would lose a zero, as of `006` or `2023.10`.

    In NetCDF and HDF5, `scale_factor` and `add_offset` are applied. A cell is missing if it equals
    `_FillValue` or `missing_value`, is outside `valid_range`, `valid_min` or `valid_max`, or was
    never written. An HDF5 dataset with neither of the first two uses its own fill value, unless
    that is 0. Times that no calendar decodes stay numbers.

    R's dimnames are labels, and its factors and times keep their types. A data frame's matrix `m`
    becomes the columns `m.1`, `m.2` and so on, or takes its own column names. In files of Stata and
    SPSS, and in haven's columns, codes that are declared as missing are missing, and a covariate is
    categorical if each of its codes has a value label. In those files so is a mode, whose uneven
    codes are its positions. SAS's catalogs of formats are not read, nor are MATLAB's `string` and
    `categorical` objects: convert those with `cellstr`. R's functions and environments are skipped,
    unless the file was saved with `ascii = TRUE`.

    Args:
        path: A data frame of pandas, polars, Arrow or another library that narwhals knows, or a
            file: `.csv`, `.tsv` or `.txt`, compressed or not, `.xlsx`, `.parquet`, `.dta`, `.sav`,
            `.sas7bdat`, `.xpt`, `.npy`, `.npz`, `.RData`, `.rda`, `.rds`, `.mat`, `.nc` or `.h5`.
            Some formats need the `data` extra. A folder is a `.zarr` store, or holds Parquet parts,
            where a subfolder such as `site=a` gives a column.
        sample: The column or dimension that tells the observations apart. For an array it may
            be an axis number, and for NumPy's files it is 0 by default. A wide table needs none:
            its dimension `row` then has a data frame's index, or counts a file's rows from 0.
            Several columns, as in `["person", "trial"]`, identify the observations together. Each
            becomes a coordinate, and the first is the default `cluster` of a fit.
        modes: The columns or dimensions that make the modes, in order. For an array without
            dimension names, the names to give them.
        value: The column or array that holds the values. Several become a last mode, `variable`.
        decimal: `"."` or `","`, for a table whose numbers do not show their decimal mark. By
            default `1.234` has a decimal point in a comma-separated file or a data frame, unless
            other values have a decimal comma.
        sheet: The sheet to read, for a workbook in which several have the columns.
        covariates: Columns, or variables of the file, to keep as coordinates. A column lies along
            the fewest dimensions that determine it: the observations, a mode, or several. It is
            NaN where no row gives it. A factor keeps its levels' order, in the attribute
            `factor_levels`. Digits with a leading zero are text, and `None` is a category. An
            array's vector is matched by label if both have labels, and otherwise by position.
        name: The array or table to read, as in `"EEG.data"`, if several fit the request. An exact
            name wins, and that of a list, a struct or a group stands for the arrays in it. Without
            a name, arrays of three or more dimensions are preferred to matrices.
        duplicates: What to do with rows that share their keys: `"error"`, `"mean"` or `"first"`.
        categorical: Covariates whose numbers are codes, to be read as factors. They need not be
            named in `covariates` too.
        levels: A dict from a mode to its labels in order, or to a dict from its labels to their
            positions, as in `{"visit": {"baseline": 0, "final": 12}}`. Labels that run against
            their own values, such as months 11, 12, 1, need the positions. If all observations
            list them so, their order counts as unknown. A factor declares no order if it is not
            marked as ordered and its order is only alphabetical.

    Returns:
        An array of shape `(n, d_0, …, d_{D-1})`, with NaN for each missing cell.

    Raises:
        ValueError: If the file is damaged or ambiguous, or the call says too little. The message
            then lists what the file holds. Also if labels look alike, if a last observation looks
            like a total, or if under 2% of an array of over a million cells would be filled.

    Warns:
        ReadWarning: If a repeated header, a row of units or a row of totals is skipped. Also if
            an error cell, an unwritten cell or a value outside its valid range is read as missing.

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
    # These load pandas and xarray, which importing the package does not.
    from .columns import Table, with_factors
    from .pivot import pivot
    from .table_files import frame_table

    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    check_choice(duplicates, "duplicates", DUPLICATES)
    # Columns are named in any letter case, so one may be spelt in two ways.
    spellings = {folded(name): name for name in [*as_list(categorical), *as_list(covariates)]}
    factors = [spellings[folded(name)] for name in as_list(categorical)]
    levels = {} if levels is None else levels
    samples = as_list(sample)
    request = Request(
        sample=samples if len(samples) > 1 else next(iter(samples), None),
        modes=as_list(modes),
        values=as_list(value),
        covariates=list(dict.fromkeys([*as_list(covariates), *factors])),
        duplicates=duplicates,
        name=name,
        categorical=factors,
        listed=list(levels),
        decimal=decimal,
        sheet=sheet or name,
    )
    is_file = isinstance(path, str | os.PathLike)
    content = _read_file(Path(path), request) if is_file else frame_table(path, request)
    array = pivot(content, request) if isinstance(content, Table) else content
    if array.ndim == 2 and (samples or isinstance(content, Table)):
        # Two dimensions could be one observation of two modes, so the array says which it is.
        array = array.assign_attrs(sample=array.dims[0])
    return with_levels(with_factors(array, factors), levels)


def _read_file(path: Path, request: Request) -> "Table | xarray.DataArray":
    """The table or the labelled array in a file, by the reader that its extension calls for."""
    from .array_files import SUFFIXES, read_array
    from .table_files import READERS, is_parquet_folder

    suffix = path.suffix.lower()
    is_store = path.is_dir() and suffix == ".zarr"
    if not is_store and is_parquet_folder(path):
        suffix = ".parquet"
    elif not is_store and not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    readers = READERS | dict.fromkeys(SUFFIXES, read_array)
    if suffix not in readers:
        known = ", ".join(readers)
        raise ValueError(f"Cannot read {path.name}: its extension must be one of {known}.")
    try:
        return readers[suffix](path, request)
    except (ImportError, MemoryError, PermissionError, IncompleteRequestError, Warning):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise ValueError(f"Cannot read {path.name}: {str(error) or 'It is damaged.'}") from error
