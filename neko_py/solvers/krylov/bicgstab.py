"""BiCGStab, preconditioned on the right (van der Vorst, SIAM J. Sci. Stat. Comput. 13, 1992)."""

from __future__ import annotations

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.krylov.verified import FALL_IN_A_CYCLE, VerifiedMethod, quotient
from neko_py.solvers.settings import KrylovMethod, Preconditioner, SolverSettings, krylov_methods
from neko_py.solvers.system import LinearSystem


class StabilisedBiCg(VerifiedMethod):
    vector_count = 5

    def cycle(self, x: Array, r: Array, square: float, convergence: Convergence) -> None:
        backend, system, floor = self.backend, self.system, FALL_IN_A_CYCLE * square
        shadow, p, v, t, z = self.vectors
        rho, scale = square, square**-0.5
        backend.combine(shadow, 1.0, r)
        backend.combine(p, 1.0, r)

        def step(length: float, image: Array) -> None:
            backend.combine(x, 1.0, x, length, z)
            backend.combine(r, 1.0, r, -length, image)

        while True:
            self.precondition(z, p, scale)
            system.apply(v, z)
            alpha = quotient(rho, self.products(shadow[None], v)[0])
            step(alpha, v)
            self.precondition(z, r, scale)
            system.apply(t, z)
            omega = quotient(*self.products(t[None], r, t))
            step(omega, t)
            last_rho, (rho, square) = rho, self.products(r[None], shadow, r)
            if convergence.is_done(square) or square < floor or not (rho and alpha and omega):
                return
            beta = rho / last_rho * alpha / omega
            backend.combine(p, 1.0, p, -omega, v)
            backend.combine(p, 1.0, r, beta, p)


@krylov_methods.register("bicgstab")
class Bicgstab(SolverSettings):
    """Stabilised bi-conjugate gradients. An iteration applies the operator twice."""

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        return StabilisedBiCg(system, preconditioner)
