"""Refusing at once what would otherwise end in a `MemoryError`, or deep inside NumPy."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .labels import Labels

# Some steps give each mode two axes, and NumPy allows 64.
MAX_MODES = 31
# A fit holds this many matrices of each full factor's size: roots, Gram matrices and their history.
_COPIES = 40
_FLOAT_BYTES = 8
# The memory that is assumed where the system does not tell, as on Windows.
_ASSUMED_BYTES = 2.0**36


@cache
def memory_bytes() -> float:
    """The machine's memory, or this process's limit if that is lower."""
    limits = [_ASSUMED_BYTES]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(ValueError, OSError):
        container_limit = Path("/sys/fs/cgroup/memory.max").read_text()  # A number, or "max".
        limits.append(int(container_limit))
    with suppress(ImportError):
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)  # Negative if there is none.
        limits.append(soft_limit)
    return min(limit for limit in limits if limit > 0)


def check_mode_count(count: int) -> None:
    """Refuse more modes than NumPy has axes for."""
    if count > MAX_MODES:
        raise ValueError(
            f"data has {count} modes, and NumPy's limit on axes allows {MAX_MODES}. Drop the modes "
            "of size 1, or merge some with reshape."
        )


def check_factor_size(labels: Labels, mode: int) -> None:
    """Refuse a mode whose full factor could not be fitted in memory."""
    needed = _FLOAT_BYTES * _COPIES * labels.dims[mode] ** 2
    if needed > memory_bytes():
        raise ValueError(
            f"A full factor for {labels.describe(mode)}, with its {labels.dims[mode]:,} levels, "
            f"would need about {needed / 1e9:,.0f} GB to fit, and there are "
            f"{memory_bytes() / 1e9:,.0f} GB. Use fewer levels, or fit with a structure that "
            f"needs no matrix, such as structure={{{mode}: 'ar1'}}."
        )
