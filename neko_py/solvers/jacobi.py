"""Preconditioners that only scale: none at all, and the inverse diagonal."""

from __future__ import annotations

import numpy as np

from neko_py.backends.operands import Array
from neko_py.sem import basis
from neko_py.sem.geometry import Geometry, stiffness_factors
from neko_py.solvers.settings import Preconditioner, PreconditionerSettings, preconditioners
from neko_py.solvers.system import LinearSystem, System


def stiffness_diagonal(geometry: Geometry, n: int) -> np.ndarray:
    """The diagonal of A in each element, at n points a side."""
    derivative, diagonal = (
        basis.derivative_matrix(n),
        np.empty((geometry.count, n, n, n), np.float32),
    )
    dr = np.diag(derivative)
    ds, dt = dr[:, None], dr[:, None, None]

    def from_factors(factors: np.ndarray) -> np.ndarray:
        g = factors * basis.cube_weights(n)
        squares = sum(basis.apply_along(derivative.T**2, g[a], a) for a in range(3))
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
        space.assemble(self._stiffness)
        self.diagonal = space.zeros(dtype=np.float32)

    def update(self) -> None:
        system, space = self._system, self._system.space
        with space.borrow(self.diagonal) as total:
            space.xp.reciprocal(space.inverse_mass, out=total)
            space.backend.combine(total, system.h2, total, system.h1, self._stiffness)
            space.backend.combine(self.diagonal, 1.0, space.xp.reciprocal(total, out=total))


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
