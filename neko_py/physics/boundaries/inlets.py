"""Inlets that carry a given flow rate."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Self

from pydantic import AliasChoices, Field, model_validator

from neko_py.backends.pointwise import Pointwise
from neko_py.case.settings import RunFormula, SettingError
from neko_py.errors import InputError, on_all_ranks
from neko_py.physics.boundaries.condition import Patch, boundary_conditions
from neko_py.physics.boundaries.velocities import PrescribedVelocity

if TYPE_CHECKING:
    from neko_py.physics.boundaries.dirichlet import DirichletValues
    from neko_py.physics.material import Material

_inward = Pointwise(lambda profile, normal: -profile * normal)


@boundary_conditions.register("flow_rate")
class InflowByRate(PrescribedVelocity):
    """An inlet, along the normal, whose profile is scaled to carry a given flow."""

    label: ClassVar[int] = 2

    flow_rate: RunFormula | None = None
    """The volume that enters in unit time; in 2-D, for unit depth."""
    mass_flow_rate: RunFormula | None = Field(
        None, validation_alias=AliasChoices("mass_flow_rate", "massFlowRate")
    )
    """The same as a mass."""
    profile: RunFormula = Field(1, validate_default=True)
    """The shape of the inward speed, to any scale."""

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if (self.flow_rate is None) == (self.mass_flow_rate is None):
            raise SettingError("flow_rate", "give either it or mass_flow_rate.")
        return self

    def formula_reach(self, key: str) -> str:
        return "boundary" if key == "profile" else "number"

    def update(self, patch: Patch) -> None:
        profile = patch.evaluate([self.profile])[0]
        patch.flow.space.backend.pointwise(_inward, patch.velocity, profile, patch.surface.normal)

    def rate(self, patch: Patch, density: float) -> float:
        given = self.flow_rate or self.mass_flow_rate
        assert given
        return patch.bound([given]).numbers()[0] / (density if self.mass_flow_rate else 1.0)


class InletScaling:
    """Scales an inlet's values. It counts the rim as it ends up, which a wall may have won."""

    def __init__(
        self, condition: InflowByRate, patch: Patch, values: DirichletValues, material: Material
    ) -> None:
        self._condition, self._patch, self._values = condition, patch, values
        self._material, space, surface = material, patch.flow.space, patch.surface
        self._places = space.backend.to_device(surface.places(3))
        self._inward = space.backend.to_device(-(surface.host_normal * surface.host_area).ravel())

    def _inflow(self) -> float:
        space = self._patch.flow.space
        with space.borrow(self._patch.flow.velocity) as velocity:
            self._values.impose(velocity)
            own = (velocity.ravel().take(self._places) * self._inward).sum()
        return float(space.comm.sum(float(own)))

    def update(self) -> None:
        """The inflow is linear in the scale, so two values give the right one."""
        patch = self._patch
        wanted, single = self._condition.rate(patch, self._material.inertia.typical), self._inflow()
        patch.velocity *= 2.0
        carried = self._inflow() - single
        if carried == 0:
            problem = "it carries no flow through the zone. Give one that is positive."
            raise on_all_ranks(InputError(f"{self._condition.profile.origin}: {problem}"))
        patch.velocity *= (1 + (wanted - single) / carried) / 2
