"""A buffer that a fit's temporary arrays reuse, and that is given back when the fit ends.

A pass over the data makes thousands of arrays. The C allocator would fetch most from the system
and return them at once, and the page faults would take a quarter of the time. It does reuse a free
stretch inside its heap, so one is made, and held open by a small block at its end. No setting of
the allocator changes.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ._typing import Array

_BLOCK = 120_000  # bytes; larger blocks would not come from the heap
_N_BLOCKS = 400

_thread = threading.local()


def reserve_buffer() -> Array:
    """Make the free stretch in this thread's heap. It lasts as long as the result does."""
    blocks = [np.empty(_BLOCK, np.uint8) for _ in range(_N_BLOCKS)]
    return max(blocks, key=lambda block: block.__array_interface__["data"][0])


def keep_buffer() -> None:
    """Give this thread a buffer until it ends."""
    if getattr(_thread, "buffer", None) is None:
        _thread.buffer = reserve_buffer()


@contextmanager
def reused_buffer() -> Iterator[None]:
    is_outermost = getattr(_thread, "buffer", None) is None
    keep_buffer()
    try:
        yield
    finally:
        if is_outermost:
            _thread.buffer = None
