"""Measures of a mesh on one rank that share no code with `neko-py mesh info`."""

import numpy as np
from numpy.polynomial import legendre

from tests.support.meshes import facet_points


def volume(mesh, n=16):
    """By Gauss quadrature, after seeing that no element is inverted."""
    points, weights = legendre.leggauss(n)
    slopes = legendre.legval(points, legendre.legder(np.eye(n))).T
    derivative = slopes @ np.linalg.inv(legendre.legvander(points, n - 1))
    x = mesh.coordinates(points)
    r, s, t = (np.moveaxis(np.tensordot(derivative, x, (1, a)), 0, a) for a in (4, 3, 2))
    jacobian = (np.cross(r, s, axis=0) * t).sum(axis=0)
    assert jacobian.min() > 0
    return (jacobian @ weights @ weights @ weights).sum()


def zone_points(mesh, name):
    """(3, M): some points on each facet of a zone."""
    points = facet_points(mesh.coordinates(np.array([-1, -0.4, 0.3, 1])))
    return points[mesh.zones == mesh.zone_label(name, "test")].reshape(-1, 3).T
