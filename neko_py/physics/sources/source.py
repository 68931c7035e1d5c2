"""What all source terms have in common, and their sum."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from neko_py.backends.operands import Array
from neko_py.case.settings import Real, Registry
from neko_py.physics.flow import Flow, FlowOption


class Source(FlowOption):
    start_time: Real | None = None
    """The source is off before this time."""
    end_time: Real | None = None
    """The source is off after this time."""

    def is_active(self, t: float, dt: float) -> bool:
        grace = 1e-6 * dt  # for round-off in the sum of the steps
        started = self.start_time is None or t >= self.start_time - grace
        return started and (self.end_time is None or t <= self.end_time + grace)

    def acts_along(self, axis: int) -> bool:
        """Whether it may have this component on a boundary."""
        return True

    @abstractmethod
    def add_to(self, forcing: Forcing, flow: Flow, t: float) -> None:
        """Add this acceleration at time t, to which the flow's velocity belongs."""


source_terms: Registry[Source] = Registry(
    "source term",
    [
        *("boussinesq", "coriolis", "centrifugal", "brinkman", "gradient_jump_penalty"),
        *("sponge", "hpfrt", "field", "translation", "expression"),
    ],
)


class Forcing:
    """The sum of the sources: a uniform part, which costs nothing, and a field if one is needed."""

    def __init__(self, flow: Flow, sources: Sequence[Source]) -> None:
        self._flow, self._sources = flow, sources
        #: Flags the components that any source may have on a boundary.
        self.axes = np.array([any(source.acts_along(c) for source in sources) for c in range(3)])
        self.uniform = np.zeros(3)
        #: None while no source has added a field in this step.
        self.field: Array = None
        self._storage: Array = None

    def add_field(self, acceleration: Array) -> None:
        space = self._flow.space
        if self._storage is None:
            self._storage = space.zeros(3)
        space.backend.combine(self._storage, 1.0, acceleration, 1.0, self.field)
        self.field = self._storage

    def update(self) -> None:
        """Sum the sources at the start of the step, from where they are extrapolated."""
        clock = self._flow.clock
        self.uniform, self.field = np.zeros(3), None
        for source in self._sources:
            if source.is_active(clock.previous_time, clock.dt):
                source.add_to(self, self._flow, clock.previous_time)
