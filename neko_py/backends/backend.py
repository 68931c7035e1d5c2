"""What a device must provide beside its kernels: memory, copies and a way to reach MPI."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from neko_py.backends.kernels import Kernels
from neko_py.backends.operands import Array
from neko_py.parallel import Communicator


@dataclass
class MessageBuffer:
    """Memory that kernels see as `array` and MPI as `wire`. Here the two are one."""

    array: Array
    wire: Any

    def to_wire(self, part: slice) -> None:
        """Return once MPI may read what kernels wrote to `part`, and write to the rest."""

    def from_wire(self, part: slice) -> None:
        """Let later kernels read what MPI wrote to `part`."""


class Backend(Kernels):
    """One rank's device."""

    name: str
    #: The device and why it was chosen, for the log.
    description: str
    #: The array module: `numpy` or `cupy`.
    xp: Any

    def __init__(self, comm: Communicator) -> None:
        self.comm = comm

    @abstractmethod
    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> Array: ...

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """The values as a NumPy array, which may be `array` itself."""

    @abstractmethod
    def upload(self, target: Array, values: np.ndarray) -> None:
        """Fill a contiguous device array with host values of its shape."""

    def to_device(self, values: np.ndarray, dtype: DTypeLike | None = None) -> Array:
        """A new, contiguous device array."""
        array = self.zeros(values.shape, dtype or values.dtype)
        self.upload(array, values)
        return array

    def synchronize(self) -> None:
        """Wait for the kernels launched so far."""

    @abstractmethod
    def message_buffer(self, count: int, dtype: DTypeLike) -> MessageBuffer: ...

    def sum_over_ranks(self, values: Array) -> None:
        """Replace a short device array by its sum over the ranks."""
        if self.comm.size > 1:
            self.upload(values, self.comm.sum(self.to_host(values)))

    def total(self, values: Array) -> np.ndarray:
        """The sum of a short device array over the ranks, as a new host array."""
        return np.array(self.comm.sum(self.to_host(values)))
