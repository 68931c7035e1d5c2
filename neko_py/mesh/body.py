"""A solid that a closed surface of triangles bounds, and the distance to it."""

from __future__ import annotations

from typing import Any

import numpy as np

from neko_py.errors import InputError
from neko_py.mesh.reference import format_position

#: Vertices this close, relative to the body's size, are one: exporters round them differently.
WELD = 1e-6


class Body:
    """`name` is for messages. The surface must be closed, and face one way."""

    def __init__(self, triangles: np.ndarray, name: str) -> None:
        self._igl = _libigl(name)
        self.vertices, faces = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
        self._faces = faces.reshape(-1, 3)
        if len(self._unmatched_edges()):
            self._weld()
        if len(edges := self._unmatched_edges()):
            self._refuse(edges, name)
        if not np.ptp(self.vertices, axis=0).all():
            raise InputError(f"{name}: the surface is flat, so it encloses nothing.")

    def _edges(self) -> np.ndarray:
        edges = np.stack([self._faces, np.roll(self._faces, -1, axis=1)], axis=2).reshape(-1, 2)
        return edges[edges[:, 0] != edges[:, 1]]

    def _unmatched_edges(self, directed: bool = True) -> np.ndarray:
        """On a closed surface each edge is run through equally often in both directions."""
        edges, count = self._edges(), len(self.vertices)
        keys, kinds = np.unique(edges.min(axis=1) * count + edges.max(axis=1), return_inverse=True)
        balance = np.bincount(kinds, np.sign(edges[:, 1] - edges[:, 0]), len(keys))
        return np.column_stack(
            np.divmod(keys[balance != 0 if directed else balance % 2 != 0], count)
        )

    def _weld(self) -> None:
        from scipy.sparse.csgraph import connected_components
        from scipy.spatial import KDTree

        tree, reach = KDTree(self.vertices), WELD * np.ptp(self.vertices, axis=0).max()
        near = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
        _, first, kinds = np.unique(connected_components(near, False)[1], True, True)
        self.vertices, self._faces = self.vertices[first], kinds[self._faces]

    def _refuse(self, edges: np.ndarray, name: str) -> None:
        problem = "its triangles do not all face the same way", "Unify its normals"
        if len(rim := self._unmatched_edges(directed=False)):
            edges, problem = rim, ("the surface is open, so it has no inside", "Close its holes")
        place = format_position(self.vertices[edges[0]].mean(axis=0))
        raise InputError(
            f"{name}: {problem[0]}. {len(edges):,} edges are at fault, one of them at {place}. "
            f"{problem[1]} in a mesh editor."
        )

    def distance(self, points: np.ndarray) -> np.ndarray:
        """From points[K, 3] to the surface, and negative inside."""
        if not len(points):
            return np.zeros(0)
        # The winding number is found in single precision, so the body is moved to the origin.
        centre = self.vertices.mean(axis=0)
        points, vertices = np.ascontiguousarray(points - centre), self.vertices - centre
        squares = self._igl.point_mesh_squared_distance(points, vertices, self._faces)[0]
        winding = self._igl.fast_winding_number(vertices, self._faces, points)
        return np.sqrt(squares) * np.where(np.abs(winding) > 0.5, -1, 1)


def _libigl(name: str) -> Any:
    try:
        import igl
    except ImportError:
        remedy = "Run `pip install '.[stl]'` in neko_py's folder."
        raise InputError(f"{name}: the distance to a surface needs libigl. {remedy}") from None
    return igl
