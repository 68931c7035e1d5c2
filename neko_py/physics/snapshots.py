"""Fields that a case takes from a field file or a checkpoint."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from neko_py.case.settings import InputPath, NonNegativeReal, SettingError, Settings
from neko_py.errors import InputError, on_all_ranks
from neko_py.io import fld_series
from neko_py.io.fld import read_fld, read_fld_share
from neko_py.sem.basis import resample
from neko_py.sem.geometry import mesh_points
from neko_py.sem.grid import Grid
from neko_py.sem.space import Space
from neko_py.sem.transfer import MeshTransfer, Transfer

CHECKPOINTS = (".h5", ".chkp")


@dataclass(frozen=True)
class Snapshot:
    path: Path
    #: Those present of u, v, w, p, t, s01, s02 and so on, each with a way to get it as stored.
    fields: Mapping[str, Callable[[], np.ndarray]]
    transfer: Transfer

    def require(self, name: str, what: str) -> np.ndarray:
        """A field on the run's points. Collective."""
        if name not in self.fields:
            raise on_all_ranks(InputError(f"Field file {self.path}: it holds no {what}."))
        return self.transfer(self.fields[name]())


class Interpolation(Settings):
    """The search for this mesh's points in the other one."""

    tolerance: NonNegativeReal = 1e-6
    """How far outside the other mesh a point may lie. It then takes a value from the boundary."""


class SnapshotKeys(Interpolation):
    file_name: InputPath
    """A snapshot such as `field0.f00003`, the `.nek5000` file of a series, or a checkpoint."""
    sample_index: int = Field(-1, ge=-1)
    """The snapshot of a series; -1 is the last."""
    interpolate: bool = False
    """The field file was written on another mesh, which must cover this one."""
    mesh_file_name: InputPath | None = None
    """With `interpolate`, a field file that has the coordinates, if `file_name` lacks them."""
    previous_mesh: InputPath | None = None
    """The mesh file that a checkpoint was written on, if that is another mesh."""
    interpolation: Interpolation | None = None
    """`tolerance`, where Neko has it from 1.1."""

    @model_validator(mode="after")
    def _check_meshes(self) -> Self:
        is_checkpoint = self.file_name is not None and self.file_name.suffix in CHECKPOINTS
        if self.previous_mesh and not is_checkpoint:
            raise SettingError(
                "previous_mesh", "it goes with a checkpoint. Set interpolate instead."
            )
        if self.interpolate and is_checkpoint and not self.previous_mesh:
            raise SettingError(
                "previous_mesh", "a checkpoint has no coordinates, so name its mesh."
            )
        if self.mesh_file_name and not self.interpolate:
            raise SettingError("mesh_file_name", "it has no effect unless interpolate is true.")
        return self

    def input_files(self) -> list[Path]:
        files = [*filter(None, (self.file_name, self.mesh_file_name, self.previous_mesh))]
        with contextlib.suppress(InputError):  # reported when the file is read
            if self.file_name.suffix not in CHECKPOINTS:
                files.append(fld_series.resolve(self.file_name, self.sample_index))
        return files

    def read(self, space: Space) -> Snapshot:
        if self.file_name.suffix in CHECKPOINTS:
            return self._read_checkpoint(space)
        with space.comm.agree():
            path = fld_series.resolve(self.file_name, self.sample_index)
        if self.interpolate:
            blocks, transfer = self._read_other_mesh(path, space)
        else:
            blocks, transfer = read_fld(path, space.mesh).blocks, Transfer(space)
            if "X" in blocks:
                _check_same_mesh(space, blocks["X"], path)
        fields = dict(zip("uvw", blocks.get("U", ()), strict=False))
        fields |= {code.lower(): blocks[code] for code in "PT" if code in blocks}
        fields |= {f"s{k:02d}": field for k, field in enumerate(blocks.get("S", ()), 1)}
        return Snapshot(path, {name: field.view for name, field in fields.items()}, transfer)

    def _read_other_mesh(self, path: Path, space: Space) -> tuple[dict[str, Any], Transfer]:
        own = source = read_fld_share(path, space.comm)
        if self.mesh_file_name:
            source = read_fld_share(self.mesh_file_name, space.comm)
        origin = f"Field file {self.mesh_file_name or path}"
        if "X" not in source.blocks:
            remedy = "Name the first file of its series in mesh_file_name."
            raise on_all_ranks(InputError(f"{origin}: it holds no coordinates. {remedy}"))
        if source.elements != own.elements:
            counts = f"it has {source.elements} elements, but {path.name} has {own.elements}."
            raise on_all_ranks(InputError(f"{origin}: {counts}"))
        if source.dimension != own.dimension:
            kinds = f"it is {source.dimension}-D, but {path.name} is {own.dimension}-D."
            raise on_all_ranks(InputError(f"{origin}: {kinds}"))
        x, ids = resample(source.blocks["X"], own.n), np.array(space.comm.share(own.elements), int)
        rounding = 2e-7 * space.comm.max(np.abs(x).max(initial=0)) * (source.word_size == 4)
        tolerance = (self.interpolation or self).tolerance + rounding
        return own.blocks, MeshTransfer(space, x, ids, tolerance, origin, "tolerance")

    def _read_checkpoint(self, space: Space) -> Snapshot:
        from neko_py.io.checkpoint import read_checkpoint
        from neko_py.io.neko_checkpoint import is_from_neko, read_neko_checkpoint

        path, transfer = self.file_name, Transfer(space)
        from neko_py.io.mesh_files import read_mesh

        mesh = read_mesh(self.previous_mesh, space.comm) if self.previous_mesh else space.mesh
        with space.comm.agree():
            read: Any = read_neko_checkpoint if is_from_neko(path) else read_checkpoint
        stored = read(path, mesh)
        if mesh is not space.mesh:
            x, tolerance = (
                mesh_points(mesh, Grid(stored.n, stored.dimension)),
                (self.interpolation or self).tolerance,
            )
            transfer = MeshTransfer(space, x, mesh.element_ids, tolerance, mesh.name, "tolerance")
        slots = {name: name for name in "uvwp"} | {"t": "scalar1"}
        slots |= {f"s{k:02d}": f"scalar{k + 1}" for k in range(1, 100)}
        present = {slot: name for slot, name in slots.items() if name in stored.fields}
        getters = {slot: partial(stored.fields.__getitem__, name) for slot, name in present.items()}
        return Snapshot(path, getters, transfer)


def _check_same_mesh(space: Space, coordinates: np.ndarray, path: Path) -> None:
    """Compare the vertices, which every order has."""
    mesh, ours = space.mesh, resample(space.geometry.coordinates, 2)
    # The third direction is left out for a flat file, which has no z of its own.
    gaps = np.abs(space.grid.at(2).resample(coordinates) - ours)[: 3 if coordinates[2].any() else 2]
    size, reach = np.ptp(ours, axis=(2, 3, 4)).max(axis=0), np.abs(ours).max(axis=(0, 2, 3, 4))
    misplaced = gaps.max(axis=(0, 2, 3, 4)) > 1e-2 * size + 1e-6 * reach
    with mesh.comm.agree():
        if misplaced.any():
            raise InputError(
                f"Field file {path}: it was written on another mesh, in which "
                f"{mesh.describe(int(misplaced.argmax()))} lies elsewhere. Set interpolate to true."
            )
