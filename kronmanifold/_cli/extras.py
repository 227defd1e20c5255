"""Work that follows the fit, and whose failure must not lose it."""

from collections.abc import Iterator
from contextlib import contextmanager

from kronmanifold._warnings import SkippedWarning, warn


@contextmanager
def optional(what: str) -> Iterator[None]:
    """Turn any failure of the block into a warning that names `what` and the cause."""
    try:
        yield
    except Exception as error:
        is_refusal = isinstance(error, ValueError | TypeError | OSError)
        cause = str(error) if is_refusal else f"{type(error).__name__}: {error}"
        warn(f"Left out {what}, which failed. {cause}", SkippedWarning)
