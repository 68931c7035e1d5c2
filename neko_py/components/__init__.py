"""What observes a run: its output files, its safeguards and the simulation components."""

from neko_py.components import (  # noqa: F401 (they register)
    boundary_operation,
    boundary_surface,
    controller,
    curl,
    cuts,
    derivatives,
    field_writer,
    force_torque,
    kinetic_energy,
    les_model,
    measures,
    probes,
    spectral_error,
    statistics,
    user_fields,
)
from neko_py.components.component import (
    Component,
    ComponentSettings,
    RunView,
    simulation_components,
)

__all__ = ["Component", "ComponentSettings", "RunView", "simulation_components"]
