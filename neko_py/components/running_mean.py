"""A mean in time that is never reset. A sample is weighted by the time since the one before."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from neko_py.backends.operands import Array
from neko_py.case.settings import Real, SettingError, Settings
from neko_py.components.component import RunView

log = logging.getLogger(__name__)

MEAN = "_mean"


class MeanKeys(Settings):
    time_average: bool = False
    """Add the running mean in time of each quantity, with `_mean` after its name."""
    start_time: Real | None = None
    """The means begin at this time; by default with the run."""

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start_time is not None and not self.time_average:
            raise SettingError("start_time", "it has no effect unless time_average is true.")
        return self


class RunningMean:
    """`meaning` tells what is averaged. A restart keeps the mean only if that is the same."""

    def __init__(
        self, run: RunView, start: float | None, shape: tuple[int, ...], meaning: str
    ) -> None:
        self._run, self._start, self._meaning = run, start, meaning
        self.values = run.space.backend.zeros(shape)
        #: The times at which it began, and of its latest sample.
        self._begun = self._latest = run.clock.t if start is None else max(start, run.clock.t)

    @property
    def duration(self) -> float:
        return self._latest - self._begun

    @property
    def is_due(self) -> bool:
        return self._run.clock.t - self._latest > 1e-6 * self._run.clock.dt

    def add(self, sample: Array) -> None:
        """Until time has passed, the mean is the latest sample."""
        now, combine = self._run.clock.t, self._run.space.backend.combine
        if self.is_due:
            share = (now - self._latest) / (now - self._begun)
            combine(self.values, share, sample, 1 - share, self.values)
            self._latest = now
        elif not self.duration:
            combine(self.values, 1.0, sample)

    def state(self) -> dict[str, Any]:
        return {"span": [self._begun, self._latest], "of": self._meaning}

    def restore(self, state: Mapping[str, Any], can_go_on: bool = True) -> None:
        """If it then has a `duration`, the caller must fill `values`."""
        if "span" not in state:
            return
        begun, latest = state["span"]
        in_time = self._start is None or self._start <= begun
        if in_time and state["of"] == self._meaning and (can_go_on or latest == begun):
            # One that has yet to begin does so at the present `start_time`.
            if begun <= self._run.clock.t:
                self._begun, self._latest = begun, latest
        elif latest > begun:
            log.warning(
                f"{self._run.name} has changed, so its means since t = {begun:g} are dropped."
            )
