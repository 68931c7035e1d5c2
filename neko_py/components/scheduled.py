"""A simulation component with its schedules and its files."""

from __future__ import annotations

import logging

from neko_py.components.component import RunView
from neko_py.components.field_series import FieldSeries
from neko_py.components.folder import OutputFolder
from neko_py.components.lineup import Entry
from neko_py.components.schedule import Schedule
from neko_py.components.table import Table

log = logging.getLogger(__name__)


class ScheduledComponent:
    """Calls a component when it is due. All methods are collective."""

    def __init__(self, entry: Entry, run: RunView, folder: OutputFolder, fluid: Schedule) -> None:
        settings = entry.settings
        self._component = settings.build(run)
        self._run, self._first_step = run, settings.first_step
        self._preprocess, self._compute, self.output = settings.schedules(fluid)
        self.fields = dict(zip(settings.fields_made(), self._component.fields, strict=True))
        run.fields.register(self.fields)
        self.table: Table | None = None
        self.series: FieldSeries | None = None
        if entry.table and self.output != Schedule():
            self.table = Table(folder, f"{entry.table}.csv", ("step", "time", *settings.columns))
        if entry.series:
            fields, precision = self._component.fields, settings.output_precision
            self.series = FieldSeries(folder, entry.series, run.space, fields, precision)
        self.joins_fluid = entry.joins_fluid
        #: What a checkpoint keeps of it.
        self.stored = self.fields | {
            f"{entry.name}/{k}": v for k, v in self._component.memory.items()
        }
        self._row_is_due = self._log_is_due = False

    def _is_due(self, schedule: Schedule, first_step: int) -> bool:
        clock = self._run.clock
        return clock.tstep >= first_step and schedule.is_due(clock, first_step)

    def preprocess(self) -> None:
        if self._is_due(self._preprocess, 1):
            self._component.preprocess()

    def refresh(self) -> None:
        """Compute the fields, if there are any, whatever the schedule."""
        if self.fields and self._compute != Schedule():
            self._component.compute()

    def compute(self) -> None:
        self._log_is_due = self._is_due(self._compute, self._first_step)
        self._row_is_due = self.table is not None and self._is_due(self.output, self._first_step)
        if self._log_is_due or self._row_is_due:
            self._component.compute()

    def report(self) -> None:
        """Pass on what `compute` found, now that the step is known to be sound."""
        clock, speaks = self._run.clock, self._run.space.comm.rank == 0
        if self.table and self._row_is_due:
            self.table.append([clock.tstep, clock.t, *map(float, self._component.row)])
        if self._log_is_due and speaks and (text := self._component.describe()):
            log.info(text)
