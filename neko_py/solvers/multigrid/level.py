"""One polynomial order of a multigrid cycle, for the operator A + shift B."""

from __future__ import annotations

from typing import Any

import numpy as np

from neko_py.backends.operands import Array
from neko_py.sem import basis
from neko_py.sem.gather_scatter import GatherScatter
from neko_py.sem.sharing import Sharing
from neko_py.sem.space import Space
from neko_py.solvers.multigrid.schwarz import Boxes
from neko_py.solvers.system import fixed_points


class Level:
    """The fields of n points a side, above a level of `coarser` points a side."""

    def __init__(
        self, space: Space, boxes: Boxes, fixed_facets: np.ndarray, n: int, coarser: int, dtype: Any
    ) -> None:
        self.backend = backend = space.backend
        self.shift = 0.0
        sharing = space.sharing if n == space.n else Sharing.of_elements(space.mesh, n)
        self._gather_scatter = space.assemble if n == space.n else GatherScatter(backend, sharing)
        self._stiffness = space.geometry.stiffness(backend, n, dtype)
        self._factors, self._fetch = boxes.factors(n, dtype)
        fixed, shape = fixed_points(sharing, fixed_facets, n), (space.mesh.count, n, n, n)
        self._fixed = backend.to_device(np.flatnonzero(fixed), np.int32)
        #: Shares a node's value among its copies, and is zero where the value is fixed.
        self._weight = backend.to_device((~fixed / sharing.multiplicity()).reshape(shape), dtype)
        up = basis.interpolation_matrix(basis.gll(coarser)[0], basis.gll(n)[0])
        self._up, self._down = (backend.to_device(basis.with_transposes(m), dtype) for m in (up, up.T))
        self._residual = backend.zeros(shape, dtype)
        self.coarse_r = backend.zeros((space.mesh.count, coarser, coarser, coarser), dtype)
        self.coarse_z = backend.zeros(self.coarse_r.shape, dtype)

    def assemble(self, residual: Array) -> None:
        self._gather_scatter(residual)
        self.backend.put(residual, self._fixed)

    def _element_residual(self, z: Array, r: Array, scale: float) -> Array:
        self.backend.helmholtz(
            self._residual, z, self._stiffness, -1.0, -self.shift, base=r, base_weight=self._weight,
            base_scale=scale,
        )  # fmt: skip
        return self._residual

    def smooth(self, z: Array, r: Array, scale: float, from_zero: bool) -> None:
        """One Schwarz sweep for the right-hand side scale r. It leaves z exactly continuous."""
        if not from_zero:
            r, scale = self._element_residual(z, r, scale), 1.0
            self.assemble(r)
        halo, base = self._fetch.halo(r), None if from_zero else z
        self.backend.schwarz(z, r, halo, self._factors, self._weight, self.shift, scale, base=base)
        self._gather_scatter(z)

    def restrict(self, z: Array | None, r: Array, scale: float) -> None:
        """Leave in `coarse_r` the residuals of single elements; None stands for z = 0."""
        if z is None:
            self.backend.transfer(self.coarse_r, r, self._down, scale, weight=self._weight)
        else:
            self.backend.transfer(self.coarse_r, self._element_residual(z, r, scale), self._down)

    def prolong(self, z: Array, from_zero: bool) -> None:
        self.backend.transfer(z, self.coarse_z, self._up, base=None if from_zero else z)
