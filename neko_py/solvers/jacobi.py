"""Preconditioners that only scale: none at all, and the inverse diagonal."""

from __future__ import annotations

import numpy as np

from neko_py.backends.operands import Array
from neko_py.backends.pointwise import Pointwise
from neko_py.sem import basis
from neko_py.sem.geometry import Geometry, stiffness_factors
from neko_py.solvers.settings import Preconditioner, PreconditionerSettings, preconditioners
from neko_py.solvers.system import LinearSystem, System


def stiffness_diagonal(geometry: Geometry, n: int) -> np.ndarray:
    """The diagonal of A in each element, at n points a side."""
    grid, derivative = geometry.grid.at(n), basis.derivative_matrix(n)
    diagonal = np.empty((geometry.count, *grid.shape), np.float32)
    dr = np.diag(derivative)
    ds, dt = dr[:, None], dr[:, None, None] if grid.dimension == 3 else 0.0

    def from_factors(factors: np.ndarray) -> np.ndarray:
        g = factors * grid.weights
        squares = sum(basis.apply_along(derivative.T**2, g[a], a) for a in range(grid.dimension))
        return squares + 2 * (dr * ds * g[3] + dr * dt * g[4] + ds * dt * g[5])

    for elements, factors in geometry.evaluate(stiffness_factors, n):
        if factors.shape[-1] == 1:  # affine: a sum of six patterns
            patterns = from_factors(np.eye(7)[..., None, None, None]).astype(np.float32)
            diagonal[elements] = np.tensordot(
                factors[..., 0, 0, 0].T.astype(np.float32), patterns, 1
            )
        else:
            diagonal[elements] = from_factors(factors)
    return diagonal


class Scaling(Preconditioner):
    """Multiplies by `diagonal`; without one it is the identity."""

    is_diagonal = True

    def __init__(self, system: LinearSystem) -> None:
        self._backend = system.backend

    def apply(self, z: Array, r: Array, scale: float = 1.0) -> None:
        self._backend.combine(z, scale, r, weight=self.diagonal)


class InverseDiagonal(Scaling):
    """Single precision is enough for the diagonal: any positive one gives the same answer."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._system, space = system, system.space
        self._stiffness = space.backend.to_device(stiffness_diagonal(space.geometry, space.n))
        self._mass = space.backend.to_device(space.host_mass(), np.float32)
        self.diagonal = space.zeros(dtype=np.float32)

    def update(self) -> None:
        space, (h1, h2, h1_field, h2_field, stress) = self._system.space, self._system.operator
        diffusion = h1 if h1_field is None else h1_field
        inertia = 1.0 if h2_field is None else h2_field
        with space.borrow(self.diagonal) as total:
            # Stress doubles one of the three second derivatives of each component.
            terms = self._stiffness, 4 / 3 if stress else 1.0, diffusion, self._mass, h2, inertia
            space.backend.pointwise(_diagonal, total, *terms)
            space.assemble(total)
            space.backend.pointwise(_reciprocal, self.diagonal, total)


_diagonal = Pointwise(lambda a, share, h1, b, h2, capacity: share * h1 * a + h2 * capacity * b)
_reciprocal = Pointwise(lambda x: 1 / x)


@preconditioners.register("ident")
class Ident(PreconditionerSettings):
    """No preconditioner."""

    def build(self, system: System, symmetric: bool) -> Preconditioner:
        return Scaling(system)


@preconditioners.register("jacobi")
class Jacobi(PreconditionerSettings):
    """The inverse of the diagonal, the usual choice for velocity."""

    def build(self, system: System, symmetric: bool) -> Preconditioner:
        return InverseDiagonal(system)
