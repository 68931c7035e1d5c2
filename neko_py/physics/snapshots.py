"""Fields that a case takes from a field file."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from neko_py.case.settings import InputPath, Settings
from neko_py.errors import InputError, on_all_ranks
from neko_py.io import fld_series
from neko_py.io.fld import read_fld
from neko_py.sem.basis import resample
from neko_py.sem.space import Space


@dataclass(frozen=True)
class Snapshot:
    path: Path
    #: Those present of u, v, w, p, t, s01, s02 and so on, at the file's order.
    fields: dict[str, np.ndarray]
    n: int

    def require(self, name: str, what: str) -> np.ndarray:
        """A field at the run's order."""
        if name not in self.fields:
            raise on_all_ranks(InputError(f"Field file {self.path}: it holds no {what}."))
        return resample(self.fields[name], self.n)


class SnapshotKeys(Settings):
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

    def read(self, space: Space) -> Snapshot:
        with space.comm.agree():
            path = fld_series.resolve(self.file_name, self.sample_index)
        blocks = read_fld(path, space.mesh).blocks
        if "X" in blocks:
            _check_same_mesh(space, blocks["X"], path)
        fields = dict(zip("uvw", blocks.get("U", ()), strict=False))
        fields |= {code.lower(): blocks[code] for code in "PT" if code in blocks}
        fields |= {f"s{k:02d}": field for k, field in enumerate(blocks.get("S", ()), 1)}
        return Snapshot(path, fields, space.n)


def _check_same_mesh(space: Space, coordinates: np.ndarray, path: Path) -> None:
    """Compare the vertices, which every order has."""
    mesh, ours = space.mesh, resample(space.geometry.coordinates, 2)
    # The third direction is left out for a flat file, which has no z of its own.
    gaps = np.abs(resample(coordinates, 2) - ours)[: 3 if coordinates[2].any() else 2]
    size, reach = np.ptp(ours, axis=(2, 3, 4)).max(axis=0), np.abs(ours).max(axis=(0, 2, 3, 4))
    misplaced = gaps.max(axis=(0, 2, 3, 4)) > 1e-2 * size + 1e-6 * reach
    with mesh.comm.agree():
        if misplaced.any():
            raise InputError(
                f"Field file {path}: it was written on another mesh, in which "
                f"{mesh.describe(int(misplaced.argmax()))} lies elsewhere."
            )
