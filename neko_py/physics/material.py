"""Density and viscosity, from the case or from the hook `material_properties`."""

from __future__ import annotations

import math

import numpy as np

from neko_py.errors import InputError, on_all_ranks
from neko_py.physics.flow import Flow

HOOK = "material_properties"


class Material:
    """Both properties are uniform in space. With the hook they may change in time."""

    def __init__(self, flow: Flow, density: float, viscosity: float | None) -> None:
        self._flow = flow
        self.density, self.viscosity = density, viscosity or math.nan
        self._fields = None
        if flow.hooks.has(HOOK):
            self._fields = flow.field_set(rho=flow.space.zeros(), mu=flow.space.zeros())
            self.restore([self.density, self.viscosity])

    def restore(self, values: list[float]) -> None:
        """Give the hook the values that it left, since it may set them just once."""
        if self._fields is not None:
            for field, value in zip(self._fields.values(), values, strict=True):
                field.fill(value)

    def update(self) -> None:
        flow, fields = self._flow, self._fields
        if fields is None:
            return
        flow.hooks.call(HOOK, flow.name, fields, flow.hooks.time())
        extremes = np.full((2, 2), -np.inf)
        if flow.space.size:
            xp = flow.space.xp
            on_device = xp.stack(
                [xp.stack([-field.min(), field.max()]) for field in fields.values()]
            )
            extremes = flow.space.backend.to_host(on_device)
        extremes = flow.space.comm.max(extremes) * [-1, 1]
        for name, (least, most) in zip(fields, extremes, strict=True):
            if not 0 < least <= most < math.inf:
                problem = f"must set {name} to a positive number everywhere, not {least:g}."
            elif most - least > 1e-12 * most:
                problem = (
                    f"gives {name} from {least:g} to {most:g}. neko_py does not have properties "
                    "that vary in space yet."
                )
            else:
                continue
            raise on_all_ranks(InputError(f"{flow.hooks.origin}: {HOOK} {problem}"))
        self.density, self.viscosity = extremes[:, 1].tolist()
