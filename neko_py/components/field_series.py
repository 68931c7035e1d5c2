"""A numbered series of `.fld` snapshots with its `.nek5000` index."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neko_py.components.folder import OutputFolder, writing
from neko_py.components.keys import Precision
from neko_py.io.fld import write_fld
from neko_py.io.fld_series import index_name, snapshot_name, snapshot_prefix, write_index

if TYPE_CHECKING:
    from neko_py.physics.clock import Clock
    from neko_py.sem.space import Space


def blocks_of(fields: Sequence[np.ndarray]) -> dict[str, Any]:
    """Fields have no names in a file: the length of their list decides the slots, as in Neko."""
    if len(fields) < 3:
        return dict(zip("PT", fields, strict=False))
    if len(fields) == 3:
        return {"U": np.stack(fields)}
    blocks: dict[str, Any] = {"U": np.stack(fields[1:4]), "P": fields[0]}
    if len(fields) > 4:
        blocks["T"] = fields[4]
    if len(fields) > 5:
        blocks["S"] = list(fields[5:])
    return blocks


class FieldSeries:
    """Snapshots of a list of device arrays. All methods are collective."""

    def __init__(
        self,
        folder: OutputFolder,
        stem: str,
        space: Space,
        fields: Sequence[Any],
        precision: Precision,
        mesh_in_all: bool = False,
    ) -> None:
        self.stem = stem
        self._folder, self._space, self._fields = folder, space, fields
        self._precision, self._mesh_in_all = precision, mesh_in_all
        #: The counters of the snapshot that holds the mesh, and of the one to write next.
        self._first = self._next = 0

    def state(self) -> dict[str, Any]:
        return {"first": self._first, "next": self._next}

    def open(self, state: Mapping[str, Any] | None = None, same_run: bool = False) -> None:
        """Continue from a checkpoint's `state`. Files of a later time or another run make way."""
        folder, prefix = self._folder, snapshot_prefix(self.stem)
        first, counter = (state["first"], state["next"]) if state else (0, 0)
        kept = counter if same_run else 0
        whole = False
        with folder.comm.agree(), writing(folder.path):
            if folder.comm.rank == 0:
                present = folder.numbered(prefix)
                whole = same_run and all(number in present for number in range(first, counter))
                for number in {kept, *(number for number in present if number >= kept)}:
                    folder.set_aside(folder.path / index_name(self.stem, number))
        self._next = max(counter, folder.make_way(prefix, "", kept))
        # An index lists consecutive files, of which the first holds the mesh.
        unbroken = folder.comm.broadcast(whole) and self._next == counter
        self._first = first if unbroken else self._next
        if self._next > self._first:
            self._write_index()

    def path_of(self, counter: int) -> Path:
        return self._folder.path / snapshot_name(self.stem, counter)

    def write(self, clock: Clock) -> Path:
        space, path = self._space, self.path_of(self._next)
        blocks = blocks_of([space.backend.to_host(field) for field in self._fields])
        if self._mesh_in_all or self._next == self._first:
            blocks = {"X": space.host_coordinates(), **blocks}
        write_fld(path, space.mesh, clock.t, clock.tstep, blocks, self._precision)
        self._next += 1
        self._write_index()
        return path

    def _write_index(self) -> None:
        folder = self._folder
        write_index(folder.path, self.stem, self._first, self._next - self._first, folder.comm)
