"""Telling a run that blows up from one that merely has a high CFL number."""

from __future__ import annotations

import math

#: Explicit advection is stable to a CFL number near 1; viscosity can hold a little more.
DOUBTFUL_CFL = 2.0
ABSURD_CFL = 10.0
HOPELESS_CFL = 1e4
#: A blow-up multiplies the speed by more than this in a step. A flow that a steady force
#: starts from rest does so only once.
RUNAWAY_GROWTH = 1.6
RUNAWAY_STEPS = 3
DOUBTFUL_GROWTH = 1.1
#: A variable step hides a blow-up from the CFL number, by shrinking to this part of its peak.
DOUBTFUL_SHRINKAGE = 1e-3
HOPELESS_SHRINKAGE = 1e-6


class StabilityWatch:
    """Follows the CFL number from step to step."""

    def __init__(self, advects: bool = True) -> None:
        self._advects = advects
        self._runaway_steps = 0
        self._largest_dt = 0.0
        #: Whether the latest step looked like the start of a blow-up.
        self.in_doubt = False

    def symptom(self, rate_before: float, rate_after: float, t: float, dt: float) -> str | None:
        """Judge a step by the CFL numbers for dt = 1 at its two ends; None means healthy."""
        if not math.isfinite(rate_after):
            return "the velocity is no longer finite"
        cfl = rate_after * dt
        growth = rate_after / rate_before if rate_before else 0.0
        self._largest_dt = max(self._largest_dt, dt)
        if t + dt == t or (dt < HOPELESS_SHRINKAGE * self._largest_dt and growth > 1):
            return f"the time step has shrunk to {dt:.3g}, so that time stands still"
        too_fast = self._advects and cfl > DOUBTFUL_CFL
        stalling = dt < DOUBTFUL_SHRINKAGE * self._largest_dt
        self.in_doubt = (too_fast or stalling) and growth > DOUBTFUL_GROWTH
        runaway = self._advects and cfl > ABSURD_CFL and growth > RUNAWAY_GROWTH
        self._runaway_steps = self._runaway_steps + 1 if runaway else 0
        if self._runaway_steps >= RUNAWAY_STEPS or (runaway and cfl > HOPELESS_CFL):
            return f"the CFL number has run away to {cfl:.3g}"
        return None
