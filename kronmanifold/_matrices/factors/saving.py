"""Factors in a saved file: an array for each, and its kind in the header."""

from kronmanifold._archive import Archive
from kronmanifold._types import Dims

from .banded import Banded
from .base import Factors, SavedFactor
from .cholesky import Cholesky
from .diagonal import Diagonal
from .equicorrelated import Equicorrelated

KINDS: dict[str, type[SavedFactor]] = {
    kind.name: kind for kind in (Banded, Cholesky, Diagonal, Equicorrelated)
}


def save_factors(archive: Archive, name: str, factors: Factors) -> None:
    kinds = []
    for mode, factor in enumerate(factors):
        assert isinstance(factor, SavedFactor)
        kinds.append(factor.name)
        archive.arrays[f"{name}_{mode}"] = factor.to_array()
    archive.header[f"{name}_kinds"] = kinds


def load_factors(archive: Archive, name: str, sizes: Dims) -> Factors:
    """Undo `save_factors`. A file that names no kinds holds Cholesky roots."""
    kinds = archive.header.get(f"{name}_kinds", [Cholesky.name] * len(sizes))
    return [
        KINDS[kind].from_array(archive.array(f"{name}_{mode}", [size, None]))
        for mode, (kind, size) in enumerate(zip(kinds, sizes, strict=True))
    ]
