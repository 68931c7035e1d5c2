"""The continuous polynomials of one order on a mesh, and what can be done with their fields."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from neko_py.backends import Backend
from neko_py.backends.operands import Array, ElementFactors
from neko_py.mesh.mesh import Mesh
from neko_py.sem import basis
from neko_py.sem.gather_scatter import GatherScatter
from neko_py.sem.geometry import check_elements
from neko_py.sem.sharing import Sharing
from neko_py.sem.surface import Surface
from neko_py.sem.workspace import Workspace


class Space:
    """A field is a device array of `shape`, and a vector field has a first axis of 3.

    Whatever takes a field's worth of memory is built at first use, and is collective then.
    """

    def __init__(self, mesh: Mesh, order: int, backend: Backend) -> None:
        self.mesh, self.comm, self.backend, self.xp = mesh, mesh.comm, backend, backend.xp
        self.order, self.n = order, order + 1
        self.shape = (mesh.count, self.n, self.n, self.n)
        self.size = mesh.count * self.n**3
        self.global_points = mesh.global_count * self.n**3
        self.geometry = check_elements(mesh, order)
        self.sharing = Sharing.of_elements(mesh, self.n)
        #: `assemble(field)` sums over the copies of each node, in place.
        self.assemble = GatherScatter(backend, self.sharing)
        #: 1 at one copy of each node, so that inner products count each node once.
        self.owner = backend.to_device(self.sharing.owner())
        self.global_nodes = int(self.comm.sum(int(self.sharing.owner().sum())))
        mass = self.host_mass()
        self.volume = float(self.comm.sum(mass.sum()))
        #: The inverse of the assembled mass matrix.
        self.inverse_mass = backend.to_device(mass)
        self.assemble(self.inverse_mass)
        self.xp.reciprocal(self.inverse_mass, out=self.inverse_mass)
        self.workspace = Workspace(backend)
        self.borrow = self.workspace.borrow
        self._sum = backend.zeros(1)
        self._fine_grids: dict[int, ElementFactors] = {}

    def zeros(self, components: int = 0, dtype: DTypeLike = np.float64) -> Array:
        return self.backend.zeros((components, *self.shape) if components else self.shape, dtype)

    def host_coordinates(self) -> np.ndarray:
        return self.geometry.coordinates.copy()

    def host_mass(self) -> np.ndarray:
        return self.geometry.field(lambda _, jacobian: jacobian, self.n) * basis.cube_weights(
            self.n
        )

    @cached_property
    def coordinates(self) -> Array:
        return self.backend.to_device(self.geometry.coordinates)

    @cached_property
    def mass(self) -> Array:
        """The mass matrix of single elements."""
        return self.backend.to_device(self.host_mass())

    @cached_property
    def stiffness(self) -> ElementFactors:
        return self.geometry.stiffness(self.backend, self.n)

    @cached_property
    def metrics(self) -> ElementFactors:
        return self.geometry.metrics(self.backend)

    @cached_property
    def _mean_weight(self) -> Array:
        copies = self.sharing.multiplicity().reshape(self.shape)
        return self.backend.to_device(1 / (copies * self.host_mass()))

    @cached_property
    def _inverse_element_mass(self) -> Array:
        return self.backend.to_device(1 / self.host_mass())

    def dealiasing(self, m: int) -> ElementFactors:
        """The factors on m Gauss points a side."""
        if m not in self._fine_grids:
            self._fine_grids[m] = self.geometry.dealiasing(self.backend, m)
        return self._fine_grids[m]

    def surface(self, facets: np.ndarray) -> Surface:
        """The facets that an (E, 6) array of flags chooses."""
        return Surface(self.backend, self.geometry, facets)

    def average(self, field: Array) -> None:
        """Give the copies of each node their mean."""
        self.assemble(field)
        field /= self.backend.to_device(self.sharing.multiplicity().reshape(self.shape))

    def integral(self, field: Array) -> float:
        self.backend.dots(self._sum, self.mass[None], 1, self.xp.ascontiguousarray(field))
        return float(self.backend.total(self._sum)[0])

    def gradient(self, field: Array, out: Array = None) -> Array:
        """The gradient within each element."""
        out = self.zeros(3) if out is None else out
        field = self.xp.ascontiguousarray(field)
        self.backend.gradient(out, field, self.metrics, weight=self._inverse_element_mass)
        return out

    def mean_gradient(self, field: Array, out: Array) -> None:
        """The gradient, made continuous by the plain mean over the copies of each node."""
        self.backend.gradient(out, field, self.metrics, weight=self._mean_weight)
        self.assemble(out)

    def curl(self, vector: Array, out: Array = None) -> Array:
        """The curl, made continuous by a mass-weighted mean."""
        out = self.zeros(3) if out is None else out
        self.backend.curl(out, vector, self.metrics)
        self.assemble(out)
        self.backend.combine(out, 1.0, out, weight=self.inverse_mass)
        return out
