"""Boundary conditions of the fluid."""

from neko_py.physics.boundaries import outlets, velocities

__all__ = ["outlets", "velocities"]
