"""The linear system (h1 A + h2 B) x = b, for continuous x that is zero on some facets."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from neko_py.backends import Backend
from neko_py.backends.operands import Array
from neko_py.sem.numbering import facet_points
from neko_py.sem.sharing import Sharing
from neko_py.sem.space import Space
from neko_py.sem.workspace import Workspace
from neko_py.solvers.spectrum import noise


def fixed_points(sharing: Sharing, facets: np.ndarray, n: int) -> np.ndarray:
    """Flag every copy of the nodes on some (E, 6) facets, in a flat array."""
    element, facet = np.nonzero(facets)
    flags = np.zeros(sharing.size, np.uint8)
    flags[element[:, None] * n**3 + facet_points(n)[facet]] = 1
    sharing.combine(flags, np.maximum)
    return flags.astype(bool)


class LinearSystem(ABC):
    """What a Krylov method sees: a symmetric operator on vectors that repeat shared unknowns."""

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        owner: Array,
        unknowns: int,
        workspace: Workspace,
    ) -> None:
        self.backend, self.shape, self.owner, self.borrow = backend, shape, owner, workspace.borrow
        self.components = shape[0] if len(shape) == 5 else 1
        self._unknowns, self._sum = unknowns, backend.zeros(1)

    @property
    @abstractmethod
    def singular(self) -> bool:
        """Whether constants solve the homogeneous problem."""

    @abstractmethod
    def apply(self, out: Array, x: Array, energy: Array = None) -> None:
        """out = the operator times x, and energy[0] = this rank's part of x . out."""

    @abstractmethod
    def noise(self) -> Array:
        """A rough vector that does not depend on the partition."""

    def remove_mean(self, x: Array, copies: int = 0) -> None:
        """Subtract the mean over the unknowns or, given their number, over all their copies."""
        self.backend.dots(self._sum, x[None], 1, owner=None if copies else self.owner)
        self.backend.sum_over_ranks(self._sum)
        self.backend.add_constant(x, self._sum, -1 / (copies or self._unknowns))

    def correct_residual(self, out: Array, r: Array, correction: Array, work: Array) -> None:
        """out = r - the operator times the correction. `out` may be `r` or `work`."""
        self.apply(work, correction)
        self.backend.combine(out, 1.0, r, -1.0, work)
        if self.singular:  # round-off in the null space would put a floor under the residual
            self.remove_mean(out)


class System(LinearSystem):
    """`fixed_facets` is (components, E, 6), for one component or three."""

    def __init__(self, space: Space, fixed_facets: np.ndarray) -> None:
        shape = space.shape if len(fixed_facets) == 1 else (len(fixed_facets), *space.shape)
        super().__init__(space.backend, shape, space.owner, space.global_nodes, space.workspace)
        self.space, self.fixed_facets = space, fixed_facets
        self.h1, self.h2 = 1.0, 0.0
        fixed = [fixed_points(space.sharing, facets, space.n) for facets in fixed_facets]
        self._fixed = self.backend.to_device(np.flatnonzero(np.stack(fixed)), np.int32)
        self._is_free = not space.comm.any(len(self._fixed))

    @property
    def singular(self) -> bool:
        return self._is_free and self.h2 == 0

    def noise(self) -> Array:
        values = np.broadcast_to(noise(self.space.mesh, self.space.n), self.shape)
        field = self.backend.to_device(values, np.float64)
        self.assemble(field)
        return field

    def assemble(self, residual: Array) -> None:
        """Turn the residuals of single elements into that of the system."""
        self.space.assemble(residual)
        self.backend.put(residual, self._fixed)

    def apply(self, out: Array, x: Array, energy: Array = None) -> None:
        self.backend.helmholtz(out, x, self.space.stiffness, self.h1, self.h2, energy=energy)
        self.assemble(out)

    def subtract_from(self, residual: Array, x: Array) -> None:
        """Take the operator times x from the residuals of single elements."""
        self.backend.helmholtz(residual, x, self.space.stiffness, -self.h1, -self.h2, base=residual)
