"""Output arrays that are used again once nobody refers to them."""

import weakref
from collections import deque

import numpy as np

from rtdmri_server.jit.lanes import aligned


class Recycler:
    """Maps must not change under their readers, and fresh pages cost more than computing them."""

    def __init__(self, *shape: int) -> None:
        self._shape = shape
        self._free: deque[np.ndarray] = deque(maxlen=2)

    def take(self) -> np.ndarray:
        """An array with stale contents."""
        memory = self._free.pop() if self._free else aligned(*self._shape)
        # Going through the buffer protocol makes the lease the base of all of its views.
        lease = np.frombuffer(memory.reshape(-1).data, np.float32)
        weakref.finalize(lease, self._free.append, memory).atexit = False
        return lease.reshape(self._shape)
