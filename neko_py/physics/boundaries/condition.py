"""What all boundary conditions have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from neko_py.backends.operands import Array
from neko_py.case.settings import PositiveInteger, Registry
from neko_py.errors import InputError
from neko_py.physics.flow import Flow, FlowOption
from neko_py.physics.hooks import FieldSet
from neko_py.sem.surface import Surface

#: How far the normal's largest component may be from 1 on a facet that faces an axis.
ALIGNMENT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class BoundaryInfo:
    """The `bc` argument of the hook `dirichlet_conditions`."""

    name: str
    zone_indices: list[int]
    normal: Array


@dataclass(eq=False)
class Patch:
    """This rank's facets of one condition, with the values prescribed at their M points."""

    flow: Flow
    surface: Surface
    #: (3, M) and (M,). They start as zeros, and keep their values from step to step.
    velocity: Array = None
    pressure: Array = None

    def flow_velocity(self) -> Array:
        return self.flow.velocity.reshape(3, self.flow.space.size).take(
            self.surface.indices, axis=1
        )

    def normal_components(self, condition: BoundaryCondition) -> np.ndarray:
        """(3, F): flags the axis that each facet faces."""
        surface, space = self.surface, self.flow.space
        alignment = np.abs(surface.host_normal).reshape(3, -1, space.n**2).mean(axis=2)
        faced = alignment > 1 - ALIGNMENT_TOLERANCE
        if not faced.any(axis=0).all():
            first = faced.any(axis=0).argmin()
            facet = space.mesh.describe(surface.elements[first], surface.facets[first])
            raise InputError(
                f'fluid.boundary_conditions: "{condition.type}" needs a boundary that faces the '
                f"x, y or z axis, and {facet} does not."
            )
        return faced

    def ask_user(self, condition: BoundaryCondition, **values: Array) -> None:
        flow, surface = self.flow, self.surface
        fields = FieldSet(values, lambda: surface.coordinates, flow.space.xp)
        info = BoundaryInfo(
            condition.name or condition.type, list(condition.zone_indices), surface.normal
        )
        flow.hooks.call("dirichlet_conditions", fields, info, flow.hooks.time())


class BoundaryCondition(FlowOption):
    """Whatever a condition does not fix has a zero normal derivative."""

    #: Its number in the file that `output_boundary` writes.
    label: ClassVar[int] = 0
    fixes_pressure: ClassVar[bool] = False
    #: Whose flux enters the pressure equation: that of the new velocity, or of the explicit terms.
    flux: ClassVar[Literal["velocity", "force", None]] = None

    zone_indices: list[PositiveInteger] = []  # noqa: RUF012
    """The zones of the mesh that it applies to."""
    name: str = ""
    """What hooks and messages call it."""
    allow_absent_zones: bool = False
    """Ignore zones that the mesh lacks, as the old layout does."""

    def fixed_components(self, patch: Patch) -> np.ndarray:
        """Flags the velocity components that it prescribes, as (3, F) or (3, 1)."""
        return np.zeros((3, 1), bool)

    def start(self, patch: Patch) -> None:
        """Set the values that never change. The flow has its initial or restored fields."""

    def update(self, patch: Patch) -> None:
        """Set the values for the clock's time. The flow is still that of the step before."""


boundary_conditions: Registry[BoundaryCondition] = Registry(
    "boundary condition", ["shear_stress", "wall_model", "overset_interface"]
)
