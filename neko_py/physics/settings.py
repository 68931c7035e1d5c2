"""The `numerics` and `fluid` objects of a case."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import AliasChoices, Field, field_validator, model_validator

from neko_py.case.settings import PositiveReal, SettingError, Settings
from neko_py.errors import InputError
from neko_py.mesh.mesh import Mesh
from neko_py.physics import material
from neko_py.physics.boundaries.condition import BoundaryCondition
from neko_py.physics.boundaries.condition import boundary_conditions as boundary_types
from neko_py.physics.boundaries.zones import assign_facets, check_listed_once
from neko_py.physics.flow import FlowOption
from neko_py.physics.flow_rate import FlowRateSettings
from neko_py.physics.hooks import UserHooks
from neko_py.physics.initial_conditions import InitialCondition, initial_conditions
from neko_py.physics.sources.source import Source
from neko_py.physics.sources.source import source_terms as source_types
from neko_py.solvers.settings import SolverSettings, completed_with, krylov_methods

VELOCITY_SOLVER = {"type": "cg", "preconditioner": "jacobi", "absolute_tolerance": 1e-7}
PRESSURE_SOLVER = {
    "type": "gmres",
    "preconditioner": "hsmg",
    "absolute_tolerance": 1e-5,
    "projection_space_size": 10,
}


class NumericsSettings(Settings):
    """The discretisation."""

    not_built: ClassVar[dict[str, object]] = {"oifs": False}

    polynomial_order: int = Field(ge=1, le=15)
    """The degree N within an element, which has N + 1 points a side."""
    time_order: Literal[1, 2, 3]
    """The order of the BDF and extrapolation schemes."""
    dealias: bool = False
    """Integrate the advection term on a finer grid."""
    dealiased_polynomial_order: int | None = Field(
        None,
        le=32,
        validation_alias=AliasChoices("dealiased_polynomial_order", "dealiased_polynomial order"),
    )
    """Points a side of that grid; 3 (N + 1) / 2, rounded down, if not given."""

    @model_validator(mode="after")
    def _check_fine_grid(self) -> Self:
        if self.dealias and self.fine_points <= self.polynomial_order:
            least = self.polynomial_order + 1
            raise SettingError(
                "dealiased_polynomial_order", f"it counts points, and must be at least {least}."
            )
        return self

    @property
    def fine_points(self) -> int:
        given = self.dealiased_polynomial_order
        return 3 * (self.polynomial_order + 1) // 2 if given is None else given


class FluidSettings(Settings):
    """The fluid, its boundaries and its solvers."""

    not_built: ClassVar[dict[str, object]] = {
        "nut_field": "",
        "full_stress_formulation": False,
        "cyclic": False,
        "ale": None,
        "svv": None,
        "schwarz_iterations": 0,
    }

    scheme: Literal["pnpn"] = "pnpn"
    """The splitting scheme."""
    name: str = "fluid"
    """What hooks call this solver."""
    Re: PositiveReal | None = None
    """Short for rho = 1 and mu = 1 / Re."""
    rho: PositiveReal | None = None
    """Density; 1 if not given."""
    mu: PositiveReal | None = None
    """Dynamic viscosity."""
    initial_condition: Annotated[InitialCondition, initial_conditions]
    """The flow at the start. A restart ignores it."""
    boundary_conditions: list[Annotated[BoundaryCondition, boundary_types]] = Field(
        [], max_length=1000
    )
    """One for each labelled zone. Where two meet, the later one wins."""
    inflow_condition: Annotated[BoundaryCondition, boundary_types] | None = None
    """The condition on inlets that an old mesh marks itself."""
    allow_unset_zones: bool = False
    """Leave zones without a condition free, with a warning, as the old layout does."""
    source_terms: list[Annotated[Source, source_types]] = Field([])
    """Accelerations added to the momentum equation."""
    flow_rate_force: FlowRateSettings | None = None
    """Holds the flow rate along a periodic direction."""
    velocity_solver: Annotated[SolverSettings, krylov_methods, completed_with(VELOCITY_SOLVER)] = (
        Field({}, validate_default=True)
    )
    """The solver of the momentum equation. Keys left out give `cg` with `jacobi` at 1e-7."""
    pressure_solver: Annotated[SolverSettings, krylov_methods, completed_with(PRESSURE_SOLVER)] = (
        Field({}, validate_default=True)
    )
    """The solver of the pressure equation. Keys left out give `gmres` with `hsmg` at 1e-5 and,
    unless `type` is given, a projection space of 10."""
    strict_convergence: bool = False
    """Stop the run when a solver misses its tolerance, instead of warning."""
    freeze: bool = False
    """Keep the initial velocity."""
    advection: bool = True
    """With false, solve the Stokes equations."""

    @field_validator("boundary_conditions")
    @classmethod
    def _check_zone_lists(cls, conditions: list[BoundaryCondition]) -> list[BoundaryCondition]:
        check_listed_once(conditions)
        return conditions

    @model_validator(mode="after")
    def _check_properties(self) -> Self:
        if self.Re and (self.mu or self.rho):
            raise SettingError("Re", "it stands for rho and mu, so give either it or them.")
        return self

    @property
    def viscosity(self) -> float | None:
        return 1 / self.Re if self.Re else self.mu

    def input_files(self) -> list[Path]:
        return self.initial_condition.input_files()

    def needed_hooks(self) -> dict[str, str]:
        """Each hook that the user's file must have, with a key that needs it."""
        options: dict[str, FlowOption | None] = {
            "initial_condition": self.initial_condition,
            "inflow_condition": self.inflow_condition,
            **{
                f"boundary_conditions[{k}]": item for k, item in enumerate(self.boundary_conditions)
            },
            **{f"source_terms[{k}]": item for k, item in enumerate(self.source_terms)},
        }
        return {
            option.hook: f"fluid.{key}" for key, option in options.items() if option and option.hook
        }

    def check_hooks(self, hooks: UserHooks) -> None:
        for hook, key in self.needed_hooks().items():
            if not hooks.has(hook):
                raise InputError(
                    f"{key} needs the hook {hook}. Write it in a Python file, and name that with "
                    "--user or user_file."
                )
        if self.viscosity is None and not hooks.has(material.HOOK):
            raise InputError(
                f"fluid: the viscosity is missing. Give Re, or mu, or the hook {material.HOOK}."
            )

    def check_zones(self, mesh: Mesh) -> list[tuple[BoundaryCondition, np.ndarray]]:
        """Each condition with its facets, or an InputError on all ranks."""
        return assign_facets(
            mesh, self.boundary_conditions, self.inflow_condition, self.allow_unset_zones
        )
