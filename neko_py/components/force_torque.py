"""The load that the fluid puts on a boundary zone.

With n pointing out of the fluid and S the strain rate, the force is the integral of
p n - 2 mu S n, and the torque that of (x - center) cross the same.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from neko_py.case.settings import Real, Vector3
from neko_py.components.component import (
    Component,
    ComponentSettings,
    RunView,
    simulation_components,
)
from neko_py.mesh.labels import NumberOrName, with_name

if TYPE_CHECKING:
    from neko_py.mesh.mesh import Mesh
    from neko_py.physics.fluid import Fluid

LOADS = tuple(kind + axis for kind in ("force", "torque") for axis in "xyz")


@simulation_components.register("force_torque")
class ForceTorqueSettings(ComponentSettings):
    """The force and torque on a zone, in total and as their pressure and viscous parts."""

    columns: ClassVar[tuple[str, ...]] = tuple(
        load + part for part in ("", "_pressure", "_viscous") for load in LOADS
    )
    first_step: ClassVar[int] = 1

    zone_id: NumberOrName
    """The zone of the mesh, by number or by name."""
    zone_name: str = ""
    """What the log calls the zone."""
    center: Vector3 = (0.0, 0.0, 0.0)
    """The point about which the torque is taken."""
    scale: Real = 1.0
    """A factor on all results, such as the one that gives a drag coefficient."""
    long_print: bool = False
    """Log ten digits instead of five. The CSV file always has all."""

    def label(self, mesh: Mesh) -> int:
        return mesh.zone_label(self.zone_id, "force_torque: zone_id")

    def check(self, mesh: Mesh) -> None:
        self.label(mesh)

    def build(self, run: RunView) -> Component:
        return ForceTorque(self, run)


class ZoneLoad:
    """The load on the facets that (E, 6) flags choose, by the quadrature of their nodes."""

    def __init__(self, fluid: Fluid, facets: np.ndarray, center: Vector3) -> None:
        self._fluid, space = fluid, fluid.space
        surface = space.surface(facets)
        self._points = surface.indices
        self._area_vector = surface.normal * surface.area
        self._arm = surface.coordinates - space.backend.to_device(np.array(center))[:, None]

    def measure(self) -> np.ndarray:
        """[total, pressure or viscous part; as in `LOADS`]. Collective."""
        space, fluid, area = self._fluid.space, self._fluid, self._area_vector
        # gradient[i, j] = du_i / dx_j on the zone
        with space.borrow(fluid.velocity) as slopes:
            parts = (space.gradient(part, slopes).reshape(3, space.size) for part in fluid.velocity)
            gradient = space.xp.stack([part[:, self._points] for part in parts])
        twice_strain = gradient + gradient.transpose(1, 0, 2)
        pressure = self._sums(fluid.pressure.ravel()[self._points] * area)
        mu = fluid.viscosity()
        on_zone = mu.typical if mu.field is None else mu.field.ravel()[self._points]
        viscous = self._sums(-on_zone * (twice_strain * area).sum(axis=1))
        return np.stack([pressure + viscous, pressure, viscous])

    def _sums(self, forces: Any) -> np.ndarray:
        """Of the forces on the points, and of their torques."""
        space = self._fluid.space
        torques = space.xp.cross(self._arm, forces, axis=0)
        sums = space.xp.concatenate([forces, torques]).sum(axis=1)
        return space.comm.sum(space.backend.to_host(sums))


class ForceTorque(Component):
    def __init__(self, settings: ForceTorqueSettings, run: RunView) -> None:
        self._settings, self._run = settings, run
        mesh = run.fluid.space.mesh
        label = settings.label(mesh)
        self._title = with_name(label, mesh.facts.zone_names)
        if settings.zone_name:
            self._title = f"{label} {settings.zone_name}"
        self._load = ZoneLoad(run.fluid, mesh.zones == label, settings.center)

    def compute(self) -> None:
        self.row = (self._settings.scale * self._load.measure()).ravel().tolist()

    def describe(self) -> str:
        settings, clock = self._settings, self._run.clock
        number = "{:20.9E}" if settings.long_print else "{:13.4E}"
        lines = [
            f"  Force and torque on zone {self._title} (step, time, total, pressure, viscous):"
        ]
        for index, load in enumerate(LOADS):
            values = "".join(map(number.format, [clock.t, *self.row[index :: len(LOADS)]]))
            lines.append(f"{clock.tstep:7d}{values}, {load}")
        return "\n".join(lines)
