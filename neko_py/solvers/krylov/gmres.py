"""Flexible, restarted GMRES (Saad, SIAM J. Sci. Comput. 14, 1993)."""

from __future__ import annotations

import math

import numpy as np
from pydantic import Field

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.settings import KrylovMethod, Preconditioner, SolverSettings, krylov_methods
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
        self._scalars = self.backend.zeros((2, size + 1))
        self._products, self._squares = self._scalars
        self._one = self.backend.to_device(np.ones(1))

    def solve(self, x: Array, r: Array, convergence: Convergence) -> None:
        backend, system = self.backend, self.system
        square = self._start_from(r)
        done = not convergence.begin(square)
        while not done:
            count, done = self._cycle(math.sqrt(square), convergence)
            if done:
                backend.add_rows(x, self._z, count, self._products, base=x)
                return
            correction = self._v[1]
            backend.add_rows(correction, self._z, count, self._products)
            backend.combine(x, 1.0, x, 1.0, correction)
            system.correct_residual(r, self._v[0], correction, work=r)
            square = self._start_from(r)
            done = square == 0 and convergence.is_done(square, iterations=0)

    def _start_from(self, r: Array) -> float:
        square = self._squares[:1]
        self.backend.add_rows(
            self._v[0], r[None], 1, self._one, owner=self.system.owner, square=square
        )
        self.backend.sum_over_ranks(square)
        return float(self.backend.to_host(square)[0])

    def _cycle(self, norm: float, convergence: Convergence) -> tuple[int, bool]:
        """Leave the weights of the first `count` z in `_products`; return count and if done."""
        triangle, target = np.zeros((self._size, self._size)), [norm]
        rotations: list[tuple[float, float]] = []
        floor = FALL_IN_A_CYCLE * norm
        for j in range(self._size):
            column = self._extend(j, norm)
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

    def _extend(self, j: int, norm: float) -> list[float]:
        """Make z_j and v_j+1 from v_j, which has this norm; return the Hessenberg column."""
        backend, owner, v, w = self.backend, self.system.owner, self._v, self._v[j + 1]
        products, square = self._products[: j + 1], self._squares[j + 1 : j + 2]
        self.preconditioner.apply(self._z[j], v[j], 1 / norm)
        self.system.apply(w, self._z[j])
        backend.dots(products, v, j + 1, w, owner=owner)
        backend.sum_over_ranks(products)
        backend.add_rows(
            w, v, j + 1, products, -1.0, divisors=self._squares, base=w, owner=owner, square=square
        )
        backend.sum_over_ranks(square)
        products, squares = backend.to_host(self._scalars)[:, : j + 2].tolist()
        norms = [math.sqrt(square) for square in squares]
        return [products[i] / norms[i] for i in range(j + 1)] + norms[-1:]


@krylov_methods.register("gmres")
class Gmres(SolverSettings):
    """Flexible, restarted GMRES, the usual choice for pressure."""

    space_size: int = Field(30, gt=0, le=200)
    """Iterations between two restarts."""

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        return FlexibleGmres(system, preconditioner, min(self.space_size, self.max_iterations))
