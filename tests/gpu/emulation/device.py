"""The emulated device: its memory, its one stream, and a record of what it is asked to do.

Work waits in the stream until the host synchronises, which is as late as a GPU may do it. So MPI,
or any host code, that touches memory too early finds old values, and the results go wrong.
"""

import weakref
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Counts:
    #: The name of each kernel, CuPy's own included.
    launches: list[str] = field(default_factory=list)
    #: The bytes of each copy between host and device, and of each allocation.
    copies: list[int] = field(default_factory=list)
    allocations: list[int] = field(default_factory=list)
    #: The times that the host waits for the stream, or may have to.
    synchronisations: int = 0


class Device:
    def __init__(self):
        self._pinned = weakref.WeakSet()
        self.reset()

    def reset(self):
        #: Whether kernels run their threads and blocks from the last to the first.
        self.backwards = False
        self._counts = None
        self._queue = deque()

    @contextmanager
    def counting(self):
        self._counts = Counts()
        try:
            yield self._counts
        finally:
            self._counts = None

    def _record(self, kind, entry):
        if self._counts:
            getattr(self._counts, kind).append(entry)

    def allocate(self, shape, dtype):
        """One exact heap block, for AddressSanitizer, with all bits set: NaN, or -1."""
        memory = np.empty(shape, dtype)
        memory.reshape(-1).view(np.uint8).fill(1 if memory.dtype == bool else 255)
        self._record("allocations", memory.nbytes)
        return memory

    def allocate_pinned(self, size):
        memory = PinnedMemory(b"\xff" * size)
        self._pinned.add(memory)
        self._record("allocations", size)
        return memory

    def is_pinned(self, host):
        return any(np.may_share_memory(host, np.frombuffer(m, np.uint8)) for m in self._pinned)

    def launch(self, name, work):
        self._record("launches", name)
        self._queue.append(work)

    def upload(self, memory, host):
        self._record("copies", host.nbytes)
        if not (host.flags.c_contiguous and self.is_pinned(host)):
            host = host.copy()  # CUDA stages pageable memory, and is free to wait for the stream
            self._count_wait()
        self._queue.append(lambda: np.copyto(memory, host))

    def download(self, host, memory, blocking):
        self._record("copies", host.nbytes)
        self._queue.append(lambda: np.copyto(host, memory))
        if blocking or not self.is_pinned(host):
            self.synchronize()

    def synchronize(self):
        self._count_wait()
        try:
            while self._queue:
                self._queue.popleft()()
        finally:
            self._queue.clear()

    def _count_wait(self):
        if self._counts:
            self._counts.synchronisations += 1


class PinnedMemory(bytearray):
    __hash__, __eq__ = object.__hash__, object.__eq__


device = Device()
