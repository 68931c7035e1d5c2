"""s-step conjugate gradients (Chronopoulos and Gear, J. Comput. Appl. Math. 25, 1989)."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.gram import solve_gram
from neko_py.solvers.krylov.verified import FALL_IN_A_CYCLE, VerifiedMethod
from neko_py.solvers.settings import KrylovMethod, Preconditioner, SolverSettings, krylov_methods
from neko_py.solvers.system import LinearSystem

#: Iterations in a block. Beyond about five, powers of M A become too alike to tell apart.
STEPS = 4


class BlockCg(VerifiedMethod):
    """A block builds Z = [M r, M A M r, ...] with no reduction, makes it conjugate to the
    last block's directions, P = Z - P' C, and minimises the error over P.
    """

    vector_count = 4 * STEPS

    def __init__(self, system: LinearSystem, preconditioner: Preconditioner) -> None:
        super().__init__(system, preconditioner)
        #: Rows: Z . A Z, then Z . A P', then Z . r.
        self._table = self.backend.zeros((2 * STEPS + 1, STEPS))

    def cycle(self, x: Array, r: Array, square: float, convergence: Convergence) -> None:
        backend, system, floor = self.backend, self.system, FALL_IN_A_CYCLE * square
        (z, az), (p, ap) = self.vectors.reshape(2, 2, STEPS, *system.shape)
        last_gram = None
        while True:
            s = min(STEPS, convergence.iterations_left)
            for j in range(s):
                self.precondition(z[j], az[j - 1] if j else r)
                system.apply(az[j], z[j])
            for row, vector in zip(self._table, (*az, *ap, r), strict=True):
                backend.dots(row, z, s, vector, owner=system.owner)
            table = backend.total(self._table)[:, :s]
            gram, overlap = table[:s], table[STEPS:-1]
            if last_gram is not None:
                conjugation = solve_gram(last_gram, overlap)
                gram = gram - overlap.T @ conjugation
                for j in range(s):
                    self._add(-conjugation[:, j], (z[j], p), (az[j], ap))
            weights = solve_gram(gram, table[-1])
            self._add(weights, (x, z))
            self._add(-weights, (r, az))
            (z, az), (p, ap), last_gram = (p, ap), (z, az), gram
            square = self.products(r[None], r)[0]
            if convergence.is_done(square, iterations=s) or square < floor:
                return

    def _add(self, weights: np.ndarray, *sums: tuple[Array, Array]) -> None:
        self.backend.upload(self.sums[: len(weights)], weights)
        for target, rows in sums:
            self.backend.add_rows(target, rows, len(weights), self.sums, base=target)


@krylov_methods.register("cacg")
class Cacg(SolverSettings):
    """Communication-avoiding conjugate gradients: two reductions for every four iterations."""

    needs_symmetry: ClassVar[bool] = True

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        return BlockCg(system, preconditioner)
