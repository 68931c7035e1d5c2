"""A 3 x 3 matrix at each of a few points of a vector field."""

from __future__ import annotations

import numpy as np

from neko_py.backends.operands import Array, SparseMatrix
from neko_py.sem.space import Space


class NodeMatrices:
    """`points` are K places in a flat field, and `matrices` is (K, 3, 3)."""

    def __init__(self, space: Space, points: np.ndarray, matrices: np.ndarray) -> None:
        self.points, self._backend = points, space.backend
        places = points[:, None] + space.size * np.arange(3)
        self._targets, starts, columns, self._order = (
            space.backend.to_device(indices.ravel(), np.int32)
            for indices in (
                places,
                3 * np.arange(places.size + 1),
                places.repeat(3, axis=0),
                np.arange(places.size),
            )
        )
        self._matrix = SparseMatrix(
            None, starts, columns, space.backend.to_device(matrices.ravel())
        )
        self._products = space.backend.zeros(places.size)

    def apply(self, field: Array) -> None:
        """field = M field at the points."""
        self._backend.sparse_product(self._products, self._matrix, field)
        self._backend.put(field, self._targets, self._products, self._order)

    def add(self, field: Array, source: Array) -> None:
        """field += M source at the points."""
        matrix = self._matrix._replace(targets=self._targets)
        self._backend.sparse_product(field, matrix, source, base=field)
