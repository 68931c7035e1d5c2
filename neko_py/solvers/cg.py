"""Conjugate gradients. The scalars stay on the device; the host sees one residual an iteration."""

from __future__ import annotations

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.settings import KrylovMethod, Preconditioner, SolverSettings, krylov_methods
from neko_py.solvers.system import System


class ConjugateGradients(KrylovMethod):
    """The components of a vector advance as one system, and each must meet the tolerance."""

    def __init__(self, system: System, preconditioner: Preconditioner) -> None:
        super().__init__(system, preconditioner)
        #: For two iterations in turn: r . M r, then r . r of each component.
        self._sums = self.backend.zeros((2, 1 + system.components))
        self._energy = self.backend.zeros(1)
        self._products = self.backend.zeros(2)

    def solve(self, x: Array, r: Array, convergence: Convergence) -> None:
        with self.space.borrow(r) as p, self.space.borrow(r) as w:
            if self.preconditioner.is_diagonal:
                self._solve_fused(x, r, p, w, convergence)
            else:
                with self.space.borrow(r, self.preconditioner.dtype) as z:
                    self._solve_flexibly(x, r, p, w, z, convergence)

    def _solve_fused(self, x: Array, r: Array, p: Array, w: Array, convergence: Convergence) -> None:
        backend, owner, diagonal = self.backend, self.space.owner, self.preconditioner.diagonal
        old, new = self._sums
        backend.cg_direction(p, r, diagonal, owner, sums=old)
        backend.sum_over_ranks(old)
        while True:
            self._advance(x, r, p, w, diagonal, old, new)
            sums = backend.to_host(self._sums)[:, 1:].max(axis=1)
            done = convergence.result.iterations
            if (not done and not convergence.begin(sums[0])) or convergence.is_done(sums[1 - done % 2]):
                return
            backend.cg_direction(p, r, diagonal, owner, top=new, bottom=old)
            old, new = new, old

    def _solve_flexibly(
        self, x: Array, r: Array, p: Array, w: Array, z: Array, convergence: Convergence
    ) -> None:
        """beta = -z . A p / p . A p holds for a preconditioner that is not symmetric, too."""
        backend, owner, sums, products = self.backend, self.space.owner, self._sums[0], self._products
        backend.cg_direction(p, r, None, owner, sums=sums)
        square = backend.total(sums)[1:].max()
        going = convergence.begin(square)
        while going:
            later = convergence.result.iterations > 0
            self.preconditioner.apply(z, r, square**-0.5)
            backend.dots(products, z[None], 1, r, w if later else None, owner=owner)
            backend.sum_over_ranks(products[: 1 + later])
            top, bottom = (products[1:], self._energy) if later else (None, None)
            backend.cg_direction(p, z, None, owner, top=top, bottom=bottom, sign=-1.0)
            self._advance(x, r, p, w, None, products, sums)
            square = backend.to_host(sums)[1:].max()
            going = not convergence.is_done(square)

    def _advance(self, x: Array, r: Array, p: Array, w: Array, diagonal: Array, top: Array, sums: Array) -> None:
        """Step along p by alpha = top[0] / p . A p."""
        self.system.apply(w, p, self._energy)
        self.backend.sum_over_ranks(self._energy)
        self.backend.cg_update(x, r, p, w, diagonal, self.space.owner, top, self._energy, sums)
        self.backend.sum_over_ranks(sums)


@krylov_methods.register("cg")
class Cg(SolverSettings):
    """Conjugate gradients, the usual choice for velocity."""

    def build(self, system: System, preconditioner: Preconditioner) -> KrylovMethod:
        return ConjugateGradients(system, preconditioner)
