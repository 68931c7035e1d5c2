"""The velocity and pressure that a fresh run starts from."""

from __future__ import annotations

from abc import abstractmethod
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from neko_py.case.settings import Formula, InputPath, Registry, Vector3
from neko_py.errors import InputError, on_all_ranks
from neko_py.io import fld_series
from neko_py.io.fld import read_fld
from neko_py.physics.blasius import BlasiusLayer
from neko_py.physics.flow import Flow, FlowOption
from neko_py.sem.basis import resample


class InitialCondition(FlowOption):
    @abstractmethod
    def apply(self, flow: Flow) -> None:
        """Fill the fields, which hold zeros. They are made continuous afterwards."""

    def input_files(self) -> list[Path]:
        return []


initial_conditions: Registry[InitialCondition] = Registry("initial condition", ["point_zone"])


@initial_conditions.register("uniform")
class Uniform(InitialCondition):
    """The same velocity everywhere."""

    value: Vector3
    """The velocity."""

    def apply(self, flow: Flow) -> None:
        for component, value in zip(flow.velocity, self.value, strict=True):
            component.fill(value)


@initial_conditions.register("blasius")
class Blasius(InitialCondition, BlasiusLayer):
    """A boundary layer. Its wall is at z = 0 for flow along x, x = 0 for y, and y = 0 for z."""

    def apply(self, flow: Flow) -> None:
        flow.space.backend.upload(flow.velocity, self.profile(flow.space.geometry.coordinates))


@initial_conditions.register("expression")
class FromExpressions(InitialCondition):
    """A formula for each component of the velocity."""

    value: tuple[Formula, Formula, Formula]
    """u, v and w in terms of x, y, z, t and the constants."""

    def apply(self, flow: Flow) -> None:
        space, clock = flow.space, flow.clock
        x, y, z = space.geometry.coordinates
        for component, formula in zip(flow.velocity, self.value, strict=True):
            values = formula.evaluate(np, x, y, z, clock.t, clock.dt)
            space.backend.upload(component, np.broadcast_to(values, space.shape))


@initial_conditions.register("user")
class FromHook(InitialCondition):
    """Set by the hook `initial_conditions`."""

    hook: ClassVar[str] = "initial_conditions"

    def apply(self, flow: Flow) -> None:
        u, v, w = flow.velocity
        flow.hooks.call(self.hook, flow.name, flow.field_set(u=u, v=v, w=w, p=flow.pressure))


@initial_conditions.register("field")
class FromFile(InitialCondition):
    """A field file on the same mesh, of any polynomial order."""

    not_built: ClassVar[dict[str, object]] = {
        "interpolate": False,
        "mesh_file_name": None,
        "previous_mesh": None,
    }

    file_name: InputPath
    """A snapshot such as `field0.f00003`, or the `.nek5000` file of a series."""
    sample_index: int = Field(-1, ge=-1)
    """The snapshot of a series; -1 is the last."""

    def input_files(self) -> list[Path]:
        try:
            return [self.file_name, fld_series.resolve(self.file_name, self.sample_index)]
        except InputError:  # reported when the file is read
            return [self.file_name]

    def apply(self, flow: Flow) -> None:
        space = flow.space
        with space.comm.agree():
            path = fld_series.resolve(self.file_name, self.sample_index)
        blocks = read_fld(path, space.mesh).blocks
        if "U" not in blocks:
            raise on_all_ranks(
                InputError(f"Field file {path}: it holds no velocity to start from.")
            )
        if "X" in blocks:
            self._check_same_mesh(flow, blocks["X"], path)
        space.backend.upload(flow.velocity, resample(blocks["U"], space.n))
        if "P" in blocks:
            space.backend.upload(flow.pressure, resample(blocks["P"], space.n))

    @staticmethod
    def _check_same_mesh(flow: Flow, coordinates: np.ndarray, path: Path) -> None:
        """Compare the vertices, which every order has."""
        mesh, ours = flow.space.mesh, resample(flow.space.geometry.coordinates, 2)
        # The third direction is left out for a flat file, which has no z of its own.
        gaps = np.abs(resample(coordinates, 2) - ours)[: 3 if coordinates[2].any() else 2]
        allowed = 1e-2 * np.ptp(ours, axis=(2, 3, 4)).max(axis=0) + 1e-6 * np.abs(ours).max(
            axis=(0, 2, 3, 4)
        )
        misplaced = gaps.max(axis=(0, 2, 3, 4)) > allowed
        with mesh.comm.agree():
            if misplaced.any():
                raise InputError(
                    f"Field file {path}: it was written on another mesh, in which "
                    f"{mesh.describe(int(misplaced.argmax()))} lies elsewhere."
                )
