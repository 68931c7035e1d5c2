"""Telling a run that blows up from one that merely has a high CFL number."""

from __future__ import annotations

import math

#: Explicit advection is stable to a CFL number near 1; viscosity can hold a little more.
ABSURD_CFL = 10.0
HOPELESS_CFL = 1e4
#: An instability multiplies the speed by more than this in a step. A flow that a steady
#: force starts from rest does so only once.
RUNAWAY_GROWTH = 1.6
RUNAWAY_STEPS = 3


class StabilityWatch:
    """Follows the CFL number from step to step."""

    def __init__(self, advects: bool = True) -> None:
        self._advects = advects
        self._runaway_steps = 0

    @property
    def in_doubt(self) -> bool:
        """Whether the latest step looked like the start of a blow-up."""
        return self._runaway_steps > 0

    def symptom(self, rate_before: float, rate_after: float, t: float, dt: float) -> str | None:
        """Judge a step by the CFL numbers for dt = 1 at its two ends; None means healthy."""
        if not math.isfinite(rate_after):
            return "the solution is no longer finite"
        if t + dt == t:
            return f"the time step has shrunk to {dt:.3g}, so that time stands still"
        cfl = rate_after * dt
        growing = 0 < RUNAWAY_GROWTH * rate_before < rate_after
        runaway = self._advects and growing and cfl > ABSURD_CFL
        self._runaway_steps = self._runaway_steps + 1 if runaway else 0
        if self._runaway_steps >= RUNAWAY_STEPS or (runaway and cfl > HOPELESS_CFL):
            return f"the CFL number has run away to {cfl:.3g}"
        return None
