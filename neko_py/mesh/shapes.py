"""Positions inside elements: x = trilinear(r, s, t) + sum over curved edges of W d(xi).

Along an edge from A to B, xi runs from -1 to 1 and d is the displacement from the chord.
W is the product of the two linear factors across the edge that equals 1 on it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from neko_py.errors import InputError
from neko_py.mesh.elements import ARC, MIDSIDE, Elements
from neko_py.mesh.reference import EDGE_VERTICES, VERTEX_OFFSETS

POINTS_PER_CHUNK = 1 << 16


def chunks(count: int, points_a_side: int) -> Iterator[slice]:
    """Slices of `count` elements, small enough for their temporaries to stay in cache."""
    length = max(1, POINTS_PER_CHUNK // points_a_side**3)
    return (slice(start, start + length) for start in range(0, count, length))


def element_coordinates(elements: Elements, points: np.ndarray) -> np.ndarray:
    """The (3, E, n, n, n) positions of the tensor grid of n reference points."""
    n = len(points)
    coordinates = np.empty((3, elements.count, n, n, n))
    for chunk in chunks(elements.count, n):
        block = np.moveaxis(elements.corners[chunk], 2, 0).reshape(3, -1, 2, 2, 2)
        for axis in (4, 3, 2):
            block = _interpolate(block, points, axis)
        coordinates[:, chunk] = block
    curves = elements.curves
    if n == 2:
        curves = curves[curves["kind"] != MIDSIDE]
    for edge in np.unique(curves["edge"]):
        _bend_edge(coordinates, elements, curves[curves["edge"] == edge], points)
    return coordinates


def check_arcs(elements: Elements, name: str) -> None:
    """Refuse an arc whose diameter does not exceed its chord."""
    arcs = elements.curves[elements.curves["kind"] == ARC]
    start, end = _end_points(elements, arcs)
    chord, radius = np.hypot(*(end - start)[:, :2].T), arcs["data"][:, 0]
    impossible = (np.abs(radius) <= 0.500005 * chord) | (chord == 0)
    if impossible.any():
        first = impossible.argmax()
        element = int(elements.local_index(arcs["element"][first]))
        raise InputError(
            f"{name}: edge {arcs['edge'][first] + 1} of {elements.describe(element)} cannot be "
            f"an arc of radius {radius[first]:.6g}, as its ends are {chord[first]:.6g} apart "
            "in the x-y plane."
        )


def _interpolate(ends: np.ndarray, points: np.ndarray, axis: int) -> np.ndarray:
    # Stepping from the nearer end keeps vertices, and planes such as y = 1, exact.
    upper = points > 0
    steps = (points + np.where(upper, -1, 1)) / 2
    values = np.take(ends, upper.astype(np.intp), axis=axis)
    values += np.diff(ends, axis=axis) * steps.reshape(-1, *[1] * (ends.ndim - 1 - axis))
    return values


def _end_points(elements: Elements, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, vertices = elements.local_index(curves["element"]), EDGE_VERTICES[curves["edge"]]
    return elements.corners[rows, vertices[:, 0]], elements.corners[rows, vertices[:, 1]]


def _bend_edge(
    coordinates: np.ndarray, elements: Elements, curves: np.ndarray, points: np.ndarray
) -> None:
    """Add W d for curves that all lie on the same edge of their elements."""
    first, last = VERTEX_OFFSETS[EDGE_VERTICES[curves["edge"][0]]]
    along = int(np.argmax(first != last))
    xi = points if last[along] else -points
    factors = [(1 + points) / 2 if side else (1 - points) / 2 for side in first]
    factors[along] = np.ones_like(points)
    weight = np.einsum("r,s,t->tsr", *factors)
    shape = [len(points) if direction == along else 1 for direction in (2, 1, 0)]
    for kind, displacement in ((ARC, _arc_displacement), (MIDSIDE, _midside_displacement)):
        of_kind = curves[curves["kind"] == kind]
        for chunk in chunks(len(of_kind), len(points)):
            part = of_kind[chunk]
            d = displacement(*_end_points(elements, part), part["data"], xi)
            rows = elements.local_index(part["element"])
            coordinates[:, rows] += d.reshape(3, -1, *shape) * weight


def _midside_displacement(
    start: np.ndarray, end: np.ndarray, node: np.ndarray, xi: np.ndarray
) -> np.ndarray:
    """d = (1 - xi^2) (P - (A + B) / 2)."""
    return (node - (start + end) / 2).T[:, :, None] * (1 - xi**2)


def _arc_displacement(
    start: np.ndarray, end: np.ndarray, data: np.ndarray, xi: np.ndarray
) -> np.ndarray:
    """d = tangent (R sin(a xi) - xi l / 2) + normal R (cos(a xi) - cos a), sin a = l / 2R."""
    dx, dy, _ = (end - start).T[:, :, None]
    length, radius = np.hypot(dx, dy), data[:, :1]
    angle = np.arcsin(length / (2 * radius))
    along = radius * (np.sin(angle * xi) - xi * np.sin(angle)) / length
    # The product form of the difference of cosines stays accurate for nearly straight arcs.
    across = 2 * radius * np.sin(angle * (1 + xi) / 2) * np.sin(angle * (1 - xi) / 2) / length
    return np.stack([dx * along + dy * across, dy * along - dx * across, np.zeros_like(along)])
