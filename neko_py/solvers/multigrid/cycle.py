"""The V-cycle over polynomial orders."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neko_py.backends.operands import Array
from neko_py.sem.space import Space
from neko_py.solvers.multigrid.level import Level
from neko_py.solvers.multigrid.schwarz import Boxes
from neko_py.solvers.multigrid.smoothers import SchwarzSmoother
from neko_py.solvers.multigrid.vertices import VertexProblem
from neko_py.solvers.settings import Preconditioner
from neko_py.solvers.system import System


@dataclass(frozen=True)
class CyclePlan:
    #: Falling from the space's own order to 1.
    orders: Sequence[int]
    #: For each order but the last: the smoother's degree before and after the coarser levels.
    degrees: Sequence[tuple[int, int]]
    dtype: Any


class Hierarchy:
    """The levels for one component."""

    def __init__(self, space: Space, fixed_facets: np.ndarray, plan: CyclePlan) -> None:
        self._degrees, boxes = plan.degrees, Boxes(space, fixed_facets)
        self._levels = [
            Level(space, fixed_facets, fine + 1, coarse + 1, plan.dtype)
            for fine, coarse in itertools.pairwise(plan.orders)
        ]
        self._smoothers = [SchwarzSmoother(level, boxes) for level in self._levels]
        for smoother in self._smoothers:
            smoother.measure()
        self._vertices = VertexProblem(space, fixed_facets)

    def update(self, shift: float) -> None:
        for smoother in self._smoothers:
            smoother.level.shift = shift
            smoother.update()
        self._vertices.update(shift)

    def cycle(self, z: Array, r: Array, scale: float, depth: int = 0) -> None:
        """z = an approximate solution for the assembled right-hand side scale r."""
        if not self._levels:
            self._vertices.solve_assembled(z, r, scale)
            return
        level, smoother, (before, after) = self._levels[depth], self._smoothers[depth], self._degrees[depth]
        smoother.smooth(z, r, scale, before, from_zero=True)
        level.restrict(z if before else None, r, scale)
        if level is self._levels[-1]:
            self._vertices.solve(level.coarse_z, level.coarse_r)
        else:
            self._levels[depth + 1].assemble(level.coarse_r)
            self.cycle(level.coarse_z, level.coarse_r, 1.0, depth + 1)
        level.prolong(z, from_zero=not before)
        smoother.smooth(z, r, scale, after, from_zero=False)


class Multigrid(Preconditioner):
    def __init__(self, system: System, plan: CyclePlan) -> None:
        self._system, self.dtype = system, plan.dtype
        self._hierarchies = [Hierarchy(system.space, fixed, plan) for fixed in system.fixed_facets]

    def update(self) -> None:
        for hierarchy in self._hierarchies:
            hierarchy.update(self._system.h2 / self._system.h1)

    def apply(self, z: Array, r: Array, scale: float = 1.0) -> None:
        parts = zip(z, r, strict=True) if r.ndim == 5 else [(z, r)]
        for hierarchy, (z_part, r_part) in zip(self._hierarchies, parts, strict=True):
            hierarchy.cycle(z_part, r_part, scale / self._system.h1)
