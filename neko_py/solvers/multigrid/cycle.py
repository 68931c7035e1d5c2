"""The V-cycle over polynomial orders."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from neko_py.backends.operands import Array
from neko_py.sem.space import Space
from neko_py.solvers.multigrid.level import Level
from neko_py.solvers.multigrid.schwarz import Boxes
from neko_py.solvers.multigrid.vertices import VertexProblem
from neko_py.solvers.settings import Preconditioner
from neko_py.solvers.system import System
import os
PRE=os.environ.get("PRE","011")


class Hierarchy:
    """The levels for one component. `orders` falls from the space's own order to 1."""

    def __init__(self, space: Space, fixed_facets: np.ndarray, orders: Sequence[int], dtype: Any) -> None:
        self._space, boxes = space, Boxes(space, fixed_facets)
        self._levels = [
            Level(space, boxes, fixed_facets, fine + 1, coarse + 1, dtype)
            for fine, coarse in itertools.pairwise(orders)
        ]
        self._vertices = VertexProblem(space, fixed_facets)

    def update(self, shift: float) -> None:
        for level in self._levels:
            level.shift = shift
        self._vertices.update(shift)

    def cycle(self, z: Array, r: Array, scale: float, depth: int = 0) -> None:
        """z = an approximate solution for the assembled right-hand side scale r."""
        if not self._levels:
            self._vertices.solve_assembled(z, r, scale)
            return
        level, presmooth = self._levels[depth], PRE[depth]=="1"
        if presmooth:
            level.smooth(z, r, scale, from_zero=True)
        level.restrict(z if presmooth else None, r, scale)
        if level is self._levels[-1]:
            self._vertices.solve(level.coarse_z, level.coarse_r)
        else:
            self._levels[depth + 1].assemble(level.coarse_r)
            self.cycle(level.coarse_z, level.coarse_r, 1.0, depth + 1)
        level.prolong(z, from_zero=not presmooth)
        level.smooth(z, r, scale, from_zero=False)


class Multigrid(Preconditioner):
    def __init__(self, system: System, orders: Sequence[int], dtype: Any) -> None:
        self._system, self.dtype = system, dtype
        self._hierarchies = [Hierarchy(system.space, fixed, orders, dtype) for fixed in system.fixed_facets]

    def update(self) -> None:
        for hierarchy in self._hierarchies:
            hierarchy.update(self._system.h2 / self._system.h1)

    def apply(self, z: Array, r: Array, scale: float = 1.0) -> None:
        parts = zip(z, r, strict=True) if r.ndim == 5 else [(z, r)]
        for hierarchy, (z_part, r_part) in zip(self._hierarchies, parts, strict=True):
            hierarchy.cycle(z_part, r_part, scale / self._system.h1)
