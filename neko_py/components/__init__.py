"""What observes a run: its output files, its safeguards and the simulation components."""

from neko_py.components import curl, force_torque, kinetic_energy, les_model  # noqa: F401 (they register)
from neko_py.components.component import (
    Component,
    ComponentSettings,
    RunView,
    simulation_components,
)

__all__ = ["Component", "ComponentSettings", "RunView", "simulation_components"]
