"""Flexible, restarted GMRES (Saad, SIAM J. Sci. Comput. 14, 1993)."""

from __future__ import annotations

import math

import numpy as np
from pydantic import Field

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.settings import (
    KrylovMethod,
    Preconditioner,
    SolverSettings,
    inverse_norm,
    krylov_methods,
)
from neko_py.solvers.system import LinearSystem

#: Classical Gram-Schmidt takes one reduction, but loses orthogonality as the square of the
#: residual's fall, and the estimate of the residual with it. So a cycle ends at this fall.
FALL_IN_A_CYCLE = 1e-6


class FlexibleGmres(KrylovMethod):
    """The basis v is not normalised, which saves a pass; its squared norms are kept instead."""

    def __init__(self, system: LinearSystem, preconditioner: Preconditioner, size: int) -> None:
        super().__init__(system, preconditioner)
        self._size = size
        self._v = self.backend.zeros((size + 1, *system.shape))
        self._z = self.backend.zeros((size, *system.shape), preconditioner.dtype)
        #: The products of the newest v with those before it, and then the squares of all.
        self._sums = self.backend.sums(2 * (size + 1))
        self._products, self._squares = self._sums.array.reshape(2, -1)
        self._one, self._scale = self.backend.to_device(np.ones(1)), self.backend.zeros(1)

    def solve(self, x: Array, r: Array, convergence: Convergence) -> None:
        backend, system = self.backend, self.system
        while True:
            # The first iteration does not wait for the host to see the residual.
            self.replay(self._begin, r)
            sums = self._read()
            square = sums[1][0]
            if not convergence.result.iterations:
                if not convergence.begin(square):
                    return
            elif square == 0:
                convergence.is_done(square, iterations=0)
                return
            count, done = self._cycle(sums, convergence)
            if done:
                backend.add_rows(x, self._z, count, self._products, base=x)
                return
            correction = self._v[1]
            backend.add_rows(correction, self._z, count, self._products)
            backend.combine(x, 1.0, x, 1.0, correction)
            system.correct_residual(r, self._v[0], correction, work=r)

    def _begin(self, r: Array) -> None:
        """v_0 = r, and the first iteration."""
        square = self._squares[:1]
        self.backend.add_rows(
            self._v[0], r[None], 1, self._one, owner=self.system.owner, square=square
        )
        self._reduce_square(0)
        self._extend(0)

    def _extend(self, j: int) -> None:
        """Make z_j and v_j+1 from v_j."""
        backend, owner, v, w = self.backend, self.system.owner, self._v, self._v[j + 1]
        products, square = self._products[: j + 1], self._squares[j + 1 : j + 2]
        backend.pointwise(inverse_norm, self._scale, self._squares[j : j + 1])
        self.preconditioner.apply(self._z[j], v[j], self._scale)
        self.system.apply(w, self._z[j])
        backend.dots(products, v, j + 1, w, owner=owner)
        self._sums.reduce(slice(j + 1))
        backend.add_rows(
            w, v, j + 1, products, -1.0, divisors=self._squares, base=w, owner=owner, square=square
        )
        self._reduce_square(j + 1)

    def _reduce_square(self, j: int) -> None:
        self._sums.reduce(slice(self._size + 1 + j, self._size + 2 + j))

    def _read(self) -> list[list[float]]:
        return list(self._sums.read().reshape(2, -1).tolist())

    def _cycle(self, sums: list[list[float]], convergence: Convergence) -> tuple[int, bool]:
        """Go on from the `sums` of the first iteration.

        Leave the weights of the first `count` z in `_products`; return count and if done.
        """
        norm = math.sqrt(sums[1][0])
        triangle, target = np.zeros((self._size, self._size)), [norm]
        rotations: list[tuple[float, float]] = []
        floor = FALL_IN_A_CYCLE * norm
        for j in range(self._size):
            if j:
                self.replay(self._extend, j)
                sums = self._read()
            # The column of the Hessenberg matrix.
            products, norms = sums[0], [math.sqrt(square) for square in sums[1][: j + 2]]
            column = [products[i] / norms[i] for i in range(j + 1)] + norms[-1:]
            norm = column[j + 1]
            for i, (cos, sin) in enumerate(rotations):
                column[i : i + 2] = (
                    cos * column[i] + sin * column[i + 1],
                    cos * column[i + 1] - sin * column[i],
                )
            length = math.hypot(column[j], norm)
            cos, sin = (column[j] / length, norm / length) if length else (0.0, 1.0)
            rotations.append((cos, sin))
            triangle[:j, j], triangle[j, j] = column[:j], length or 1.0
            target[j:] = cos * target[j], -sin * target[j]
            done = convergence.is_done(target[-1] * target[-1])
            if done or norm == 0 or abs(target[-1]) < floor:
                break
        count = len(rotations)
        weights = np.zeros(count)
        with np.errstate(all="ignore"):  # a run that has blown up is reported by the caller
            for i in reversed(range(count)):
                weights[i] = (target[i] - triangle[i, :count] @ weights) / triangle[i, i]
        self.backend.upload(self._products[:count], weights)
        return count, done


@krylov_methods.register("gmres")
class Gmres(SolverSettings):
    """Flexible, restarted GMRES, the usual choice for pressure."""

    space_size: int | None = Field(None, gt=0, le=200)
    """Iterations between two restarts: by default 30, and 20 on a GPU, to save memory."""

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        size = self.space_size or system.backend.gmres_space_size
        return FlexibleGmres(system, preconditioner, min(size, self.max_iterations))
