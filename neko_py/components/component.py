"""What a simulation component is: its common keys, and the calls that a run makes to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import model_validator

from neko_py.case.settings import Integer, Real, Registry, Typed
from neko_py.components.keys import FileStem, Precision
from neko_py.components.schedule import Control, Schedule

if TYPE_CHECKING:
    from neko_py.mesh.mesh import Mesh
    from neko_py.physics.clock import Clock
    from neko_py.physics.equations import Equations
    from neko_py.physics.fields import RunFields
    from neko_py.physics.fluid import Fluid
    from neko_py.sem.space import Space

ComponentControl = Literal[
    "simulationtime", "nsamples", "tsteps", "never", "global", "fluid_output"
]
FOLLOWS_FLUID = ("global", "fluid_output")


@dataclass(frozen=True)
class RunView:
    """What a component may look at."""

    space: Space
    equations: Equations
    clock: Clock
    #: Every field of the run by name, those of the components included.
    fields: RunFields

    @property
    def fluid(self) -> Fluid:
        return self.equations.fluid


class Component:
    """Observes a run. All ranks make every call."""

    #: The fields that `compute` fills, under the names that `fields_made` gave.
    fields: Sequence[Any] = ()
    #: Further fields that it carries from step to step, which a checkpoint must keep.
    memory: Mapping[str, Any] = MappingProxyType({})
    #: What `compute` measured, in the order of `columns`.
    row: Sequence[float] = ()

    def preprocess(self) -> None:
        """Work before the fluid's step."""

    def compute(self) -> None:
        """Work after the fluid's step: fill `fields` and `row`."""

    def describe(self) -> str:
        """What the log says about the latest `compute`, if anything."""
        return ""


class ComponentSettings(Typed):
    """The keys that all simulation components share."""

    not_built: ClassVar[dict[str, object]] = {"is_user": False}
    #: The columns of the component's CSV file after `step` and `time`; none for no file.
    columns: ClassVar[tuple[str, ...]] = ()
    #: 0 if the initial condition is worth computing on, else 1.
    first_step: ClassVar[int] = 0

    name: str | None = None
    """A unique name; by default the type, with `_2`, `_3` and so on for further ones."""
    order: Integer | None = None
    """Components run in ascending order, and then those without this key."""
    preprocess_control: Control = "tsteps"
    """What `preprocess_value` counts."""
    preprocess_value: Real = 1
    """How often the component works before the fluid's step."""
    compute_control: ComponentControl = "tsteps"
    """What `compute_value` counts; `fluid_output` follows the fluid's field files."""
    compute_value: Real = 1
    """How often the component computes."""
    output_control: ComponentControl | None = None
    """What `output_value` counts; `global` follows the fluid's field files."""
    output_value: Real | None = None
    """How often the component writes its own file; by default whenever it computes."""
    output_filename: FileStem | None = None
    """The name of its own file. Without it a table takes `name`, and fields join the fluid's."""
    output_precision: Precision = "single"
    """The precision of its own field files."""

    def fields_read(self) -> Sequence[str]:
        """The names of the fields that the component needs."""
        return ()

    def fields_made(self) -> Sequence[str]:
        """The names of the fields that it adds to the run."""
        return ()

    def check_order(self, order: int) -> None:
        """Raise a SettingError if it does not suit this polynomial order."""

    def check(self, mesh: Mesh) -> None:
        """Raise an InputError, on all ranks, if the mesh does not suit."""

    def build(self, run: RunView) -> Component:
        raise NotImplementedError

    def schedules(self, fluid_output: Schedule) -> tuple[Schedule, Schedule, Schedule]:
        """When to preprocess, to compute and to write."""

        def schedule(prefix: str, control: str, value: float | None) -> Schedule:
            follows = control in FOLLOWS_FLUID
            return fluid_output if follows else Schedule.from_keys(prefix, control, value)

        output_value = self.compute_value if self.output_value is None else self.output_value
        return (
            schedule("preprocess", self.preprocess_control, self.preprocess_value),
            schedule("compute", self.compute_control, self.compute_value),
            schedule("output", self.output_control or self.compute_control, output_value),
        )

    @model_validator(mode="after")
    def _check_schedules(self) -> Self:
        self.schedules(Schedule())
        return self


simulation_components: Registry[ComponentSettings] = Registry(
    "simulation component",
    not_built=(
        *("div", "divergence", "grad", "gradient", "weak_grad", "weak_gradient", "derivative"),
        *("lambda2", "field_writer", "spectral_error", "probes"),
        *("fluid_stats", "scalar_stats", "user_stats", "fluid_sgs_stats", "scalar_sgs_stats"),
        *("spatial_average", "field_subsampler", "data_streamer", "lagrangian_particles"),
        *("boundary_flux", "wall_shear_stress", "boundary_data_writer", "boundary_operation"),
    ),
)
