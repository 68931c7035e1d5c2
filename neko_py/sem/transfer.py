"""Bring fields of another polynomial order, or of another mesh, onto a space."""

from __future__ import annotations

import numpy as np

from neko_py.errors import InputError, on_all_ranks
from neko_py.mesh.reference import format_position
from neko_py.sem.point_search import LocatedPoints
from neko_py.sem.space import Space


class Transfer:
    """From the same elements at any order. It takes and gives host arrays."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.space.grid.resample(values)


class MeshTransfer(Transfer):
    """From other elements, which must cover the space. `origin` and `key` are for a message."""

    def __init__(
        self, space: Space, coordinates: np.ndarray, ids: np.ndarray, tolerance: float,
        origin: str, key: str,
    ) -> None:  # fmt: skip
        super().__init__(space)
        points = space.geometry.coordinates.reshape(3, -1).T
        self._points = LocatedPoints(space.backend, coordinates, ids, points, tolerance)
        outside = points[~self._points.found]
        if count := space.comm.sum(len(outside)):
            first = min(part for part in space.comm.allgather(outside[:1].tolist()) if part)[0]
            message = (
                f"{origin}: {count:,} points of this mesh lie outside that one, such as "
                f"{format_position(np.array(first))}. Raise {key}, now {tolerance:.3g}, to give "
                "them the values on its boundary."
            )
            raise on_all_ranks(InputError(message))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        field = self.space.backend.to_device(values, np.float64)
        return self._points.values(field).reshape(self.space.shape)
