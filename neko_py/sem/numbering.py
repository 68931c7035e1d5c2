"""Global node numbers, found from the links between facets and never from positions."""

from __future__ import annotations

from functools import cache

import numpy as np

from neko_py.mesh.mesh import Mesh
from neko_py.parallel import Route


@cache
def facet_points(n: int, depth: int = 0) -> np.ndarray:
    """(6, n * n): the points of an element that lie `depth` nodes in from each facet."""
    cube = np.arange(n**3).reshape(n, n, n)
    layers = (np.take(cube, layer, axis) for axis in (2, 1, 0) for layer in (depth, n - 1 - depth))
    return np.stack([layer.ravel() for layer in layers])


def facing_points(mesh: Mesh, n: int, depth: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """What each facet point looks at: the neighbour's point, `depth` nodes in from the facet.

    Returns the (E, 6) ranks and the (E, 6, n * n) indices there. On a boundary a point
    looks at itself.
    """
    links = mesh.links
    # The 64 codes name the neighbour's corners that meet corners 0, 1 and 2; eight can occur.
    corners = (np.arange(64)[:, None] >> np.array([0, 2, 4])) & 3
    origin, along_a, along_b = ((corners & 1) + n * (corners >> 1)).T[:, :, None]
    b, a = np.divmod(np.arange(n * n), n)
    turned = (n - 1) * origin + a * (along_a - origin) + b * (along_b - origin)
    table = facet_points(n, depth)[:, turned % (n * n)].astype(np.int32)

    codes = (links.corners[..., :3] & 3) @ np.array([1, 4, 16])
    indices = table[links.facet, codes] + (links.element * n**3).astype(np.int32)[..., None]
    element, facet = np.nonzero(links.rank < 0)
    indices[element, facet] = element[:, None] * n**3 + facet_points(n)[facet]
    return np.where(links.rank < 0, mesh.comm.rank, links.rank), indices


def number_nodes(mesh: Mesh, n: int) -> np.ndarray:
    """(E, n^3) int64 ids, equal for the copies of a node and independent of the partition.

    Every point starts with its place in the whole mesh, and takes the smallest id among the
    points that it faces until none changes. This holds for one element across a period too.
    """
    ids = mesh.element_ids[:, None] * n**3 + np.arange(n**3)
    flat, points = ids.reshape(-1), facet_points(n)
    ranks, facing = facing_points(mesh, n)
    remote = ranks != mesh.comm.rank
    route = Route(mesh.comm, ranks[remote])
    asked = route.send(facing[remote])
    facing[remote] = 0
    # One round settles the inside of a facet; the rim has further neighbours to hear from.
    rim = np.flatnonzero(np.bincount(points.ravel())[points[0]] > 1)
    chosen = np.arange(n * n)
    while True:
        seen = flat[facing[..., chosen]]
        seen[remote] = route.reply(flat[asked[:, chosen]])
        changed = False
        for facet in range(6):
            own = ids[:, points[facet, chosen]]
            changed |= bool((seen[:, facet] < own).any())
            ids[:, points[facet, chosen]] = np.minimum(own, seen[:, facet])
        if not mesh.comm.any(changed):
            return ids
        chosen = rim
