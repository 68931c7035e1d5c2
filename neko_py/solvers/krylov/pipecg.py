"""Pipelined conjugate gradients (Ghysels and Vanroose, Parallel Comput. 40, 2014, algorithm 4)."""

from __future__ import annotations

from typing import ClassVar

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.krylov.verified import FALL_IN_A_CYCLE, VerifiedMethod, quotient
from neko_py.solvers.settings import KrylovMethod, Preconditioner, SolverSettings, krylov_methods
from neko_py.solvers.system import LinearSystem


class PipelinedCg(VerifiedMethod):
    """u = M r, w = A u, m = M w and n = A m; p, s, q and z are their search directions."""

    vector_count = 9

    def cycle(self, x: Array, given: Array, square: float, convergence: Convergence) -> None:
        backend, system, floor = self.backend, self.system, FALL_IN_A_CYCLE * square
        r, w, u, m, n, p, s, q, z = self.vectors
        backend.combine(r, 1.0, given)
        self.precondition(u, r)
        system.apply(w, u)
        alpha = last_gamma = 0.0
        while True:
            # The one reduction travels while the preconditioner and the operator work.
            backend.dots(self.sums, self.vectors, 2, u, r, owner=system.owner)
            await_sums = backend.comm.start_sum(backend.to_host(self.sums[:3]))
            self.precondition(m, w)
            system.apply(n, m)
            gamma, delta, square = await_sums().tolist()
            if last_gamma and (convergence.is_done(square) or square < floor):
                return
            beta = quotient(gamma, last_gamma)
            alpha, last_gamma = quotient(gamma, delta - beta * quotient(gamma, alpha)), gamma
            if not alpha > 0:
                convergence.is_done(square)
                return
            for direction, source, target, sign in (
                (p, u, x, 1),
                (s, w, r, -1),
                (q, m, u, -1),
                (z, n, w, -1),
            ):
                backend.combine(direction, 1.0, source, beta, direction if beta else None)
                backend.combine(target, 1.0, target, sign * alpha, direction)


@krylov_methods.register("pipecg")
class Pipecg(SolverSettings):
    """Conjugate gradients with one reduction an iteration, which overlaps the other work."""

    needs_symmetry: ClassVar[bool] = True

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        return PipelinedCg(system, preconditioner)
