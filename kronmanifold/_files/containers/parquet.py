"""Parquet tables, in one file or in a folder of parts."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from kronmanifold._checks import optional_module

SUFFIXES = (".parquet", ".pq")


def _is_part(entry: Path) -> bool:
    if entry.is_dir():
        return "=" in entry.name
    return entry.suffix.lower() in SUFFIXES


def is_folder_of_parts(path: Path) -> bool:
    """Whether it is a folder of Parquet files, or of partitions such as `site=a`."""
    if not path.is_dir():
        return False
    return any(map(_is_part, path.iterdir()))


def _partition_names(folder: Path, files: list[str]) -> list[str]:
    """The columns whose values are in the names of the subfolders."""
    names = []
    for file in files:
        for subfolder in Path(file).relative_to(folder).parent.parts:
            name, equals, _ = subfolder.partition("=")
            if equals and name not in names:
                names.append(name)
    return names


def _partition_column(texts: pd.Series) -> pd.Series:
    """Whole numbers if the texts are plainly that, so that a code such as `006` stays text."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,14}", text) for text in texts.dropna().unique()):
        return pd.to_numeric(texts)
    return texts


def _with_declared_factors(frame: pd.DataFrame, schema: Any) -> pd.DataFrame:
    """Parquet gives back a categorical of numbers as numbers, but pandas notes what it was."""
    for column in (schema.pandas_metadata or {}).get("columns", []):
        name = column["name"]
        if column["pandas_type"] == "categorical" and name in frame.columns:
            frame[name] = frame[name].astype("category")
    return frame


def _read_folder(folder: Path) -> pd.DataFrame:
    import pyarrow
    import pyarrow.dataset

    folder = folder.resolve()
    names = _partition_names(folder, pyarrow.dataset.dataset(folder).files)
    # Left to itself, Arrow makes categories of the subfolders, in the order in which it met them.
    as_text = pyarrow.schema([(name, pyarrow.string()) for name in names])
    partitioning = pyarrow.dataset.partitioning(as_text, flavor="hive")
    table = pyarrow.dataset.dataset(folder, partitioning=partitioning).to_table()
    frame = table.drop_columns(names).to_pandas()
    for name in names:
        frame[name] = _partition_column(table[name].to_pandas()).array
    return _with_declared_factors(frame, table.schema)


def _read_file(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    return _with_declared_factors(pd.read_parquet(path), pyarrow.parquet.read_schema(path))


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    optional_module("pyarrow", "data")
    yield {path.stem: _read_folder(path) if path.is_dir() else _read_file(path)}
