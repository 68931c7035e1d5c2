"""Conditions that prescribe the velocity through the boundary: walls, inlets and symmetry."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from neko_py.case.settings import Formula, Vector3
from neko_py.physics.blasius import BlasiusLayer
from neko_py.physics.boundaries.condition import BoundaryCondition, Patch, boundary_conditions


@boundary_conditions.register("symmetry")
class Symmetry(BoundaryCondition):
    """No flow through the boundary, and no shear along it."""

    label: ClassVar[int] = 4
    flux: ClassVar[Literal["force"]] = "force"
    directions: ClassVar[Literal["normal"]] = "normal"


class PrescribedVelocity(BoundaryCondition):
    flux: ClassVar[Literal["velocity"]] = "velocity"

    def fixed_components(self, patch: Patch) -> np.ndarray:
        return np.ones((3, 1), bool)


@boundary_conditions.register("no_slip")
class NoSlip(PrescribedVelocity):
    """A wall at rest."""

    label: ClassVar[int] = 1
    not_built: ClassVar[dict[str, object]] = {"moving": False}


@boundary_conditions.register("velocity_value")
class VelocityValue(PrescribedVelocity):
    """A uniform velocity: an inlet or a sliding wall."""

    label: ClassVar[int] = 2

    value: Vector3
    """The velocity."""

    def start(self, patch: Patch) -> None:
        for component, value in zip(patch.velocity, self.value, strict=True):
            component.fill(value)


@boundary_conditions.register("blasius_profile")
class BlasiusProfile(PrescribedVelocity, BlasiusLayer):
    """A boundary layer. Its wall is at z = 0 for flow along x, x = 0 for y, and y = 0 for z."""

    label: ClassVar[int] = 11

    def start(self, patch: Patch) -> None:
        patch.flow.space.backend.upload(
            patch.velocity, self.profile(patch.surface.host_coordinates)
        )


@boundary_conditions.register("expression_velocity")
class ExpressionVelocity(PrescribedVelocity):
    """A formula for each component of the velocity."""

    label: ClassVar[int] = 2

    value: tuple[Formula, Formula, Formula]
    """u, v and w in terms of x, y, z, t, dt and the constants."""

    def start(self, patch: Patch) -> None:
        self._evaluate(patch, unsteady=False)

    def update(self, patch: Patch) -> None:
        self._evaluate(patch, unsteady=True)

    def _evaluate(self, patch: Patch, unsteady: bool) -> None:
        for component, formula in zip(patch.velocity, self.value, strict=True):
            if bool(formula.variables & {"t", "dt"}) == unsteady:
                component[...] = patch.flow.evaluate(formula, patch.surface.coordinates)


@boundary_conditions.register(
    "user_velocity", "user_velocity_pointwise", "user_pointwise", "user_poinwise"
)
class UserVelocity(PrescribedVelocity):
    """The velocity is set by the hook `dirichlet_conditions`."""

    label: ClassVar[int] = 7
    hook: ClassVar[str] = "dirichlet_conditions"

    components: list[Literal["u", "v", "w"]] = Field(["u", "v", "w"], min_length=1)
    """The components that are prescribed."""

    def fixed_components(self, patch: Patch) -> np.ndarray:
        return np.array([[name in self.components] for name in "uvw"])

    def update(self, patch: Patch) -> None:
        u, v, w = patch.velocity
        patch.ask_user(self, u=u, v=v, w=w)
