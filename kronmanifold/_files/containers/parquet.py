"""Parquet tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..._checks import optional_module

SUFFIXES = (".parquet", ".pq")


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    optional_module("pyarrow", "data")
    yield {path.stem: pd.read_parquet(path)}
