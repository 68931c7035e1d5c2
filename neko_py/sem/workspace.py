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
    """Which array is lent depends only on which are out, so a replayed function finds its own."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._arrays: dict[Any, list[tuple[Array, int]]] = defaultdict(list)
        #: Each array has one bit, by its identity, and `_lent` has those of the arrays now out.
        self._bits: dict[int, int] = {}
        self._lent = 0

    def lent(self) -> int:
        """A number that stands for the set of arrays that are out."""
        return self._lent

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
        alike = self._arrays[shape, np.dtype(dtype)]
        for array, bit in alike:
            if not self._lent & bit:
                self._lent |= bit
                return array
        array = self._backend.zeros(shape, dtype)
        bit = self._bits[id(array)] = 1 << len(self._bits)
        alike.append((array, bit))
        self._lent |= bit
        return array

    def give_back(self, *arrays: Array) -> None:
        for array in arrays:
            self._lent &= ~self._bits[id(array)]
