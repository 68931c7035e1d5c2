"""Everything that a run writes, in an order that leaves it whole wherever it is killed."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neko_py.components.boundary_map import boundary_map
from neko_py.components.checkpoints import DERIVED, DOUBTFUL, Checkpoints
from neko_py.components.component import RunView
from neko_py.components.field_series import FieldSeries
from neko_py.components.folder import OutputFolder
from neko_py.components.keys import FluidOutputKeys, OutputKeys
from neko_py.components.lineup import BOUNDARY_SERIES, Entry
from neko_py.components.runtime_statistics import RuntimeStatistics
from neko_py.components.scheduled import ScheduledComponent
from neko_py.components.step_log import StepLog
from neko_py.io.partitions import PartitionFile
from neko_py.physics.case_physics import FLOW_FIELDS

if TYPE_CHECKING:
    from neko_py.io.checkpoint import Checkpoint

log = logging.getLogger(__name__)


class Outputs:
    """The components and files of a run. Nothing is touched before `open`. All is collective."""

    def __init__(
        self,
        keys: OutputKeys,
        fluid_keys: FluidOutputKeys,
        entries: list[Entry],
        run: RunView,
        folder: OutputFolder,
        case_json: str,
    ) -> None:
        self._keys, self._run, self.folder = keys, run, folder
        schedule = keys.field_schedule(fluid_keys)
        self.components = [ScheduledComponent(entry, run, folder, schedule) for entry in entries]
        self._derived = {name: f for c in self.components for name, f in c.stored.items()}
        joining = [name for c in self.components if c.joins_fluid for name in c.fields]
        fluid_series = FieldSeries(
            folder,
            fluid_keys.output_filename,
            run.space,
            [run.fields[name] for name in (*FLOW_FIELDS, *run.equations.scalars, *joining)],
            fluid_keys.output_precision or keys.output_precision,
            fluid_keys.output_mesh_in_all_files,
        )
        own_series = [(c.series, c.output) for c in self.components if c.series]
        self._series = [(fluid_series, schedule), *own_series]
        self.steps = StepLog(folder, run.clock, list(run.equations.scalars))
        self.checkpoints = Checkpoints(keys, folder, run, case_json)
        self.statistics = RuntimeStatistics(keys.runtime_statistics, run.space.backend, folder)
        self._partitions: PartitionFile | None = None
        if keys.output_partitions:
            self._partitions = PartitionFile(folder.path / "partitions.vtk", run.space.mesh)
        self._restored: Mapping[str, Any] = {}
        #: The longest that the files of one step have taken.
        self.slowest_seconds = 0.0

    def restore(self, checkpoint: Checkpoint, path: Path) -> None:
        """Take up the counters, and the derived fields as they were last computed."""
        space = self._run.space
        self._restored, self.checkpoints.origin = checkpoint.values, path
        for component in self.components:
            component.refresh()
            for name, field in component.stored.items():
                if DERIVED + name in checkpoint.fields:
                    field[...] = space.backend.to_device(checkpoint.fields[DERIVED + name])

    def open(self) -> None:
        """Make the folder and move aside what is in the way. A fresh run writes step 0."""
        restored = self._restored
        self.folder.create()
        # The folder may have been used for another run since the checkpoint was written.
        same_run = bool(restored) and not self.steps.table.contradicts(restored["last_step"])
        tables = [self.steps.table, *(c.table for c in self.components if c.table)]
        for table in tables:
            table.open(self._run.clock.tstep if same_run else None)
        for series, _ in self._series:
            series.open(restored.get("series", {}).get(series.stem), same_run)
        self.checkpoints.open(restored.get("counters", {}), same_run)
        if self._keys.output_boundary or not same_run:
            self._renew_boundary_map(same_run)
        self.statistics.open()
        if self._partitions and not (same_run and self._partitions.is_current()):
            self.folder.make_way_for(self._partitions.path)
            self._partitions.write()
            self._announce(self._partitions.path)
        if not restored:
            for component in self.components:
                component.compute()
            self._write_fields(last=self._run.clock.finished)

    def _renew_boundary_map(self, same_run: bool) -> None:
        space, folder = self._run.space, self.folder
        labels = boundary_map(self._run.fluid.boundaries.labels, space.n)
        fields = [space.backend.to_device(labels)]
        series = FieldSeries(folder, BOUNDARY_SERIES, space, fields, "single")
        if same_run and folder.comm.broadcast(series.path_of(0).exists()):
            return
        series.open()
        if self._keys.output_boundary:
            self._announce(series.write(self._run.clock))

    def write(self, last: bool, in_doubt: bool) -> bool:
        """Write what the step just taken calls for, and tell whether that was more than rows."""
        began = time.perf_counter()
        wrote_fields = self._write_fields(last)
        # The checkpoint comes last: it counts the other files, which must then exist.
        if stem := self.checkpoints.due(last, in_doubt):
            values = {
                "series": {series.stem: series.state() for series, _ in self._series},
                "last_step": self.steps.signature,
            }
            path = self.checkpoints.write(stem, self._derived, values)
            self._announce(path)
            if stem == DOUBTFUL and self.folder.comm.rank == 0:
                log.warning(f"The flow seems to be blowing up, so its state went to {path.name}.")
        self.slowest_seconds = max(self.slowest_seconds, time.perf_counter() - began)
        return wrote_fields or stem is not None

    def _write_fields(self, last: bool) -> bool:
        clock, forced = self._run.clock, last and self._keys.output_at_end
        for component in self.components:
            component.report()
        due = [series for series, schedule in self._series if forced or schedule.is_due(clock)]
        for series in due:
            self._announce(series.write(clock))
        return bool(due)

    def _announce(self, path: Path) -> None:
        if self.folder.comm.rank == 0:
            log.info(f"Wrote {path.name} at t = {self._run.clock.t:.9g}")
