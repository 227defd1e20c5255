"""Seeding pymanopt's manifolds, which draw from NumPy's global generator."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kronmanifold._types import Seed


@contextmanager
def global_seed(rng: Seed) -> Iterator[None]:
    """Seed the global generator for a while, and then put back its state."""
    saved = np.random.get_state()
    np.random.seed(np.random.default_rng(rng).integers(2**32))
    try:
        yield
    finally:
        np.random.set_state(saved)
