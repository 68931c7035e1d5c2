"""All the boundary conditions of a fluid, as the time step uses them."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from neko_py.backends.operands import Array, SparseMatrix
from neko_py.errors import InputError
from neko_py.physics.boundaries.condition import BoundaryCondition, Patch
from neko_py.physics.boundaries.dirichlet import DirichletValues
from neko_py.physics.flow import Flow

log = logging.getLogger(__name__)

PERIODIC_LABEL = 6
PRESCRIBED = ("u_prescribed", "v_prescribed", "w_prescribed", "p_prescribed")


class Boundaries:
    """`loaded_axes` flags the axes along which a source may push against a symmetry plane."""

    def __init__(
        self,
        flow: Flow,
        assigned: Sequence[tuple[BoundaryCondition, np.ndarray]],
        loaded_axes: np.ndarray,
    ) -> None:
        self._flow, space = flow, flow.space
        self._patches = [
            (condition, Patch(flow, space.surface(facets))) for condition, facets in assigned
        ]
        surfaces = [patch.surface for _, patch in self._patches]
        with space.comm.agree():
            fixed = [condition.fixed_components(patch) for condition, patch in self._patches]
        self.velocity = DirichletValues(space, 3, surfaces, fixed)
        fixed = [np.array([[condition.fixes_pressure]]) for condition, _ in self._patches]
        self.pressure = DirichletValues(space, 1, surfaces, fixed)
        for k, (_, patch) in enumerate(self._patches):
            patch.velocity, patch.pressure = self.velocity.values[k], self.pressure.values[k][0]
        self._velocity_flux = self._flux_matrix("velocity", np.ones(space.size))
        # This flux makes dp/dn zero. A plane under load needs dp/dn = rho F . n, as a wall does.
        inverse_mass = space.backend.to_host(space.inverse_mass).ravel()
        self._force_flux = self._flux_matrix("force", inverse_mass, ~loaded_axes)
        #: (E, 6): the number of each facet's condition.
        self.labels = PERIODIC_LABEL * space.mesh.links.periodic
        for condition, facets in assigned:
            self.labels[facets] = condition.label
        self._checked = False

    def start(self) -> None:
        for condition, patch in self._patches:
            condition.start(patch)

    def state(self) -> dict[str, Array]:
        """The prescribed values as fields, if a hook sets any: it may set them just once."""
        if not any(condition.hook for condition, _ in self._patches):
            return {}
        velocity, pressure = self._flow.space.zeros(3), self._flow.space.zeros()
        self.velocity.impose(velocity)
        self.pressure.impose(pressure)
        return dict(zip(PRESCRIBED, [*velocity, pressure], strict=True))

    def restore(self, fields: Mapping[str, np.ndarray]) -> None:
        """Start, and give the hooks the values that they left."""
        self.start()
        patches = [patch for condition, patch in self._patches if condition.hook]
        for index, name in enumerate(PRESCRIBED):
            if patches and name in fields:
                field = fields[name].ravel()
                for patch in patches:
                    values = [*patch.velocity, patch.pressure][index]
                    self._flow.space.backend.upload(values, field[patch.surface.host_indices])

    def update(self) -> None:
        """Work out the values for the new time."""
        for condition, patch in self._patches:
            condition.update(patch)
        if not self._checked:
            self._checked = True
            self._check_values()

    def impose(self) -> None:
        self.velocity.impose(self._flow.velocity)
        self.pressure.impose(self._flow.pressure)

    def subtract_fluxes(self, rhs: Array, assembled_force: Array, rate: float) -> None:
        """Take the integrals of q (rate u . n + F . n) from the pressure's right-hand side."""
        backend = self._flow.space.backend
        backend.sparse_product(rhs, self._velocity_flux, self._flow.velocity, -rate, base=rhs)
        backend.sparse_product(rhs, self._force_flux, assembled_force, -1.0, base=rhs)

    def _flux_matrix(self, kind: str, weight: np.ndarray, axes: ArrayLike = True) -> SparseMatrix:
        """Maps a vector field v to the integrals of q weight v . n over the facets of one kind."""
        space = self._flow.space
        surfaces = [patch.surface for condition, patch in self._patches if condition.flux == kind]
        points = np.concatenate([np.zeros(0, int), *(s.host_indices for s in surfaces)])
        areas = np.hstack([np.zeros((3, 0)), *(s.host_area * s.host_normal for s in surfaces)])
        rows, places = np.unique(points, return_inverse=True)
        values = np.column_stack(
            [np.bincount(places, part, len(rows)) * weight[rows] for part in areas]
        )
        values = values * np.asarray(axes)
        indices = rows, 3 * np.arange(len(rows) + 1), rows[:, None] + space.size * np.arange(3)
        rows, starts, columns = (space.backend.to_device(array, np.int32) for array in indices)
        return SparseMatrix(rows, starts, columns, space.backend.to_device(values, np.float64))

    def _check_values(self) -> None:
        space, flux = self._flow.space, np.zeros(2)
        with space.comm.agree():
            for condition, patch in self._patches:
                velocity, pressure = map(space.backend.to_host, (patch.velocity, patch.pressure))
                if not (np.isfinite(velocity).all() and np.isfinite(pressure).all()):
                    raise InputError(
                        f'fluid.boundary_conditions: "{condition.type}" on zones '
                        f"{condition.zone_indices} gives a value that is not finite at "
                        f"t = {self._flow.clock.t:g}."
                    )
                if condition.flux == "velocity":
                    outward = (velocity * patch.surface.host_normal).sum(axis=0)
                    flux += patch.surface.host_area @ np.column_stack(
                        [outward, np.abs(velocity).sum(axis=0)]
                    )
        net, scale = space.comm.sum(flux)
        if abs(net) > 0.01 * scale and not any(c.fixes_pressure for c, _ in self._patches):
            log.warning(
                f"the prescribed velocities carry a net flow of {net:.3g} out of a domain that has "
                "no outflow, so the flow cannot be free of divergence."
            )
