"""NumPy's files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

SUFFIXES = (".npy", ".npz")
_MAP_ABOVE_BYTES = 10**9


def _members(archive: Any) -> Iterator[tuple[str, Any]]:
    for name in archive:
        try:
            yield name, archive[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    with open(path, "rb") as file:
        if path.suffix.lower() == ".npz":
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                yield dict(_members(archive))
        elif path.stat().st_size > _MAP_ABOVE_BYTES:
            yield {path.stem: np.lib.format.open_memmap(path, mode="r")}
        else:
            yield {path.stem: np.lib.format.read_array(file, allow_pickle=False)}
