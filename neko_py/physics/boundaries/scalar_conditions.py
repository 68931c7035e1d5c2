"""The boundary conditions that a scalar can have."""

from __future__ import annotations

from typing import ClassVar

from pydantic import AliasChoices, Field

from neko_py.case.settings import OneFormula, Real, Registry
from neko_py.physics.boundaries.condition import Patch, ZoneCondition


class ScalarCondition(ZoneCondition):
    #: Whether it gives the scalar's value. If not it gives lambda ds/dn, which adds scalar.
    fixes_value: ClassVar[bool] = True


scalar_conditions: Registry[ScalarCondition] = Registry(
    "boundary condition of a scalar", ["overset_interface"]
)


@scalar_conditions.register("dirichlet")
class Dirichlet(ScalarCondition):
    """A uniform value."""

    value: Real
    """The value."""

    def start(self, patch: Patch) -> None:
        patch.scalar.fill(self.value)


@scalar_conditions.register("neumann")
class Neumann(ScalarCondition):
    """A uniform flux."""

    fixes_value: ClassVar[bool] = False

    flux: Real
    """lambda ds/dn along the outward normal: a positive flux adds scalar."""

    def start(self, patch: Patch) -> None:
        patch.scalar.fill(self.flux)


@scalar_conditions.register("expression_dirichlet", "expression")
class ExpressionDirichlet(ScalarCondition):
    """A formula for the value."""

    value: OneFormula
    """The value in terms of x, y, z, t, dt and the constants."""

    def start(self, patch: Patch) -> None:
        if not self.value.variables & {"t", "dt"}:
            patch.scalar[...] = patch.flow.evaluate(self.value, patch.surface.coordinates)

    def update(self, patch: Patch) -> None:
        if self.value.variables & {"t", "dt"}:
            patch.scalar[...] = patch.flow.evaluate(self.value, patch.surface.coordinates)


@scalar_conditions.register("expression_neumann")
class ExpressionNeumann(ExpressionDirichlet):
    """A formula for the flux."""

    fixes_value: ClassVar[bool] = False

    value: OneFormula = Field(validation_alias=AliasChoices("flux", "value"))
    """lambda ds/dn in terms of x, y, z, t, dt and the constants."""


@scalar_conditions.register("user", "user_dirichlet", "user_pointwise", "user_poinwise")
class UserDirichlet(ScalarCondition):
    """The value is set by the hook `dirichlet_conditions`."""

    hook: ClassVar[str] = "dirichlet_conditions"

    def update(self, patch: Patch) -> None:
        patch.ask_user(self, **{patch.flow.name: patch.scalar})


@scalar_conditions.register("user_neumann")
class UserNeumann(UserDirichlet):
    """The flux is set by the hook `neumann_conditions`."""

    fixes_value: ClassVar[bool] = False
    hook: ClassVar[str] = "neumann_conditions"
