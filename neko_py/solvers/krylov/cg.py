"""Conjugate gradients. The scalars stay on the device; the host sees one residual an iteration."""

from __future__ import annotations

import numpy as np

from neko_py.backends.operands import Array
from neko_py.solvers.convergence import Convergence
from neko_py.solvers.settings import KrylovMethod, Preconditioner, SolverSettings, krylov_methods
from neko_py.solvers.system import LinearSystem


class ConjugateGradients(KrylovMethod):
    """The components of a vector advance as one system.

    If `coupled`, their joint residual must meet the tolerance, and otherwise each one's own.
    """

    def __init__(self, system: LinearSystem, preconditioner: Preconditioner, coupled: bool) -> None:
        super().__init__(system, preconditioner)
        self._joined = np.sum if coupled else np.max
        #: For two iterations in turn: r . M r, then r . r of each component.
        self._sums = self.backend.zeros((2, 1 + system.components))
        self._energy = self.backend.zeros(1)
        self._products = self.backend.zeros(2)

    def solve(self, x: Array, r: Array, convergence: Convergence) -> None:
        with self.system.borrow(r) as p, self.system.borrow(r) as w:
            if self.preconditioner.is_diagonal:
                self._solve_fused(x, r, p, w, convergence)
            else:
                with self.system.borrow(r, self.preconditioner.dtype) as z:
                    self._solve_flexibly(x, r, p, w, z, convergence)

    def _solve_fused(
        self, x: Array, r: Array, p: Array, w: Array, convergence: Convergence
    ) -> None:
        backend, owner, diagonal = self.backend, self.system.owner, self.preconditioner.diagonal
        old, new = self._sums
        backend.cg_direction(p, r, diagonal, owner, sums=old)
        backend.sum_over_ranks(old)
        while True:
            self._advance(x, r, p, w, diagonal, old, new)
            sums = self._joined(backend.to_host(self._sums)[:, 1:], axis=1)
            done = convergence.result.iterations
            if (not done and not convergence.begin(sums[0])) or convergence.is_done(
                sums[1 - done % 2]
            ):
                return
            backend.cg_direction(p, r, diagonal, owner, top=new, bottom=old)
            old, new = new, old

    def _solve_flexibly(
        self, x: Array, r: Array, p: Array, w: Array, z: Array, convergence: Convergence
    ) -> None:
        """beta = -z . A p / p . A p holds for a preconditioner that is not symmetric, too."""
        backend, owner, sums, products = (
            self.backend,
            self.system.owner,
            self._sums[0],
            self._products,
        )
        backend.cg_direction(p, r, None, owner, sums=sums)
        square = self._joined(backend.total(sums)[1:])
        going = convergence.begin(square)
        while going:
            later = convergence.result.iterations > 0
            self.preconditioner.apply(z, r, square**-0.5)
            backend.dots(products, z[None], 1, r, w if later else None, owner=owner)
            backend.sum_over_ranks(products[: 1 + later])
            top, bottom = (products[1:], self._energy) if later else (None, None)
            backend.cg_direction(p, z, None, owner, top=top, bottom=bottom, sign=-1.0)
            self._advance(x, r, p, w, None, products, sums)
            square = self._joined(backend.to_host(sums)[1:])
            going = not convergence.is_done(square)

    def _advance(
        self, x: Array, r: Array, p: Array, w: Array, diagonal: Array, top: Array, sums: Array
    ) -> None:
        """Step along p by alpha = top[0] / p . A p."""
        self.system.apply(w, p, self._energy)
        self.backend.sum_over_ranks(self._energy)
        self.backend.cg_update(x, r, p, w, diagonal, self.system.owner, top, self._energy, sums)
        self.backend.sum_over_ranks(sums)


@krylov_methods.register("cg", "fused_cg", "fusedcg")
class Cg(SolverSettings):
    """Conjugate gradients, the usual choice for velocity. Its kernels are always fused."""

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        return ConjugateGradients(system, preconditioner, coupled=False)


@krylov_methods.register("coupled_cg", "cpldcg", "fused_coupled_cg", "fcpldcg")
class CoupledCg(SolverSettings):
    """`cg` with the tolerance on the residual of all three components together."""

    def build(self, system: LinearSystem, preconditioner: Preconditioner) -> KrylovMethod:
        return ConjugateGradients(system, preconditioner, coupled=True)
