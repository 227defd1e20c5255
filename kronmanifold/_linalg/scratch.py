"""Memory that each thread reuses from block to block. Fresh memory costs a fault for each page."""

import math
import threading
from typing import Any

import numpy as np

from .._types import Array, Dims

_MAX_KEPT_BYTES = 2**22


class _Buffers(threading.local):
    def __init__(self) -> None:
        self.by_slot: dict[int, Array] = {}


_buffers = _Buffers()


def view(memory: Array, shape: Dims, dtype: Any) -> Array:
    """The start of an array of bytes, as an array of this shape and dtype."""
    return memory[: math.prod(shape) * np.dtype(dtype).itemsize].view(dtype).reshape(shape)


def scratch(slot: int, shape: Dims) -> Array:
    """A float64 array that is valid until this thread asks for the same slot again."""
    needed, memory = 8 * math.prod(shape), _buffers.by_slot.get(slot)
    if memory is None or len(memory) < needed:
        memory = _buffers.by_slot[slot] = np.empty(needed, np.uint8)
    return view(memory, shape, float)


def release_large() -> None:
    kept = _buffers.by_slot.items()
    _buffers.by_slot = {slot: memory for slot, memory in kept if len(memory) <= _MAX_KEPT_BYTES}
