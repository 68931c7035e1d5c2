"""Work arrays that are kept and lent out again, so that a step allocates nothing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from neko_py.backends import Backend
from neko_py.backends.operands import Array


class Workspace:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._spare: dict[Any, list[Array]] = defaultdict(list)

    @contextmanager
    def borrow(self, like: Array, dtype: DTypeLike = np.float64, rows: int = 0) -> Iterator[Array]:
        """An array of the shape of `like`, or so many `rows` of that. It may hold anything."""
        array = self.take(like, rows, dtype)
        try:
            yield array
        finally:
            self.give_back(array)

    def take(self, like: Array, rows: int = 0, dtype: DTypeLike = np.float64) -> Array:
        shape = (rows, *like.shape) if rows else like.shape
        spare = self._spare[shape, np.dtype(dtype)]
        return spare.pop() if spare else self._backend.zeros(shape, dtype)

    def give_back(self, *arrays: Array) -> None:
        for array in arrays:
            self._spare[array.shape, array.dtype].append(array)
