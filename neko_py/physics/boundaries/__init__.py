"""Boundary conditions of the fluid and the scalars."""

from neko_py.physics.boundaries import outlets, tractions, velocities

__all__ = ["outlets", "tractions", "velocities"]
