"""The linear system (h1 A + h2 B) x = b, for continuous x that is zero on some facets."""

from __future__ import annotations

import numpy as np

from neko_py.backends.operands import Array
from neko_py.sem.numbering import facet_points
from neko_py.sem.sharing import Sharing
from neko_py.sem.space import Space


def fixed_points(sharing: Sharing, facets: np.ndarray, n: int) -> np.ndarray:
    """Flag every copy of the nodes on some (E, 6) facets, in a flat array."""
    element, facet = np.nonzero(facets)
    flags = np.zeros(sharing.size, np.uint8)
    flags[element[:, None] * n**3 + facet_points(n)[facet]] = 1
    sharing.combine(flags, np.maximum)
    return flags.astype(bool)


class System:
    """`fixed_facets` is (components, E, 6), for one component or three."""

    def __init__(self, space: Space, fixed_facets: np.ndarray) -> None:
        self.space, self.backend = space, space.backend
        self.fixed_facets = fixed_facets
        self.components = len(fixed_facets)
        self.shape = space.shape if self.components == 1 else (self.components, *space.shape)
        self.h1, self.h2 = 1.0, 0.0
        fixed = [fixed_points(space.sharing, facets, space.n) for facets in fixed_facets]
        self._fixed = self.backend.to_device(np.flatnonzero(np.stack(fixed)), np.int32)
        self._is_free = not space.comm.any(len(self._fixed))
        self._sum = self.backend.zeros(1)

    @property
    def singular(self) -> bool:
        """Whether constants solve the homogeneous problem."""
        return self._is_free and self.h2 == 0

    def assemble(self, residual: Array) -> None:
        """Turn the residuals of single elements into that of the system."""
        self.space.assemble(residual)
        self.backend.put(residual, self._fixed)

    def apply(self, out: Array, x: Array, energy: Array = None) -> None:
        """out = the operator times x, and energy[0] = this rank's part of x . out."""
        self.backend.helmholtz(out, x, self.space.stiffness, self.h1, self.h2, energy=energy)
        self.assemble(out)

    def subtract_from(self, residual: Array, x: Array) -> None:
        """Take the operator times x from the residuals of single elements."""
        self.backend.helmholtz(residual, x, self.space.stiffness, -self.h1, -self.h2, base=residual)

    def remove_mean(self, field: Array, assembled: bool = False) -> None:
        """Subtract the plain mean over all points or, if `assembled`, over the nodes."""
        space = self.space
        self.backend.dots(self._sum, field[None], 1, owner=space.owner if assembled else None)
        self.backend.sum_over_ranks(self._sum)
        count = space.global_nodes if assembled else space.global_points
        self.backend.add_constant(field, self._sum, -1 / count)
