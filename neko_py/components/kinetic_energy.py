"""Volume means of the kinetic energy |u|^2 / 2 and the enstrophy |curl u|^2 / 2."""

from typing import Any, ClassVar

from neko_py.components.component import (
    Component,
    ComponentSettings,
    RunView,
    simulation_components,
)


@simulation_components.register("kinetic_energy")
class KineticEnergySettings(ComponentSettings):
    """The volume means of kinetic energy and enstrophy, per unit mass, from step 0 on."""

    columns: ClassVar[tuple[str, ...]] = ("energy", "enstrophy")

    def build(self, run: RunView) -> Component:
        return KineticEnergy(run)


class KineticEnergy(Component):
    def __init__(self, run: RunView) -> None:
        self._run = run

    def compute(self) -> None:
        velocity = self._run.fluid.velocity
        vorticity = self._run.fluid.space.curl(velocity)
        self.row = self._half_mean_square(velocity), self._half_mean_square(vorticity)

    def _half_mean_square(self, vector: Any) -> float:
        space = self._run.fluid.space
        return 0.5 * sum(space.integral(part * part) for part in vector) / space.volume

    def describe(self) -> str:
        energy, enstrophy = self.row
        return f"  t = {self._run.clock.t:.6g}: energy {energy:.9g}, enstrophy {enstrophy:.9g}"
